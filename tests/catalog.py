"""Every public operator and term, each beside its value in plain NumPy. The contract and the random fields use them."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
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


def _inverse(make, n):
    operator, matrix = make.operator(n, make.rng.choice(["Dense", "Sparse", "Diagonal", "Stencil"]))
    shift = {sd.Stencil: sd.Stencil(n, [6.0]), sd.Diagonal: sd.Diagonal(np.full(n, 6))}.get(
        type(operator), sd.Sparse(6 * scipy.sparse.eye_array(n, dtype=int))
    )
    return 5 * sd.Inverse(operator + shift), 5 * np.linalg.inv(matrix + 6 * np.eye(n))


def _pencil(make, n):
    (mass, M), (a, A) = _sparse(make, n), _sparse(make, n)
    return sd.Inverse(0.1 * mass + sd.Stencil(n, [1.0])) @ a, np.linalg.solve(0.1 * M + np.eye(n), A)


OPERATORS = {
    "Inverse": _inverse,
    "pencil": _pencil,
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


def _varying(make, m, n):
    A, b, (inner, g) = make.array(m, m), make.array(n), _hadamard(make, m, n)
    outer = sd.Linear(lambda t: A * A.dtype.type(1 + t), lambda t: sd.Diagonal(torch.tensor(b) * t.cos().item()))
    field = (lambda t: 1 - t) * outer + outer @ inner + inner @ outer

    def linear(t, x):
        return (1 + t) * np.cos(t) * A @ x * b

    return field, lambda t, x: (1 - t) * linear(t, x) + linear(t, g(t, x)) + g(t, linear(t, x))


def _product(make, m, n):
    (a, f), (b, g), (c, h), (d, k) = (term(make, m, n) for term in (_one_sided, _hadamard, _polynomial, _pointwise))
    return a * b + d * (c + b), lambda t, x: f(t, x) * g(t, x) + k(t, x) * (h(t, x) + g(t, x))


def _nested(make, m, n):
    (a, f), (b, g), (c, h), (d, k) = (term(make, m, n) for term in (_self_consistent, _closure, _quadratic, _source))
    outer, p = _linear(make, m, n)
    return outer @ ((a + d) * b * (c @ outer)), lambda t, x: p(t, (f(t, x) + k(t, x)) * g(t, x) * h(t, p(t, x)))


def _precomposed(make, m, n):
    (inner, f), parts = (
        _linear(make, m, n),
        [term(make, m, n) for term in (_polynomial, _pointwise, _self_consistent, _one_sided)],
    )
    return sum(term for term, _ in parts) @ inner, lambda t, x: sum(g(t, f(t, x)) for _, g in parts)


def _quadratic(make, m, n):
    y, Y = make.low_rank(n, m)
    if m != n:
        return sd.Quadratic(y), lambda t, x: x @ Y @ x
    b, B = make.operator(n)
    return sd.Quadratic(y) + 0.3 * sd.Quadratic(b), lambda t, x: x @ (Y + 0.3 * B) @ x


def _closure(make, m, n):
    w, shapes = make.array(n, 2), torch.tensor(make.array(n, 2))
    term = sd.Closure(
        lambda t, moments, rows: sd.LowRank(moments.sin() * (1 + t), np.eye(2, dtype=int), shapes), make.given(w)
    )
    return term, lambda t, x: (1 + t) * np.sin(x @ w) @ shapes.numpy().conj().T


def _relaxation(make, m, n):
    w, shapes = make.array(n, 1), torch.tensor(make.array(n, 1))
    term = sd.Relaxation(lambda t, moments, rows: sd.LowRank(moments, [[1]], shapes), make.given(w), 0.7)
    return term, lambda t, x: 0.7 * (x @ w @ shapes.numpy().conj().T - x)


def _implicit(make, m, n):
    term, formula = _linear(make, m, n)
    return sd.Implicit(term), formula


def _train_operator(make, m, n):
    a, b = make.array(1, m, m, 2) / m, make.array(2, n, n, 1)
    return sd.TrainOperator([make.given(a), make.given(b)]), lambda t, x: np.einsum("aijb,...jl,bkla->...ik", a, x, b)


def _moments(make, m, n):
    w, (b, B) = make.array(n, 2), make.operator(n)
    term = sd.SelfConsistent(lambda t, moments, rows: moments.prod(-1)[..., None, :], make.given(w), [b])
    return term, lambda t, x: (x @ w).prod(-1)[:, None] * (x @ B.T)


def _linear_operator(make, m, n):
    A, (y, Y) = make.array(m, m), make.low_rank(m, n)
    term = sd.Linear(scipy.sparse.linalg.aslinearoperator(A), None)
    return term + term @ sd.Hadamard(y), lambda t, x: A @ (x + Y * x)


TERMS = {
    "timed operators": _varying,
    "product": _product,
    "nested": _nested,
    "precomposed": _precomposed,
    "Quadratic": _quadratic,
    "Closure": _closure,
    "moments": _moments,
    "Relaxation": _relaxation,
    "Implicit": _implicit,
    "TrainOperator": _train_operator,
    "LinearOperator": _linear_operator,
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
