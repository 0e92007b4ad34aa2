"""Every public operator and term, each beside its value in plain NumPy. The contract and the random fields use them."""

import numpy as np
import scipy.sparse
import torch

import torch_sdlra as sd


class Maker:
    """Random data of one dtype, handed over in the array type ``form``."""

    def __init__(self, seed, dtype=torch.float64, form="tensor"):
        self.rng, self.dtype, self.form = np.random.default_rng(seed), dtype, form

    def array(self, *shape, real=False):
        values = self.rng.normal(size=shape) / shape[-1] ** 0.5
        if self.dtype.is_complex and not real:
            values = values + 1j * self.rng.normal(size=shape) / shape[-1] ** 0.5
        return torch.from_numpy(values).to(self.dtype.to_real() if real else self.dtype).numpy()

    def given(self, array):
        if self.form == "list" and self.dtype.to_real() == torch.float64:
            return array.tolist()
        if self.form == "odd":
            return np.asfortranarray(array[::-1].astype(array.dtype.newbyteorder()))[::-1]
        return torch.tensor(array) if self.form == "tensor" else array

    def low_rank(self, m, n, rank=2):
        left, core, right = self.array(m, rank), self.array(rank, rank), self.array(n, rank)
        return sd.LowRank(*map(self.given, (left / 2, core, right / 2))), left @ core @ right.conj().T / 4

    def operator(self, n, name=None):
        return OPERATORS[name or self.rng.choice(list(OPERATORS))](self, n)


def _dense(make, n):
    return sd.Dense(make.given(matrix := make.array(n, n))), matrix


def _sparse(make, n):
    matrix = np.triu(np.tril(make.array(n, n), 1), -2)
    return sd.Sparse(scipy.sparse.csr_array(matrix)), matrix


def _diagonal(make, n):
    return sd.Diagonal(make.given(values := make.array(n))), np.diag(values)


def _integers(make, n):
    values = make.rng.integers(-12, 13, n).astype(np.int8)
    return 0.005 * (sd.Diagonal(values) @ sd.Diagonal(values)), 0.005 * np.diag(values.astype(float) ** 2)


def _stencil(make, n):
    weights = make.array(3)
    return sd.Stencil(n, make.given(weights)), sum(w * np.roll(np.eye(n), k, 1) for k, w in enumerate(weights, -1))


def _fourier(make, n):
    column = make.array(n).astype(complex)
    values = np.fft.fft(column)
    return sd.Fourier(values), np.stack([np.roll(column, k) for k in range(n)], 1)


def _axis(make, n):
    first = next(k for k in (2, 3, 1) if n % k == 0)
    operator, matrix = make.operator(n // first, make.rng.choice(["Dense", "Diagonal", "Stencil", "Fourier"]))
    if make.rng.integers(2):
        return sd.Axis(operator, (first, n // first), 1), np.kron(np.eye(first), matrix)
    return sd.Axis(operator, (n // first, first), 0), np.kron(matrix, np.eye(first))


def _compound(make, n):
    (a, A), (b, B), (c, C) = (make.operator(n, name) for name in ("Dense", "Stencil", "Diagonal"))
    weight = make.rng.normal()
    return weight * a - b @ c, weight * A - B @ C


OPERATORS = {
    "Dense": _dense,
    "Sparse": _sparse,
    "Diagonal": _diagonal,
    "integers": _integers,
    "Stencil": _stencil,
    "Fourier": _fourier,
    "Axis": _axis,
    "compound": _compound,
}


def _linear(make, m, n):
    (a, A), (b, B) = make.operator(m), make.operator(n)
    return sd.Linear(a, b), lambda t, x: A @ x @ B.T


def _one_sided(make, m, n):
    (a, A), (b, B), weight = make.operator(m), make.operator(n), make.rng.normal()
    return sd.Linear(a, None) - weight * sd.Linear(None, b), lambda t, x: A @ x - weight * x @ B.T


def _source(make, m, n):
    y, Y = make.low_rank(m, n)
    return sd.Source(y), lambda t, x: Y


def _hadamard(make, m, n):
    y, Y = make.low_rank(m, n)
    return sd.Hadamard(y), lambda t, x: Y * x


def _timed(make, m, n):
    (y, Y), (a, A) = make.low_rank(m, n), make.operator(m)
    field = torch.cos * (sd.Linear(a) + sd.Source(y)) + sd.Hadamard(lambda t: y * float(t))
    return field, lambda t, x: np.cos(t) * (A @ x + Y) + t * Y * x


def _polynomial(make, m, n):
    c = make.array(4) / 2
    return sd.Polynomial(make.given(c)), lambda t, x: np.polyval(c[::-1], x)


def _pointwise(make, m, n):
    weight = make.rng.normal()
    return weight * sd.Pointwise(torch.sin), lambda t, x: weight * np.sin(x)


def _self_consistent(make, m, n):
    w, (b, B) = make.array(n), make.operator(n)
    term = sd.SelfConsistent(lambda t, moment, rows: moment.sin()[..., None, :], make.given(w), [b])
    return term, lambda t, x: np.sin(x @ w)[:, None] * (x @ B.T)


def _composed(make, m, n):
    (outer, f), (inner, g) = _linear(make, m, n), _polynomial(make, m, n)
    return outer @ inner, lambda t, x: f(t, g(t, x))


TERMS = {
    "Linear": _linear,
    "one-sided": _one_sided,
    "Source": _source,
    "Hadamard": _hadamard,
    "timed": _timed,
    "Polynomial": _polynomial,
    "Pointwise": _pointwise,
    "SelfConsistent": _self_consistent,
    "composed": _composed,
}
