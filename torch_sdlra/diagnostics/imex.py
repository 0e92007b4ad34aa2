"""Warnings that the step of `IMEX` does not resolve a mode of the field.

Arnoldi's method, started from the state, finds the modes of the Galerkin equation in the state's own bases. What the
tableau makes of each mode is then compared with the exponential.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends import tall
from ..backends.rows import Rows
from ..equations.linear.gmres import KrylovBasis, Map
from ..equations.linear.implicit import LinearSystem
from ..equations.tableau import TableauPair
from ..fields.base import Field, Lowered, lower
from ..fields.imex_terms import SplitTerms
from ..fields.terms import Term
from ..formats import StepInterval, format_of, to_public
from ..orthogonalize.padding import noise
from ..support.errors import Breakdown, StabilityWarning, warn
from .schedule import is_due

_VECTORS, _FIRST_VECTORS = 12, 3
# A mode is amplified too much beyond the first factor, and a step is wrong beyond the second share of the state.
_AMPLIFIED, _WRONG = 1.25, 0.3
_LONGEST_GROWTH = 32  # Steps. How long a mode has been growing is not known.
_MILD = 0.15  # A product of step and rate. Euler's rule needs five times as much to amplify a wave by that factor.


def split_terms(field: Field, y: Any, span: StepInterval) -> SplitTerms:
    def split() -> tuple[SplitTerms, bool]:
        state = to_public(y)
        return SplitTerms(lower(field, state._modes), state.shape[-state._modes :]), True

    return span.plan.prepare(field, split, "implicit and explicit terms")


@torch.no_grad()
def warn_if_unresolved(field: Field, y: Any, span: StepInterval, tableau: TableauPair) -> None:
    given = span.plan.stats.given
    if StabilityWarning in given or not is_due(span.number):
        return
    terms = split_terms(field, y, span)
    try:
        with np.errstate(all="ignore"):
            message = _explicit_message(field, y, span, tableau)
            message = message or (_implicit_message(field, y, span, tableau) if terms.linear else None)
    except (Breakdown, np.linalg.LinAlgError):  # The step meets the same failure, and can say why.
        return
    if message:
        given.add(StabilityWarning)
        warn(f"at t = {span.start:.6g} {message}", StabilityWarning)


def _galerkin(terms: list[Term], modes: int, y: Any, span: StepInterval) -> tuple[Any, Tensor]:
    sweep = format_of(y).sweep(Lowered(terms, modes), y, span)
    core = sweep.tensor(sweep.root)
    return sweep.equation(sweep.root).during(span.window), core


def _resolvent(linear: list[Term], modes: int, c: float, y: Any, span: StepInterval) -> tuple[Map, Tensor]:
    """Z ↦ (1 − c·linear)⁻¹ Z, and the state's core."""
    equation, core = _galerkin([Term(), *(term._replace(weight=term.weight * -c) for term in linear)], modes, y, span)
    return LinearSystem(equation, core, 0.0, span.active).solve, core


def _explicit_hessenberg(field: Field, span: StepInterval, y: Any, vectors: int, damp: Map | None = None) -> Tensor:
    """That of the explicit terms' Jacobian times the step, to which ``damp`` is applied."""
    terms = split_terms(field, y, span)
    equation, core = _galerkin(format_of(y).projectable(terms.explicit, y), terms.modes, y, span)
    equation, size, t = equation.masked(span.active), tall.safe_norm(core), span.middle
    reach, slope = torch.where(size == 0, 1, size) * torch.finfo(size.dtype).eps ** 0.5, equation(t, core)

    def apply(x: Tensor) -> Tensor:
        change = equation(t, core + reach * x) - slope
        return (change if damp is None else damp(change)) * (span.length / reach)

    return _hessenberg(apply, noise(Rows.whole(core.shape[-2]), core.shape[-1], core).expand_as(core), vectors)


def _is_mild(field: Field, span: StepInterval, y: Any) -> bool:
    """A mode that is far faster than the others fills the first few vectors, so these show if there can be one."""
    return bool((_explicit_hessenberg(field, span, y, _FIRST_VECTORS).abs().sum(-2) < _MILD).all())


def _explicit_message(field: Field, y: Any, span: StepInterval, tableau: TableauPair) -> str | None:
    terms, h = split_terms(field, y, span), span.length
    if not format_of(y).projectable(terms.explicit, y) or _is_mild(field, span, y):
        return None

    def fastest(hessenberg: Tensor) -> float:
        z = np.linalg.eigvals(hessenberg.numpy(force=True)[..., :-1, :]).astype(complex)
        wrong = abs(tableau.amplify(0.0, z)) > _AMPLIFIED * np.maximum(1, np.exp(z.real))
        return float(abs(z)[wrong | (abs(z) > 2.5)].max(initial=0)) / h

    rate = fastest(_explicit_hessenberg(field, span, y, _VECTORS))
    if rate and terms.linear:  # A diffusion may damp just those modes.
        damp = _resolvent(terms.linear_at(span.middle, terms.shape), terms.modes, h, y, span)[0]
        rate = fastest(_explicit_hessenberg(field, span, y, _VECTORS, damp)) and rate
    if not rate:
        return None
    cause = f"the explicit terms have a mode of rate {rate:.3g}, which is too stiff for dt = {h:.3g}"
    return (
        f"{cause}; reduce dt below {0.7 / rate:.3g}, or put the stiff term in Implicit(…) or write it as a Relaxation"
    )


def _implicit_message(field: Field, y: Any, span: StepInterval, tableau: TableauPair) -> str | None:
    terms, h = split_terms(field, y, span), span.length
    linear = terms.linear_at(span.middle, terms.shape) + terms.losses_at(span.middle, terms.shape)
    values, shares, errors = _ritz(_hessenberg(*_resolvent(linear, terms.modes, tableau.gamma * h, y, span)))
    z = (1 - 1 / values) / tableau.gamma
    floor = torch.finfo(y.parts()[0].dtype).eps ** 0.4
    trusted = (errors < 0.05 * abs(values)) & (abs(values) > floor) & (shares > floor)
    shares = np.minimum(shares, 1)  # Larger ones belong to nearly parallel modes, and cancel.
    exact, found = np.exp(np.minimum(z.real, 50) + 1j * z.imag), tableau.amplify(z, 0.0)
    gaps = np.where(trusted, shares * abs(found - exact) / np.maximum(1, abs(exact) * shares), 0)
    if not (gaps > _WRONG).any():  # The errors of a mode add up for as long as the state grows with it.
        steps = min(span.number + 1, _LONGEST_GROWTH)
        gaps = np.where(trusted & (z.real > 0), shares * abs(abs(found / exact) ** steps - 1), 0)
        if not (gaps > _WRONG).any() or not ((gaps > _WRONG) & (2 * h * _growth(field, y, span) > z.real)).any():
            return None
    worst = z.flatten()[gaps.argmax()] / h
    what = "grows" if worst.real > abs(worst.imag) else "turns"
    cause = f"a mode of the implicit terms {what} at a rate of {abs(worst):.3g}, which dt = {h:.3g} does not resolve"
    return f"{cause}; reduce dt below {0.5 / abs(worst):.3g}, or for waves use KSL(substeps=Exponential())"


def _growth(field: Field, y: Any, span: StepInterval) -> np.ndarray:
    """The rate at which the norm of the state grows under the whole field, with a last axis of length 1."""
    modes = split_terms(field, y, span).modes
    equation, core = _galerkin(format_of(y).projectable(lower(field, modes), y), modes, y, span)
    core, slope = (equation.in_orthonormal_bases(x) for x in (core, equation(span.middle, core)))
    return ((core.conj() * slope).real.sum((-2, -1)) / core.abs().square().sum((-2, -1))).numpy(force=True)[..., None]


def _hessenberg(apply: Map, start: Tensor, vectors: int = _VECTORS) -> Tensor:
    basis = KrylovBasis(start, most := min(vectors, start.shape[-2:].numel()))
    while basis.extend(apply) and basis.count < most:
        pass
    return basis.hessenberg


def _ritz(hessenberg: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimates of a map's eigenvalues, the share of each mode in the first vector, and their residuals."""
    matrix = hessenberg.numpy(force=True).astype(complex)
    values, vectors = np.linalg.eig(matrix[..., :-1, :])
    return values, abs(np.linalg.inv(vectors)[..., 0]), abs(matrix[..., -1:, :] @ vectors)[..., 0, :]
