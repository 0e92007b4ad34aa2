"""Random trees of three shapes, and fields on them."""

import functools

import torch
import torchdiffeq

import torch_sdlra as sd
from tests.helpers import F64, randn

SHAPE = (5, 4, 10, 3, 4)
SHAPES = {
    "train": (sd.TensorTrain, {}),
    "tucker": (sd.Tucker, {}),
    "branching": (sd.TreeTensor, {"tree": ((3, 0), (2, (1, 4)))}),
}


def from_dense(name, A, *arguments, **keywords):
    kind, tree = SHAPES[name]
    return kind.from_dense(A, *arguments, **keywords, **(tree if A.ndim == len(SHAPE) else {}))


def random_tree(name, rank, seed=0, dtype=F64, shape=SHAPE):
    """Of unit norm, with tensors that are not orthogonal."""
    y = from_dense(name, randn(*shape, seed=seed, dtype=dtype), rank)
    parts = [x + 0.2 * x.abs().max() * randn(*x.shape, seed=seed + k, dtype=dtype) for k, x in enumerate(y.parts())]
    y = rebuilt(y, parts)
    return y / y.norm()


def rebuilt(y, parts):
    return type(y).unchecked(y.topology, list(parts))


def coupling(seed=0, dtype=F64, shape=SHAPE):
    """Non-Hermitian terms on one mode, on neighbours, and on three modes far apart."""

    def matrix(mode, k):
        return randn(shape[mode], shape[mode], seed=100 * seed + 10 * k + mode, dtype=dtype) / shape[mode] ** 0.5

    last = len(shape) - 1
    groups = [*((k,) for k in range(last + 1)), *((k, k + 1) for k in range(last)), {0, last // 2, last}]
    return sum(0.4 * sd.Kronecker({mode: matrix(mode, k) for mode in modes}) for k, modes in enumerate(groups))


def with_exact_rank(name, dtype=F64):
    """A field whose solution from the start keeps rank 2, and which draws other states away from it."""
    start, change, linear = random_tree(name, 2, 0, dtype), random_tree(name, 2, 7, dtype), coupling(1, dtype)

    @functools.cache
    def forcing(t):
        parts = [a + 0.3 * t * b for a, b in zip(start.parts(), change.parts(), strict=True)]
        slope = sum(
            rebuilt(start, [*parts[:k], 0.3 * b, *parts[k + 1 :]]).dense() for k, b in enumerate(change.parts())
        )
        return from_dense(name, slope - linear(t, rebuilt(start, parts).dense()))

    return linear + sd.Source(lambda t: forcing(float(t))), start


def dense_solve(field, y0, t_end):
    times = torch.tensor([0, t_end], dtype=F64)
    return torchdiffeq.odeint(field, y0.dense(), times, rtol=1e-11, atol=1e-12, method="dopri8")[-1]
