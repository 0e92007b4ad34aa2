"""The cases on trains and Tucker tensors. Their peers: pip install pytenet teneva."""

import numpy as np
import scipy.sparse as ss
from numpy import pi
from numpy.linalg import qr

import sdlra_problems as sp
import torch_sdlra as sd

from .cases import Case, beside, train_gap
from .peers import integrate


def spins(size: tuple[int, ...], h: float = 0.05, count: int = 10) -> Case:
    """Second-order TDVP of the Heisenberg chain from t = 1.5, beside PyTeNet with six Lanczos vectors."""
    import pytenet

    (sites, rank), integrator = size, sd.KSL(2, substeps=sd.Exponential())
    (hamiltonian := pytenet.heisenberg_xxz_1d_mpo(sites, 1.0, 1.0, 0.0)).zero_qnumbers()

    def evolve(y, method, *settings):
        state = pytenet.MPS([0, 0], [[0] * r for r in (1, *y.ranks, 1)], fill="postpone")
        state.a = [x.numpy().copy() for x in y.cores]
        method(hamiltonian, state, *settings)
        return state.a

    problem = sp.Heisenberg(sites)
    cores = evolve(problem.initial_state(1), pytenet.tdvp_twosite, 0.25j, 6, 6, 1e-9)
    y0 = sd.TensorTrain([np.ascontiguousarray(x) for x in cores]).truncate(rank)
    ours = lambda: sd.solve(problem.field, y0, [0, count * h], h, integrator)[-1]
    return ours, lambda: evolve(y0, pytenet.tdvp_singlesite, 1j * h, count, 6), train_gap


def tucker(n: int, rank: int = 8, h: float = 0.02) -> Case:
    """BUG on heat with the absorption cos x · cos y · cos z."""
    x, stencil = np.arange(n)[:, None] * 2 * pi / n, sd.Stencil(n, [1.0, -2.0, 1.0])
    A, w, bases = ss.csr_array(stencil.sparse()), np.cos(x), [qr(np.cos(x * np.arange(rank)))[0]] * 3
    core = np.random.default_rng(0).normal(size=[rank] * 3) * 0.3 ** np.indices([rank] * 3).sum(0)
    field = sum(sd.Kronecker({k: stencil}) for k in range(3)) - sd.Kronecker(dict.fromkeys(range(3), w[:, 0]))
    first, smalls = lambda M, T: (M @ T.reshape(rank, -1)).reshape(T.shape), lambda U: (U.T @ (A @ U), U.T @ (w * U))

    def step(C, *bases):
        old, new = list(map(smalls, bases)), []
        for k, U in enumerate(bases):
            (Q, R), ((a, p), (b, q)) = qr(np.moveaxis(C, k, 0).reshape(rank, -1).T), old[:k] + old[k + 1 :]
            T = Q.T.reshape(C.shape)
            spread, absorb = (a @ T + T @ b).reshape(rank, -1) @ Q, (p @ T @ q).reshape(rank, -1) @ Q
            new.append(qr(integrate(lambda K: A @ K + K @ spread - w * K @ absorb, U @ R.T, h))[0])
        ((a, p), (b, q), (c, r)), (M, N, P) = map(smalls, new), (x.T @ y for x, y in zip(new, bases))
        return integrate(lambda C: first(a, C) + b @ C + C @ c - first(p, q @ C @ r), first(M, N @ C @ P.T), h), *new

    check = lambda y, z: float(y.distance(sd.Tucker(z[0], z[1:])) / y.norm())
    return beside(field, sd.Tucker(core, bases), sd.BUG(), step, (core, *bases), h, 100, check)


def train_tool(kind: str, size: tuple[int, ...]) -> Case:
    """Beside teneva: two sweeps of cross approximation of 1 / (1 + Σ x), or a sum with truncation."""
    import teneva

    (modes, n, rank), f = size, lambda total: 1 / (1 + total / n)
    first, second = (teneva.rand([n] * modes, rank, seed=k) for k in (0, 1))
    if kind == "from_function":
        ours = lambda: sd.TensorTrain.from_function(lambda *i: f(sum(i).double()), [n] * modes, rank)
        return ours, lambda: teneva.cross(lambda i: f(i.sum(1)), first, nswp=2, dr_min=0, dr_max=0), train_gap
    y, z = sd.TensorTrain(first), sd.TensorTrain(second := teneva.mul(second, 1e-3))
    return lambda: (y + z).truncate(rank), lambda: teneva.truncate(teneva.add(first, second), r=rank), train_gap
