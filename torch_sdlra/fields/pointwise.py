"""Any function applied entry by entry."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..support import checks
from ..support.control.modes import call_user
from .base import Field, as_field, checked_result, lower, name_of
from .terms import EntrywiseFunction, Term

_NOT_ENTRYWISE = (
    "It must act entry by entry; write a term that couples entries with Linear, Hadamard or SelfConsistent, "
    "or as a dense function f(t, A)"
)


class Pointwise(Field):
    """X ↦ fn(X), entry by entry; or with ``of=[f, g, …]``, X ↦ fn(f(X), g(X), …) for some fields.

    By default it is exact: it visits all entries of a matrix, a tile of bounded size at a time, at a cost of O(m n r).
    On a large tree the value is found by cross approximation.

    Args:
        fn: a function of tensors that acts on each entry alone, and keeps the shape.
        samples: interpolate (DEIM) from r + samples rows or columns, at a cost of O((m + n) r (r + samples)). That is
            accurate when fn(X) is close to a matrix of this rank; twice the rank of X is a good start. It has no effect
            on a tree, and does not work together with ``of``.
        of: one field for each argument of ``fn``.

    Examples:
        >>> sd.Pointwise(torch.reciprocal)(0.0, torch.tensor([[1.0, 2.0]]))
        tensor([[1.0000, 0.5000]])
    """

    def __init__(
        self, fn: Callable[..., Tensor], samples: int | None = None, *, of: Sequence[Any] | None = None
    ) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn must be a function of a tensor, not {type(fn).__name__}")
        self.fn = fn
        self.samples = None if samples is None else checks.integer(samples, "samples")
        if of is not None:
            if not isinstance(of, list | tuple) or not of:
                raise TypeError("of must be a list of fields, one for each argument of fn; Linear() is X itself")
            if samples is not None:
                raise ValueError("samples does not work together with of; leave it out, so that every entry is visited")
            self._inputs = torch.nn.ModuleList(map(as_field, of))

    def _values(self, entries: Tensor) -> Tensor:
        return checked_result(call_user(self.fn, entries), entries, "fn(X)")

    def _formula(self, x: str) -> str:
        return f"{name_of(self.fn)}({', '.join(f._formula(x) for f in getattr(self, '_inputs', ())) or x})"

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.fn(*(field(t, A) for field in self._inputs)) if hasattr(self, "_inputs") else self.fn(A)

    def _lower_to_terms(self, modes: int) -> list[Term]:
        if not hasattr(self, "_inputs"):
            return [Term(rule=self)]
        return [Term(rule=EntrywiseFunction(self.fn, [lower(as_field(x), modes) for x in self._inputs], modes))]

    def _check_entrywise(self, tile: Tensor) -> None:
        """Try ``fn`` on made-up numbers, or else on a ``tile`` of the state, and on a rearranged part of them."""
        made_up = torch.arange(1, 36, dtype=tile.dtype.to_real(), device=tile.device).square().cos().view(7, 5)
        for values in ((made_up * 0.45 + 0.5).to(tile.dtype).expand(*tile.shape[:-2], -1, -1), tile):
            try:
                with torch.no_grad(), torch.random.fork_rng([tile.device] if tile.is_cuda else []):
                    arguments = values, values, _rearranged(values).contiguous()
                    whole, again, part = (checked_result(self.fn(x.clone()), x, "fn(X)") for x in arguments)
            except TypeError:
                raise
            except Exception as error:  # A function may refuse numbers outside its domain, but not those of the state.
                if values is not tile:
                    continue
                raise ValueError(f"Pointwise's fn fails on a tile of the state ({error}). {_NOT_ENTRYWISE}") from error
            # A function with noise does not even agree with itself, so the comparison says nothing of it.
            if not (_agree(_rearranged(whole), part) | ~_agree(whole, again)):
                cause = "Pointwise's fn gives an entry a value that depends on other entries"
                raise ValueError(f"{cause}. {_NOT_ENTRYWISE}")
            return


def _rearranged(values: Tensor) -> Tensor:
    return values[..., : max(1, values.shape[-2] - 3), :].flip(-1).mT


def _agree(first: Tensor, second: Tensor) -> Tensor:
    first, second = (x.nan_to_num(0, 0, 0) for x in (first, second))
    return (first - second).abs().max() <= torch.finfo(first.dtype).eps ** 0.4 * first.abs().max()
