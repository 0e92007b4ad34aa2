"""The low-rank methods in NumPy, on the factors (U, S, V) of U S Vᵀ."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg as sl
from numpy import hstack, pi
from numpy.linalg import norm, qr
from scipy.fft import fft, ifft, irfft, rfft

from ..plain import Array, Factors, Step

Map = Callable[[Array], Array]


def repeat(step: Step, y: Any, count: int) -> Any:
    return reduce(lambda y, _: step(*y), range(count), y)


def cut(U: Array, S: Array, V: Array, allowed: float = 0.0, rank: int | None = None) -> Factors:
    P, s, Qh = np.linalg.svd(S, full_matrices=False)
    rank = rank or max(1, int((np.cumsum(s[::-1] ** 2) > (allowed * norm(s)) ** 2).sum()))
    return U @ P[:, :rank], np.diag(s[:rank]), V @ Qh[:rank].T


def factors(X: Array, allowed: float = 0.0, rank: int | None = None) -> Factors:
    return cut(np.eye(len(X)), X, np.eye(X.shape[1]), allowed, rank)


def add(lefts: list[Any], rights: list[Any], allowed: float = 0.0, rank: int | None = None) -> Factors:
    (U, a), (V, b) = qr(hstack(lefts)), qr(hstack(rights))
    return cut(U, a @ b.T, V, allowed, rank)


def spectral(n: int, length: float, order: int, weight: complex = 1.0) -> Map:
    """A multiple of the derivative, as a function of blocks. On a small grid a matrix is faster than the FFT."""
    k = np.fft.fftfreq(n, 1 / n)
    symbol = weight * (2j * pi / length * np.where(2 * k == -n, k * (order == 2), k))[:, None] ** order
    real = lambda Z: irfft(symbol[: n // 2 + 1] * rfft(Z, axis=-2), n, axis=-2)
    action = real if np.isreal(weight) else lambda Z: ifft(symbol * fft(Z, axis=-2), axis=-2)
    return action if n > 128 else partial(np.matmul, action(np.eye(n)))


def integrate(f: Map, start: Any, length: float, count: int = 1) -> Array:
    """Equal steps of the 3/8 rule, as many as keep its error estimate below 1e-8."""
    first = f(start)
    while True:
        z, a, h, worst = start, first, length / count, 0
        for _ in range(count):
            c = f(z + h * ((b := f(z + h / 3 * a)) - a / 3))
            d = f(z + h * (a - b + c))
            e = f(z := z + h / 8 * (a + 3 * (b + c) + d))
            worst, a = max(worst, abs(h) / 24e-8 * norm(a - 3 * (b - c - d) - 4 * e) / norm(z)), e
        if worst <= 1:
            return z
        count = int(count * min((2.5 * worst) ** 0.25, 30)) + 1


def pivots(block: Array) -> Array:
    return np.argsort(sl.lu(block, p_indices=True, check_finite=False)[0])[: block.shape[1]]


class Equation:
    """Ẋ = Σ A X Bᵀ, with a step of each integrator. A and B are None, diagonals, or functions of a block."""

    def __init__(self, *pairs: Any) -> None:
        wrap = lambda A: partial(np.multiply, A[:, None]) if isinstance(A, np.ndarray) else A
        self.sides = [list(map(wrap, side)) for side in zip(*pairs)]

    def slope(self, lefts: list[Any], V: Array, side: int = 0) -> Map:
        terms = [(A or np.asarray, B and B(V).mT @ V.conj()) for A, B in zip(lefts, self.sides[1 - side])]
        return lambda Z: reduce(np.add, [A(Z if C is None else Z @ C) for A, C in terms])

    def factor(self, side: int, K: Array, V: Array) -> Map:
        return self.slope(self.sides[side], V, side)

    def core(self, U: Array, S: Array, V: Array) -> Map:
        return self.slope([A and partial(np.matmul, U.conj().mT @ A(U)) for A in self.sides[0]], V)

    def evolve(self, side: int, K: Array, V: Array, h: float) -> Array:
        return integrate(self.factor(side, K, V), K, h)

    def galerkin(self, U: Array, S: Array, V: Array, h: float, lefts: list[Any], rights: list[Any]) -> Factors:
        P, Q = qr(hstack(lefts))[0], qr(hstack(rights))[0]
        return P, integrate(self.core(P, S := P.T @ U @ S @ (V.T @ Q), Q), S, h), Q

    def ksl(self, U: Array, S: Array, V: Array, h: float) -> Factors:
        U, S = qr(self.evolve(0, U @ S, V, h))
        V, R = qr(self.evolve(1, V @ integrate(self.core(U, S, V), S, -h).mT, U, h))
        return U, R.mT, V

    def bug(self, U: Array, S: Array, V: Array, h: float) -> Factors:
        return self.galerkin(U, S, V, h, [self.evolve(0, U @ S, V, h)], [self.evolve(1, V @ S.T, U, h)])

    def augmented(self, U: Array, S: Array, V: Array, h: float) -> Factors:
        return self.galerkin(U, S, V, h, [U, self.evolve(0, U @ S, V, h)], [V, self.evolve(1, V @ S.T, U, h)])

    def parallel(self, U: Array, S: Array, V: Array, h: float) -> Factors:
        K, L, S = self.evolve(0, U @ S, V, h), self.evolve(1, V @ S.T, U, h), integrate(self.core(U, S, V), S, h)
        P, Q = qr(hstack([U, K]))[0][:, len(S) :], qr(hstack([V, L]))[0][:, len(S) :]
        return hstack([U, P]), np.block([[S, L.T @ Q], [P.T @ K, np.zeros((len(P.T), len(Q.T)))]]), hstack([V, Q])

    def slopes(self, U: Array, S: Array, V: Array) -> tuple[Array, Array]:
        return self.factor(0, K := U @ S, V)(K), self.factor(1, L := V @ S.T, U)(L)

    def midpoint(self, U: Array, S: Array, V: Array, h: float) -> Factors:
        K, L = self.slopes(*(middle := self.augmented(U, S, V, h / 2)))
        return self.galerkin(U, S, V, h, [middle[0], K], [middle[2], L])

    def projected(self, U: Array, S: Array, V: Array, h: float) -> Factors:
        K, L = self.slopes(U, S, V)
        P, _, Q = stage = add([U @ S + h * K, h * U], [V, L := L - V @ (V.T @ L)], rank=len(S))
        F, G = self.slopes(*stage)
        return add([U @ S + h / 2 * K, h / 2 * U, h / 2 * F, h / 2 * P], [V, L, Q, G - Q @ (Q.T @ G)], rank=len(S))


class Forced(Equation):
    """With the ``source`` u vᵀ, or with a nonlinear ``rest`` that treats the rows and the columns alike."""

    def __init__(self, pairs: Any, source: Any = None, rest: Any = None) -> None:
        super().__init__(*pairs)
        self.source, self.rest = source, rest

    def factor(self, side: int, K: Array, V: Array) -> Map:
        if self.source:
            linear, push = super().factor(side, K, V), np.outer(self.source[side], self.source[1 - side] @ V)
            return lambda K: linear(K) + push
        linear, rest = self.sides and super().factor(side, K, V), self.rest(K, V)
        return (lambda K: linear(K) + rest(K)) if linear else rest

    def core(self, U: Array, S: Array, V: Array) -> Map:
        linear = super().core(U, S, V) if self.sides else lambda S: 0
        if self.source:
            push = np.outer(self.source[0] @ U, self.source[1] @ V)
            return lambda S: linear(S) + push
        rest = self.rest(U @ S, V)
        return lambda S: linear(S) + U.T @ rest(U @ S)
