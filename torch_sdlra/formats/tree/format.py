"""The format of a `TreeTensor`. A tree with two modes is a matrix, and takes its steps as one."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backends import tall
from ...backends.placement import transfer
from ...bases.factors import MatrixFactors
from ...bases.truncation import measure_tails, rank_for
from ...fields import Field, Linear, Pointwise
from ...fields.base import lower
from ...fields.members import field_of_member
from ...fields.terms import Term
from ...fields.validation import check_data
from ...states.trees import TreeTensor
from ...states.trees.isometries import bond_matrices, truncated
from ...states.trees.members import members_of
from ...states.trees.shapes import as_matrix
from ...support import checks, linalg
from ...support.control.reads import read
from ..matrix.field import MatrixField
from ..matrix.format import MATRIX, matrix_field
from ..protocol import FORMATS, Format, Plan, StepInterval
from . import enrichment, nonlinear, values
from .canonical import CanonicalTree
from .conservation import restore_values
from .ensemble import TreeEnsemble, without_padding
from .projection import ProjectedTerm, project_for_devices
from .sweep import TreeSweep
from .terms import TreeTerms
from .weighted import WeightedTree

_MARGIN = 10


class TreeFormat(Format[CanonicalTree]):
    def check(self, plan: Plan, field: Field, y: TreeTensor, name: str) -> None:
        plan.check_sketches(0, None, y.rank, y.parts()[0])
        for module in field.modules():
            check_data(module, y, name, placed=plan.devices is not None)
            if isinstance(module, Linear) and y.ndim > 2:
                module._check_grids(y._lengths)
        if y.ndim == 2:
            first = field_of_member(field, 2, members_of(y.batch)[0]) if y.batch else field
            MATRIX.check(plan, first, as_matrix(y.topology, y._first_nodes()), name)
        elif math.prod(y._lengths) > values.LARGEST_DENSE:  # Cross approximation calls these with any entries.
            for term in (x for x in lower(field, y.ndim) if isinstance(x.rule, Pointwise)):
                term.rule._check_entrywise(y.sample(8))  # type: ignore[union-attr]

    def canonicalize(self, plan: Plan, y: TreeTensor, name: str, number: int) -> Any:
        if y.batch:
            members = (without_padding(y[x.index]) if plan.widens else y[x.index] for x in members_of(y.batch))
            return TreeEnsemble(y.batch, y.ndim, [self.canonicalize(plan, x, name, number) for x in members])
        for part in y.parts():
            checks.check_finite(part, name)
        y = y if plan.devices is None else y.map(lambda part: transfer(part, plan.devices[0]))  # type: ignore[index]
        state = CanonicalTree.adopt(y._scaled())
        if not (state.nodes[0].sum().isfinite()):
            raise checks.NotFinite(f"the product of {name}'s tensors overflows {y.dtype}; rescale the problem")
        return WeightedTree(y).rebuilt(y.parts()) if y._is_weighted else state

    def to_public(self, y: CanonicalTree) -> TreeTensor:
        return y.to_public()

    def step(self, plan: Plan, field: Field, y: CanonicalTree, span: StepInterval) -> CanonicalTree:
        if len(y.topology.mode_nodes) > 2:
            return nonlinear.step(plan, field, y, span)
        matrix = MATRIX.canonicalize(plan, as_matrix(y.topology, y.nodes), "the state", span.number)
        return y.with_matrix(MATRIX.to_public(MATRIX.step(plan, field, matrix, span)).gather())

    def sweep(self, field: Field, y: CanonicalTree, span: StepInterval) -> TreeSweep:
        def project() -> tuple[tuple[dict[torch.device, list[ProjectedTerm]], bool], bool]:
            with span.plan.phase("coefficients"):
                terms = TreeTerms(lower(field, len(y.topology.mode_nodes)), y, span.start, span.end)
                projected = project_for_devices(terms.terms, y, span.middle, span.plan.devices or ())
                return (projected, terms.time_independent), terms.time_independent

        terms, time_independent = span.plan.prepare(field, project)
        return TreeSweep(terms, time_independent and not span.plan.oblique, y, span)

    def evaluate(
        self, terms: list[Term], t: float, y: CanonicalTree, tol: float, active: Tensor | None = None
    ) -> TreeTensor:
        return values.evaluate(terms, t, y, tol)

    def fill_null_directions(self, field: Field, y: CanonicalTree, span: StepInterval) -> CanonicalTree | None:
        return dataclasses.replace(y, spare=0) if enrichment.has_rank_gap(y) else None

    def graded_start(self, before: CanonicalTree, after: CanonicalTree) -> Callable[[Any], CanonicalTree] | None:
        if enrichment.count_active_directions(after) > enrichment.count_active_directions(before):
            return partial(dataclasses.replace, spare=0)
        return None

    def expand(self, field: Field, y: CanonicalTree, found: CanonicalTree, attempt: int, *_: Any) -> CanonicalTree:
        return dataclasses.replace(y, spare=2**attempt)

    def outgrew(
        self, y: CanonicalTree, found: CanonicalTree, result: CanonicalTree, attempt: int, allowed: float
    ) -> bool:
        """Whether a bond has filled all its spare directions with weights well above the tolerance."""
        full = [x.shape[-1] + 2**attempt * enrichment.FEWEST_PROBES for x in y.nodes[1:]]
        if all(x.shape[-1] < rank for x, rank in zip(result.nodes[1:], full, strict=True)):
            return False
        tolerance, bonds = _MARGIN * allowed / math.sqrt(len(full)), bond_matrices(y.topology, result.nodes)
        spectra = read(*(linalg.svdvals(x.detach()) for x in bonds))
        return any(rank_for(measure_tails(x), tolerance) >= k for x, k in zip(spectra, full, strict=True))

    def truncate(self, plan: Plan, y: CanonicalTree, allowed: float, limit: Callable[[int], int]) -> CanonicalTree:
        share, conserved = allowed / math.sqrt(len(y.nodes) - 1), plan.conserved_trees
        discarded = []

        def rule(_: int, values: np.ndarray) -> int:
            rank = limit(rank_for(tails := measure_tails(values), share))
            discarded.append(tails[rank])
            return rank

        with plan.phase("truncation"):
            nodes = truncated(y.topology, y.nodes, rule)
            plan.stats.count("discarded", math.hypot(*discarded))
            return y.rebuilt(restore_values(conserved, y.topology, y.nodes, nodes) if conserved else nodes)

    def projectable(self, terms: list[Term], y: CanonicalTree) -> list[Term]:
        return [term for term in terms if not values.is_taken_as_tree(term, y.shape)]

    def scaled(self, y: CanonicalTree, factor: Tensor) -> CanonicalTree:
        return y.rebuilt([y.nodes[0] * factor, *y.nodes[1:]], y.environments)

    def spectra(self, y: CanonicalTree) -> dict[str, Tensor]:
        return {"": linalg.svdvals(bond_matrices(y.topology, y.nodes)[y.topology.middle - 1])}

    def bond_spectra(self, y: CanonicalTree) -> list[Tensor]:
        return [linalg.svdvals(x) for x in bond_matrices(y.topology, y.nodes)]

    def norms(self, y: CanonicalTree) -> list[float]:
        return tall.norms(y.nodes[0].flatten(1)) if len(y.topology.mode_nodes) == 2 else []

    def matrices(self, field: Field, y: CanonicalTree, t: float) -> list[tuple[MatrixField, MatrixFactors]]:
        if len(y.topology.mode_nodes) > 2:
            return []
        return [(matrix_field(field, y.to_public(), t), as_matrix(y.topology, y.nodes).factored())]

    def describe(self, y: TreeTensor) -> dict[str, Any]:
        return {"tree": repr(y.topology)}


FORMATS["tree"] = TreeFormat()
