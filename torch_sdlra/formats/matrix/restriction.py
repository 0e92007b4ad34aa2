"""What the rule of a term must give on a matrix, and the rules that know nothing of its structure."""

import functools

from torch import Tensor

from ...backends import tall
from ...backends.placement import transfer
from ...bases.basis import Space
from ...bases.projection import Projection
from ...equations.local import LocalEquation
from ...fields.base import Field, checked_result, overrides
from ...fields.terms import Opaque, Rule
from ...operators import Operator
from ...states.lowrank import LowRank
from ...support.control.clock import as_time
from ...support.control.modes import call_user
from ...support.memory import require_memory
from .values import LowRankValue


class Restriction:
    """The equations of the substeps for one rule. This base class forms the dense matrix at each evaluation."""

    has_low_rank_value = False
    has_narrow_value = False  # Whether that value has about the rank of the state, and not a multiple or a power of it.

    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        """The equation of K or L, as `Field.restrict_factor` defines it."""
        vectors = moving.vectors
        instead = "Write the field as a sum of Linear, Hadamard, Polynomial, Pointwise and Source terms."
        if moving.rows.distributed or frozen.rows.distributed:
            raise ValueError(f"field is dense, so it cannot act on a row-distributed state. {instead}")
        what = f"a dense field on a {moving.rows.total} × {frozen.rows.total} state"
        require_memory(2 * vectors.shape[:-1].numel() * frozen.rows.total, vectors.dtype, moving.device, what, instead)
        # The user's function runs on the left device, where the field's own data is.
        home = (moving, frozen)[moving.side].device
        basis, dual = transfer(frozen.vectors, home), transfer(frozen.dual, home).conj()

        def equation(t: float, block: Tensor) -> Tensor:
            block = transfer(block, home)
            matrix = tall.multiply(basis, block.mT) if moving.side else tall.multiply(block, basis.mT)
            value = checked_result(call_user(self.rule, as_time(t), matrix), matrix, "field(t, A)")
            return transfer(tall.multiply(value.mT if moving.side else value, dual), moving.device)

        return LocalEquation(terms=[equation], rows=moving.rows)

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        """The equation of S. By default it is the projection of that of K."""
        equation, vectors, coordinates = self.factor(left, right), left.vectors, left.coordinates_often
        return LocalEquation(terms=[lambda t, core: coordinates(equation(t, tall.times(vectors, core)))])

    def apply_low_rank(self, t: float, y: LowRankValue) -> LowRankValue:
        """F(t, Y) in factors, at a cost linear in m + n. It exists if ``has_low_rank_value``."""
        raise NotImplementedError

    def operators_on(self, side: int) -> list[Operator]:
        """The operators that a restriction to a basis of ``side`` will ask for."""
        return []

    def check(self, y: LowRank) -> None:
        """Raise ValueError if the rule cannot act on ``y``."""


class FactoredRestriction(Restriction):
    """A rule whose equations follow from `apply_low_rank`."""

    has_low_rank_value = has_narrow_value = True

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        def equation(t: float, block: Tensor) -> Tensor:
            return self.apply_low_rank(t, LowRankValue.of(block, moving, frozen)).slope(frozen)

        return LocalEquation(terms=[equation], rows=moving.rows)

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        def equation(t: float, core: Tensor) -> Tensor:
            y = LowRankValue.of(tall.times(left.vectors, core), left, right)
            return self.apply_low_rank(t, y).project(left, right)

        return LocalEquation(terms=[equation])


@functools.singledispatch
def restriction_of(rule: Rule) -> Restriction:
    """The restriction that is registered for the class of ``rule``."""
    return Restriction(rule)


@restriction_of.register(Opaque)
class UserRestriction(Restriction):
    """Calls the methods of a user's field, which may assume that their arguments are true bases."""

    def __init__(self, rule: Opaque) -> None:
        self.rule, self.field = rule, rule.field

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        if not overrides(self.field, "restrict_factor"):
            return self.field.restrict_factor(moving, frozen)
        if frozen.origin is None:
            return LocalEquation.of(self.field.restrict_factor(moving.origin or moving, frozen), moving.rows)
        wide = Space(frozen.side, frozen.rows).span(frozen.vectors, frozen.test)
        into = transfer(wide.coordinates(frozen.vectors), moving.device).mT
        back = transfer(frozen.coordinates(wide.vectors), moving.device).mT
        equation = self.factor(moving, wide)
        return LocalEquation(terms=[lambda t, z: tall.times(equation(t, tall.times(z, into)), back)], rows=moving.rows)

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        if overrides(self.field, "restrict_core") and (left.origin or right.origin):
            return super().core(left, right)
        return LocalEquation.of(self.field.restrict_core(left, right))


@restriction_of.register(Field)
class DenseRestriction(Restriction):
    """The default of a `Field`. Its S equation is the projection of whatever `Field.restrict_factor` gives."""

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        return Restriction.core(UserRestriction(Opaque(self.rule)), left, right)
