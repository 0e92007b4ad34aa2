"""A list of terms on a matrix: the equations of its K, L and S substeps."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from ...backends import buffers, tall
from ...backends.maps import Diagonals
from ...backends.placement import transfer
from ...backends.products import pairings, sum_products
from ...bases.projection import Projection
from ...equations.local import Function, LocalEquation, Product
from ...fields.base import Field, lower, restrict_terms
from ...fields.terms import EntrywiseFunction, EntrywiseProduct, Term, Weight, fitted, weight_at
from ...operators import Operator
from ...states.lowrank import LowRank
from . import coefficients, moments, pointwise, polynomial  # noqa: F401  # They register their restrictions.
from .pointwise import tiled_slope
from .restriction import Restriction, restriction_of
from .values import LowRankValue

Restrict = Callable[[Term, Restriction | None, Projection, Projection], LocalEquation]


class MatrixField(Restriction):
    """The sum of ``terms``. An operator on the frozen side moves onto that basis, so it costs one product a substep."""

    def __init__(self, terms: list[Term]) -> None:
        self.parts = [(x, None if x.rule is None else restriction_of(x.rule), x.varying) for x in terms]
        self.has_low_rank_value = all(rule is None or rule.has_low_rank_value for _, rule, _ in self.parts)
        self._operators = [self.operators_on(side) for side in (0, 1)]

    @cached_property
    def two_sided(self) -> "MatrixField":
        """Without the terms that act on at most one side, whose values lie in the tangent space."""
        return MatrixField([term for term, rule, _ in self.parts if rule is not None or len(term.before) == 2])

    @classmethod
    def of(cls, field: Field) -> "MatrixField":
        return cls(lower(field, 2))

    def operators_on(self, side: int) -> list[Operator]:
        own = [term.before.get(side) for term, rule, _ in self.parts if rule is None]
        plain = (rule for term, rule, _ in self.parts if rule and side not in term.before and side not in term.after)
        return [x for x in own if isinstance(x, Operator)] + [x for rule in plain for x in rule.operators_on(side)]

    def check(self, y: LowRank) -> None:
        for term, rule, varying in self.parts:
            if not varying:
                term.at(0.0, y.shape[-2:])
            if rule is not None:
                rule.check(y)

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        frozen.precompute(self._operators[frozen.side])
        equation = self._sum(_factor_equation, moving, frozen)
        return LocalEquation(*equation, moving.rows, frozen=(None, frozen), moving=moving, large=_large(moving, frozen))  # type: ignore[arg-type]

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        left.precompute(self._operators[0])
        right.precompute(self._operators[1])
        return LocalEquation(*self._sum(_core_equation, left, right), frozen=(left, right), large=_large(left, right))  # type: ignore[arg-type]

    def _sum(self, restrict: Restrict, first: Projection, second: Projection) -> tuple[list[Product], list[Function]]:
        products, functions = [], []
        for term, rule, varying in self.parts:
            if rule is None and not varying and not term.schedules:
                products.append(_restrict_product(term, first, second, restrict is _core_equation, term.weight))
                continue
            equation = (partial(_at_each_time, restrict) if varying else restrict)(term, rule, first, second)
            if type(term.weight) is not float or term.weight != 1:
                equation = equation.scaled(term.weight)
            if term.schedules:
                equation = equation.scheduled(partial(weight_at, term.schedules))
            products += equation.products
            functions += equation.terms
        return products, functions

    def apply_low_rank(self, t: float, y: LowRankValue) -> LowRankValue:
        values = []
        for term, rule, _ in self.parts:
            term = term.at(t, [rows.total for rows in y.rows])
            value = y.with_operators(term.before)
            value = value if rule is None else rule.apply_low_rank(t, value).with_operators(term.after)
            values.append(value._replace(left=value.left * fitted(term.weight * weight_at(term.schedules, t), y.left)))
        return LowRankValue.joined(*values)


def _large(first: Projection, second: Projection) -> bool:
    return max(first.rows.total * first.width, second.rows.total * second.width) >= buffers.TALL_ENTRIES


def _on_right(basis: Projection, operator: Operator | None, target: Projection) -> Tensor | None:
    """The small matrix by which ``operator`` acts from the right, on the device of ``target``."""
    small = basis.restrict_on_right(operator)
    return small if small is None or basis.device == target.device else transfer(small, target.device)


def _restrict_product(term: Any, first: Projection, second: Projection, is_core: bool, weight: Weight) -> Product:
    """A term without a rule. On the ``first`` side its operator is restricted only in the equation of the core."""
    left, right = term.before.get(first.side), _on_right(second, term.before.get(second.side), first)
    return Product(first.restrict(left) if is_core else left, right, weight)


def _factor_equation(term: Any, rule: Restriction | None, moving: Projection, frozen: Projection) -> LocalEquation:
    before, after = term.before.get(moving.side), term.after.get(moving.side)
    if rule is None:
        return LocalEquation([_restrict_product(term, moving, frozen, False, 1.0)])
    inner = rule.factor(moving, frozen.with_operators(term.before.get(frozen.side), term.after.get(frozen.side)))
    if before is None and after is None:
        return inner

    def equation(t: float, block: Tensor) -> Tensor:
        value = inner(t, block if before is None else moving.apply(before, block))
        return value if after is None else moving.apply(after, value)

    return LocalEquation(terms=[equation])


def _core_equation(term: Any, rule: Restriction | None, left: Projection, right: Projection) -> LocalEquation:
    before, after = term.before, term.after
    if rule is None:
        return LocalEquation([_restrict_product(term, left, right, True, 1.0)])
    left, right = left.with_operators(before.get(0), after.get(0)), right.with_operators(before.get(1), after.get(1))
    return rule.core(left, right)


def _at_each_time(
    restrict: Restrict, term: Term, rule: Restriction | None, first: Projection, second: Projection
) -> LocalEquation:
    """The equation of a term whose operators depend on time. It is restricted anew at each evaluation."""
    shape = [basis.rows.total for basis in sorted((first, second), key=lambda basis: basis.side)]

    def now(t: float) -> LocalEquation:
        return restrict(term.at(t, shape), rule, first.without_cache(), second.without_cache())

    if rule is None:
        return LocalEquation([Product(None, None, schedule=lambda t: now(t).products[0])])
    return LocalEquation(terms=[lambda t, block: now(t)(t, block)])


@restrict_terms.register(Projection)
def _(first: Projection, second: Projection, terms: list[Term], core: bool) -> LocalEquation:
    return (MatrixField.core if core else MatrixField.factor)(MatrixField(terms), first, second)


@restriction_of.register(EntrywiseProduct)
class ProductRestriction(Restriction):
    """It is linear in m + n if one of the two fields has a value of low rank."""

    def __init__(self, rule: EntrywiseProduct) -> None:
        self.rule, self.first, self.second = rule, MatrixField(rule.first), MatrixField(rule.second)
        self.has_low_rank_value = self.first.has_low_rank_value and self.second.has_low_rank_value

    def check(self, y: LowRank) -> None:
        self.first.check(y)
        self.second.check(y)

    def apply_low_rank(self, t: float, y: LowRankValue) -> LowRankValue:
        return self.first.apply_low_rank(t, y).times(self.second.apply_low_rank(t, y))

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        known, other = (self.second, self.first) if self.second.has_low_rank_value else (self.first, self.second)
        if not known.has_low_rank_value:
            return super().factor(moving, frozen)

        def equation(t: float, block: Tensor) -> Tensor:
            y = LowRankValue.of(block, moving, frozen)
            value = known.apply_low_rank(t, y)
            near, far = value.side(moving.side), value.side(frozen.side)
            if other.has_low_rank_value:
                value = other.apply_low_rank(t, y)
                smalls = frozen.rows.sum(pairings(frozen.test, [Diagonals(far.mT)], value.side(frozen.side)))
                smalls = transfer(frozen.inverse_gram[..., None, :, :] @ smalls, moving.device).mT
                return sum_products(value.side(moving.side), [(Diagonals(near.mT), smalls, 1.0)])
            # Each column of the known value's far factor moves onto the test vectors of the other field.
            slopes = other.factor(moving, frozen.tested_by(tall.row_products(frozen.dual, far.conj())))(t, block)
            return (slopes.unflatten(-1, (-1, near.shape[-1])) * near[..., None, :]).sum(-1)

        return LocalEquation(terms=[equation], rows=moving.rows)


@restriction_of.register(EntrywiseFunction)
class FunctionRestriction(Restriction):
    """It holds no m × n array if all its arguments have values of low rank."""

    def __init__(self, rule: EntrywiseFunction) -> None:
        self.rule, self.arguments = rule, [MatrixField(terms) for terms in rule.arguments]

    def check(self, y: LowRank) -> None:
        for argument in self.arguments:
            argument.check(y)

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        if not all(x.has_low_rank_value for x in self.arguments):
            return super().factor(moving, frozen)

        def equation(t: float, block: Tensor) -> Tensor:
            values = [x.apply_low_rank(t, LowRankValue.of(block, moving, frozen)) for x in self.arguments]
            return tiled_slope(self.rule.fn, values, moving, frozen)

        return LocalEquation(terms=[equation], rows=moving.rows)
