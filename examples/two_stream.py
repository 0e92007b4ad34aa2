"""The two-stream instability, with a rank that adapts and moments that are kept, logged to TensorBoard."""

import argparse

import torch

import torch_sdlra as sd
from sdlra_problems import TwoStream

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--t-end", type=float, default=60.0)
parser.add_argument("--device", default="cpu")
options = parser.parse_args()

problem = TwoStream(nx=64, nv=64).to(options.device)
solution = sd.solve(
    problem.field,
    problem.initial_state(rank=1),
    torch.linspace(0, options.t_end, 61),
    dt=0.05,
    integrator=sd.AugmentedBUG(tol=1e-5, max_rank=16, conserve=problem.moments),
    callbacks=[sd.TensorBoardLogger("runs/two-stream", problem.observables), sd.ProgressBar()],
)
first, last = problem.observables(solution.states[0]), problem.observables(solution.states[-1])
print(f"final rank: {solution.states[-1].rank}")
print(f"mass drift: {abs(last['mass'] / first['mass'] - 1):.1e}")
