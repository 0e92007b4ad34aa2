"""Ensembles of trees. Their tensors have leading dimensions, and each operation goes through the members in turn."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ...operators import Dense, Diagonal, Operator
from ...operators.base import Action, Chain, Combination
from ..base import State

F = TypeVar("F", bound=Callable[..., Any])


class Member(NamedTuple):
    """The member ``index`` of an ensemble of shape ``batch``."""

    batch: tuple[int, ...]
    index: tuple[int, ...]  # type: ignore[assignment]

    def place(self, batch: Sequence[int]) -> tuple[int, ...]:
        """Its index in data whose leading dimensions ``batch`` are broadcast."""
        pairs = zip(reversed(batch), reversed(self.batch), strict=False)
        if len(batch) > len(self.batch) or any(own not in (1, size) for own, size in pairs):
            cause = f"data with the batch dimensions {tuple(batch)} meets the ensemble {self.batch}"
            raise ValueError(f"{cause}; make them equal")
        return tuple(k % size for k, size in zip(self.index[len(self.batch) - len(batch) :], batch, strict=True))

    def of_tensor(self, tensor: Tensor, dimensions: int) -> Tensor:
        """Its part of a tensor whose last ``dimensions`` belong to each member."""
        return tensor[self.place(tensor.shape[: max(0, tensor.ndim - dimensions)])]

    def of_state(self, y: Any) -> Any:
        return y[self.place(y.batch)] if isinstance(y, State) and y.batch else y  # type: ignore[arg-type]

    def of_operator(self, operator: Any) -> Any:
        if not isinstance(operator, Operator) or not operator.batch:
            return operator
        if type(operator) is Diagonal:
            return Diagonal(self.of_tensor(operator.values, 1))
        if type(operator) is Dense:
            return Dense(self.of_tensor(operator.matrix, 2))
        if type(operator) is Chain:
            return Chain([self.of_operator(x) for x in operator.parts])
        if type(operator) is Combination:
            return Combination(operator._numbers, [self.of_operator(x) for x in operator.parts])
        return _MemberOperator(operator, self)


class _MemberOperator(Operator):
    """One member of an operator that can only act on all of them."""

    def __init__(self, whole: Operator, member: Member) -> None:
        super().__init__(whole.size)
        self.whole, self.member = whole, member

    def action(self, like: Tensor) -> Action:
        def multiply(block: Tensor) -> Tensor:
            columns = block.movedim(-2, 0).reshape(self.size, -1)
            image = self.member.of_tensor(self.whole.multiply(columns.expand(*self.whole.batch, -1, -1)), 2)
            return image.reshape(self.size, *block.shape[:-2], -1).movedim(0, -2)

        return multiply

    def adjoint(self) -> Operator:
        return _MemberOperator(self.whole.adjoint(), self.member)


def members_of(batch: Sequence[int]) -> list[Member]:
    return [Member(tuple(batch), index) for index in itertools.product(*map(range, batch))]


def stack_padded(tensors: Sequence[Tensor], batch: Sequence[int]) -> Tensor:
    """Members may have different ranks, so each tensor is filled up with zeros to the largest shape."""
    shape = [max(sizes) for sizes in zip(*(x.shape for x in tensors), strict=True)]

    def padded(x: Tensor) -> Tensor:
        pads = [k for have, want in zip(x.shape[::-1], shape[::-1], strict=True) for k in (0, want - have)]
        return torch.nn.functional.pad(x, pads) if any(pads) else x

    return torch.stack(list(map(padded, tensors))).view(*batch, *shape)


def stack_results(results: Sequence[Any], batch: Sequence[int]) -> Any:
    """The tensors, trees or lists of tensors of all members as one."""
    first = results[0]
    if isinstance(first, Tensor):
        return stack_padded(results, batch)
    if isinstance(first, list):
        return [stack_padded(x, batch) for x in zip(*results, strict=True)]
    parts = [stack_padded(x, batch) for x in zip(*(y.parts() for y in results), strict=True)]
    return first._with_parts(parts)


def for_each_member(method: F) -> F:
    """Let a method that is written for single trees take ensembles, also among its arguments."""

    @functools.wraps(method)
    def wrapped(self: Any, *arguments: Any, **keywords: Any) -> Any:
        batches = [x.batch for x in (self, *arguments, *keywords.values()) if isinstance(x, State) and x.batch]
        if not batches:
            return method(self, *arguments, **keywords)
        batch = max(batches, key=lambda x: (len(x), x))  # type: ignore[arg-type]
        results = [
            method(*map(x.of_state, (self, *arguments)), **{name: x.of_state(y) for name, y in keywords.items()})
            for x in members_of(batch)  # type: ignore[arg-type]
        ]
        return stack_results(results, batch)  # type: ignore[arg-type]

    return cast(F, wrapped)
