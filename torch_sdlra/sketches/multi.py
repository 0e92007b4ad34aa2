"""A signed fold of the rows followed by a small Gaussian sketch."""

import torch
from torch import Tensor

from ..backends import draws, tall
from ..backends.buffers import needs_grad
from ..backends.compiler import Kernel
from ..backends.rows import Rows
from ..support.cache import TensorCache
from ..support.control.purity import pure
from .base import Sketch

# A CPU prefetches about this many streams of rows at once; a GPU takes all panels in one launch.
_CPU_PANELS = 16


@pure
class MultiSketch(Sketch):
    """Two stages that together cost one pass over the block.

    The first gives each row a random sign, cuts the rows into panels, rotates each panel by a random
    shift, and adds the panels up. Two rows of different panels thus meet with the same small probability
    whatever their positions. The second is Gaussian. The first is compiled on large blocks.

    It takes the arguments of `Sketch`.
    """

    signs: Tensor
    shifts: Tensor
    gaussian: Tensor

    def draw(self) -> dict[str, Tensor]:
        self.panel, self._derived = min(self.dim, max(2048, 8 * self.size)), TensorCache(2)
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
        return self.gaussian @ (self._fold_compiled(block)[0] if self._compiles(block) else self._fold_eagerly(block))

    def embed_measuring(self, block: Tensor) -> tuple[Tensor, Tensor | None]:
        if block.is_complex() or self.rows.distributed or not self._compiles(block):
            return self.embed(block), None
        folded, squares = self._fold_compiled(block)
        return self.gaussian @ folded, squares.sum(0)

    def _compiles(self, block: Tensor) -> bool:
        plain = block.ndim == 2 and block.is_contiguous() and block.shape[-1] > 1
        return plain and len(block) >= 8 * self.panel and Kernel.pays_on(block)

    def _fold_compiled(self, block: Tensor) -> tuple[Tensor, Tensor]:
        """The fold of the block, and that of its squared entries."""
        folded, squares = (block.new_zeros(self.panel, block.shape[-1]) for _ in range(2))
        launches = self._derived.get("launches", [self.signs, self.shifts], self._launches)
        _compiled_fold.launch((folded, squares), block, launches)
        return folded, squares

    def _launches(self) -> list[tuple[Tensor, Tensor]]:
        """For each call of the kernel, the local rows that each row of the fold takes, and their signs.

        A table costs five bytes a row, and lets the kernel run at the speed of memory. A row that a partial
        panel lacks has the sign zero.
        """
        first, last = self.rows.start // self.panel, -(-self.rows.stop // self.panel)
        width, device = _CPU_PANELS if self.signs.is_cpu else last - first, self.signs.device
        launches = []
        for start in range(first, last, width):
            panels = torch.arange(start, start + width, device=device)
            rotated = torch.arange(self.panel, device=device)[:, None] + self.shifts[panels.clamp(max=last - 1)]
            wanted = rotated % self.panel + (panels * self.panel - self.rows.start)
            members = wanted.clamp(0, self.rows.count - 1)
            signs = (self.signs[members] * (members == wanted)).to(torch.int8)
            launches.append((members.int() if self.rows.count < 2**31 else members, signs))
        return launches

    def _fold_eagerly(self, block: Tensor) -> Tensor:
        count, panel = self.rows.count, self.panel
        folded = block.new_zeros(*block.shape[:-2], panel, block.shape[-1])
        head = min(count, -self.rows.start % panel)
        tail = count - (count - head) % panel
        # The loop over panels reads their shifts, which would stall a GPU and break a compiled graph.
        if tail - head < 8 * panel or needs_grad(block) or not block.is_cpu or torch.compiler.is_dynamo_compiling():
            head = tail = count
        else:
            folded = self._fold_panels(block[..., head:tail, :], self.signs[head:tail], self.rows.start + head)
        for first, last in ((0, head), (tail, count)):
            if first < last:
                signed = block[..., first:last, :] * self.signs[first:last, None]
                folded = tall.scatter(folded, self._buckets(first, last), signed)
        return folded

    def _fold_panels(self, block: Tensor, signs: Tensor, start: int) -> Tensor:
        panels, signs = block.unflatten(-2, (-1, self.panel)), signs.view(-1, self.panel)
        listed = self._derived.get("shifts", [self.shifts], self.shifts.tolist)[start // self.panel :][: len(signs)]
        doubled = block.new_zeros(*block.shape[:-2], 2 * self.panel, block.shape[-1])
        for part, sign, shift in zip(panels.unbind(-3), signs[..., None], listed, strict=True):
            doubled.narrow(-2, self.panel - shift, self.panel).addcmul_(part, sign)
        return doubled.unflatten(-2, (2, -1)).sum(-3)

    def multiply_transposed(self, block: Tensor) -> Tensor:
        return (self.gaussian.mT @ block)[..., self._buckets(0, self.rows.count), :] * self.signs[:, None]


def _fold(folded: Tensor, squares: Tensor, block: Tensor, members: Tensor, signs: Tensor) -> None:
    if block.is_cpu:  # With a known count the sums are unrolled, and both share one loop.
        members, signs = members.view(len(folded), _CPU_PANELS), signs.view(len(folded), _CPU_PANELS)
    signed = block[members] * signs[..., None]
    squares += signed.square().sum(1)
    folded += signed.sum(1)


# With its default limits Inductor stores the sums in a temporary, and adds them in a second loop.
_compiled_fold = Kernel(
    _fold,
    unroll_reductions_threshold=_CPU_PANELS + 1,
    realize_opcount_threshold=1000,
    realize_reads_threshold=1000,
    realize_acc_reads_threshold=1000,
)
