"""A field restricted to a frozen basis: the equation of one substep."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..blocks import tall
from ..blocks.placement import cast, complex_on_real, transfer
from ..blocks.rows import Rows
from ..operators import Operator
from ..states.basis import Basis

Weight = float | complex | Tensor


class Product(NamedTuple):
    """The term Z ↦ weight · schedule(t) · left · Z · right. None stands for the identity, or for 1."""

    left: Operator | Tensor | None
    right: Tensor | None
    weight: Weight = 1.0
    schedule: Callable[[float], Weight] | None = None

    def times(self, weight: Weight) -> Product:
        return self._replace(weight=self.weight * weight)

    def at(self, t: float) -> Product:
        return self if self.schedule is None else Product(self.left, self.right, self.weight * self.schedule(t))


# A term returns a tensor that its caller may overwrite, or products whose coefficients depend on the state.
Term = Callable[[float, Tensor], Tensor | list[Product]]


class Setting(NamedTuple):
    """What an inner solver may use of the step around its equation.

    ``frozen`` holds the bases that the small left and right matrices were restricted to. ``costly`` says that
    the state is large, so that saving an evaluation is worth some bookkeeping. ``start`` is the basis and the
    core whose product is the initial block.
    """

    frozen: tuple[Basis | None, Basis | None] = (None, None)
    costly: bool = False
    start: tuple[Basis, Tensor] | None = None


_UNKNOWN = Setting()


class Restricted:
    """Ż = Σ products + Σ terms, for a tall block Z that is shared as ``rows`` says, or for a core.

    The linear products are kept apart so that `Exponential` can treat them exactly.
    """

    def __init__(
        self,
        products: Iterable[Product] = (),
        terms: Iterable[Term] = (),
        rows: Rows | None = None,
        setting: Setting = _UNKNOWN,
    ) -> None:
        self.products, self.terms, self.rows, self.setting = list(products), list(terms), rows, setting
        self.evaluations = 0
        self._constant: list[Product] | None = None
        self._scheduled = [product for product in self.products if product.schedule is not None]
        self._actions: dict[Operator, Callable[[Tensor], Tensor]] = {}

    @classmethod
    def of(cls, function: Callable[[float, Tensor], Tensor], rows: Rows | None = None) -> Restricted:
        """From any function ``(t, Z)``, which keeps its result."""
        if isinstance(function, Restricted):
            return function

        def term(t: float, block: Tensor) -> Tensor:
            value = function(t, block)
            return value if value.numel() < tall.POOLED_ENTRIES else tall.scaled(value, 1)

        return cls(terms=[term], rows=rows)

    @classmethod
    def sum(cls, parts: Sequence[Restricted]) -> Restricted:
        rows = next((part.rows for part in parts if part.rows is not None), None)
        return cls([x for part in parts for x in part.products], [x for part in parts for x in part.terms], rows)

    def within(self, setting: Setting, block: Tensor) -> Restricted:
        """The same equation for an inner solver that starts from ``block``, with its own count of evaluations."""
        return Restricted(self.products, self.terms, self.partition(block), setting)

    def partition(self, block: Tensor) -> Rows:
        return self.rows or Rows.whole(block.shape[-2])

    def __call__(self, t: float, block: Tensor, initial: bool = False) -> Tensor:
        """The slope. ``initial`` promises that ``block`` is P·S for the basis and the core in the setting."""
        self.evaluations += 1
        if self._constant is None:
            self._constant = self._merged([x for x in self.products if x.schedule is None], block)
        total, products = None, self._constant + [_folded(x.at(t), block) for x in self._scheduled]
        for term in self.terms:
            value = term(t, block)
            if isinstance(value, Tensor):
                total = value if total is None else tall.add_scaled(total, value)
            else:
                products += [_folded(product, block) for product in value]
        for left, right, weight, _ in products:
            if initial and self.setting.start is not None and isinstance(left, Operator):
                basis, core = self.setting.start  # A·(P·S) = (A·P)·S, and the basis may hold A·P already.
                image, right = basis.take_image(left), core * weight if right is None else core @ right
            else:
                image = block if left is None else self._image(left, block)
            total = tall.add_scaled(total, image, weight) if right is None else tall.add_times(total, image, right)
        return torch.zeros_like(block) if total is None else total

    def _image(self, left: Operator | Tensor, block: Tensor) -> Tensor:
        if isinstance(left, Tensor):
            return left @ block
        if left not in self._actions:
            self._actions[left] = left.bind(block, self.partition(block))
        return self._actions[left](block)

    def _merged(self, products: list[Product], block: Tensor) -> list[Product]:
        """The products with their weights folded in, and with all that act only from the right joined."""
        others = [_folded(product, block) for product in products if product.left is not None]
        right = right_only_sum(products, block)
        return others if right is None else [Product(None, right), *others]

    def __add__(self, other: Restricted) -> Restricted:
        return Restricted.sum([self, other])

    def scaled(self, weight: Weight) -> Restricted:
        terms = [partial(_scaled_term, term, lambda _: weight) for term in self.terms]
        return Restricted([product.times(weight) for product in self.products], terms, self.rows)

    def scheduled(self, schedule: Callable[[float], Weight]) -> Restricted:
        """Multiplied by a function of time."""

        def joint(first: Callable[[float], Weight] | None) -> Callable[[float], Weight]:
            return schedule if first is None else lambda t: first(t) * schedule(t)

        products = [product._replace(schedule=joint(product.schedule)) for product in self.products]
        return Restricted(products, [partial(_scaled_term, term, schedule) for term in self.terms], self.rows)

    def masked(self, active: Tensor | None) -> Restricted:
        """Zero for the members of an ensemble that are not ``active``, whatever the field does to them."""
        if active is None:
            return self
        mask = active[..., None, None]

        def term(t: float, block: Tensor) -> Tensor:
            return torch.where(transfer(mask, block.device), self(t, block), 0)

        return Restricted(terms=[term], rows=self.rows, setting=self.setting)

    def norms(self, *blocks: Tensor) -> list[list[float]]:
        """The norm of the matrix that each block stands for, which makes step control blind to the sketch.

        On a costly equation the block's own norm serves, which is that within the frozen basis's condition.
        """
        left, right = self.setting.frozen
        if right is not None and not self.setting.costly:
            metric = transfer(right.cholesky, blocks[0].device).mT
            blocks = tuple(x @ metric if left is None else left.cholesky @ x @ metric for x in blocks)
        return tall.norms_of(blocks, self.partition(blocks[0]))


def fitted(weight: Weight, like: Tensor) -> Weight:
    """``weight`` in a form that multiplies ``like`` without changing its dtype."""
    if isinstance(weight, Tensor):
        return cast(weight, like)
    if isinstance(weight, complex) and not like.is_complex():
        raise complex_on_real()
    return weight


def _folded(product: Product, block: Tensor) -> Product:
    left, right, weight = product.left, product.right, fitted(product.weight, block)
    if right is None or not (isinstance(weight, Tensor) or weight != 1):
        return Product(left, right, weight)
    return Product(left, right * weight)


def right_only_sum(products: list[Product], block: Tensor) -> Tensor | None:
    """The matrix C such that the products with no left factor add up to Z·C."""
    total = None
    for left, right, weight, _ in products:
        if left is None:
            right = tall.identity(block.shape[-1], block) if right is None else right
            total = tall.add_scaled(total, right, fitted(weight, block))
    return total


def _scaled_term(term: Term, schedule: Callable[[float], Weight], t: float, block: Tensor) -> Tensor | list[Product]:
    value, weight = term(t, block), fitted(schedule(t), block)
    return tall.scaled(value, weight) if isinstance(value, Tensor) else [x.times(weight) for x in value]
