"""What all sketches share."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..backends import tall
from ..backends.rows import Rows
from ..support import checks
from ..support.control.modes import precise

DType = torch.dtype | None
Device = torch.device | str | None


class Sketch(nn.Module):
    """A real ``size × dim`` matrix Θ with E[ΘᵀΘ] = I. ``sketch(K)`` is ΘK.

    The draw is a function of ``seed`` alone. Given ``rows``, a process holds only the columns of Θ that
    meet its own rows. A subclass implements `draw`, `multiply` and `multiply_transposed` for real blocks.

    Args:
        dim: the rows of the blocks ``(..., dim, r)`` that it is applied to.
        size: the rows of the result ``(..., size, r)``.
        seed: determines the draw. The global random state is left alone.
        dtype: that of its buffers.
        device: that of its buffers.
        rows: the partition of ``dim`` among processes, if there is one.
    """

    anchor: Tensor

    def __init__(
        self, dim: int, size: int, seed: int = 0, dtype: DType = None, device: Device = None, rows: Rows | None = None
    ) -> None:
        super().__init__()
        self.dim, self.size = checks.integer(dim, "dim"), checks.integer(size, "size")
        self.seed = checks.integer(seed, "seed", least=0)
        self.rows = rows or Rows.whole(self.dim)
        dtype = dtype or torch.get_default_dtype()
        checks.check_dtype(dtype, "the sketch")
        # The anchor follows .to(), so even a sketch with no data knows its dtype and device.
        self.register_buffer("anchor", torch.empty(0, dtype=dtype.to_real(), device=device), persistent=False)
        for name, tensor in self.draw().items():
            self.register_buffer(name, tensor.to(self.anchor.device))

    def draw(self) -> dict[str, Tensor]:
        """The random data, by buffer name."""
        return {}

    def multiply(self, block: Tensor) -> Tensor:
        """This process's share of Θ·block."""
        raise NotImplementedError

    def multiply_transposed(self, block: Tensor) -> Tensor:
        """The local rows of Θᵀ·block."""
        raise NotImplementedError

    @precise
    def forward(self, block: Any) -> Tensor:
        """Θ·block: ``(..., dim, r)`` to ``(..., size, r)``, or a vector to a vector. One reduction."""
        block = checks.as_tensor(block, "block")
        if block.ndim == 1:
            return self(block[:, None])[..., 0]
        self.check(block, "block")
        return self.embed(block if checks.is_inexact(block) else block.to(self.anchor.dtype))

    def embed(self, block: Tensor) -> Tensor:
        """`forward` without the checks."""
        return self.rows.sum(_on_real_parts(self.multiply, block))

    @precise
    def adjoint(self, block: Any) -> Tensor:
        """Θᵀ·block: ``(..., size, r)`` to ``(..., dim, r)``."""
        block = checks.as_tensor(block, "block")
        if block.ndim == 1:
            return self.adjoint(block[:, None])[..., 0]
        block = block if checks.is_inexact(block) else block.to(self.anchor.dtype)
        return _on_real_parts(self.multiply_transposed, block)

    def dense(self) -> Tensor:
        """Θ as a ``(size, dim)`` matrix."""
        return self.multiply_transposed(tall.identity(self.size, self.anchor)).mT

    def check(self, block: Tensor, name: str) -> None:
        if block.ndim < 2 or block.shape[-2] != self.rows.count:
            cause = f"{name} has shape {tuple(block.shape)} but the sketch takes {self.rows.count} rows"
            raise ValueError(f"{cause}; build the sketch with dim equal to the number of rows")
        checks.check_matches(self.anchor, "the sketch", block if checks.is_inexact(block) else self.anchor, name)

    def redrawn(self, size: int, seed: int, rows: Rows | None = None) -> Self:
        """A sketch of the same kind, dtype and device."""
        return type(self)(self.dim, size, seed, self.anchor.dtype, self.anchor.device, rows or self.rows)

    def extra_repr(self) -> str:
        return f"dim={self.dim}, size={self.size}, seed={self.seed}, dtype={self.anchor.dtype}"


def _on_real_parts(multiply: Callable[[Tensor], Tensor], block: Tensor) -> Tensor:
    return tall.as_complex(multiply(tall.as_real(block))) if block.is_complex() else multiply(block)
