"""Uncertainty quantification with a tensor train: heat in a rod whose eight segments have uncertain conductivities.

uₜ = (a uₓ)ₓ + 1 with u = 0 at both ends, and a = 1 + ξₖ/2 on segment k, for independent ξₖ that are uniform on [−1, 1].
One mode is x, and each ξₖ is a mode of Gauss points, so the default run covers 7⁸ = 5.8 million rods at once.
"""

import argparse

import numpy as np
import torch

import torch_sdlra as sd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=63)
parser.add_argument("--parameters", type=int, default=8)
parser.add_argument("--t-end", type=float, default=0.1)
options = parser.parse_args()
n, count = options.points, options.parameters

torch.set_default_dtype(torch.float64)
nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(7))
gradient = (n + 1) * (torch.eye(n + 1, n) - torch.eye(n + 1, n).roll(1, 0))
segment = torch.arange(n + 1) * count // (n + 1)
parts = [-gradient.T @ ((segment == k)[:, None] * gradient) for k in range(count)]

ones = sd.TensorTrain.product([torch.ones(n), *[torch.ones(7)] * count])
field = sd.Source(ones) + sd.Kronecker({0: sum(parts)})
field += sum(sd.Kronecker({0: part, k + 1: nodes / 2}) for k, part in enumerate(parts))

integrator = sd.AugmentedBUG(tol=0.1, substeps=sd.Exponential())
u = sd.solve(field, 0 * ones, [0, options.t_end], dt=0.005, integrator=integrator).states[-1]

# The statistics are contractions with the quadrature weights.
quadrature = {k + 1: weights / 2 for k in range(count)}
mean = u.contract(quadrature)
deviation = ((u * u).contract(quadrature) - mean**2).sqrt()
print(f"rank: {u.rank}")
print(f"largest mean: {mean.max():.5f}")
print(f"largest standard deviation: {deviation.max():.5f}")

# One rod in closed form, as a check.
picks = [3 * k % 7 for k in range(count)]
matrix = sum((1 + nodes[pick] / 2) * part for pick, part in zip(picks, parts, strict=True))
rod = torch.linalg.solve(matrix, ((options.t_end * matrix).matrix_exp() - torch.eye(n)).sum(1))
print(f"error of one sample: {(u.entries(torch.arange(n), *picks) - rod).norm() / rod.norm():.1e}")
