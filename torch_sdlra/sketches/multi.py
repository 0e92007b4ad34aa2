"""A signed fold of the rows followed by a small Gaussian sketch."""

import torch
from torch import Tensor

from ..backends import draws, kernels
from ..backends.compiler import Compiled
from ..backends.rows import Rows
from ..support.cache import TensorCache
from .base import Sketch


class MultiSketch(Sketch):
    """Two stages that together cost one pass over the block.

    The first gives each row a random sign, cuts the rows into panels, rotates each panel by a random
    shift, and adds the panels up. Two rows of different panels thus meet with the same small probability
    whatever their positions. The second is Gaussian. The first runs in a kernel on a CPU, and under
    `torch.compile` on a GPU.

    It takes the arguments of `Sketch`.
    """

    signs: Tensor
    shifts: Tensor
    gaussian: Tensor

    def draw(self) -> dict[str, Tensor]:
        self.panel, self._derived = min(self.dim, max(2048, 8 * self.size)), TensorCache(2)
        shifts = draws.generator(self.seed).integers(self.panel, size=-(-self.dim // self.panel))
        gaussian = draws.normal((self.seed, 1), Rows.whole(self.size), self.anchor.dtype, self.panel)
        signs = draws.signs((self.seed, 0), self.rows, self.anchor.dtype)
        return {"signs": signs, "shifts": torch.from_numpy(shifts), "gaussian": gaussian * self.size**-0.5}

    def multiply(self, block: Tensor) -> Tensor:
        signs, shifts, gaussian = (self._buffers[name] for name in ("signs", "shifts", "gaussian"))
        if kernels.suits(block, signs):  # type: ignore[arg-type]
            return gaussian @ kernels.fold(block, signs, shifts, self.rows.start, self.panel)  # type: ignore[arg-type,operator]
        return gaussian @ _compiled_fold(block, *self._derived.get("members", [signs, shifts], self._list_members))  # type: ignore[operator]

    def _list_members(self) -> tuple[Tensor, Tensor]:
        """The local rows that each row of the fold takes, one from each panel, and their signs.

        The table costs five bytes a row. A row that a partial panel lacks has the sign zero.
        """
        first, last, device = self.rows.start // self.panel, -(-self.rows.stop // self.panel), self.signs.device
        rotated = torch.arange(self.panel, device=device)[:, None] + self.shifts[first:last]
        wanted = rotated % self.panel + (torch.arange(first, last, device=device) * self.panel - self.rows.start)
        members = wanted.clamp(0, self.rows.count - 1)
        signs = (self.signs[members] * (members == wanted)).to(torch.int8)
        return members.int() if self.rows.count < 2**31 else members, signs

    def multiply_transposed(self, block: Tensor) -> Tensor:
        index = self.rows.indices(self.signs.device)
        buckets = (index - self.shifts[index // self.panel]) % self.panel
        return (self.gaussian.mT @ block)[..., buckets, :] * self.signs[:, None]


def _fold(block: Tensor, members: Tensor, signs: Tensor) -> Tensor:
    return (block[..., members, :] * signs[..., None]).sum(-2)


_compiled_fold = Compiled(_fold)
