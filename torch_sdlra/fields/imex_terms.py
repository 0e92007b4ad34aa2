"""The terms of a field, sorted by how an implicit–explicit method takes them."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..backends.rows import Rows
from ..operators import Diagonal
from ..states.trees.shapes import as_matrix
from .closure import Closure, first_column_mode
from .coefficient import Hadamard, Source
from .dependent import Dependent
from .terms import Term, rule_name, weight_at
from .train_operator import OperatorTrain

_MOMENT_DEFECT = 1e-4


class SplitTerms:
    """The ``explicit`` terms, and the implicit ones: ``linear``, ``sources``, and of relaxations the ``equilibria``
    and the ``losses``. Unless they are ``held``, `Dependent` terms are still to be replaced.
    """

    def __init__(self, terms: list[Term], shape: Sequence[int], held: bool = True) -> None:
        self.shape, self.modes, marked = shape, len(shape), any(term.stiff for term in terms)
        self.explicit: list[Term] = []
        self.linear: list[Term] = []
        self.sources: list[Term] = []
        self.equilibria: list[Term] = []
        self.losses: list[Term] = []
        for term in terms:
            linear = term.rule is None or isinstance(term.rule, Hadamard | OperatorTrain)
            if term.stiff == "relaxation":
                (self.losses if linear else self.equilibria).append(term if linear else _checked(term))
            elif marked and not term.stiff:
                self.explicit.append(term)
            elif linear or isinstance(term.rule, Source):
                (self.linear if linear else self.sources).append(term)
            elif not marked:
                self.explicit.append(term)
            elif held or not isinstance(term.rule, Dependent):
                raise ValueError(
                    f"field: Implicit holds {rule_name(term.rule)}, which IMEX cannot solve for. Keep in it only "
                    "Linear, Kronecker, Hadamard and Source terms, and write stiff collisions as a Relaxation"
                )
        self._check_relaxations(shape)
        explicit = set(map(id, self.explicit))
        self.implicit = [term for term in terms if id(term) not in explicit]

    def _check_relaxations(self, shape: Sequence[int]) -> None:
        """The moments of a stage must follow from a linear equation of their own."""
        if not self.equilibria:
            return
        closure: Any = self.equilibria[0].rule
        first = first_column_mode(len(closure.weights), shape)
        implicit = self.linear + self.losses
        mixing = any(term.rule is not None or any(mode >= first for mode in term.before) for term in implicit)
        operators = [x for term in self.equilibria for x in term.before.values()]
        if mixing or not all(getattr(x, "_changes_variables", False) for x in operators):
            raise ValueError(
                "field: beside a Relaxation, IMEX can take only terms that act on the rows alone implicitly, since "
                "others change its moments. Take them out of Implicit, or write a linear relaxation with Linear"
            )
        if not all(closure._has_weights_of(term.rule) for term in self.equilibria[1:]):
            raise ValueError("field: IMEX needs the same weights in all Relaxation terms; join them into one")

    def _at(self, terms: list[Term], t: float, shape: Sequence[int]) -> list[Term]:
        result: list[Term] = []
        for term in terms:
            term = term.at(t, shape)._replace(weight=term.weight * weight_at(term.schedules, t), schedules=())
            rule = term.rule
            result += map(term.around, _multiplier_at(rule, t, shape)) if isinstance(rule, Hadamard) else [term]
        return result

    def linear_at(self, t: float, shape: Sequence[int]) -> list[Term]:
        """The ``linear`` terms with the operators and weights that they have at ``t``."""
        return self._at(self.linear, t, shape)

    def losses_at(self, t: float, shape: Sequence[int]) -> list[Term]:
        return self._at(self.losses, t, shape)


def _multiplier_at(rule: Hadamard, t: float, shape: Sequence[int]) -> list[Term]:
    """On a matrix, a multiplier of rank k is a sum of k products of diagonal operators, which can be preconditioned."""
    given = rule.at(t)
    if given._modes > 2:
        return [Term(rule=Hadamard(given))]
    matrix = given if given._format == "matrix" else as_matrix(given.topology, given.nodes)

    def expand() -> list[Term]:
        factors = matrix.left @ matrix.core, matrix.right.conj()
        sides = [x.expand(*x.shape[:-2], size, -1).unbind(-1) for x, size in zip(factors, shape, strict=True)]
        rows, columns = ([Diagonal(x.resolve_conj().contiguous()) for x in side] for side in sides)
        return [Term({0: u, 1: v}) for u, v in zip(rows, columns, strict=True)]

    return rule._resident.get(("diagonals", *shape), given.parts(), expand) if rule._is_constant else expand()


def _checked(term: Term) -> Term:
    """The term of an equilibrium, which now raises ValueError unless it has the moments that it is given."""
    closure: Closure = copy.copy(term.rule)  # type: ignore[assignment]
    unchecked = closure._value

    def value(t: Any, moments: Tensor, rows: Rows) -> Any:
        result = unchecked(t, moments, rows)
        with torch.no_grad():
            own, sizes = closure._moments_of(result)
            defect = ((own - moments).abs().amax(-2) / sizes.amax(-2)).nan_to_num(0, 0, 0).max()
        if defect > max(_MOMENT_DEFECT, 1000 * torch.finfo(defect.dtype).eps):
            raise ValueError(
                f"Relaxation's fn changes the moments by {defect:.1e} of their size, but IMEX needs it to keep them. "
                "Refine or widen the grid of the columns, or leave moments that it changes to an explicit Closure"
            )
        return result

    vars(closure)["_value"] = value
    return term._replace(rule=closure)
