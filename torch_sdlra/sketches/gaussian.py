"""The dense Gaussian sketch."""

from torch import Tensor

from ..backends import draws, tall
from ..support.memory import require_memory
from .base import Sketch


class GaussianSketch(Sketch):
    """Independent normal entries. The most reliable embedding; costs ``dim·size`` memory and flops a column.

    It takes the arguments of `Sketch`.

    Examples:
        >>> sd.GaussianSketch(1000, 40)(torch.ones(1000, 5)).shape
        torch.Size([40, 5])
    """

    transposed: Tensor

    def draw(self) -> dict[str, Tensor]:
        what, instead = f"a {self.size} × {self.dim} Gaussian sketch", "Use MultiSketch (sketch='multi')."
        require_memory(self.rows.count * self.size, self.anchor.dtype, self.anchor.device, what, instead)
        return {"transposed": draws.normal((self.seed,), self.rows, self.anchor.dtype, self.size).mul_(self.size**-0.5)}

    def multiply(self, block: Tensor) -> Tensor:
        return tall.inner(self.transposed, block)

    def multiply_transposed(self, block: Tensor) -> Tensor:
        return tall.times(self.transposed, block)
