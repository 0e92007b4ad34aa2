"""The sweep of a matrix Y = P S Vᵀ, whose sites are K = P S, L = V Sᵀ and S."""

from torch import Tensor

from ...backends.placement import transfer
from ...bases.basis import Basis
from ...bases.factors import MatrixFactors
from ...equations.local import LocalEquation
from ..protocol import Plan, Site, StepInterval
from .field import MatrixField
from .tangent import slope_equation

K, L, S = Site("K substep", 0), Site("L substep", 1), Site("S substep", 2)
SIDES, _SPLITTING = [K, L], [K, S._replace(backward=True), L]


class MatrixSweep:
    """The methods are those of `Sweep`. New ``bases`` take effect when the tensor of S is asked for."""

    root = S

    def __init__(self, plan: Plan, field: MatrixField, y: MatrixFactors) -> None:
        self.plan, self.field, self.y = plan, field, y
        self.bases: dict[int, Basis] = {}
        self._core_equation: LocalEquation | None = None
        self._blocks: dict[int, Tensor] = {}

    def splitting_sites(self) -> list[Site]:
        return _SPLITTING

    def basis_sites(self) -> list[list[Site]]:
        return [SIDES]

    def independent_sites(self) -> list[Site]:
        self._core_equation = self.equation(S)  # It restricts the operators, which the other two sites then share.
        return [K, L, S]

    def tensor(self, site: Site) -> Tensor:
        if site.number != S.number:
            return self.y.factor(site.number)
        if self._core_equation is None and self.bases:
            self.y, self.bases = self.y.expressed_in(self.bases[0], self.bases[1]), {}
        return self.y.core

    def equation(self, site: Site) -> LocalEquation:
        if site.number != S.number:
            return self.field.factor(*self.y.bases(site.number))
        return self._core_equation or self.field.core(self.y.left, self.y.right)

    def slope(self, site: Site, t: float, span: StepInterval, test: Tensor | None = None) -> Tensor:
        """The slope of K or L at a time ``t`` of ``span``; or, given ``test``, the field times its conjugate."""
        with self.plan.phase(site.name):
            equation = slope_equation(self.field, self.y, site.number, test).during(span.window).masked(span.active)
            span.plan.stats.count("evaluations")
            return equation(t, self.y.factor(site.number))

    def replace(self, site: Site, block: Tensor) -> None:
        left, _, right = self.y
        if site.number == S.number:
            self.y = MatrixFactors(left, block, right)
            return
        with self.plan.phase("basis update"):
            basis, core = (right if site.number else left).space.factor(block)
        core = (core.mT if site.number else core).contiguous()  # As a checkpoint holds it, or it would round otherwise.
        self.y = MatrixFactors(left, core, basis) if site.number else MatrixFactors(basis, core, right)

    def update_basis(self, site: Site, block: Tensor, keep: float | None = None) -> None:
        old = self.y.bases(site.number)[0]
        with self.plan.phase("basis update"):
            new = old.space.factor(block)[0] if keep is None else old.space.span(old.vectors, block, follows_last=True)
            self.bases[site.number] = new

    def widen_basis(self, site: Site, t: float, span: StepInterval, allowed: float) -> None:
        old, slope = self.y.bases(site.number)[0], self.slope(site, t, span)
        with self.plan.phase("basis update"):
            self.bases[site.number] = old.space.span(old.vectors, slope)

    def restart_from(self, y: MatrixFactors) -> None:
        self.y, self.bases = y.expressed_in(self.bases[0], self.bases[1]), {}

    def note_change(self, site: Site, block: Tensor, allowed: float) -> None:
        self._blocks[site.number] = block
        if site.number != S.number:
            self.update_basis(site, block, allowed)

    def add_changes(self) -> None:
        """P S Vᵀ + (K − its part in P) Vᵀ + P (L − its part in V)ᵀ, in the augmented bases."""
        core, parts = self._blocks[S.number], []
        for old in (self.y.left, self.y.right):
            new, block = self.bases[old.side], self._blocks[old.side]
            inside = new.coordinates(old.vectors)
            outside = new.coordinates(block) - inside @ old.coordinates(block)
            parts.append((transfer(inside, core.device), transfer(outside, core.device)))
        (M, new_k), (N, new_l) = parts
        self.y = MatrixFactors(self.bases[0], (M @ core + new_k) @ N.mT + M @ new_l.mT, self.bases[1])
        self.bases, self._blocks, self._core_equation = {}, {}, None

    def state(self) -> MatrixFactors:
        return self.y

    def tensors(self) -> list[Tensor]:
        bases = self.y.left, self.y.right, *list(self.bases.values())
        return [self.y.core, *list(self._blocks.values()), *(x for basis in bases for x in basis.tensors())]
