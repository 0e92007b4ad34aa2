"""The cases that evolve a matrix or a system with a stiff method."""

import numpy as np
import scipy.linalg as sl
import scipy.sparse as ss
from numpy import hstack, pi
from numpy.linalg import eigh, norm, qr
from scipy.fft import irfft, rfft

import sdlra_problems as sp
import torch_sdlra as sd

from .cases import Case, beside, dense, gap
from .peers import add, cut, factors, repeat, spectral

GAMMA = 1 - 0.5**0.5  # Of the rule of IMEX(2).


def exponential(is_riccati: bool, n: int, h: float = 0.002, count: int = 50) -> Case:
    """BUG with Exponential from zero. The baseline diagonalizes the operator in each call, and takes ETD2 substeps."""
    problem, rank, k = (sp.Riccati(n), 12, 0) if is_riccati else (sp.Lyapunov(n), 8, np.arange(1, 25))
    y0, integrator = 0 * problem.initial_state(rank), sd.BUG(substeps=sd.Exponential())

    def etd(Z, rows, columns):  # Each side gives its rates, and the coordinates of b and c.
        z, push = h * (rows[0][:, None] + columns[0]), np.outer(rows[2], columns[2])
        rest, phi = lambda Z: push - np.outer(Z @ columns[1], rows[1] @ Z), np.expm1(z) / z
        stage = (1 + z * phi) * Z + h * phi * (first := rest(Z))
        return stage + h * (phi - 1) / z * (rest(stage) - first)

    def restricted(block, grid):
        rates, turn = eigh((U := qr(block)[0]).T @ (grid[0][:, None] * U))
        return (U := U @ turn), (rates, grid[1] @ U, grid[2] @ U)

    def step(U, S, V, left, right, grid):
        (P, a), (Q, b) = restricted(etd(U @ S, grid, right), grid), restricted(etd(V @ S.T, grid, left), grid)
        return P, etd(P.T @ U @ S @ (V.T @ Q), a, b), Q, a, b, grid

    def baseline():
        if is_riccati:
            rates, W = sl.eigh(problem.A.toarray(), problem.M.toarray())
            grid = rates, problem.b.numpy() @ W, problem.M @ problem.c.numpy() @ W
        else:
            rates, W = sl.eigh_tridiagonal(np.full(n, -2.0 * (n + 1) ** 2), np.full(n - 1, (n + 1.0) ** 2))
            grid = rates, 0 * rates, np.sin(np.outer(np.arange(1, n + 1), k) * pi / (n + 1)) @ (5 / k**2) @ W
        U, side = restricted(np.eye(n, rank, rank - n), grid)
        U, S, V, *_ = repeat(step, (U, np.zeros((rank, rank)), U, side, side, grid), count)
        return W @ U, S, W @ V

    return lambda: sd.solve(problem.field, y0, [0, count * h], h, integrator)[-1], baseline, gap


def imex_system(n: int, h: float = 0.05, eps: float = 0.1) -> Case:
    """Radiation and matter, beside the same rule on the whole grid: f by the FFT, and T by Newton's method."""
    problem, (mu, w), a = sp.Radiation(n, 8, eps), np.polynomial.legendre.leggauss(8), GAMMA * h / eps**2
    G = 1 / (1 + a + 1j * a * eps * np.outer(np.arange(n // 2 + 1) % (n / 2), mu))
    M, y0 = a * (sl.circulant(irfft(a * G @ w / 2, n)) - np.eye(n)), problem.initial_state(1)

    def stage(f, T):
        known, change = T + a * irfft((f := G * rfft(f, axis=0)) @ w / 2, n), np.inf
        while norm(change) > 1e-9:
            T = T - (change := np.linalg.solve(np.eye(n) - 4 * M * T**3, T - known - M @ T**4))
        return irfft(f + a * G * rfft(T**4)[:, None], n, axis=0), T

    step = lambda *y: stage(*(old + (1 / GAMMA - 1) * (new - old) for old, new in zip(y, stage(*y))))
    check = lambda y, z: max(gap(y["f"], z[0]), gap(y["T"], z[1]))
    return beside(problem.field, y0, sd.IMEX(2), step, (dense(y0["f"]), dense(y0["T"])), h, 4, check)


def imex_heat(n: int, h: float = 1e-3, tol: float = 1e-3) -> Case:
    """A conductivity that varies. Each stage of the baseline takes two rounds of implicit K, L and S equations."""
    x, a, c = np.arange(1, n + 1) / (n + 1), np.linspace(0.5, 1.5, n + 1) * (n + 1) ** 2, GAMMA * h
    A = ss.diags_array([a[1:-1], -a[:-1] - a[1:], a[1:-1]], offsets=[-1, 0, 1], format="csr")
    start = factors(np.exp(-60 * ((x[:, None] - 0.5) ** 2 + (x - 0.5) ** 2 + (x[:, None] - x) ** 2)), tol * h)

    def widen(P, W, Q):
        rates, turn = eigh(Q.T @ (A @ Q))
        K = [sl.lapack.dptsv(1 + c * (a[:-1] + a[1:] - r), -c * a[1:-1], w)[2] for r, w in zip(rates, (W @ turn).T)]
        rates, turn = eigh((P := qr(np.column_stack([P, *K]))[0]).T @ (A @ P))
        return P @ turn, rates

    def stage(U, S, V):
        def improve(P, _, Q):
            (P, left), (Q, right) = widen(P, U @ S @ (V.T @ Q), Q), widen(Q, V @ S.T @ (U.T @ P), P)
            return cut(P, P.T @ U @ S @ (V.T @ Q) / (1 - c * (left[:, None] + right)), Q, tol * h)

        return repeat(improve, (U, S, V), 2)

    def step(U, S, V):
        (P, C, Q), k = stage(U, S, V), 1 / GAMMA - 1
        return stage(*add([(1 - k) * U @ S, k * P @ C], [V, Q], tol * h))

    return beside(sd.Linear(A, None) + sd.Linear(None, A), None, sd.IMEX(2, tol), step, start, h, 20)


def imex_bgk(n: int, tol: float = 1e-6) -> Case:
    """The baseline expands the Maxwellian in six Hermite functions."""
    problem, v, h, orders = sp.VlasovBGK(n, n), (np.arange(n) + 0.5) * 16 / n - 8, 0.32 / n, np.arange(6)
    Dx, Dv, poisson = spectral(n, 4 * pi, 1, -1), spectral(n, 16, 1, -1), np.r_[0, -2j / np.arange(1, n // 2 + 1)]
    bell, weights, c = np.exp(-(v**2) / 2) / (2 * pi) ** 0.5, 16 / n * np.stack([v**0, v], 1), GAMMA * h / 1e-2
    shapes = np.polynomial.hermite_e.hermevander(v, 5) * bell[:, None] / np.cumprod(orders.clip(1))

    def explicit(K, V):
        electric = irfft(poisson * rfft(K @ (weights[:, 0] @ V)), n)
        return hstack([Dx(K), electric[:, None] * K]), hstack([v[:, None] * V, Dv(V)])

    def stage(lefts, rights):
        rho, current = ((K := hstack(lefts)) @ ((V := hstack(rights)).T @ weights)).T[..., None]
        return add([K / (1 + c), c / (1 + c) * rho * (current / rho) ** orders], [V, shapes], tol * h)

    def step(U, S, V):
        (F, G), k, delta = explicit(K := U @ S, V), 1 / GAMMA - 1, 1 - 0.5 / GAMMA
        P, C, Q = stage([K, GAMMA * h * F], [V, G])
        H, J = explicit(P @ C, Q)
        return stage([(1 - k) * K, h * (delta - k * GAMMA) * F, h * (1 - delta) * H, k * P @ C], [V, G, J, Q])

    y0 = problem.initial_state(1)
    return beside(problem.field, y0, sd.IMEX(2, tol), step, factors(dense(y0), rank=1), h, 100)
