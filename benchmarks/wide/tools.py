"""The cases that solve no equation."""

import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import torch
from numpy.linalg import qr

import torch_sdlra as sd

from .cases import Case, gap, timed
from .peers import add, cut, pivots, repeat


def orthogonalize(n: int) -> Case:
    """Beside the faster of PyTorch's and NumPy's QR, on blocks of 30 columns and 200,000 rows in all."""
    blocks = torch.randn(200_000 // n, n, 30, dtype=torch.float64)
    peers = [lambda: [torch.linalg.qr(K) for K in blocks], lambda: [qr(K) for K in blocks.numpy()]]
    check = lambda a, b: max(gap(abs(x), abs(y)) for x, y in zip(a[-1], b[-1]))
    return lambda: [sd.orthogonalize(K) for K in blocks], min(peers, key=lambda f: timed(f)[0]), check


def importing(module: str) -> Case:
    """Beside the import of PyTorch alone."""
    run = lambda name: subprocess.run([sys.executable, "-c", f"import {name}"], check=True)
    return partial(run, module), partial(run, "torch"), lambda *_: 0.0


def matrix_tool(kind: str, n: int, rank: int = 20) -> Case:
    """Ten sums with truncation; a range finder with three power iterations; two sweeps of cross; ten files."""
    rng, x, entries = np.random.default_rng(0), np.arange(n) / n, lambda x, y: 1 / (1 + 25 * (x - y) ** 2)
    (U, V, P, Q), S = qr(rng.normal(size=(4, n, rank)))[0], np.diag(0.5 ** np.arange(rank))
    y, z, grid = sd.LowRank(U, S, V), sd.LowRank(P, S / 3, Q), torch.from_numpy(x)

    def find_range():
        right = repeat(lambda right: [qr(X.T @ qr(X @ right)[0])[0]], [rng.normal(size=(n, 2 * rank + 10))], 4)[0]
        return cut((parts := qr(X @ right))[0], parts[1], right, rank=rank)

    def cross():
        right = entries(x[:, None], x[:: n // (2 * rank + 8)][: 2 * rank + 8])
        for _ in range(2):
            rows = pivots(left := qr(right)[0])
            V, R = qr(entries(x[rows], x[:, None]))
            right = entries(x[:, None], x[pivots(V)]) if not _ else None
        return cut(left, np.linalg.solve(left[rows], R.T), V, rank=rank)

    def through_file(write, read):
        with tempfile.TemporaryDirectory() as folder:
            return [(write(f"{folder}/{k}"), read(f"{folder}/{k}")) for k in range(10)][-1][1]

    if kind == "sum":
        ours = lambda: [(y + z).truncate(rank) for _ in range(10)][-1]
        return ours, lambda: [add([U @ S, P @ S / 3], [V, Q], rank=rank) for _ in range(10)][-1], gap
    if kind == "from_dense":
        X = entries(x[:, None], x)
        return lambda: sd.LowRank.from_dense(X, rank), find_range, gap
    if kind == "from_function":
        return lambda: sd.LowRank.from_function(lambda i, j: entries(grid[i], grid[j]), (n, n), rank), cross, gap
    theirs = lambda path: np.savez(path, U, S, V), lambda path: tuple(np.load(f"{path}.npz").values())
    return partial(through_file, lambda path: sd.save(path, y), sd.load), partial(through_file, *theirs), gap
