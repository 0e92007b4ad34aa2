"""A field restricted to a frozen basis: the equation of one substep."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..blocks import products as tall_products
from ..blocks import tall
from ..blocks.buffers import is_large
from ..blocks.kernels import Blend
from ..blocks.placement import cast, complex_on_real, transfer
from ..blocks.products import Bound, Diagonals, Stage, Summand
from ..blocks.rows import Rows
from ..blocks.sizes import Sizes
from ..operators import Operator
from ..states.basis import Basis

_SPARE_OPERATORS = 16
Weight = float | complex | Tensor


class Product(NamedTuple):
    """The term Z ↦ weight · schedule(t) · left · Z · right. None stands for the identity, or for 1.

    If the matrices depend on time too, the schedule gives the whole product.
    """

    left: Operator | Diagonals | Tensor | None
    right: Tensor | None
    weight: Weight = 1.0
    schedule: Callable[[float], Weight | Product] | None = None

    def times(self, weight: Weight) -> Product:
        return self._replace(weight=self.weight * weight)

    def at(self, t: float) -> Product:
        if self.schedule is None:
            return self
        value = self.schedule(t)
        return (
            value.times(self.weight)
            if isinstance(value, Product)
            else Product(self.left, self.right, self.weight * value)
        )


# A term returns a tensor that its caller may overwrite, or products whose coefficients depend on the state.
Term = Callable[[float, Tensor], Tensor | list[Product]]


class Restricted:
    """Ż = Σ products + Σ terms, for a tall block Z that is shared as ``rows`` says, or for a core.

    The linear products are kept apart so that `Exponential` can treat them exactly. ``bases`` are those of
    the step, left first for a core and the moving one first for a block.
    """

    def __init__(
        self,
        products: Iterable[Product] = (),
        terms: Iterable[Term] = (),
        rows: Rows | None = None,
        bases: tuple[Basis, Basis] | None = None,
    ) -> None:
        self.products, self.terms, self.rows, self.bases = list(products), list(terms), rows, bases
        self.evaluations = 0
        self._constant: list[Summand] | None = None
        self._scheduled = [product for product in self.products if product.schedule is not None]
        self._bound: dict[Operator, Bound] = {}
        self._core, self.window = False, (-math.inf, math.inf)

    @classmethod
    def of(cls, function: Callable[[float, Tensor], Tensor], rows: Rows | None = None) -> Restricted:
        """From any function ``(t, Z)``, which keeps its result."""
        if isinstance(function, Restricted):
            return function

        def term(t: float, block: Tensor) -> Tensor:
            value = function(t, block)
            return tall.private(value)

        return cls(terms=[term], rows=rows)

    @classmethod
    def sum(cls, parts: Sequence[Restricted]) -> Restricted:
        rows = next((part.rows for part in parts if part.rows is not None), None)
        return cls([x for part in parts for x in part.products], [x for part in parts for x in part.terms], rows)

    def within(self, bases: tuple[Basis, Basis], block: Tensor, core: bool) -> Restricted:
        """The same equation for an inner solver that starts from ``block``, with its own count of evaluations."""
        equation = Restricted(self.products, self.terms, self.partition(block), bases)
        equation._core = core
        return equation

    @property
    def frozen(self) -> tuple[Basis | None, Basis | None]:
        """The bases that the small left and right matrices were restricted to."""
        return (None, None) if self.bases is None else self.bases if self._core else (None, self.bases[1])

    @cached_property
    def large(self) -> bool:
        """Whether an evaluation may pass over large blocks, as that of a core does for a nonlinear term."""
        return any(is_large(basis.rows.total * basis.width) for basis in self.bases or ())

    def partition(self, block: Tensor) -> Rows:
        return self.rows or Rows.whole(block.shape[-2])

    def __call__(self, t: float, block: Tensor) -> Tensor:
        return self.stage(t, block).total

    def stage(self, t: float, block: Tensor, *blends: Blend) -> Stage:
        """The slope, and ``blends`` of it with other blocks."""
        self.evaluations += 1
        t = min(max(t, self.window[0]), self.window[1])
        if self._constant is None:
            merged = self._merged([x for x in self.products if x.schedule is None], block)
            self._constant = [self._summand(x, block) for x in merged]
        total, summands = None, self._constant.copy()
        for product in self._scheduled:
            summands.append(self._summand(product.at(t), block))
        for term in self.terms:
            value = term(t, block)
            if isinstance(value, Tensor):
                total = value if total is None else tall.add_scaled(total, value)
            else:
                summands += [self._summand(product, block) for product in value]
        return tall_products.stage(block, summands, total, blends)

    def _summand(self, product: Product, block: Tensor) -> Summand:
        left, right, weight = product.left, product.right, fitted(product.weight, block)
        if right is not None and (isinstance(weight, Tensor) or weight != 1):
            stacked = isinstance(left, Diagonals) and isinstance(weight, Tensor) and weight.ndim > 2
            right = right * (weight[..., None] if stacked else weight)  # type: ignore[index]
        if not isinstance(left, Operator):
            return left, right, weight
        if left not in self._bound:
            if len(self._bound) > len(self.products) + _SPARE_OPERATORS:  # Functions of time make ever new ones.
                self._bound.clear()
            self._bound[left] = Bound(left, block, self.partition(block))
        return self._bound[left], right, weight

    def _merged(self, products: list[Product], block: Tensor) -> list[Product]:
        """The products with all that act only from the right joined."""
        others = [product for product in products if product.left is not None]
        right = right_only_sum(products, block)
        return others if right is None else [Product(None, right), *others]

    def __add__(self, other: Restricted) -> Restricted:
        return Restricted.sum([self, other])

    def scaled(self, weight: Weight) -> Restricted:
        terms = [partial(_scaled_term, term, lambda _: weight) for term in self.terms]
        return Restricted([product.times(weight) for product in self.products], terms, self.rows)

    def scheduled(self, schedule: Callable[[float], Weight]) -> Restricted:
        """Multiplied by a function of time."""

        def joint(product: Product) -> Product:
            if product.schedule is None:
                return product._replace(schedule=schedule)
            return Product(None, None, schedule=lambda t: product.at(t).times(schedule(t)))

        products = [joint(product) for product in self.products]
        return Restricted(products, [partial(_scaled_term, term, schedule) for term in self.terms], self.rows)

    def masked(self, active: Tensor | None) -> Restricted:
        """Zero for the members of an ensemble that are not ``active``, whatever the field does to them."""
        if active is None:
            return self
        mask = active[..., None, None]

        def term(t: float, block: Tensor) -> Tensor:
            return torch.where(transfer(mask, block.device), self(t, block), 0)

        equation = Restricted(terms=[term], rows=self.rows, bases=self.bases)
        equation._core = self._core
        return equation

    def sizes(self, stage: Stage, *blends: Blend) -> Sizes:
        """For the blends of ``stage`` that were not kept, the norms of the matrices that they stand for.

        That makes step control blind to the sketch. On a large state a block's own norm serves, which is that
        within the frozen basis's condition.
        """
        (left, right), slope, plain = self.frozen, stage.total, self.large

        def blocks() -> list[Tensor] | Tensor:
            with torch.no_grad():
                values = [tall_products.blended(each, slope) for each in blends if not each.kept]
                if right is None or plain:
                    return values
                stacked = torch.stack(values) @ transfer(right.upper, slope.device).mT
                return stacked if left is None else left.upper @ stacked

        return Sizes(blocks, self.partition(slope), slope.dtype, stage.squares if plain or right is None else None)


class Contracted(Restricted):
    """An equation whose operator is known by its action, as at a node of a tree.

    ``linear`` is its linear part, if the rest does not depend on the state. ``in_products()`` is the same equation
    in the form that `Exponential` can split, which costs more to evaluate.
    """

    large = False

    def __init__(self, whole: Restricted, linear: Restricted | None, in_products: Callable[[], Restricted]) -> None:
        super().__init__(whole.products, whole.terms)
        self._whole, self.linear, self.in_products = whole, linear, in_products
        self.forced = linear is not whole

    def scaled(self, weight: Weight) -> Contracted:
        whole = self._whole.scaled(weight)
        linear = whole if not self.forced else self.linear and self.linear.scaled(weight)
        return Contracted(whole, linear, lambda: self.in_products().scaled(weight))


def fitted(weight: Weight, like: Tensor) -> Weight:
    """``weight`` in a form that multiplies ``like`` without changing its dtype."""
    if isinstance(weight, Tensor):
        return cast(weight, like)
    if isinstance(weight, complex) and not like.is_complex():
        raise complex_on_real()
    return weight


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
