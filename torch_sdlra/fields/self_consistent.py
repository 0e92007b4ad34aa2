"""A term whose coefficients depend on the state, as the electric field does on the density."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..blocks import tall
from ..blocks.placement import cast, resident, transfer
from ..blocks.products import Diagonals
from ..blocks.rows import Rows
from ..operators import Operator, as_operator
from ..states.basis import Basis
from ..support import checks
from ..support.clock import as_time
from ..support.derived import Derived
from ..support.modes import call_user
from .base import Field, check_size
from .pairs import Pair
from .restricted import Product, Restricted

Response = Callable[[Tensor, Tensor, Rows], Tensor]


class SelfConsistent(Field):
    """X ↦ Σₖ diag(eₖ) · X · Bₖᵀ, where e = response(t, X · weights, rows).

    ``response`` maps the moment ``(..., m)`` to one vector for each of the ``operators`` Bₖ, as
    ``(..., k, m)``. With ``weights`` ``(n, j)`` it gets j moments, as ``(..., m, j)``. ``rows`` tells it which rows
    this process holds. It is called at every evaluation of
    the inner solver, so the coupling does not limit the order of an integrator.
    """

    weights: Tensor
    has_factors, several = True, False

    def __init__(self, response: Response, weights: Any, operators: Sequence[Any]) -> None:
        super().__init__()
        weights = checks.as_tensor(weights, "weights")
        if not callable(response):
            raise TypeError(f"response must be a function (t, moment, rows), not {type(response).__name__}")
        if weights.ndim not in (1, 2) or not len(operators):
            raise ValueError(
                "weights must be (n,) or (n, moments) for a state of n columns, and operators a non-empty list"
            )
        checks.check_finite(weights, "weights")
        self.several = weights.ndim == 2
        checks.register(
            self, "weights", weights if self.several or isinstance(weights, nn.Parameter) else weights[:, None]
        )
        self.response, self._resident = response, Derived()
        self.operators = nn.ModuleList(as_operator(operator, "operators") for operator in operators)

    @property
    def _operators(self) -> list[Any]:
        return list(self.operators)

    def _column(self) -> Tensor:
        return self.weights if self.weights.ndim == 2 else self.weights[:, None]

    def _respond(self, t: Any, moment: Tensor, rows: Rows) -> Tensor:
        values = call_user(
            self.response, t if isinstance(t, Tensor) else as_time(t), moment if self.several else moment[..., 0], rows
        )
        expected = (len(self._operators), rows.count)
        if not isinstance(values, Tensor) or values.shape[-2:] != expected:
            raise ValueError(
                f"response must return a tensor with the last dimensions {expected}: one vector an operator"
            )
        return cast(values, moment)

    def forward(self, t: Any, A: Tensor) -> Tensor:
        values = self._respond(t, A @ cast(self._column(), A), Rows.whole(A.shape[-2]))
        parts = [e[..., None] * B(A.mT).mT for e, B in zip(values.unbind(-2), self._operators, strict=True)]
        return sum(parts[1:], parts[0])

    def in_factors(self, t: float, y: Pair) -> Pair:
        weights = resident(self._resident, "weights", self._column(), y.rows[1], y.right, self.weights)
        pairs = zip(self._respond(t, y.moments(weights), y.rows[0]).unbind(-2), self._operators, strict=True)
        return Pair.joined(*(y.with_factors(e[..., None] * y.left, B.multiply(y.right, y.rows[1])) for e, B in pairs))

    def _weighted_sums(self, block: Tensor, right: Basis, left: Basis) -> Tensor:
        """blockᵀ · weights, on the left device."""
        weights = resident(self._resident, "weights", self._column(), right.rows, block, self.weights)
        return transfer(right.rows.sum(tall.inner(weights.conj(), block)), left.device).mT

    def _frozen_right(self, left: Basis, right: Basis) -> tuple[Tensor, Tensor]:
        smalls = torch.stack([right.restrict(operator) for operator in self._operators], -3)  # type: ignore[misc]
        sums = right.remember(self, lambda: self._weighted_sums(right.vectors, right, left))
        return sums, transfer(smalls, left.device).mT

    def _left_smalls(self, t: float, left: Basis, coordinates: Tensor) -> Tensor:
        return left.restrict_diagonals(self._respond(t, tall.times(left.vectors, coordinates), left.rows))

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        if moving.side == 0:
            sums, smalls = self._frozen_right(moving, frozen)

            def k_equation(t: float, block: Tensor) -> list[Product]:
                return [Product(Diagonals(self._respond(t, tall.times(block, sums), moving.rows)), smalls)]

            return Restricted(terms=[k_equation], rows=moving.rows)

        def l_equation(t: float, block: Tensor) -> list[Product]:
            smalls = self._left_smalls(t, frozen, self._weighted_sums(block, moving, frozen))
            pairs = zip(self._operators, transfer(smalls, moving.device).mT.unbind(-3), strict=True)
            return [Product(operator, small) for operator, small in pairs]

        return Restricted(terms=[l_equation], rows=moving.rows)

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        sums, smalls = self._frozen_right(left, right)

        def equation(t: float, core: Tensor) -> Tensor:
            return (self._left_smalls(t, left, core @ sums) @ core[..., None, :, :] @ smalls).sum(-3)

        return Restricted(terms=[equation])

    def operators_on(self, side: int) -> list[Operator]:
        return self._operators if side else []

    def check(self, shape: tuple[int, int]) -> None:
        check_size("SelfConsistent's weights", len(self.weights), shape, 1)
        for operator in self._operators:
            check_size("an operator of SelfConsistent", operator.size, shape, 1)
