"""The format of a tree with weights. It takes its steps as the plain tree R·Y, under the field R F(R⁻¹ ·)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ...fields import Field, Hadamard
from ...fields.base import Lowered, lower
from ...fields.terms import Term
from ...operators import Diagonal
from ...states.trees import TreeTensor
from ...states.trees.weights import Scaling
from ..protocol import FORMATS, Format, Plan, StepInterval, format_of
from .canonical import CanonicalTree


def scale_field(field: Field, y: TreeTensor) -> Field:
    """The field that moves ``y._scaled()`` as ``field`` moves ``y``."""
    scaling = y._scaling
    return Lowered([_scale_term(term, scaling) for term in lower(field, y.ndim)], y.ndim)


def _scale_term(term: Term, scaling: Scaling) -> Term:
    def commutes(mode: int) -> bool:
        own = [x[mode] for x in (term.before, term.after) if mode in x]
        if term.rule is None and not own:
            return True
        entrywise = term.rule is None or isinstance(term.rule, Hadamard)
        return entrywise and all(type(x) is Diagonal for x in (scaling.roots[mode], *own))

    modes = [mode for mode in scaling.roots if not commutes(mode)]
    return Term({k: scaling.inverses[k] for k in modes}, after={k: scaling.roots[k] for k in modes}).around(term)


class WeightedTree(NamedTuple):
    """It holds the public ``state`` itself, since scaling it there and back would change its last digits."""

    state: TreeTensor

    @property
    def _format(self) -> str:
        return "weighted tree"

    @property
    def rank(self) -> int:
        return self.state.rank

    def parts(self) -> tuple[Tensor, ...]:
        return self.state.parts()

    def rebuilt(self, parts: Sequence[Tensor]) -> "WeightedTree":
        return WeightedTree(self.state._with_parts([x.contiguous() for x in parts]))

    def forget(self) -> None:
        """It keeps nothing from step to step."""

    def scaled(self) -> CanonicalTree:
        return CanonicalTree.adopt(self.state._scaled())


class WeightedFormat(Format[WeightedTree]):
    def to_public(self, y: WeightedTree) -> TreeTensor:
        return y.state.map(lambda part: part)

    def step(self, plan: Plan, field: Field, y: WeightedTree, span: StepInterval) -> WeightedTree:
        state = y.state
        scaled = plan.prepare(field, lambda: (scale_field(field, state), True))
        inner = plan.for_part("scaled", lambda functionals: functionals.scaled(state._scaling))
        inner.use(scaled)
        return y.rebuilt(state._unscaled(inner.advance(scaled, y.scaled(), span).to_public()).parts())

    def scaled(self, y: WeightedTree, factor: Tensor) -> WeightedTree:
        return y.rebuilt((y.state * factor).parts())

    def spectra(self, y: WeightedTree) -> dict[str, Tensor]:
        return format_of(plain := y.scaled()).spectra(plain)

    def bond_spectra(self, y: WeightedTree) -> list[Any]:
        return y.state.singular_values()


FORMATS["weighted tree"] = WeightedFormat()
