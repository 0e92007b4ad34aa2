"""A field restricted to frozen bases: the equation of one substep."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import kernels, tall
from ..backends.maps import Bound, Diagonals, Matrices, Summand
from ..backends.placement import transfer
from ..backends.products import ProductSum
from ..backends.rows import Rows
from ..backends.stages import Coupling, Powers, Step
from ..bases.basis import Basis
from ..fields.terms import Schedule, Weight, fitted
from ..operators import Operator
from ..support.internals import is_traced

Window = tuple[float, float]
_FEW_ENTRIES = 2**11  # On a block this small, the kernel takes another product faster than two are joined.


class Product(NamedTuple):
    """The term Z ↦ weight · schedule(t) · left · Z · right. None stands for the identity, or for 1.

    If the matrices depend on time too, the schedule gives the whole product.
    """

    left: Operator | Diagonals | Matrices | Tensor | None
    right: Tensor | None
    weight: Weight = 1.0
    schedule: Callable[[float], Weight | Product] | None = None

    def times(self, weight: Weight) -> Product:
        return Product(self.left, self.right, self.weight * weight, self.schedule)

    def at(self, t: float) -> Product:
        if self.schedule is None:
            return self
        if isinstance(value := self.schedule(t), Product):
            return value.times(self.weight)
        return Product(self.left, self.right, self.weight * value)


# It returns a tensor that its caller may overwrite, or products whose coefficients depend on the state.
Function = Callable[[float, Tensor], Tensor | list[Product]]


@dataclass
class FixedTerm:
    """A term whose ``value`` depends on neither the time nor the state, and so is bound once with the products."""

    value: Tensor | list[Product]

    def __call__(self, t: float, block: Tensor) -> Tensor | list[Product]:
        return self.value if isinstance(self.value, list) else tall.private(self.value)


@dataclass
class CoefficientTerm:
    """Products whose coefficients change. ``find(t, Z)`` gives them as one tensor, whose last dimensions are ``shape``.

    ``arrange`` makes the products of that tensor by views alone, so the kernels can be bound once to a buffer. They
    find the coefficients too, if a ``coupling`` describes them.
    """

    find: Callable[[float, Tensor], Tensor]
    arrange: Callable[[Tensor], list[Product]]
    shape: tuple[int, ...]
    coupling: Coupling | None = None

    def __call__(self, t: float, block: Tensor) -> list[Product]:
        return self.arrange(self.find(t, block))


@dataclass
class PolynomialTerm:
    """A ``function`` that the kernels can evaluate themselves, as ``powers``."""

    function: Function
    powers: Powers

    def __call__(self, t: float, block: Tensor) -> Tensor | list[Product]:
        return self.function(t, block)


class LocalEquation:
    """Ż = Σ products + Σ terms, for a tall block Z whose rows are shared as ``rows`` says, or for a small core.

    The linear products are kept apart so that `Exponential` can treat them exactly.

    Args:
        products: the linear terms, each with a matrix or an operator on either side.
        terms: all other terms, as functions ``(t, Z)``.
        frozen: the bases to which the small matrices on the left and on the right were restricted.
        moving: the basis whose side the block lies on, which keeps that side's bound operators.
        large: whether an evaluation passes over large blocks.
        window: the first and the last time at which the terms may be called.
    """

    evaluations = 0
    is_coupling = False  # Whether it is that of the plain tensors of a system.
    _sum: ProductSum | None = None

    def __init__(
        self,
        products: Iterable[Product] = (),
        terms: Iterable[Function] = (),
        rows: Rows | None = None,
        *,
        frozen: tuple[Basis | None, Basis | None] = (None, None),
        moving: Basis | None = None,
        large: bool = False,
        window: Window = (-math.inf, math.inf),
    ) -> None:
        self.products, self.terms, self.rows = list(products), list(terms), rows
        self.frozen, self.moving, self.large, self.window = frozen, moving, large, window

    @classmethod
    def of(cls, function: Callable[..., Tensor], rows: Rows | None = None) -> LocalEquation:
        """The equation of any function ``(t, Z)``. The function's results are never overwritten."""
        if isinstance(function, LocalEquation):
            return function
        return cls(terms=[lambda t, block: tall.private(function(t, block))], rows=rows)

    @classmethod
    def sum(cls, parts: Sequence[LocalEquation], large: bool = False) -> LocalEquation:
        products, terms = [x for part in parts for x in part.products], [x for part in parts for x in part.terms]
        return cls(products, terms, large=large)

    def with_parts(
        self, products: Iterable[Product], terms: Iterable[Function], window: Window | None = None
    ) -> LocalEquation:
        """Another equation for the same block, with its own count of evaluations."""
        frozen, moving, window = self.frozen, self.moving, window or self.window
        return LocalEquation(products, terms, self.rows, frozen=frozen, moving=moving, large=self.large, window=window)

    def during(self, window: Window) -> LocalEquation:
        """The same equation for an inner solver, whose times are held within ``window``."""
        return self.with_parts(self.products, self.terms, window)

    @property
    def is_scheduled(self) -> bool:
        """Whether the part that `Exponential` treats exactly depends on time."""
        return any(product.schedule is not None for product in self.products)

    def as_products(self) -> LocalEquation:
        """The same equation with as much as possible of its linear part in ``products``."""
        return self

    def partition(self, block: Tensor) -> Rows:
        return self.rows or Rows.whole(block.shape[-2])

    def __call__(self, t: float, block: Tensor) -> Tensor:
        self._prepare(block)
        products, summands, total = self._find_parts(t, block)
        return total if products.is_zero and total is not None and not summands else products(block, summands, total)

    def _take_stages(self, step: Step, times: Sequence[float]) -> None:
        """Give the ``step`` its slopes at these ``times``."""
        products = self._prepare(step.start)
        taken, (first, last), changing = 0, self.window, (*self._scheduled, *self._functions, *self._buffers)
        if not changing:
            taken = len(times) * step.take_constant_stages(products)
        elif len(changing) == 1 and step.start.ndim == 2:
            if type(term := changing[0]) is PolynomialTerm:
                taken = len(times) * step.take_constant_stages(products, term.powers)
            elif self._buffers and (coupling := self._buffers[0][0].coupling) is not None:
                inside = [first if t < first else last if t > last else t for t in times]
                taken = step.take_coupled_stages(products, coupling, self._buffers[0][1], inside)
        self.evaluations += taken
        if taken < len(times):
            step.take_stages(self._find_parts, times[taken:])

    def _prepare(self, block: Tensor) -> ProductSum:
        """The bound sum for blocks like this one."""
        if self._sum is None:
            return self._bind(block)
        is_unfit = self._buffers and (block.shape != self._sum.like.shape or is_traced())
        return self._bind(block, has_buffers=False) if is_unfit else self._sum

    def _bind(self, block: Tensor, has_buffers: bool = True) -> ProductSum:
        """Join all that is the same at each evaluation."""
        products: list[Product] = []
        self._scheduled: list[Product] = []
        self._functions: list[Function] = []
        self._buffers: list[tuple[CoefficientTerm, Tensor]] = []
        offset, one_sided = None, 0
        for product in self.products:
            (products if product.schedule is None else self._scheduled).append(product)
            one_sided += product.left is None and product.schedule is None
        if one_sided > 1 and (block.numel() > _FEW_ENTRIES or not kernels.suits(block)):
            products = [Product(None, right_only_sum(products, block)), *(x for x in products if x.left is not None)]
        for term in self.terms:
            if type(term) is CoefficientTerm and has_buffers and block.ndim <= 3 and kernels.suits(block):
                self._buffers.append((term, buffer := block.new_empty(*block.shape[:-2], *term.shape)))
                products += term.arrange(buffer)
            elif type(term) is not FixedTerm:
                self._functions.append(term)
            elif isinstance(term.value, list):
                products += term.value
            else:
                offset = term.value if offset is None else offset + term.value
        self._sum = ProductSum([self._summand(x, block) for x in products], block, offset)
        return self._bind(block, has_buffers=False) if self._buffers and self._sum.is_trained else self._sum

    def _find_parts(self, t: float, block: Tensor) -> tuple[ProductSum, list[Summand], Tensor | None]:
        """The bound sum, the products that change from one evaluation to the next, and the other terms that do."""
        (first, last), total = self.window, None
        t = first if t < first else last if t > last else t
        if self._buffers and block.requires_grad:
            self._bind(block, has_buffers=False)
        summands = [self._summand(product.at(t), block) for product in self._scheduled] if self._scheduled else []
        for coefficients, buffer in self._buffers:
            if (value := coefficients.find(t, block)).requires_grad:  # A derivative needs each value to stay as it is.
                self._bind(block, has_buffers=False)
                return self._find_parts(t, block)
            buffer.copy_(value)
        for term in self._functions:
            found = term(t, block)
            if type(found) is list:
                summands += map(self._summand, found, repeat(block))
            else:
                total = found if total is None else tall.add_scaled(total, found)  # type: ignore[arg-type]
        self.evaluations += 1
        return self._sum, summands, total  # type: ignore[return-value]

    def _summand(self, product: Product, block: Tensor) -> Summand:
        left, right, weight, _ = product
        if type(weight) is not float and isinstance(weight := fitted(weight, block), Tensor):
            if right is None and kernels.suits(block, weight):
                right = tall.identity(block.shape[-1], block)
            if right is not None:
                stacked = isinstance(left, Diagonals | Matrices) and weight.ndim > 2
                right, weight = right * (weight[..., None] if stacked else weight), 1.0
        if not isinstance(left, Operator):
            return left, right, weight
        if self.moving is None:
            return Bound(left, block, self.partition(block)), right, weight
        return self.moving.operators.get(left, block, self.moving.rows), right, weight

    def scaled(self, weight: Weight) -> LocalEquation:
        terms = [_scale_term(term, weight) for term in self.terms]
        return self.with_parts([product.times(weight) for product in self.products], terms)

    def scheduled(self, schedule: Schedule) -> LocalEquation:
        """The equation multiplied by a function of time."""

        def joint(product: Product) -> Product:
            if product.schedule is None:
                return product._replace(schedule=schedule)
            return Product(None, None, schedule=lambda t: product.at(t).times(schedule(t)))

        return self.with_parts(map(joint, self.products), [partial(_scaled_term, x, schedule) for x in self.terms])

    def masked(self, active: Tensor | None) -> LocalEquation:
        """Zero for the members of an ensemble that are not ``active``, whatever the field does to them."""
        if active is None:
            return self
        mask = active[..., None, None]
        return self.with_parts((), [lambda t, block: torch.where(transfer(mask, block.device), self(t, block), 0)])

    def without_damping_of_columns(self, block: Tensor, mixes: bool = False) -> LocalEquation:
        """An equation whose solution has the same range, and does not decay with the frozen basis.

        Ż = A Z + Z C has the solution exp(tA) Z exp(tC), so C only mixes and scales the columns. Its mean rate is kept
        if that is one of growth, which may offset a decay under A. At a node of a tree, the columns also stand for
        the children, so there the equation still ``mixes`` them, and loses only the slowest rate of C.
        """
        mixing = [x for x in self.products if x.left is None and x.schedule is None]
        others = [x for x in self.products if x.left is not None or x.schedule is not None]
        if self.terms or self.is_scheduled or any(x.right is not None for x in others) or not mixing:
            return self
        small = right_only_sum(mixing, block).detach()  # type: ignore[union-attr]
        if mixes:
            slowest = torch.linalg.eigvals(small).real.amax(-1)[..., None, None]
            return self.with_parts([*self.products, Product(None, None, -slowest)], ())
        rates = small.diagonal(dim1=-2, dim2=-1).real
        return self.with_parts([*others, Product(None, None, rates.mean(-1).clamp(min=0)[..., None, None])], ())

    def in_orthonormal_bases(self, blocks: Tensor) -> Tensor:
        """Blocks whose norms are those of the matrices that ``blocks`` stand for, whatever the sketch was."""
        left, right = self._find_metric(blocks)
        blocks = blocks if right is None else tall.multiply(blocks, right.mT)
        return blocks if left is None else tall.multiply(left, blocks)

    def _find_metric(self, like: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The triangular factors by which `in_orthonormal_bases` multiplies. A large state does without them."""
        left, right = self.frozen
        if right is None or self.large:
            return None, None
        return None if left is None else left.gram_cholesky, transfer(right.gram_cholesky, like.device)


class ContractedEquation(LocalEquation):
    """An equation whose operator is known by its action, as at a node of a tree.

    ``linear`` is its linear part, if the rest does not depend on the state. ``expand()`` gives the same equation as
    products, which cost more to evaluate. It is ``timed`` if it depends on time.
    """

    def __init__(
        self, whole: LocalEquation, linear: LocalEquation | None, expand: Callable[[], LocalEquation], timed: bool
    ) -> None:
        super().__init__(whole.products, whole.terms, large=whole.large, window=whole.window)
        self._whole, self.linear, self._expand = whole, linear, expand
        self.forced, self._timed = linear is not whole, timed

    @property
    def is_scheduled(self) -> bool:
        return self._timed

    def _mapped(self, change: Callable[[LocalEquation], LocalEquation]) -> ContractedEquation:
        whole = change(self._whole)
        linear = whole if not self.forced else self.linear and change(self.linear)
        return ContractedEquation(whole, linear, lambda: change(self._expand()), self._timed)

    def during(self, window: Window) -> ContractedEquation:
        return self._mapped(lambda equation: equation.during(window))

    def scaled(self, weight: Weight) -> ContractedEquation:
        return self._mapped(lambda equation: equation.scaled(weight))

    def as_products(self) -> LocalEquation:
        return self._expand()


def right_only_sum(products: list[Product], block: Tensor) -> Tensor | None:
    """The matrix C such that the products with no left factor add up to Z·C."""
    total = None
    for left, right, weight, _ in products:
        if left is None:
            right = tall.identity(block.shape[-1], block) if right is None else right
            total = tall.add_scaled(total, right, fitted(weight, block))
    return total


def _scale_term(term: Function, weight: Weight) -> Function:
    if type(term) is CoefficientTerm and not isinstance(weight, Tensor):
        return replace(term, arrange=lambda x: [y.times(weight) for y in term.arrange(x)])
    if type(term) is PolynomialTerm and type(weight) is float:
        powers = term.powers._replace(coefficients=[x * weight for x in term.powers.coefficients])
        return PolynomialTerm(partial(_scaled_term, term.function, weight), powers)
    if type(term) is not FixedTerm:
        return partial(_scaled_term, term, weight)
    if isinstance(term.value, list):
        return FixedTerm([x.times(weight) for x in term.value])
    return FixedTerm(tall.scaled(term.value, fitted(weight, term.value)))


def _scaled_term(term: Function, weight: Weight | Schedule, t: float, block: Tensor) -> Tensor | list[Product]:
    value = term(t, block)
    weight = weight if type(weight) is float else fitted(weight(t) if callable(weight) else weight, block)
    return [x.times(weight) for x in value] if isinstance(value, list) else tall.scaled(value, weight)
