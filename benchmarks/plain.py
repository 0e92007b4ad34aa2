"""The small problems as a capable user writes them in NumPy: on the factors with the library's rule, and densely."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

Array = Any
Factors = tuple[Array, Array, Array]
Step = Callable[[Array, Array, Array], Factors]
_RTOL = 1e-8
_LARGE_ENTRIES = 2**14  # From this size of a block, `RungeKutta` begins with its third-order rule.


def _three_eighths(f: Callable[[Array], Array], z: Array, k1: Array, h: float) -> tuple[Array, Array, float]:
    k2 = f(z + h / 3 * k1)
    k3 = f(z + h * (k2 - k1 / 3))
    k4 = f(z + h * (k1 - k2 + k3))
    z = z + h / 8 * (k1 + 3 * (k2 + k3) + k4)
    k5 = f(z)
    error = k1 + 3 * (k3 + k4 - k2) - 4 * k5
    return z, k5, abs(h) / 24 * math.sqrt(np.vdot(error, error) / np.vdot(z, z)) / _RTOL


def _third_order(f: Callable[[Array], Array], z: Array, k1: Array, h: float) -> tuple[Array, float, float]:
    """The result, its error over the tolerance, and that which the 3/8 rule would have."""
    k2 = f(z + h / 3 * k1)
    k3 = f(z + h * (2 * k2 - k1))
    error = np.linalg.norm(2 * k1 - 3 * k2 + k3)
    ratio = abs(h) / 4 * error / np.linalg.norm(z) / _RTOL
    return z + h / 4 * (3 * k2 + k3), ratio, ratio * error / np.linalg.norm(k2 - k1) / 6 if ratio > 1 else 0


def substep(f: Callable[[Array], Array], z: Array, h: float, is_large: bool = False) -> Array:
    """As `RungeKutta`: one step or, if its error estimate is too large, as many of the 3/8 rule as that calls for."""
    slope = f(z)
    if is_large:
        result, found, ratio = _third_order(f, z, slope, h)
    else:
        result, _, ratio = _three_eighths(f, z, slope, h)
        found = ratio
    if found <= 1:
        return result
    count = math.ceil((2.5 * ratio) ** 0.25)
    for _ in range(count):
        z, slope, _ = _three_eighths(f, z, slope, h / count)
    return z


def dense_step(f: Callable[[Array], Array], z: Array, h: float) -> Array:
    """One step of the classical fourth-order rule on the whole matrix, with no error control."""
    k1 = f(z)
    k2 = f(z + h / 2 * k1)
    k3 = f(z + h / 2 * k2)
    return z + h / 6 * (k1 + 2 * (k2 + k3) + f(z + h * k3))


def _periodic(n: int, below: float, centre: float, above: float) -> Any:
    """A three-point stencil, in the form that multiplies a thin block faster."""
    matrix = scipy.sparse.diags_array(
        [above, below, centre, above, below], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n)
    )
    return matrix.toarray() if n <= 128 else matrix.tocsr()


class TwoStream:
    def __init__(self, n: int) -> None:
        dx, dv = 10 * math.pi / n, 12 / n
        self.Dx, self.Dv = _periodic(n, 0.5 / dx, 0, -0.5 / dx), _periodic(n, -0.5 / dv, 0, 0.5 / dv)
        self.v = (-6 + dv / 2 + dv * np.arange(n))[:, None]
        symbol = -dv * np.r_[0, 1 / (2j * np.pi * np.fft.rfftfreq(n, dx)[1:])]
        self.field = lambda rho: np.fft.irfft(symbol * np.fft.rfft(rho), n)
        if n <= 256:
            self.field = np.ascontiguousarray(self.field(np.eye(n)).T).__matmul__

    def step(self, U: Array, S: Array, V: Array, h: float) -> Factors:
        """Of the projector-splitting integrator."""
        Dx, Dv, v, field, large = self.Dx, self.Dv, self.v, self.field, U.size >= _LARGE_ENTRIES
        C1, C2, w = V.T @ (v * V), (Dv @ V).T @ V, V.sum(0)
        U, S = np.linalg.qr(substep(lambda K: Dx @ K @ C1 + field(K @ w)[:, None] * K @ C2, U @ S, h, large))
        D1 = U.T @ (Dx @ U)

        def force(weights: Array) -> Array:
            return U.T @ (field(U @ weights)[:, None] * U)

        S = substep(lambda S: D1 @ S @ C1 + force(S @ w) @ S @ C2, S, -h, large)
        V, R = np.linalg.qr(substep(lambda L: v * L @ D1.T + Dv @ L @ force(L.sum(0)), V @ S.T, h, large))
        return U, R.T, V

    def slope(self, f: Array) -> Array:
        return (self.Dx @ f) * self.v.T + self.field(f.sum(1))[:, None] * (f @ self.Dv.T)


class _Symmetric:
    """A field that treats its rows and its columns alike, so that one function gives the equations of K and of L."""

    def factor(self, frozen: Array) -> Callable[[Array], Array]:
        raise NotImplementedError

    def core(self, U: Array, V: Array) -> Callable[[Array], Array]:
        raise NotImplementedError

    def step(self, U: Array, S: Array, V: Array, h: float) -> Factors:
        """Of the basis-update and Galerkin integrator."""
        left = np.linalg.qr(substep(self.factor(V), U @ S, h))[0]
        right = np.linalg.qr(substep(self.factor(U), V @ S.T, h))[0]
        return left, substep(self.core(left, right), left.T @ U @ S @ (V.T @ right), h), right


class AllenCahn(_Symmetric):
    """At this size the cube costs less on the whole matrix than on products of the factors' columns."""

    def __init__(self, n: int) -> None:
        weight = 0.01 * (n / (2 * math.pi)) ** 2
        self.A = _periodic(n, weight, 0.5 - 2 * weight, weight)

    def factor(self, frozen: Array) -> Callable[[Array], Array]:
        A, small = self.A, frozen.T @ (self.A @ frozen)
        return lambda K: A @ K + K @ small - _cube(K @ frozen.T) @ frozen

    def core(self, U: Array, V: Array) -> Callable[[Array], Array]:
        left, right = U.T @ (self.A @ U), V.T @ (self.A @ V)
        return lambda S: left @ S + S @ right - U.T @ _cube(U @ S @ V.T) @ V


def _cube(x: Array) -> Array:
    return x * x * x


class FokkerPlanck(_Symmetric):
    """The drift is Σₖ aₖ(x) bₖ(y) along x, and its transpose along y. The terms are stacked into batched products."""

    def __init__(self, n: int) -> None:
        h = 2 * math.pi / n
        x, first = h * np.arange(n), _periodic(n, 0.5 / h, 0, -0.5 / h)
        second = _periodic(n, 2 / h**2, -4 / h**2, 2 / h**2)
        along = [first * a for a in (x**0, -np.sin(x), -np.exp(np.sin(x)) - 1)]
        across = [np.diag(b) for b in (np.sin(x) * np.cos(x), np.cos(x), x**0)]
        # The last of `across` is the identity, so the diffusion joins its partner.
        along[-1] = along[-1] + second
        self.near, self.far = np.stack(along + across), np.stack(across + along)

    def factor(self, frozen: Array) -> Callable[[Array], Array]:
        smalls = (frozen.T @ (self.far @ frozen)).transpose(0, 2, 1)
        near = self.near.transpose(1, 0, 2).reshape(len(frozen), -1)
        return lambda K: near @ (K @ smalls).reshape(-1, K.shape[1])

    def core(self, U: Array, V: Array) -> Callable[[Array], Array]:
        left = (U.T @ (self.near @ U)).transpose(1, 0, 2).reshape(U.shape[1], -1)
        right = (V.T @ (self.far @ V)).transpose(0, 2, 1)
        return lambda S: left @ (S @ right).reshape(-1, S.shape[1])


def truncate(U: Array, S: Array, V: Array, allowed: float) -> Factors:
    """For orthonormal U and V: the least rank with the relative error ``allowed``."""
    P, s, Qh = np.linalg.svd(S, full_matrices=False)
    rank = max(1, int((np.sqrt(np.cumsum(s[::-1] ** 2)) > allowed * np.linalg.norm(s)).sum()))
    return U @ P[:, :rank], np.diag(s[:rank]), V @ Qh[:rank].T


class VlasovBGK:
    """On 32 × 48 points, with the equilibrium expanded to second order in the velocity, by the rule of `IMEX(2)`."""

    def __init__(self, knudsen: float, h: float, tol: float) -> None:
        self.v = v = (np.arange(48) + 0.5) / 3 - 8
        self.h, self.allowed, self.gamma = h, tol * h, 1 - 0.5**0.5
        self.c, self.weights = self.gamma * h / knudsen, np.stack([v**0, v], 1) / 3
        self.shapes = np.stack([v**0, v, (v**2 - 1) / 2], 1) * np.exp(-(v**2) / 2)[:, None] / math.sqrt(2 * math.pi)
        self.start = np.outer(1 + 0.05 * np.cos(np.arange(32) * math.pi / 16), self.shapes[:, 0])
        kx, kv = (2j * math.pi / length * np.r_[np.arange(n // 2), 0] for n, length in ((32, 4 * math.pi), (48, 16)))
        self.Dx, self.Dv, self.poisson = (
            np.fft.irfft(k[:, None] * np.fft.rfft(np.eye(2 * len(k) - 2), axis=0), axis=0)
            for k in (kx, kv, np.r_[0, 1 / kx[1:-1], 0])
        )

    def _explicit(self, U: Array, S: Array, V: Array) -> tuple[Array, Array]:
        K = U @ S
        electric = self.poisson @ (K @ (self.weights[:, 0] @ V))
        return np.hstack([-self.Dx @ K, -electric[:, None] * K]), np.hstack([self.v[:, None] * V, self.Dv @ V])

    def _stage(self, *parts: tuple[float, tuple[Array, Array]]) -> Factors:
        left, right = np.hstack([a * K for a, (K, _) in parts]), np.hstack([V for _, (_, V) in parts])
        rho, current = (left @ (right.T @ self.weights)).T
        left = np.hstack([left, self.c * np.stack([rho, current, current**2 / rho], 1)]) / (1 + self.c)
        (U, a), (V, b) = np.linalg.qr(left), np.linalg.qr(np.hstack([right, self.shapes]))
        return truncate(U, a @ b.T, V, self.allowed)

    def step(self, U: Array, S: Array, V: Array) -> Factors:
        h, gamma, y, first = self.h, self.gamma, (U @ S, V), self._explicit(U, S, V)
        delta, k = 1 - 1 / (2 * gamma), 1 / gamma - 1
        U, S, V = self._stage((1, y), (gamma * h, first))
        slopes = (h * (delta - k * gamma), first), (h * (1 - delta), self._explicit(U, S, V))
        return self._stage((1 - k, y), *slopes, (k, (U @ S, V)))
