"""A chain of quantum spins."""

import numbers
from typing import Any

import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, View


class Heisenberg(Problem):
    """i ψₜ = Σₖ Sₖ·Sₖ₊₁ ψ for ``sites`` spins ½ with open ends, from ↑↓↑↓…, as a complex `TensorTrain`.

    Index 0 of a mode is ↑. The norm, the energy and the total Sᶻ are conserved.

    Args:
        sites: the number of spins.
    """

    dt, t_end, axes = 0.05, 2.0, ("bond", "number of the singular value")

    def __init__(self, sites: int = 12) -> None:
        if isinstance(sites, bool) or not isinstance(sites, numbers.Integral) or int(sites) < 2:
            raise ValueError(f"sites is {sites!r}; a chain needs a whole number of at least 2")
        super().__init__(*[2] * sites)
        up, down, z = sd.Dense([[0, 1], [0, 0]]), sd.Dense([[0, 0], [1, 0]]), sd.Diagonal([0.5, -0.5])
        self.hamiltonian: Any = sum(
            sd.Kronecker({k: z, k + 1: z})
            + 0.5 * (sd.Kronecker({k: up, k + 1: down}) + sd.Kronecker({k: down, k + 1: up}))
            for k in range(sites - 1)
        )
        self.field = -1j * self.hamiltonian
        self._total_sz: Any = sum(sd.Kronecker({k: z}) for k in range(sites))
        self._staggered: Any = sum((-1) ** k / sites * sd.Kronecker({k: z}) for k in range(sites))

    def _product(self) -> sd.TensorTrain:
        spins = torch.eye(2, dtype=torch.complex128, device="cpu")
        return sd.TensorTrain.product([spins[k % 2] for k in range(len(self.shape))])

    def _initial_matrix(self) -> Tensor:
        return self._product().dense()

    def initial_state(self, rank: int, distributed: bool = False) -> Any:
        y = self._product().map(self.placed)
        return y.shard() if distributed else y.truncate(rank)

    def observables(self, y: Any) -> dict[str, Tensor]:
        """With the ``staggered_sz`` of a site, and the ``entropy`` of entanglement between the two halves."""
        fields = {"total_energy": self.hamiltonian, "total_sz": self._total_sz, "staggered_sz": self._staggered}
        squares = y.singular_values()[len(self.shape) // 2 - 1].square()
        means = {name: self.expectation(field, y) for name, field in fields.items()}
        return {"l2_norm": squares.sum().sqrt(), **means, "entropy": torch.special.entr(squares / squares.sum()).sum()}

    def picture(self, y: Any) -> Tensor:
        """The logarithms of the singular values at each bond."""
        return torch.nn.utils.rnn.pad_sequence(y.singular_values(), batch_first=True).clamp_min(1e-16).log10()

    def view(self, y: Any) -> View:
        return View(self.picture(y), "log₁₀ of the singular values", (0.5, len(self.shape) - 0.5, 0.5, y.rank + 0.5))
