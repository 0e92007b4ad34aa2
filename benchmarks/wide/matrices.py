"""The cases that evolve a matrix explicitly."""

import tempfile
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as ss
import torch
import torchdiffeq
from numpy import hstack, pi
from numpy.linalg import qr
from scipy.fft import fft, ifft, irfft, rfft
from scipy.integrate import solve_ivp

import sdlra_problems as sp
import torch_sdlra as sd

from ..plain import Array
from .cases import Case, beside, dense, gap
from .peers import Equation, Forced, cut, factors, pivots, repeat, spectral


def transfer(
    problem: sp.Problem,
    equation: Equation,
    X: Array,
    method: Any,
    integrator: Any,
    lead: int,
    count: int,
    tol: float = 1e-5,
) -> Case:
    """From the dense solution after ``lead`` steps. The baseline's columns carry the roots of the weights."""
    h, w, eye = problem.dt, problem.quadrature.numpy(), np.eye(X.shape[1])
    U, S, V = start = factors(repeat(lambda X: [equation.evolve(0, X, eye, h)], [X * w**0.5], lead)[0], tol * h)
    y0 = sd.LowRank(U, S, V / w[:, None] ** 0.5, weights=(None, problem.quadrature))
    step = lambda *y: cut(*method(equation, *y, h), tol * h)
    return beside(problem.field, y0, integrator(tol), step, start, h, count, partial(gap, scale=w**0.5))


def plane_source(method: Any, integrator: Any, n: int) -> Case:
    problem, (mu, w) = sp.PlaneSource(n, n // 8 + 32), np.polynomial.legendre.leggauss(n // 8 + 32)
    scatter = partial(np.matmul, np.outer(w, w) ** 0.5 / 2 - np.eye(len(w)))
    equation, X = Equation((spectral(n, 12, 1), -mu), (None, scatter)), dense(problem.initial_state(1))
    return transfer(problem, equation, X, method, integrator, 30, 20 if n < 400 else 10)


def lattice(n: int) -> Case:
    problem, (i, j) = sp.Lattice(n), ((np.indices((n, n)).reshape(2, -1) + 0.5) * 7 // n).astype(int)
    middle, root = (i == 3) & (j == 3), problem.quadrature.numpy() ** 0.5
    absorbs = (i % 6 > 0) & (j % 6 > 0) & ((i + j) % 2 == 0) & ~middle & ~((i == 3) & (j == 5))
    pairs = [(1.0 - absorbs, partial(np.matmul, np.outer(root, root))), (-1.0 - 9 * absorbs, None)]
    polar, eye = np.sqrt(1 - np.polynomial.legendre.leggauss(8)[0][4:] ** 2), ss.eye_array(n)
    speeds = np.outer(polar, np.exp(1j * pi * np.arange(0.5, 24) / 12)).ravel()
    for sign in (1, -1):
        upwind = (ss.eye_array(n, k=-sign) - eye) * n / 7
        for A, speed in ((ss.kron(upwind, eye, "csr"), speeds.real), (ss.kron(eye, upwind, "csr"), speeds.imag)):
            pairs.append((A.__matmul__, (sign * speed).clip(0)))
    equation = Forced(pairs, (1.0 * middle, root))
    return transfer(problem, equation, np.zeros((n * n, 96)), Equation.augmented, sd.AugmentedBUG, 3, 6)


def dye(n: int, nu: float, t: float, count: int) -> Array:
    """The README's first equation on the whole grid, by Strang splitting."""
    x, k, h = np.arange(n) * 2 * pi / n, np.fft.fftfreq(n, 1 / n), t / count
    blob, kx = np.exp(-2 * (1 + np.cos(x))), abs(k[: n // 2 + 1, None])
    move, damp = np.exp(-0.5j * h * kx * np.sin(x)), np.exp(-nu * h * (kx**2 + k**2))
    modes = repeat(lambda u: [move * ifft(damp * fft(move * u))], [np.outer(rfft(blob), blob)], count)[0]
    return irfft(modes, n, axis=0)


def shear(n: int, nu: float, rates: Any = None) -> tuple[sd.Field, Equation]:
    """The same equation as a field and for the baselines. The members of an ensemble scale nu by their ``rates``."""
    D, D2 = (sd.Fourier.derivative(n, 2 * pi, order) for order in (1, 2))
    wind, second = -np.sin(np.arange(n) * 2 * pi / n), spectral(n, 2 * pi, 2, nu)
    spread, nu = (second, nu) if rates is None else (lambda Z: rates * second(Z), torch.from_numpy(nu * rates))
    equation = Equation((spectral(n, 2 * pi, 1), wind), (spread, None), (None, spread))
    return sd.Linear(D, wind) + nu * (sd.Linear(D2, None) + sd.Linear(None, D2)), equation


def tolerance(n: int, tol: float = 1e-4) -> Case:
    """The README's first example, beside SciPy's RK45 on the whole grid."""
    (field, equation), blob = shear(n, 0.01), np.exp(-2 * (1 + np.cos(np.arange(n) * 2 * pi / n)))[:, None]
    (first, second, _), (wind, _, _) = equation.sides

    def baseline():
        slope = lambda t, u: (wind(first(u := u.reshape(n, n)).T).T + second(u) + second(u.T).T).ravel()
        return solve_ivp(slope, (0, 2), (blob * blob.T).ravel(), t_eval=[2], rtol=tol / 3, atol=tol / 100).y.reshape(
            n, n
        )

    return lambda: sd.solve(field, sd.LowRank(blob, [[1.0]], blob), [0, 1, 2], tol=tol)[-1], baseline, gap


def flow(kind: str, n: int) -> Case:
    """The shear flow from t = 2 at rank 12, with a viscosity and a step that fall as the grid is refined."""
    rates, h, tol = np.linspace(0.5, 1, 64)[:, None, None] if kind == "ensemble" else None, 0.64 / n, 1e-5
    (field, equation), start = shear(n, 0.64 / n, rates), factors(dye(n, 0.64 / n, 2, 8), rank=12)
    y0, times = sd.LowRank(*start), np.arange(201) * h

    def controlled(y=start, t=0.0, h=0.02):
        while (h := min(h, 2 - t)) > 1e-12:
            (U, S, V), (P, C, Q) = equation.bug(*equation.bug(*y, h / 2), h / 2), equation.bug(*y, h)
            error = abs(1 + (np.vdot(C, C) - 2 * np.vdot(S, U.T @ P @ C @ (Q.T @ V))) / np.vdot(S, S)) ** 0.5 / 1e-4
            y, t = ((U, S, V), t + h) if error <= 1 else (y, t)
            h *= np.clip(0.85 / (error + 1e-10) ** 0.5, 0.2, 3)
        return y

    def logged():
        with tempfile.TemporaryDirectory() as folder:
            logger = sd.TensorBoardLogger(folder, lambda y: {"norm": y.norm()})
            return sd.solve(field, y0, times, h, sd.KSL(), callbacks=[logger])[-1]

    if kind == "midpoint":
        return beside(field, y0, sd.MidpointBUG(tol), lambda *y: cut(*equation.midpoint(*y, h), tol * h), start, h, 100)
    if kind == "projected":
        return beside(field, y0, sd.ProjectedRungeKutta(2), partial(equation.projected, h=h), start, h, 200)
    if kind == "ensemble":
        members = tuple(np.stack([x] * 64) for x in start)
        return beside(field, y0.expand(64), sd.KSL(), partial(equation.ksl, h=h), members, h, 20)
    if kind == "control":
        return lambda: sd.solve(field, y0, [0, 2], integrator=sd.BUG())[-1], controlled, gap
    return logged, lambda: sd.solve(field, y0, times, h, sd.KSL())[-1], gap


def two_stream(method: Any, n: int) -> Case:
    """KSL on Vlasov–Poisson, beside the same in PyTorch with torchdiffeq."""
    dx, dv, h, grid = 10 * pi / n, 12 / n, 1.6 / n, torch.arange(n, dtype=torch.float64)[:, None]
    v, symbol = dv * (grid + 0.5) - 6, torch.tensor(np.r_[0, 5j * dv / np.arange(1, n // 2 + 1)])
    f0 = torch.exp(0.5 * torch.cos(dx * grid / 5 - v.T) - (v.T.abs() - 2.4) ** 2 / 2) / 5
    D = lambda Z, spacing: (Z.roll(-1, 0) - Z.roll(1, 0)) / (2 * spacing)
    E = lambda rho: torch.fft.irfft(symbol * torch.fft.rfft(rho), n)
    times, options = torch.tensor([0, h], dtype=torch.float64), {"first_step": h} if method == "dopri5" else {}

    def run(f, z):
        atol = 1e-8 * float(z.norm()) / z.numel() ** 0.5
        return torchdiffeq.odeint(lambda t, z: f(z), z, times, rtol=1e-8, atol=atol, method=method, options=options)[-1]

    def step(U, S, V):
        C1, C2, w = V.T @ (v * V), D(V, dv).T @ V, V.sum(0)
        U, S = torch.linalg.qr(run(lambda K: D(K, -dx) @ C1 + E(K @ w)[:, None] * K @ C2, U @ S))
        D1, force = U.T @ D(U, -dx), lambda weights: U.T @ (E(U @ weights)[:, None] * U)
        S = run(lambda S: -D1 @ S @ C1 - force(S @ w) @ S @ C2, S)
        V, R = torch.linalg.qr(run(lambda L: v * L @ D1.T + D(L, dv) @ force(L.sum(0)), V @ S.T))
        return U, R.T, V

    start, check = tuple(map(torch.tensor, factors(f0.numpy(), rank=10))), lambda y, z: gap(y, z[0] @ z[1] @ z[2].T)
    return beside(sp.TwoStream(n, n).field, None, sd.KSL(substeps=sd.Odeint(method)), step, start, h, 100, check)


def schrodinger(n: int) -> Case:
    x, h, kinetic = np.arange(n) * 15 / n - 7.5, 0.64 / n, spectral(n, 15, 2, 0.5j)
    start = factors(np.exp(-(x[:, None] ** 2 + (x - 1) ** 2 + (1 + 0.5j) * np.outer(x, x)) / 2), rank=10)
    first, second = (lambda Z, a=-1j * a * x[:, None] ** 2: kinetic(Z) + a * Z for a in (1, 1.5))
    equation = Equation((first, None), (None, second), (1j * x, x))
    return beside(sp.Schrodinger(n).field, None, sd.KSL(), partial(equation.ksl, h=h), start, h, 100)


def reaction(is_sampled: bool, n: int, h: float = 0.01) -> Case:
    """uₜ = Δu + tanh u − u, as one plain function or with the tanh interpolated from 16 more rows."""
    x, stencil = np.arange(n) * 2 * pi / n, sd.Stencil(n, [1.0, -2.5, 1.0])
    A, start = ss.csr_array(stencil.sparse()), factors(np.sin(x[:, None] + 2 * np.sin(x)), rank=10)
    whole = lambda t, u, xp=torch: sum(xp.roll(u, k, axis) for k in (1, -1) for axis in (0, 1)) - 5 * u + xp.tanh(u)

    def sampled(K, V):
        rows = pivots(qr(np.tanh(K @ V[(2 * np.arange(16) + 1) * n // 32].T))[0])
        points = pivots(span := qr(hstack([V, np.tanh(V @ K[rows].T)]))[0])
        nodes, weights = V[points].T, np.linalg.solve(span[points].T, span.T @ V)
        return lambda K: np.tanh(K @ nodes) @ weights

    field, equation = whole, Forced([], rest=lambda _, V: lambda K: whole(0, K @ V.T, np) @ V)
    if is_sampled:
        field = sd.Linear(stencil, None) + sd.Linear(None, stencil) + sd.Pointwise(torch.tanh, samples=16)
        equation = Forced([(A.__matmul__, None), (None, A.__matmul__)], rest=sampled)
    return beside(field, None, sd.BUG(), partial(equation.bug, h=h), start, h, 100 if n < 100 else 40)
