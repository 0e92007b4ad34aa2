"""A differential Riccati equation with a mass matrix."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, outer, points


class Riccati(Problem):
    """Ẋ = G X + X Gᵀ − X b bᵀ X + c cᵀ with G = M⁻¹A and X(0) = 0: the control of a heated rod.

    ``M`` and ``A`` are the mass matrix and the Dirichlet Laplacian of linear finite elements on the n inner nodes
    ``x`` of a graded mesh of [0, 1]. ``b`` holds the loads of a smooth heater, and ``c`` a smooth sensor's values.
    The state's weights are M on both sides, so its norm is that of L².

    Args:
        n: the number of inner nodes.
    """

    dt, t_end = 1 / 500, 0.5

    def __init__(self, n: int = 400) -> None:
        super().__init__(points(n, "n"), n)
        even = np.linspace(0, 1, n + 2)
        nodes = even * (1 + even) / 2
        h, self.x = np.diff(nodes), torch.from_numpy(nodes[1:-1])
        self.M = scipy.sparse.diags_array([h[1:-1] / 6, (h[:-1] + h[1:]) / 3, h[1:-1] / 6], offsets=[-1, 0, 1]).tocsr()
        self.A = scipy.sparse.diags_array(
            [1 / h[1:-1], -1 / h[:-1] - 1 / h[1:], 1 / h[1:-1]], offsets=[-1, 0, 1]
        ).tocsr()
        self.b = torch.from_numpy(self.M @ (8 * np.exp(-((nodes[1:-1] - 0.3) ** 2) / 0.05)))
        self.c = 10 * torch.sin(math.pi * self.x) * torch.exp(-((self.x - 0.6) ** 2) / 0.2)
        self.state_weights = self.M, self.M
        G = sd.Inverse(self.M) @ self.A
        self.field = (
            sd.Linear(G, None)
            + sd.Linear(None, G)
            - sd.Quadratic(outer(self.b, self.b))
            + sd.Source(outer(self.c, self.c))
        )

    def initial_entries(self, i: Tensor, j: Tensor) -> Tensor:
        return 0 * self.x[i] * self.x[j]

    def initial_state(self, rank: int, distributed: bool = False) -> sd.LowRank:
        y = sd.LowRank(self.c[:, None], [[0.0]], self.c[:, None], weights=self.state_weights).truncate(rank)
        return (y.shard() if distributed else y).map(self.placed)

    def observables(self, y: sd.LowRank) -> dict[str, Tensor]:
        """The L² ``norm``, and the ``gain`` bᵀ X b."""
        b = self.placed(self.b)
        return {"norm": y.norm(), "gain": (y.gather() @ b) @ b}

    def picture(self, y: sd.LowRank) -> Tensor:
        """On an even grid, from the nearest node."""
        even = torch.linspace(0, 1, 200, dtype=torch.float64, device="cpu")
        nodes = torch.searchsorted(self.x, even).clamp_max(len(self.x) - 1)
        return y.entries(nodes[:, None], nodes[None, :])
