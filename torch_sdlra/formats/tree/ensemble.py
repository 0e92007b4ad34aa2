"""The format of an ensemble of trees. Its members take each step in turn, each at its own ranks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...fields import Field
from ...fields.members import field_of_member
from ...states.trees import TreeTensor
from ...states.trees.members import members_of, stack_results
from ...support.errors import Breakdown
from ..protocol import FORMATS, Format, Plan, StepInterval, format_of, to_public


class TreeEnsemble(NamedTuple):
    """The working form of each of the ``members``, in the order of `members_of`."""

    batch: tuple[int, ...]
    modes: int
    members: list[Any]

    @property
    def _format(self) -> str:
        return "ensemble of trees"

    @property
    def rank(self) -> int:
        return max(y.rank for y in self.members)

    def parts(self) -> tuple[Tensor, ...]:
        return tuple(part for y in self.members for part in y.parts())

    def rebuilt(self, parts: Sequence[Tensor]) -> "TreeEnsemble":
        count = len(parts) // len(self.members)
        return self._replace(members=[y.rebuilt(parts[k * count :][:count]) for k, y in enumerate(self.members)])

    def forget(self) -> None:
        for y in self.members:
            y.forget()


def without_padding(y: TreeTensor) -> TreeTensor:
    """A member of an ensemble, less the zeros with which its ranks were filled up to those of the others."""
    nodes = y.nodes
    for node in range(len(nodes) - 1, 0, -1):
        used = (nodes[node] != 0).flatten(0, -2).any(0).nonzero()
        rank, parent = int(used[-1]) + 1 if len(used) else 1, y.topology.parents[node]
        nodes[node] = nodes[node][..., :rank]
        nodes[parent] = nodes[parent].narrow(y.topology.bonds[parent][node], 0, rank)
    return y.with_nodes(nodes)


class EnsembleFormat(Format[TreeEnsemble]):
    def to_public(self, y: TreeEnsemble) -> TreeTensor:
        return stack_results(list(map(to_public, y.members)), y.batch)

    def step(self, plan: Plan, field: Field, y: TreeEnsemble, span: StepInterval) -> TreeEnsemble:
        members, results = members_of(y.batch), list(y.members)
        fields = plan.prepare(field, lambda: ([field_of_member(field, y.modes, x) for x in members], True))
        for k, member in enumerate(members):
            if span.active is None or span.active[member.index]:
                inner = plan.for_part(member.index)
                inner.use(fields[k])
                try:
                    results[k] = inner.advance(fields[k], results[k], span._replace(active=None))
                except Breakdown as failure:
                    failure.members = (torch.arange(len(members), device="cpu") == k).view(y.batch)
                    raise
        return y._replace(members=results)

    def scaled(self, y: TreeEnsemble, factor: Tensor) -> TreeEnsemble:
        pairs = zip(y.members, factor.flatten(), strict=True)
        return y._replace(members=[format_of(x).scaled(x, number) for x, number in pairs])

    def spectra(self, y: TreeEnsemble) -> dict[str, Tensor]:
        return {"": stack_results([format_of(x).spectra(x)[""] for x in y.members], y.batch)}

    def bond_spectra(self, y: TreeEnsemble) -> list[Tensor]:
        return [values for x in y.members for values in format_of(x).bond_spectra(x)]


FORMATS["ensemble of trees"] = EnsembleFormat()
