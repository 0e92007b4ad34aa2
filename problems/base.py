"""What the ready problems share."""

import math
import numbers
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

import torch_sdlra as sd

_DENSE_START = 512
_LARGEST_FULL = 2**22


def points(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer number of grid points, not {value!r}")
    if int(value) < 3:
        raise ValueError(f"{name} is {value}; a grid needs at least 3 points")
    _require_room(8 * int(value), f"{name} = {value}")
    return int(value)


def _require_room(entries: int, what: str) -> None:
    sd.require_memory(entries, torch.float64, torch.device("cpu"), what, "Use fewer points.")


def grid(count: int, spacing: float, start: float = 0.0) -> Tensor:
    return start + spacing * torch.arange(count, dtype=torch.float64, device="cpu")


def outer(u: Tensor, v: Tensor) -> sd.LowRank:
    """The matrix u vᴴ."""
    return sd.LowRank(u[:, None], u.new_ones(1, 1), v[:, None])


class View(NamedTuple):
    """A picture of a state, with the ranges of its two axes. ``signed`` values are drawn around zero."""

    values: Tensor
    title: str
    extent: tuple[float, float, float, float]
    signed: bool = False

    @classmethod
    def departure(cls, plane: Tensor, extent: tuple[float, float, float, float]) -> "View":
        """Of a plasma from its equilibrium, which is too small to see in f itself."""
        return cls(plane - plane.mean(-2, keepdim=True), "f less its mean over x", extent, signed=True)


class Problem(nn.Module):
    """An equation with its initial state and observables. It is float64 on the CPU until ``.to()`` moves it.

    ``dt`` and ``t_end`` are the usual settings at the usual size. A subclass may set ``state_weights`` to the
    ``weights=`` of its initial state.

    Args:
        rows: the number of rows of the state, or the length of its first mode.
        columns: the number of columns, or the length of the second mode.
        *further: the lengths of further modes.

    Examples:
        >>> problem = sdlra_problems.AllenCahn(16)
        >>> y = sd.solve(problem.field, problem.initial_state(4), [0, 0.1], problem.dt)[-1]
        >>> list(problem.observables(y))
        ['rms', 'energy']
    """

    dt: ClassVar[float]
    t_end: ClassVar[float]
    axes: ClassVar[tuple[str, str]] = ("x", "y")
    extent: tuple[float, float, float, float] = (0, 1, 0, 1)
    state_weights: Any = None
    field: Any
    anchor: Tensor

    def __init__(self, rows: int, columns: int, *further: int) -> None:
        super().__init__()
        _require_room(2 * (rows + columns) + 10**4 * len(further), "this grid")
        self.shape: tuple[int, ...] = rows, columns, *further
        self.register_buffer("anchor", torch.empty(0, dtype=torch.float64, device="cpu"), persistent=False)

    def initial_entries(self, i: Tensor, j: Tensor) -> Tensor:
        """The initial value at row and column indices, in double precision on the CPU."""
        raise NotImplementedError

    def observables(self, y: sd.LowRank) -> dict[str, Tensor]:
        """Scalars computed from the factors; one value for each member of an ensemble."""
        raise NotImplementedError

    def initial_state(self, rank: int, distributed: bool = False) -> sd.LowRank:
        """The initial value at ``rank``. With ``distributed``, only this process's rows of it."""
        if max(self.shape) <= _DENSE_START:
            y = sd.LowRank.from_dense(self._initial_matrix(), rank, weights=self.state_weights)
        else:
            y = sd.LowRank.from_function(
                self.initial_entries, self.shape, rank, device="cpu", weights=self.state_weights
            )
        placed = (y.shard() if distributed else y).map(self.placed)
        placed.estimated_error = y.estimated_error
        return placed

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Some releases pickled ``state_weights`` under a private name."""
        super().__setstate__({name.replace("_state_weights", "state_weights"): x for name, x in state.items()})

    def _initial_matrix(self) -> Tensor:
        i, j = (torch.arange(count, device="cpu") for count in self.shape)
        return self.initial_entries(i[:, None], j[None, :])

    def _dense_field(self) -> Any:
        return self.field

    def placed(self, tensor: Tensor) -> Tensor:
        """``tensor`` in this problem's precision and on its device."""
        dtype = self.anchor.dtype.to_complex() if tensor.is_complex() else self.anchor.dtype
        return tensor.to(self.anchor.device, dtype)

    @torch.no_grad()
    def full_solution(self, t: Any, rtol: float | None = None) -> Tensor:
        """The dense solution at the times ``t``, as ``(len(t), m, n)``, for reference at small sizes."""
        if math.prod(self.shape) > _LARGEST_FULL:
            raise sd.TooLargeError(
                f"a full solution of {math.prod(map(float, self.shape)):.3g} unknowns is too large; use a grid of "
                f"at most {_LARGEST_FULL} points, or a run of higher rank as the reference"
            )
        start = self.placed(self._initial_matrix())
        times = torch.as_tensor(t, dtype=torch.float64, device=start.device)
        rtol = rtol or 500 * torch.finfo(start.dtype).eps
        atol = rtol * (start.abs().max().item() or 1.0)
        import torchdiffeq  # Most runs do without it, and it is slow to import.

        return torchdiffeq.odeint(
            self._dense_field(), start, times, rtol=rtol, atol=atol, method="dopri8", options={"step_t": times[1:]}
        )

    def picture(self, y: sd.LowRank) -> Tensor:
        """A small matrix that shows the state."""
        return y.sample()

    def view(self, y: sd.LowRank) -> View:
        """What the command draws."""
        return View(self.picture(y), "solution", self.extent)

    @staticmethod
    def expectation(field: sd.Field, y: Any) -> Tensor:
        """The real part of ⟨Y, field(Y)⟩."""
        return sd.expectation(field, y).real

    @staticmethod
    def total(y: sd.LowRank) -> Tensor:
        """The sum of all entries."""
        return y.partition[0].sum((y @ y.right.new_ones(y.right.shape[-2])).sum(-1))
