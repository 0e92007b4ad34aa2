"""The fixed-rank basis-update and Galerkin integrator."""

import contextlib
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backends.buffers import needs_grad
from ..backends.rows import Rows
from ..equations.local import ContractedEquation
from ..execution.branches import Devices, device_pair
from ..fields import Field, Source
from ..formats import Site, StepInterval, Sweep, format_of, to_public
from ..orthogonalize.padding import negligible, noise
from ..substeps import Exponential, Odeint, RungeKutta
from ..support.errors import Breakdown
from .base import Integrator
from .ksl import KSL

# A direction is faint below this share of the largest singular value, or below this share of the one before it.
_FAINT, _GAP = 1e-6, 1e-3
# The accuracy of a step that gives a smooth derivative. It lies just above the weakest direction that has one.
_SMOOTH_RTOL = {torch.float64: 3e-11, torch.float32: 3e-6}


def _has_faint_directions(y: Any) -> bool:
    """Null directions do not count, since they have no derivative."""
    with torch.no_grad():
        shares = [x / x[..., :1] for x in format_of(y).bond_spectra(y)]
        faint = [((x < _FAINT) | (x < _GAP * x.roll(1, -1))) & (x > negligible(x.dtype)) for x in shares]
    return bool(torch.stack([x.any() for x in faint]).any())


def _perturb_state(y: Any, share: float, span: StepInterval) -> Any:
    """A constant state near ``y``, in which no direction is much weaker than this ``share``."""
    public = to_public(y).detach()
    members = len(public.batch)

    def perturb(x: Tensor) -> Tensor:
        count, peak = x.shape[members:].numel(), x.abs().amax(tuple(range(members, x.ndim)), keepdim=True)
        return x + share * peak * noise(Rows.whole(count), 1, x).view(x.shape[members:])

    return format_of(y).canonicalize(span.plan, public.map(perturb), "the state", span.number)


def _attach_derivative(y: Any, source: Any, span: StepInterval) -> Any:
    """The value of ``y``, with the part of the derivative of ``source`` that is tangent at ``y``.

    Projector splitting adds a term whose value is zero. A truncated sum would lose that term's derivative.
    """
    public, constant = to_public(source), y.rebuilt([x.detach() for x in y.parts()])
    return KSL(substeps=Odeint("euler")).advance(Source(public - public.detach()) / span.length, constant, span)


class BUG(Integrator):
    """Ceruti and Lubich's basis-update and Galerkin integrator: first order, fixed rank, no backward substep.

    The K and L substeps give new bases, and the S substep evolves the core in them. A step costs these three substeps
    and two basis updates, which is O((m + n) r²) besides the products with the field's operators.

    Args:
        devices: runs the K and L substeps at the same time: on two streams of one device, or on a pair of devices, one
            for each side. On a tree, the nodes of one level run at the same time.
        **settings: the keywords of `Integrator`.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> sd.solve(-sd.Linear(), y0, [0, 1], 0.1, sd.BUG(devices=("cpu", "cpu")))[-1][0, 0].round(decimals=3)
        tensor(0.3680)
    """

    _method, _monitors_waves = "BUG", True

    def __init__(self, *, devices: Devices = None, **settings: Any) -> None:
        super().__init__(**settings)
        self._devices = device_pair(devices)

    def advance(self, field: Field, y: Any, span: StepInterval) -> Any:
        result = self._update_and_project(field, y, span).state()
        if needs_grad(*result.parts()) and _has_faint_directions(result):
            return self._with_smooth_derivative(result, field, y, span)
        return result

    def _with_smooth_derivative(self, result: Any, field: Field, y: Any, span: StepInterval) -> Any:
        """``result``, with the derivative of a step that is as accurate and smoother.

        BUG's error follows the faintest directions, which turn by a perturbation divided by their singular value. So
        its own derivative is rough where they are faint. The error of projector splitting does not follow them. Where
        that is unstable, the step that also keeps the old bases serves, whose error is smaller than BUG's. The inner
        solver's error follows them too, so the step starts from a state in which none is weaker than that error.
        """
        rtol = _SMOOTH_RTOL[y.parts()[0].dtype.to_real()]
        smooth, y = None, _attach_derivative(_perturb_state(y, rtol, span), y, span)
        if not isinstance(self.substeps, Exponential):
            with contextlib.suppress(Breakdown):
                smooth = KSL(substeps=RungeKutta(rtol)).advance(field, y, span)
        return _attach_derivative(result, smooth or self._update_and_project(field, y, span, 0.0).state(), span)

    def _update_and_project(self, field: Field, y: Any, span: StepInterval, keep: float | None = None) -> Sweep:
        """Update every basis, and take the Galerkin step in the new ones. ``keep`` is as for `Sweep.update_basis`."""
        sweep = format_of(y).sweep(field, y, span)

        def update(site: Site) -> None:
            sweep.update_basis(site, self._find_range(sweep, site, span), keep)

        for sites in sweep.basis_sites():
            span.plan.branches.run(*[partial(update, site) for site in sites], shared=sweep)
        sweep.replace(sweep.root, self._solve_substep(sweep, sweep.root, span))
        return sweep

    def _find_range(self, sweep: Sweep, site: Site, span: StepInterval) -> Tensor:
        """A block with the range of a K or L substep, which a rough basis on the other side may damp to zero."""
        if not isinstance(self.substeps, Exponential):
            return self._solve_substep(sweep, site, span)
        block, solve = sweep.tensor(site), partial(span.plan.solve, self.substeps)
        with span.plan.phase(site.name):
            equation = sweep.equation(site)
            if is_node := isinstance(equation, ContractedEquation):  # Its products cost more, so they come second.
                result = solve(equation, block, span)
                if result.detach().abs().amax() > torch.finfo(block.dtype).tiny ** 0.5:
                    return result
            if (plain := equation.as_products().without_damping_of_columns(block, is_node)) is not equation:
                with contextlib.suppress(Breakdown):  # It overflows if that damping has offset a fast growth.
                    return solve(plain, block, span)
            return solve(equation, block, span)
