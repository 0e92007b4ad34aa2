"""A polynomial applied entry by entry."""

import re
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support import checks
from .base import Field
from .terms import Term, Weight


class Powers(NamedTuple):
    """The rule X ↦ Σ ``coefficients[k]`` · X^{*k}."""

    coefficients: dict[int, Weight]

    def __call__(self, t: Tensor, array: Tensor) -> Tensor:
        return sum((c * array**degree for degree, c in self.coefficients.items()), torch.zeros_like(array))


class Polynomial(Field):
    """X ↦ Σₖ c[k] · X^{*k}, with entrywise powers.

    It is exact, and its cost is linear in m + n: a row of (K Vᵀ)^{*k} is a combination of the C(r + k − 1, k) monomials
    of degree k in that row of K. Where those outnumber the columns, it evaluates the entries instead.

    Args:
        c: the coefficients from the constant one up, as numbers or as a vector that can be trained.

    Examples:
        >>> sd.Polynomial([0, 1, 0, -1])(0.0, torch.tensor([[1.0, 2.0]]))  # u − u³
        tensor([[ 0., -6.]])
    """

    def __init__(self, c: Any) -> None:
        super().__init__()
        values = checks.as_tensor(c, "c")
        if values.ndim != 1 or not len(values):
            raise ValueError(f"c has shape {tuple(values.shape)}; list the coefficients from the constant one up")
        checks.check_finite(values, "c")
        self._hold_constants("coefficients", values)

    def _by_degree(self) -> dict[int, Weight]:
        """The coefficients by degree, without those that are constant and zero."""
        return {k: c for k, c in enumerate(self._list_constants("coefficients")) if isinstance(c, Tensor) or c}

    def _formula(self, x: str) -> str:
        powers = {0: "", 1: x} | {k: f"{x}**{k}" for k in self._by_degree() if k > 1}
        parts = ("·".join(filter(None, [f"{c:.3g}", powers[k]])) for k, c in self._by_degree().items())
        return re.sub(r"(?<![\d.])1·", "", " + ".join(parts)).replace("+ -", "- ") or "0"

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return Powers(self._by_degree())(t, A)

    def _lower_to_terms(self, modes: int) -> list[Term]:
        """The linear part is a term of its own, which `Exponential` treats exactly."""
        others = self._by_degree()
        linear = [Term(weight=others.pop(1))] if 1 in others else []
        return [*linear, Term(rule=Powers(others))] if others else linear or [Term(weight=0.0)]
