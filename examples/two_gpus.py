"""BUG with its K and L branches on two GPUs. With ``--devices cpu cpu`` the same scheduler runs on threads."""

import argparse

import torch_sdlra as sd
from sdlra_problems import LandauDamping

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--devices", nargs=2, default=["cuda:0", "cuda:1"])
parser.add_argument("--n", type=int, default=64, help="points along each of the six axes")
parser.add_argument("--steps", type=int, default=100)
options = parser.parse_args()

integrator = sd.BUG(devices=options.devices)
problem = LandauDamping((options.n,) * 3, (options.n,) * 3).to(options.devices[0])
y = problem.initial_state(rank=10)
for step in range(options.steps):
    # After the first step y.left lives on the first device and y.right on the second, and they stay there.
    y = integrator.step(problem.field, step * problem.dt, y, problem.dt)
print(f"electric energy: {problem.observables(y)['electric_energy']:.6f}")
