"""Uncertainty quantification: viscous Burgers with random data, one sample a column.

uₜ + (u²/2)ₓ = ν uₓₓ on a periodic interval, with a random initial value and a random viscosity.
"""

import argparse
import math

import torch

import torch_sdlra as sd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=256)
parser.add_argument("--samples", type=int, default=4000)
parser.add_argument("--t-end", type=float, default=1.0)
options = parser.parse_args()

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
x = torch.arange(options.points) * 2 * math.pi / options.points
viscosity = 0.1 + 0.05 * torch.rand(options.samples)

# The initial value is a mean and three random modes, so it comes factored.
modes = torch.stack([x.sin(), x.cos(), (2 * x).sin(), (3 * x).cos()], 1)
weights = torch.cat([torch.ones(options.samples, 1), torch.randn(options.samples, 3)], 1)
u0 = sd.LowRank(modes, torch.tensor([1, 0.1, 0.05, 0.02]).diag(), weights)

first, second = (sd.Stencil.derivative(options.points, 2 * math.pi, order) for order in (1, 2))
field = sd.Linear(second, viscosity) + sd.Linear(first, None) @ sd.Polynomial([0, 0, -0.5])

u = sd.solve(field, u0, [0, options.t_end], dt=0.01, integrator=sd.MidpointBUG(tol=1e-3)).states[-1]

# The statistics come from the factors.
mean = u @ torch.full((options.samples,), 1 / options.samples)
spread = u.left @ u.core
deviation = ((spread @ torch.cov(u.right.T)) * spread).sum(1).sqrt()
print(f"rank: {u.rank}")
print(f"largest mean: {mean.max():.4f}")
print(f"largest standard deviation: {deviation.max():.4f}")

# One sample, solved on its own by small Euler steps, as a check.
sample, steps = u0.entries(torch.arange(options.points), 0), round(10_000 * options.t_end)
for _ in range(steps):
    sample = sample + options.t_end / steps * (viscosity[0] * second(sample) - first(sample**2 / 2))
print(f"error of one sample: {(u.entries(torch.arange(options.points), 0) - sample).norm() / sample.norm():.1e}")
