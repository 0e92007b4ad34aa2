"""Gradients in parameters that are exactly zero.

Such a term is absent from the field's value, so the bases never turn toward its derivative.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..fields import Field, Polynomial
from ..fields.base import Lowered, Scaled, lower
from ..formats import StepInterval, format_of, to_public
from ..orthogonalize.padding import negligible
from ..support.autodiff.first_order import has_derivative
from ..support.checks import has_values
from ..support.errors import warn


def _is_trained_zero(x: Any) -> bool:
    return isinstance(x, Tensor) and has_derivative(x) and has_values(x) and x.layout == torch.strided and not x.any()


def has_zero_weight(modules: Sequence[nn.Module]) -> bool:
    return any(isinstance(x, Scaled) and _is_trained_zero(x.weight) for x in modules)


def with_faint_weights(field: Field, y: Any, span: StepInterval) -> Field:
    """``field``, in which the trained weights that are zero move the state just enough to show in its bases."""
    state = to_public(y)
    terms = lower(field, state._modes)
    # Uneven shares keep the terms from cancelling.
    shares = {k: 1 + (k * 0.618) % 1 for k, term in enumerate(terms) if _is_trained_zero(term.weight)}
    if not shares:
        return field
    with torch.no_grad():
        probe = Lowered([terms[k]._replace(weight=x) for k, x in shares.items()], state._modes)
        rate = float((probe(float(span.middle), state, tol=0.1).norm() / state.norm()).nan_to_num(0, 0, 0).max())
    change = negligible(state.dtype) * (300 if state.dtype.to_real() == torch.float64 else 20)
    faint = change / float(span.length) / rate if rate else 0.0
    return Lowered(
        [x._replace(weight=x.weight + faint * shares[k]) if k in shares else x for k, x in enumerate(terms)],
        state._modes,
    )


def warn_in_backward(field: nn.Module, y: Any, adaptive: bool) -> None:
    """Warn of a parameter that is zero, if the run that ended at the working state ``y`` may have missed its effect."""
    zeros = [
        x
        for module in field.modules()
        for x in (*module._parameters.values(), *module._buffers.values())
        if x is not None and x.requires_grad and (adaptive or not isinstance(module, Scaled))
        if _is_trained_zero(x) or (isinstance(module, Polynomial) and not x.all())
    ]
    if not zeros:
        return
    spectra = format_of(y).bond_spectra(y)
    if not adaptive and not any((x[..., -1] <= negligible(x.dtype) * x[..., 0]).any() for x in spectra):
        return

    def report(_: Tensor) -> None:
        for handle in handles:
            handle.remove()
        cause = "the rank adapts to the solution alone" if adaptive else "the state does not fill its rank"
        warn(
            f"the gradient in a parameter that is exactly zero may be incomplete, since {cause}. "
            "Start it at a small value such as 1e-6, and use a fixed rank, as with KSL",
            RuntimeWarning,
        )

    handles = [x.register_hook(report) for x in zeros]
