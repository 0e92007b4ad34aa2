"""A signed fold of the rows followed by a small Gaussian sketch."""

import torch
from torch import Tensor

from .. import draws
from ..buffers import recording
from ..compiler import Kernel
from ..parallel.rows import Rows
from .base import Sketch

# A CPU prefetches about this many streams of rows at once; a GPU takes all panels in one launch.
_CPU_PANELS = 16


class MultiSketch(Sketch):
    """Two stages that together cost one pass over the block.

    The first gives each row a random sign, cuts the rows into panels, rotates each panel by a random
    shift, and adds the panels up. Two rows of different panels thus meet with the same small probability
    whatever their positions. The second is Gaussian. The first is compiled on large blocks.
    """

    signs: Tensor
    shifts: Tensor
    gaussian: Tensor

    def draw(self) -> dict[str, Tensor]:
        self.panel = min(self.dim, max(2048, 8 * self.size))
        shifts = draws.generator(self.seed).integers(self.panel, size=-(-self.dim // self.panel))
        gaussian = draws.normal((self.seed, 1), Rows.whole(self.size), self.anchor.dtype, self.panel)
        return {
            "signs": draws.signs((self.seed, 0), self.rows, self.anchor.dtype),
            "shifts": torch.from_numpy(shifts),
            "gaussian": gaussian * self.size**-0.5,
        }

    def _buckets(self, first: int, last: int) -> Tensor:
        """The row of the fold to which each of the local rows ``first:last`` is added."""
        index = torch.arange(self.rows.start + first, self.rows.start + last, device=self.signs.device)
        return (index - self.shifts[index // self.panel]) % self.panel

    def multiply(self, block: Tensor) -> Tensor:
        count, panel = self.rows.count, self.panel
        folded = block.new_zeros(*block.shape[:-2], panel, block.shape[-1])
        head = min(count, -self.rows.start % panel)
        tail = count - (count - head) % panel
        if tail - head < 8 * panel or recording(block):
            head = tail = count
        else:
            self._fold_panels(folded, block[..., head:tail, :], self.signs[head:tail], self.rows.start + head)
        for first, last in ((0, head), (tail, count)):
            if first < last:
                signed = block[..., first:last, :] * self.signs[first:last, None]
                folded = _scatter(folded, self._buckets(first, last), signed)
        return self.gaussian @ folded

    def _fold_panels(self, folded: Tensor, block: Tensor, signs: Tensor, start: int) -> None:
        panels, signs = block.unflatten(-2, (-1, self.panel)), signs.view(-1, self.panel)
        shifts = self.shifts.narrow(0, start // self.panel, len(signs))
        if block.ndim == 2 and block.is_contiguous() and block.shape[-1] > 1 and Kernel.pays_on(block):
            launches = -(-len(signs) // _CPU_PANELS) if block.is_cpu else 1
            for parts in zip(*(x.tensor_split(launches) for x in (panels, signs, shifts)), strict=True):
                folded += _compiled_fold(*parts)
            return
        doubled = torch.cat([folded, folded], -2)
        for part, sign, shift in zip(panels.unbind(-3), signs[..., None], shifts.tolist(), strict=True):
            doubled.narrow(-2, self.panel - shift, self.panel).addcmul_(part, sign)
        folded += doubled.unflatten(-2, (2, -1)).sum(-3)

    def multiply_transposed(self, block: Tensor) -> Tensor:
        return (self.gaussian.mT @ block)[..., self._buckets(0, self.rows.count), :] * self.signs[:, None]


def _scatter(folded: Tensor, buckets: Tensor, signed: Tensor) -> Tensor:
    """``index_add`` along the rows, in the form that is deterministic on a GPU too."""
    if signed.is_cpu:
        return folded.index_add(-2, buckets, signed)
    return folded.movedim(-2, 0).index_put((buckets,), signed.movedim(-2, 0), accumulate=True).movedim(0, -2)


def _fold(panels: Tensor, signs: Tensor, shifts: Tensor) -> Tensor:
    count, length = signs.shape
    which = torch.arange(count, device=signs.device)[:, None]
    rotated = torch.arange(length, device=signs.device) + shifts[:, None]
    rotated = torch.where(rotated < length, rotated, rotated - length)
    return (panels[which, rotated] * signs[which, rotated][..., None]).sum(0)


_compiled_fold = Kernel(_fold)
