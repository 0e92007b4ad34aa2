"""Fixed directions that stand in for the null columns of a rank-deficient block."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends import draws, tall
from ..backends.rows import Rows
from ..support import linalg
from ..support.cache import constant_table
from .triangular import nonzero

_PERIOD = 8191


@functools.cache
def negligible(dtype: torch.dtype) -> float:
    """The relative size below which a direction is rounding noise."""
    return torch.finfo(dtype).eps * (32 if dtype.to_real() == torch.float64 else 4)


def noise(rows: Rows, count: int, like: Tensor, attempt: int = 0) -> Tensor:
    """``count`` read-only columns of fixed standard normal entries, which repeat after a prime number of rows."""
    period = _noise_period(min(_PERIOD, rows.total), count, attempt, like.dtype, like.device)
    if (length := len(period)) == rows.count == rows.total:
        return period
    return period.roll(-rows.start % length, 0).repeat(-(-rows.count // length), 1)[: rows.count]


@constant_table
def _noise_period(length: int, count: int, attempt: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    columns = [draws.generator(length, column, attempt).standard_normal(length) for column in range(count)]
    return torch.from_numpy(np.stack(columns, -1)).to(device, dtype)


def directions(rows: Rows, count: int, like: Tensor, attempt: int = 0, roughness: float | None = None) -> Tensor:
    """``count`` columns that depend on the number of rows alone: on no sketch, partition or seed.

    They are slow waves that vanish at both ends, so they add no stiffness under any boundary condition.
    A trace of noise, of the order of the grid spacing, keeps them from being orthogonal by symmetry to
    what the dynamics must find, as waves along a flattened grid otherwise would be.
    """
    make = _make_directions if rows.total > _PERIOD else _keep_directions
    roughness = min(1.0, 8 / rows.total) if roughness is None else roughness
    return make(rows, count, attempt, roughness, like.dtype, like.device)


def _make_directions(
    rows: Rows, count: int, attempt: int, roughness: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    like = torch.empty(0, dtype=dtype, device=device)
    index, result = rows.indices(like.device), tall.scaled(noise(rows, count, like, attempt).real, roughness)
    angle = (index.double()[:, None] + 0.5) * (math.pi / rows.total)
    frequency = torch.arange(count, device=like.device) + attempt * count
    waves = tall.scaled(angle.expand(-1, count), frequency).add_(0.5).cos_().mul_(angle.sin().square())
    return result.add_(waves).to(like.dtype)


_keep_directions = constant_table(_make_directions)


class NullColumns(NamedTuple):
    """K = rotated · back, where ``rotated`` is zero in the columns marked ``null`` ``(..., 1, r)``."""

    rotated: Tensor
    back: Tensor
    null: Tensor


def fill_null_columns(block: Tensor, ranks: list[int], rows: Rows, attempt: int = 0) -> tuple[Tensor, Tensor]:
    """``block`` with fixed directions in its zero columns, which follow its members' ``ranks``; and their mask."""
    width, batch = block.shape[-1], block.shape[:-2]
    count = max(1, width - min(ranks))
    table = _select_columns(tuple(ranks), count, width, block.dtype, block.device)
    selector, null = table.view(*batch, -1, width).split_with_sizes((count, 1), -2)
    return tall.add_times(tall.private(block), directions(rows, count, block, attempt), selector), null


@constant_table
def _select_columns(ranks: tuple[int, ...], count: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """For each member, ``count`` rows that each mark a column beyond its rank, and a row that marks them all."""
    places = np.arange(width) - np.array(ranks)[:, None, None]
    return torch.from_numpy(np.concatenate([places == np.arange(count)[:, None], places >= 0], 1)).to(device, dtype)


def find_null_columns(block: Tensor, upper: Tensor, rows: Rows, columnwise: bool) -> tuple[NullColumns, Tensor]:
    """Rotate the directions that ``upper`` reports as null into the last columns.

    The verdict is read from the true norms of those columns, since a sketch can miss a direction. Also returns
    σ_min / σ_max of ``upper``.
    """
    scales = tall.peaks(block, rows, dim=(-2,)) if columnwise else tall.peaks(upper)
    _, values, rotation = linalg.svd(upper / scales)
    rotation = rotation.mH
    rotated = tall.times(block, rotation / scales.mT)
    squares = rows.sum(tall.inner(rotated, rotated).diagonal(dim1=-2, dim2=-1).real)[..., None, :]
    # LAPACK's SVD leaves up to 100 ε in the rotation, which must not hide a direction that is far below the noise.
    floor = negligible(block.dtype)
    slack = 1 + 15 * (values <= floor / 8 * values[..., :1])[..., None, :]
    small = squares <= floor**2 * nonzero(squares.amax(-1, keepdim=True)) * slack
    null = small.flip(-1).cumprod(-1).flip(-1).bool()
    return NullColumns(rotated.mul_(~null), rotation.mH * scales * ~null.mT, null), values[..., -1] / values[..., 0]
