"""What an integrator may ask of a format, and what a format may ask of a run."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from ..backends.rows import Rows
from ..bases.basis import Space
from ..bases.factors import MatrixFactors
from ..bases.metric import Metric
from ..equations.local import LocalEquation, Window
from ..fields import Field
from ..fields.terms import Term

T = TypeVar("T")


class Formatted(Protocol):
    """A public state or a working one."""

    @property
    def _format(self) -> str: ...


class Working(Formatted, Protocol):
    """A state in the form that integrators work on: with well-conditioned bases, which cache their restrictions."""

    @property
    def rank(self) -> int: ...

    def parts(self) -> tuple[Tensor, ...]: ...

    def rebuilt(self, parts: Sequence[Tensor]) -> Self: ...

    def forget(self) -> None: ...


class Counts(Protocol):
    """The statistics of a run."""

    counts: Counter[str]
    given: set[type[Warning]]

    def count(self, name: str, amount: Any = 1) -> None: ...

    def apart(self) -> AbstractContextManager[Any]: ...


class Branches(Protocol):
    def run(self, *tasks: Callable[[], Any], shared: Any = ()) -> list[Any]: ...


class Plan(Protocol):
    """What is fixed for a run. `PartPlan` documents each member."""

    order: int
    devices: tuple[torch.device, torch.device] | None
    oblique: bool
    widens: bool
    redraws: bool
    conserved_trees: list[Any]
    holds_nonlinear_terms: bool
    splits_systems: bool

    @property
    def stats(self) -> Counts: ...

    @property
    def branches(self) -> Branches: ...

    def phase(self, name: str) -> AbstractContextManager[None]: ...

    def sparing_memory_at_first(self) -> AbstractContextManager[None]: ...

    def canonicalize(self, y: Any, name: str, number: int) -> Any: ...

    def solve(self, solver: Any, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor: ...

    def space(self, side: int, rows: Rows, like: Tensor, number: int, metric: Metric | None = None) -> Space: ...

    def prepare(self, field: Field, make: Callable[[], tuple[T, bool]], name: str = "") -> T: ...

    def check(self, field: Any, y: Any, name: str) -> None: ...

    def check_sketches(self, side: int, rows: Rows | None, rank: int, like: Tensor) -> None: ...

    def for_unknown(self, name: str) -> Plan: ...

    def for_part(self, key: Hashable, adapt: Callable[[Any], Any] | None = None) -> Plan: ...

    def use(self, field: Any) -> bool: ...

    def advance(self, field: Any, y: Any, span: StepInterval) -> Any: ...

    def apply_method(self, field: Any, y: Any, span: StepInterval) -> Any: ...

    def solve_explicitly(self, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor: ...


class StepInterval(NamedTuple):
    """The interval of a step, and the ``plan`` of its run.

    It lasts from ``start`` to ``end``. ``number`` counts the steps before it, ``active`` marks the members of an
    ensemble that have not failed, and the field has no jump within ``smooth``.

    Args:
        start: the time at which the step begins.
        end: the time at which it ends.
    """

    start: float
    end: float
    number: int = 0
    active: Tensor | None = None
    smooth: Window = (-math.inf, math.inf)
    plan: Plan = None  # type: ignore[assignment]  # Only an interval outside a run has none.

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2

    @property
    def window(self) -> Window:
        """The times at which the field may be called: just inside the ends, so that a step sees its side of a jump."""
        start, end, _, _, (earliest, latest), _ = self
        margin, middle = 2.0**-50 * max(abs(start), abs(end)), (start + end) / 2
        return min(max(start + margin, earliest), middle), max(min(end - margin, latest), middle)

    def halves(self) -> tuple[StepInterval, StepInterval]:
        return self._replace(end=self.middle), self._replace(start=self.middle)


class Site(NamedTuple):
    """A place where a sweep solves an equation.

    Args:
        name: that of its substep, as in statistics and errors.
        number: tells the sites of a sweep apart.
        backward: whether projector splitting runs it backward in time.
    """

    name: str
    number: int
    backward: bool = False


class Sweep(Protocol):
    """One step's walk over the sites of a state. It holds the state as the step has changed it so far.

    ``format_of(y).sweep(field, y, span)`` makes one.
    """

    root: Site

    def splitting_sites(self) -> list[Site]:
        """The sites of projector splitting, in their order."""

    def basis_sites(self) -> Iterable[list[Site]]:
        """The sites whose bases BUG updates before it solves at the ``root``, in groups of independent ones.

        The new bases of a group take effect when the iteration goes on.
        """

    def independent_sites(self) -> list[Site]:
        """All sites, the ``root`` among them, ready to evolve at the same time in the old bases."""

    def tensor(self, site: Site) -> Tensor:
        """The state's coordinates in the bases around ``site``, as the block that its equation evolves."""

    def equation(self, site: Site) -> LocalEquation:
        """The field, projected onto the bases around ``site``. It is called after `tensor`."""

    def replace(self, site: Site, block: Tensor) -> None:
        """Make ``block`` the state's coordinates at ``site``."""

    def update_basis(self, site: Site, block: Tensor, keep: float | None = None) -> None:
        """Take the range of ``block`` as the basis of ``site``. Given ``keep``, it holds the old one to that error."""

    def widen_basis(self, site: Site, t: float, span: StepInterval, allowed: float) -> None:
        """Like `update_basis`, with the old basis and the directions of the slope at the time ``t`` of ``span``."""

    def restart_from(self, y: Any) -> None:
        """Keep the new bases, but make the state the projection of the working state ``y`` onto them."""

    def note_change(self, site: Site, block: Tensor, allowed: float) -> None:
        """Keep the ``block`` that one of the `independent_sites` has reached."""

    def add_changes(self) -> None:
        """Make the state the root's result, plus what each other site has gained outside its old basis."""

    def state(self) -> Any:
        """The working state."""

    def tensors(self) -> list[Tensor]:
        """The tensors that the independent sites share."""


W = TypeVar("W")


class Format(Generic[W]):
    """The operations on one kind of state, whose working form is ``W``."""

    is_matrix = False  # Then each side has one sketch, and an ensemble takes its steps as one batch.

    def check(self, plan: Plan, field: Any, y: Any, name: str) -> None:
        """Refuse a field and settings that do not fit the public state ``y``."""
        raise NotImplementedError

    def canonicalize(self, plan: Plan, y: Any, name: str, number: int) -> W:
        """The working form of ``y`` before step ``number``. Bases that a step has made are taken bit for bit."""
        raise NotImplementedError

    def to_public(self, y: W) -> Any:
        raise NotImplementedError

    def step(self, plan: Plan, field: Any, y: W, span: StepInterval) -> W:
        """Call the plan's method on ``y``, with whatever the format needs before and after it."""
        raise NotImplementedError

    def sweep(self, field: Field, y: W, span: StepInterval) -> Sweep:
        raise NotImplementedError

    def plain_sweep(self, field: Field, y: W, span: StepInterval) -> Sweep:
        """A sweep in the very bases of ``y``, to which `sweep` may first add those of the conserved functionals."""
        return self.sweep(field, y, span)

    def evaluate(self, terms: list[Term], t: float, y: W, tol: float, active: Tensor | None = None) -> Any:
        """The value of ``terms`` at ``y`` as a public state, to the relative error ``tol``."""
        raise NotImplementedError

    def fill_null_directions(self, field: Field, y: W, span: StepInterval) -> W | None:
        """The same state, with its directions of zero weight chosen from the field. None if it has none."""
        raise NotImplementedError

    def graded_start(self, before: W, after: W) -> Callable[[W], W] | None:
        """None, unless a step from filled directions must be repeated in pieces. Then, how to fill each piece's."""
        return None

    def expand(self, field: Field, y: W, found: W, attempt: int, span: StepInterval, allowed: float, most: int) -> W:
        """``y`` in wider bases for a rank-adaptive step. ``found`` is the last attempt's result, or at first ``y``."""
        raise NotImplementedError

    def outgrew(self, y: W, found: W, result: W, attempt: int, allowed: float) -> bool:
        """Whether ``result`` needs so much more than the bases of `expand` had that the step must be repeated."""
        raise NotImplementedError

    def truncate(self, plan: Plan, y: W, allowed: float, limit: Callable[[int], int]) -> W:
        """``y`` with its ranks cut to the relative error ``allowed``. ``limit`` may lower each rank that this needs."""
        raise NotImplementedError

    def projectable(self, terms: list[Term], y: W) -> list[Term]:
        """Those of ``terms`` that a sweep can project. The others are known only by their values."""
        return terms

    def scaled(self, y: W, factor: Tensor) -> W:
        """``y`` times one number for each member."""
        raise NotImplementedError

    def spectra(self, y: W) -> dict[str, Tensor]:
        """The singular values to log, by a prefix that tells the parts of the state apart."""
        raise NotImplementedError

    def bond_spectra(self, y: W) -> list[Tensor]:
        """The singular values of every bond. `spectra` may give only some."""
        return list(self.spectra(y).values())

    def norms(self, y: W) -> list[float]:
        """The norms of all members of the state's `matrices`, which the stability monitor follows."""
        return []

    def matrices(self, field: Any, y: W, t: float) -> list[tuple[Any, MatrixFactors]]:
        """The parts of the state that are matrices, each with its field at ``t``."""
        return []

    def describe(self, y: Any) -> dict[str, Any]:
        """What a checkpoint records of the public state ``y`` beyond its shape and dtype."""
        return {"tree": None}


FORMATS: dict[str, Format[Any]] = {}


def format_of(y: Formatted) -> Format[Any]:
    """The operations on states like ``y``. Its ``sweep(field, y, span)`` begins the `Sweep` of one step.

    Args:
        y: a public state, or the working state that `Integrator.advance` gets.
    """
    return FORMATS[y._format]


def to_public(y: Working) -> Any:
    """The state that users see for a working one."""
    return FORMATS[y._format].to_public(y)
