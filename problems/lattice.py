"""The lattice problem of radiative transfer."""

import math

import numpy as np
import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, View, grid, outer, points

_SIDE, _ABSORPTION = 7, 10.0


class Lattice(Problem):
    """fₜ + Ω·∇f = σₛ φ − σₜ f + Q with the scalar flux φ = ⟨f⟩, on [0, 7]² and from f = 0.

    A source in the middle square shines through a checkerboard of absorbing squares into a vacuum.

    Args:
        n: the cells along each side. The rows are the n² cells, with upwind differences.
        directions: the numbers of polar and azimuthal directions on the upper half-sphere. They are the columns, and
            their quadrature weights are the state's.
    """

    dt, t_end, extent = 0.08, 3.2, (0, _SIDE, 0, _SIDE)
    quadrature: Tensor

    def __init__(self, n: int = 42, directions: tuple[int, int] = (4, 24)) -> None:
        if not isinstance(directions, tuple | list) or len(directions) != 2:
            raise ValueError(f"directions is {directions!r}; give two counts, (polar, azimuthal)")
        polar, azimuthal = (points(x, "each count of directions") for x in directions)
        super().__init__(points(n, "n") ** 2, polar * azimuthal)
        self.n, self.spacing = n, _SIDE / n
        mu, weights = (torch.from_numpy(x[polar:].copy()) for x in np.polynomial.legendre.leggauss(2 * polar))
        angles, weights = grid(azimuthal, 1.0, 0.5) * 2 * math.pi / azimuthal, weights.repeat_interleave(azimuthal)
        self.register_buffer("quadrature", weights / azimuthal, persistent=False)
        self.state_weights = None, self.quadrature
        square = grid(n, self.spacing, self.spacing / 2).long()
        i, j = (x.flatten() for x in torch.meshgrid(square, square, indexing="ij"))
        inside, middle = (i > 0) & (i < 6) & (j > 0) & (j < 6), (i == 3) & (j == 3)
        absorbs = (inside & ((i + j) % 2 == 0) & ~middle & ~((i == 3) & (j == 5))).double()
        self.field = (
            sd.Linear(1 - absorbs, self.quadrature.expand(len(weights), -1).clone())
            - sd.Linear(1 + (_ABSORPTION - 1) * absorbs, None)
            + sd.Source(outer(middle.double(), torch.ones_like(weights)))
        )
        for axis, part in enumerate((angles.cos(), angles.sin())):
            speeds = torch.outer((1 - mu**2).sqrt(), part).flatten()
            for bias, moving in (("backward", speeds.clamp(min=0)), ("forward", speeds.clamp(max=0))):
                # Nothing comes in from the vacuum, which is a zero one cell beyond each end.
                slope = sd.Stencil.derivative(n, _SIDE + self.spacing, boundary="dirichlet", bias=bias)
                self.field += sd.Linear(sd.Axis(slope, (n, n), axis), -moving)

    def initial_entries(self, i: Tensor, j: Tensor) -> Tensor:
        return (0 * (i + j)).double()

    def flux(self, y: sd.LowRank) -> Tensor:
        """φ as an ``n`` × ``n`` array."""
        return (y.gather() @ self.quadrature).unflatten(-1, (self.n, self.n))

    def observables(self, y: sd.LowRank) -> dict[str, Tensor]:
        flux = self.flux(y)
        return {"mass": self.spacing**2 * flux.sum((-2, -1)), "peak_flux": flux.amax((-2, -1))}

    def picture(self, y: sd.LowRank) -> Tensor:
        return self.flux(y).clamp(min=1e-7).log10()

    def view(self, y: sd.LowRank) -> View:
        return View(self.picture(y), "log₁₀ of the scalar flux", self.extent)
