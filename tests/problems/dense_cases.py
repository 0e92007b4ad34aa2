"""Every ready problem at a size that has a dense solution."""

from typing import NamedTuple
from unittest import mock

import torch

import sdlra_problems as sp
import torch_sdlra as sd


class Case(NamedTuple):
    problem: sp.Problem
    end: float
    integrator: sd.Integrator
    dt: float
    ranks: tuple[int, int, int]

    @property
    def times(self):
        return torch.linspace(0, self.end, 3, dtype=torch.float64)

    def solve_densely(self, y0):
        """From ``y0``, which may be a truncation of the problem's own start."""
        start = None if isinstance(y0, dict) else y0.dense()
        with mock.patch.object(self.problem, "_initial_matrix", lambda: start):
            return self.problem.full_solution(self.times, rtol=1e-10)

    def measure_errors(self, solution, dense):
        """At the outputs after the first."""
        pairs = zip(solution.states[1:], dense[1:], strict=True)
        return [float(y.distance(x) / y.map(torch.zeros_like).distance(x)) for y, x in pairs]


EXPONENTIAL = sd.Exponential()
CASES = {
    "allen-cahn": lambda: Case(sp.AllenCahn(32), 4, sd.BUG(), 0.1, (1, 4, 10)),
    "fokker-planck": lambda: Case(sp.FokkerPlanck(24), 0.4, sd.BUG(), 0.01, (1, 3, 8)),
    "lyapunov": lambda: Case(sp.Lyapunov(32), 0.1, sd.BUG(substeps=EXPONENTIAL), 0.005, (1, 3, 8)),
    "schrodinger": lambda: Case(sp.Schrodinger(32), 2, sd.KSL(2), 0.05, (1, 3, 8)),
    "two-stream": lambda: Case(sp.TwoStream(32, 32), 30, sd.KSL(2), 0.25, (3, 8, 16)),
    "landau": lambda: Case(sp.LandauDamping(16, 32), 10, sd.KSL(), 0.2, (1, 3, 6)),
    "weibel": lambda: Case(sp.Weibel(8, (12, 12)), 6, sd.KSL(2), 0.4, (1, 3, 6)),
    "plane-source": lambda: Case(sp.PlaneSource(128, 16), 1, sd.KSL(), 0.04, (2, 6, 12)),
    "vlasov-bgk": lambda: Case(sp.VlasovBGK(16, 32, 0.05), 2, sd.KSL(2), 0.04, (1, 3, 6)),
    "radiation": lambda: Case(sp.Radiation(12, 6, 0.5), 0.4, sd.KSL(2), 0.04, (1, 2, 4)),
    "lattice": lambda: Case(sp.Lattice(14, (3, 8)), 1.6, sd.BUG(), 0.08, (1, 5, 12)),
    "riccati": lambda: Case(sp.Riccati(10), 0.1, sd.BUG(substeps=EXPONENTIAL), 0.005, (1, 3, 8)),
    "heisenberg": lambda: Case(sp.Heisenberg(8), 2, sd.KSL(2), 0.2, (2, 4, 10)),
}
