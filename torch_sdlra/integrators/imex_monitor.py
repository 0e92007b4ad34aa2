"""Warnings that the step of `IMEX` does not resolve a mode of the field.

Arnoldi's method, started from the state, finds the modes of the Galerkin equation in the state's own bases. What the
tableau makes of each mode is then compared with the exponential.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends import tall
from ..backends.rows import Rows
from ..equations.gmres import KrylovBasis, Map
from ..equations.implicit import LinearSystem
from ..fields.base import Lowered
from ..fields.imex_terms import SplitTerms
from ..fields.terms import Term
from ..formats import StepInterval, format_of, to_public
from ..orthogonalize.padding import noise
from ..support.errors import Breakdown, StabilityWarning, warn
from .imex_tableaus import Tableau

_VECTORS, _EVERY, _FIRST = 12, 8, 3
# A mode is amplified too much beyond the first factor, and a step is wrong beyond the second share of the state.
_AMPLIFIED, _WRONG = 1.25, 0.3


@torch.no_grad()
def warn_if_unresolved(terms: SplitTerms, y: Any, span: StepInterval, tableau: Tableau) -> None:
    given = span.plan.stats.given
    if StabilityWarning in given:
        return
    modes = _Modes(terms, y, span, tableau)
    try:
        with np.errstate(all="ignore"):
            due = span.number < _FIRST or span.number % _EVERY == 0
            message = modes.explicit_message() or (due and modes.implicit_message())
    except (Breakdown, np.linalg.LinAlgError):  # The step meets the same failure, and can say why.
        return
    if message:
        given.add(StabilityWarning)
        warn(f"at t = {span.start:.6g} {message}", StabilityWarning)


class _Modes:
    def __init__(self, terms: SplitTerms, y: Any, span: StepInterval, tableau: Tableau) -> None:
        self.terms, self.y, self.span, self.tableau = terms, y, span, tableau
        self.t, self.h, self.shape = span.middle, span.length, to_public(y).shape[-terms.modes :]

    def _galerkin(self, terms: list[Term]) -> tuple[Any, Tensor]:
        sweep = format_of(self.y).sweep(Lowered(terms, self.terms.modes), self.y, self.span)
        core = sweep.tensor(sweep.root)
        return sweep.equation(sweep.root).during(self.span.window), core

    def _resolvent(self, linear: list[Term], c: float) -> tuple[Map, Tensor]:
        """Z ↦ (1 − c·linear)⁻¹ Z, and the state's core."""
        equation, core = self._galerkin([Term(), *(term._replace(weight=term.weight * -c) for term in linear)])
        return LinearSystem(equation, core, 0.0, self.span.active).solve, core

    def explicit_message(self) -> str | None:
        if not (explicit := format_of(self.y).projectable(self.terms.explicit, self.y)):
            return None
        equation, core = self._galerkin(explicit)
        equation, size = equation.masked(self.span.active), tall.safe_norm(core)
        reach, slope = torch.where(size == 0, 1, size) * torch.finfo(size.dtype).eps ** 0.5, equation(self.t, core)
        start = noise(Rows.whole(core.shape[-2]), core.shape[-1], core).expand_as(core)

        def fastest(damp: Callable[[Tensor], Tensor]) -> float:
            z = _ritz(lambda x: damp(equation(self.t, core + reach * x) - slope) * (self.h / reach), start)[0]
            wrong = abs(self.tableau.amplify(0.0, z)) > _AMPLIFIED * np.maximum(1, np.exp(z.real))
            return float(abs(z)[wrong | (abs(z) > 2.5)].max(initial=0)) / self.h

        rate = fastest(lambda x: x)
        if rate and (linear := self.terms.linear_at(self.t, self.shape)):  # A diffusion may damp just those modes.
            rate = fastest(self._resolvent(linear, self.h)[0]) and rate
        if not rate:
            return None
        return (
            f"the explicit terms have a mode of rate {rate:.3g}, which is too stiff for dt = {self.h:.3g}; "
            f"reduce dt below {0.7 / rate:.3g}, or put the stiff term in Implicit(…) or write it as a Relaxation"
        )

    def implicit_message(self) -> str | None:
        if not (linear := self.terms.linear_at(self.t, self.shape)):
            return None
        c = self.tableau.gamma * self.h
        values, shares, errors = _ritz(*self._resolvent(linear + self.terms.losses_at(self.t, self.shape), c))
        z = (1 - 1 / values) / self.tableau.gamma
        floor = torch.finfo(self.y.parts()[0].dtype).eps ** 0.4
        trusted = (errors < 0.05 * abs(values)) & (abs(values) > floor) & (shares > floor)
        exact = np.exp(np.minimum(z.real, 50) + 1j * z.imag)
        gaps = np.where(trusted, shares * abs(self.tableau.amplify(z, 0.0) - exact), 0)
        if not (gaps > _WRONG * np.maximum(1, abs(exact) * shares)).any():
            return None
        worst = z.flatten()[gaps.argmax()] / self.h
        what = "grows" if worst.real > abs(worst.imag) else "turns"
        return (
            f"a mode of the implicit terms {what} at a rate of {abs(worst):.3g}, which dt = {self.h:.3g} does not "
            f"resolve; reduce dt below {0.5 / abs(worst):.3g}, or for waves use KSL(substeps=Exponential())"
        )


def _ritz(apply: Map, start: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimates of the eigenvalues of ``apply``, the share of each mode in ``start``, and their residuals."""
    basis = KrylovBasis(start, most := min(_VECTORS, start.shape[-2:].numel()))
    while basis.extend(apply) and basis.count < most:
        pass
    hessenberg = basis.hessenberg.numpy(force=True).astype(complex)
    values, vectors = np.linalg.eig(hessenberg[..., :-1, :])
    return values, abs(np.linalg.inv(vectors)[..., 0]), abs(hessenberg[..., -1:, :] @ vectors)[..., 0, :]
