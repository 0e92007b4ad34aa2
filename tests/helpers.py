import itertools
import math
import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode

import torch_sdlra as sd
from torch_sdlra.backends import buffers
from torch_sdlra.backends.kernels.loader import loader

ROOT = Path(__file__).parent.parent
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
F64, C128 = torch.float64, torch.complex128
PROJECTIONS = {
    "classical": {"sketch": None},
    "orthogonal": {"sketch": "gaussian"},
    "oblique": {"sketch": "gaussian", "projection": "oblique"},
}
FIXED_RANK = {"lie": sd.KSL, "strang": lambda **settings: sd.KSL(2, **settings), "bug": sd.BUG}
ADAPTIVE = {"augmented": sd.AugmentedBUG, "parallel": sd.ParallelBUG, "midpoint": sd.MidpointBUG}
INTEGRATORS = FIXED_RANK | ADAPTIVE


def randn(*shape, seed=0, dtype=F64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def orthonormal(m, r, seed=0, dtype=F64):
    return torch.linalg.qr(randn(m, r, seed=seed, dtype=dtype)).Q


def random_state(m, n, r, seed=0, dtype=F64, batch=()):
    left, core, right = (randn(*batch, k, r, seed=3 * seed + i, dtype=dtype) for i, k in enumerate((m, r, n)))
    return sd.LowRank(left / math.sqrt(m), core, right / math.sqrt(n))


def graded_state(m, n, values, dtype=F64):
    values = torch.as_tensor(values, dtype=F64).to(dtype)
    return sd.LowRank(orthonormal(m, len(values), 1, dtype), values.diag(), orthonormal(n, len(values), 2, dtype))


def error(value, truth):
    value, truth = (x.dense() if isinstance(x, sd.LowRank | sd.TreeTensor) else x for x in (value, truth))
    peak = truth.abs().max()
    return (((value - truth) / peak).norm() / (truth / peak).norm()).item()


def orders(errors):
    """The observed orders of errors at steps that halve."""
    return [math.log2(coarse / fine) for coarse, fine in itertools.pairwise(errors)]


def final(field, y0, t_end, dt, integrator=None, **keywords):
    return sd.solve(field, y0, [0, t_end], dt, integrator, **keywords).states[-1]


def rotating(m, n, values, dtype=F64):
    """A(t) = exp(tW₁) eᵗ D exp(tW₂)ᴴ, of exact rank, and its derivative as a field that ignores the state."""
    first, second = (randn(k, k, seed=k, dtype=dtype) / math.sqrt(k) for k in (m, n))
    first, second, start = first - first.mH, second - second.mH, graded_state(m, n, values, dtype)

    (p, u), (q, v) = torch.linalg.eigh(1j * first), torch.linalg.eigh(1j * second)
    modes, rates = u.mH @ start.dense().to(u.dtype) @ v, 1 - 1j * (p[:, None] - q)

    def path(t):
        value = u @ (modes * torch.exp(t * rates)) @ v.mH
        return value if dtype.is_complex else value.real.contiguous()

    def field(t, _):
        value = path(float(t))
        return first @ value + value + value @ second.mH

    return start, field, path


def launch(count, *arguments, **keywords):
    """Start ``count`` Python processes that find each other on loopback, as under torchrun."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(count),
        "PYTHONPATH": str(ROOT),
    }
    environment = os.environ | LOOPBACK | shared
    return [
        subprocess.Popen([sys.executable, *arguments], env=environment | {"RANK": str(rank)}, **keywords)
        for rank in range(count)
    ]


def torchrun(*arguments, **keywords):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    command = [*launcher, "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", *arguments]
    return subprocess.run(command, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=300, **keywords)


@contextmanager
def everything_large(kernels=True):
    """Send even the smallest blocks down the paths of large ones: the kernels, or PyTorch with pooled buffers."""
    with mock.patch.multiple(buffers, TALL_ENTRIES=1, LARGE_ENTRIES=1), mock.patch.object(loader, "available", kernels):
        yield


def without_kernels():
    """The PyTorch definitions do all the work."""
    return mock.patch.object(loader, "available", False)


class LargestTensor(TorchFunctionMode):
    entries = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        self.entries = max(self.entries, result.numel() if getattr(result, "layout", None) == torch.strided else 0)
        return result


def nonlinear_field(m, n, dtype=F64):
    left, right = randn(m, m, seed=4, dtype=dtype) / m**0.5, randn(n, n, seed=5, dtype=dtype) / n**0.5
    return (
        sd.Linear(left, right)
        + sd.Linear(left.mT, None)
        + sd.Polynomial([0, 0, -1])
        + sd.Source(random_state(m, n, 1, 6, dtype))
    )
