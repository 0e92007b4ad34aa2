"""A term whose coefficients depend on the state, as the electric field does on the density."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from ..backends.placement import cast
from ..backends.rows import Rows
from ..operators import as_operator
from ..support import checks
from ..support.cache import TensorCache
from ..support.control.clock import as_time
from ..support.control.modes import call_user
from .base import Field, check_size

Response = Callable[[Tensor, Tensor, Rows], Tensor]


class SelfConsistent(Field):
    """X ↦ Σₖ diag(eₖ) · X · Bₖᵀ, where e = response(t, X · weights, rows), as for the electric field of a plasma.

    On a matrix, ``response`` is called at every evaluation of the inner solver, so the coupling does not limit the
    order of an integrator. An evaluation costs that call, and O((m + n) r²) for each operator.

    Args:
        response: gets the time, the moment ``(..., m)`` and the `Rows` that this process holds. It returns one vector
            for each operator, as ``(..., k, m)``.
        weights: ``(n,)``. With ``(n, j)``, ``response`` gets j moments as ``(..., m, j)``.
        operators: the k operators Bₖ, each of size n.

    Examples:
        >>> term = sd.SelfConsistent(lambda t, density, rows: -density[..., None, :], torch.ones(2), [torch.eye(2)])
        >>> term(0.0, torch.tensor([[1.0, 2.0]]))
        tensor([[-3., -6.]])
    """

    weights: Tensor
    several = False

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
        is_kept = self.several or isinstance(weights, nn.Parameter)
        checks.register(self, "weights", weights if is_kept else weights[:, None])
        self.response, self._resident = response, TensorCache()
        self.operators = nn.ModuleList(as_operator(operator, "operators") for operator in operators)

    @property
    def _operators(self) -> list[Any]:
        return list(self.operators)

    def _column(self) -> Tensor:
        return self.weights if self.weights.ndim == 2 else self.weights[:, None]

    def _bind_response(self, rows: Rows) -> Callable[[Any, Tensor], Tensor]:
        """The checked response to a time and to moments ``(..., m, j)`` of the ``rows``, or to a single ``(m,)``."""
        modules: Any = self._modules
        response, several = modules.get("response") or self.response, self.several
        expected = len(modules["operators"]._modules), rows.count

        def respond(t: Any, moment: Tensor) -> Tensor:
            moment = moment if several or moment.ndim == 1 else moment[..., 0]
            values = call_user(response, as_time(t), moment, rows)
            if not isinstance(values, Tensor) or (values.shape != expected and values.shape[-2:] != expected):
                raise ValueError(
                    f"response must return a tensor with the last dimensions {expected}: one vector an operator"
                )
            return values if values.dtype is moment.dtype and values.is_cpu and moment.is_cpu else cast(values, moment)

        return respond

    def forward(self, t: Any, A: Tensor) -> Tensor:
        values = self._bind_response(Rows.whole(A.shape[-2]))(t, A @ cast(self._column(), A))
        parts = [e[..., None] * B(A.mT).mT for e, B in zip(values.unbind(-2), self._operators, strict=True)]
        return sum(parts[1:], parts[0])

    _lower_to_terms = Field._lower_to_terms

    def check(self, shape: tuple[int, int]) -> None:
        check_size("SelfConsistent's weights", len(self.weights), shape, 1)
        for operator in self._operators:
            check_size("an operator of SelfConsistent", operator.size, shape, 1)
