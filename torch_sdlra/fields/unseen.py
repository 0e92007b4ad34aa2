"""The directions in which a field moves a state, and which the state's bases lack.

The K and L substeps see only the tangent part of the field. What lies perpendicular to it is lost for a whole step,
or by symmetry for good, unless the bases are given its directions beforehand.
"""

import torch
from torch import Tensor

from ..blocks import tall
from ..blocks.buffers import recording
from ..blocks.placement import transfer
from ..orthogonalize.padding import negligible, noise
from ..states.basis import Basis
from ..states.factored import Factored
from ..states.truncation import split
from ..support import ahead, linalg
from ..support.first_order import increment
from .base import Field, core_equation
from .tangent import slope

_MOST_PROBES = 16
# For each side, the coordinates of orthonormal directions in its basis, followed by zero columns.
Busy = list[Tensor]


def has_idle_directions(y: Factored) -> bool:
    """Whether some directions of ``y`` have zero weight, to rounding."""
    if y.rank >= min(y.left.rows.total, y.right.rows.total):
        return False
    floor = negligible(y.core.dtype)

    def weighty(core: linalg.Array) -> bool:
        values = linalg.singular_values(core)
        return not (values[..., -1] <= floor * values[..., 0]).any()

    return not ahead.holds(weighty, y.euclidean_core())


def unseen(
    field: Field,
    t: float,
    y: Factored,
    rate: float,
    probes: int,
    active: Tensor | None,
    busy: Busy | None = None,
    most: int | None = None,
) -> list[Tensor] | None:
    """For each side, the directions in which the field exceeds ``rate`` times the norm of ``y``, strongest first.

    They are orthonormal, and orthogonal to the bases or to their ``busy`` parts. None if there are none. In an
    ensemble, a member that has fewer than another gets zero columns. Only their joint span has a gradient, so a caller
    that has room for some must ask for at ``most`` those.
    """

    def outside(side: int, block: Tensor) -> Tensor:
        basis = y.bases(side)[0]
        small = basis.coordinates(block) if busy is None else _projector(basis, busy[side]) @ basis.coordinates(block)
        return tall.add_times(tall.scaled(block, 1), basis.vectors, -small)

    like, rows, eps = y.right.vectors, y.left.rows, torch.finfo(y.core.dtype).eps
    # What one set of probes has left over is hidden from that very set, so they change with the directions in use.
    draw = y.rank if busy is None else int((busy[0] != 0).any(-2).sum(-1).max())
    test = outside(1, y.right.space.spread(noise(y.right.rows, probes, like, draw)).expand(*like.shape[:-2], -1, -1))
    image = slope(field, t, y, 0, y.right.space.weighted(test))
    image = _finite(image, active)
    rounding, image = 64 * eps * tall.lengths(image, rows), outside(0, image)
    scale = tall.lengths(image, rows)
    image = tall.scaled(image, 1 / scale)
    gram = y.left.space.gram(image)
    values = linalg.svdvals(gram.detach()).sqrt()[..., None, :]
    least = torch.maximum(rate * probes**0.5 * tall.safe_norm(y.euclidean_core().detach()), rounding) / scale
    # The Gram matrix blurs directions that are much weaker than the first. A later search finds them.
    found = (values > least) & (values > eps**0.2 * values[..., :1])
    if not (width := min(int(found.sum(-1).max()), most or probes)):
        return None
    left = tall.times(image, split(gram, lambda _: width)[0] * found[..., :width])
    left = _orthonormal(y.left, outside(0, left))
    right = outside(1, _finite(slope(field, t, y, 1, y.left.space.weighted(left)), active))
    return [left, _orthonormal(y.right, outside(1, right * transfer(found[..., :width], right.device)))]


def _finite(block: Tensor, active: Tensor | None) -> Tensor:
    """A field that fails here fails again in the step, which can say why."""
    good = torch.isfinite(block)
    return torch.where(good if active is None else good & transfer(active, block.device)[..., None, None], block, 0)


def _projector(basis: Basis, busy: Tensor) -> Tensor:
    return busy @ busy.mH @ basis.gram


def _orthonormal(basis: Basis, block: Tensor) -> Tensor:
    """From nearly orthogonal columns of any length. Zero columns stay zero."""
    block = tall.scaled(block, 1 / tall.lengths(block, basis.rows))
    gram = basis.space.gram(block)
    squares = gram.diagonal(dim1=-2, dim2=-1).real.detach()
    shift = torch.where(squares == 0, 1, 16 * torch.finfo(squares.dtype).eps * squares)
    upper = torch.linalg.cholesky_ex(gram + shift.diag_embed(), upper=True).L
    return tall.times(block, torch.linalg.solve_triangular(upper, tall.identity(upper.shape[-1], upper), upper=True))


def _weighty_directions(y: Factored) -> tuple[Busy, Tensor]:
    """The singular directions that have weight, and the mask of the trailing columns that are left for others."""
    core, eps = y.euclidean_core(), torch.finfo(y.core.dtype).eps
    left, values, right = linalg.svd(core.detach(), full_matrices=False)
    frames, idle, busy = (left, right.mT), values <= negligible(core.dtype) * values[..., :1], []
    for side, basis in enumerate((y.left, y.right)):
        frame = frames[side]
        if recording(core):  # Their span turns with the core, as in `with_subspace_gradient`.
            change = frame.mH @ increment(core.mT if side else core) @ frames[1 - side].conj()
            inverse = torch.where(values > eps**0.5 * values[..., :1], 1 / values, 0)
            frame = frame + frame @ (change * idle[..., None] * inverse[..., None, :])
        frame = transfer(frame * ~idle[..., None, :], basis.device)
        busy.append(torch.linalg.solve_triangular(basis.upper, frame, upper=True))
    return busy, idle


def informed(field: Field, t: float, h: float, y: Factored, active: Tensor | None) -> Factored:
    """The same Y, with its directions of zero weight chosen for a step of length ``h`` around ``t``.

    They are the ranges of F(Y), then of F at a scout that has moved along F(Y), and so on, until all are filled or
    the field shows no more.
    """
    (busy, idle), scout, rate = _weighty_directions(y), y, torch.finfo(y.core.dtype).eps ** 0.6 / h
    with torch.no_grad():  # A solution of low rank comes here at every step, so two probes look first.
        if unseen(field, t, y, rate, 2, active, busy) is None:
            return y
    while room := int(idle.sum(-1).max()):
        fresh = unseen(field, t, scout, rate, min(room + 4, _MOST_PROBES), active, busy, room)
        if fresh is None:
            break
        counts = scout.left.rows.max((fresh[0] != 0).any(-2).int()).sum(-1, keepdim=True)
        places = idle.cumsum(-1) * (idle.cumsum(-1) <= counts)
        if not places.any():
            break
        idle, bases = idle & (places == 0), []
        for side, basis in enumerate((scout.left, scout.right)):
            selector = places[..., None, :] == torch.arange(1, fresh[side].shape[-1] + 1, device=idle.device)[:, None]
            selector = transfer(selector, basis.device).to(y.core.dtype)
            new, busy[side] = basis.space.factor(
                tall.add_times(tall.times(basis.vectors, busy[side]), fresh[side], selector)
            )
            bases.append(new)
        scout = scout.expressed_in(*bases)
        if idle.any():
            scout = _moved(field, t, h / 2, scout, busy, active)
    return y.expressed_in(scout.left, scout.right)


def _moved(field: Field, t: float, h: float, y: Factored, busy: Busy, active: Tensor | None) -> Factored:
    """An Euler step within the busy directions, cut short where the field is stiff."""
    change = h * _finite(core_equation(field, y.left, y.right)(t, y.core), active)
    change = _projector(y.left, busy[0]) @ change @ transfer(_projector(y.right, busy[1]), change.device).mT
    size, reach = (tall.safe_norm(y._replace(core=x).euclidean_core()) for x in (y.core, change))
    limited = (4 * reach > size) & (size > 0)
    return y._replace(core=y.core + change * torch.where(limited, size / torch.where(limited, 4 * reach, 1), 1))
