"""Exact and approximate inverses of a sum of products Z ↦ Σₖ Aₖ Z Bₖ.

They run on the CPU in double precision, one member of an ensemble at a time, and carry no gradient.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ...backends import tall
from ...fields.terms import fitted
from ...operators import Dense, Operator
from ...operators.base import Chain, Combination, Pencil, Symbol
from ...support.cache import TensorCache
from ..local import Product
from .sparse_sums import Solver, SparseSums

# It takes a block, and whether to apply the adjoint.
Preconditioner = Callable[[Tensor, bool], Tensor]
# The unknowns up to which a dense LU is the first choice and the last resort, and the entries of any factorization.
_FEW_UNKNOWNS, _MOST_UNKNOWNS, _MOST_ENTRIES = 256, 6000, 2**25
_cache = TensorCache(16)


class _DenseLefts:
    """The left factors Aₖ as matrices. A subclass keeps them in a form that is cheaper to factorize."""

    def __init__(self, matrices: list[np.ndarray]) -> None:
        self.matrices, self.size = np.stack(matrices), len(matrices[0])

    def prefers_coupled(self, width: int) -> bool:
        return self.size * width <= _FEW_UNKNOWNS

    def by_columns(self, weights: np.ndarray) -> Solver:
        """The inverse of Z ↦ Σₖ Aₖ Z diag(weights[k])."""
        solvers = [flattened(dense_solver(np.tensordot(column, self.matrices, 1))) for column in weights.T]
        return lambda b, adjoint: np.stack([solve(x, adjoint) for solve, x in zip(solvers, b.T, strict=True)], -1)

    def coupled(self, rights: np.ndarray) -> Solver | None:
        """The inverse of Z ↦ Σₖ Aₖ Z rights[k]. None if it is too large."""
        if (unknowns := self.size * rights.shape[-1]) > _MOST_UNKNOWNS:
            return None
        whole = np.tensordot(self.matrices, rights, (0, 0)).transpose(0, 3, 1, 2).reshape(unknowns, -1)
        return flattened(dense_solver(whole))


class _SparseLefts(_DenseLefts):
    """Aₖ = M⁻¹ · ``matrices[k]``, for a ``mass`` matrix M or the identity."""

    def __init__(self, matrices: list[Any], mass: Any) -> None:
        self.sums, self.mass, self.size = SparseSums(matrices), mass, matrices[0].shape[0]

    def prefers_coupled(self, width: int) -> bool:
        return False

    def _with_mass(self, solve: Solver) -> Solver:
        if (mass := self.mass) is None:
            return solve
        return lambda b, adjoint: mass.conj().T @ solve(b, True) if adjoint else solve(mass @ b, False)

    def by_columns(self, weights: np.ndarray) -> Solver:
        solve = self.sums.factorize(weights.T) or (lambda b, adjoint: b)
        return self._with_mass(lambda b, adjoint: solve(np.array(b.T, order="C"), adjoint).T)

    def coupled(self, rights: np.ndarray) -> Solver | None:
        if sum(x.nnz for x in self.sums.matrices) * rights[0].size > 4 * _MOST_ENTRIES:
            return None
        whole = sum(scipy.sparse.kron(a, b.T, "csc") for a, b in zip(self.sums.matrices, rights, strict=True))
        return self._with_mass(flattened(SparseSums([whole]).factorize([1.0])))


class _FourierLefts(_DenseLefts):
    """Each Aₖ is diagonal after the FFT over ``grid``, with the eigenvalues ``symbols[k]``."""

    def __init__(self, symbols: list[np.ndarray], grid: tuple[int, ...]) -> None:
        self.symbols, self.grid = np.stack([np.broadcast_to(x, grid).ravel() for x in symbols], -1), grid
        self.size = len(self.symbols)

    def prefers_coupled(self, width: int) -> bool:
        return self.size * width**2 <= _MOST_ENTRIES // 128

    def _between_transforms(self, solve: Solver) -> Solver:
        def whole(b: np.ndarray, adjoint: bool) -> np.ndarray:
            axes, shape = range(len(self.grid)), (*self.grid, -1)
            with scipy.fft.set_workers(torch.get_num_threads()):
                spectrum = solve(scipy.fft.fftn(b.reshape(shape), axes=axes).reshape(b.shape), adjoint)
                return scipy.fft.ifftn(spectrum.reshape(shape), axes=axes, overwrite_x=True).reshape(b.shape)

        return whole

    def by_columns(self, weights: np.ndarray) -> Solver:
        inverse = self.symbols @ weights  # It is as large as a block, so the rest works in place.
        inverse[inverse == 0] = 1
        np.divide(1, inverse, out=inverse)
        return self._between_transforms(lambda b, adjoint: np.multiply(b, inverse.conj() if adjoint else inverse, b))

    def coupled(self, rights: np.ndarray) -> Solver | None:
        if self.size * rights[0].size > 4 * _MOST_ENTRIES:
            return None
        inverse = torch.linalg.inv_ex(torch.from_numpy(np.tensordot(self.symbols, rights, 1) + 0j)).inverse.numpy()
        return self._between_transforms(
            lambda b, adjoint: (b[:, None] @ (inverse.conj().swapaxes(1, 2) if adjoint else inverse))[:, 0]
        )


def dense_solver(matrix: np.ndarray) -> Solver | None:
    """None if ``matrix`` is singular."""
    factorize, solve = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, failed = factorize(matrix)
    return None if failed else lambda b, adjoint: solve(factors, pivots, b, 2 * adjoint)[0]


def flattened(solve: Solver | None) -> Solver:
    """For a solver of all the entries of a block. In place of a missing one, the block stays as it is."""
    return lambda b, adjoint: b if solve is None else solve(b.flatten(), adjoint).reshape(b.shape)


def _as_array(tensor: Tensor, batch: torch.Size, member: tuple[int, ...]) -> np.ndarray:
    array = tensor.numpy(force=True)
    array = np.broadcast_to(array, (*batch, *array.shape[-2:]))[member] if batch else array
    array = array.astype(np.result_type(array, float), copy=False)
    return array if np.isfinite(array).all() else np.nan_to_num(array, nan=0, posinf=0, neginf=0)


def _mean_symbol(operator: Operator) -> Symbol | complex:
    """The symbol of ``operator`` with each variable coefficient replaced by its mean; without a grid, a number."""
    if (symbol := operator.symbol()) is not None:
        return symbol
    if isinstance(operator, Chain | Combination):
        parts = [_mean_symbol(part) for part in operator.parts]
        grids = {x.grid for x in parts if isinstance(x, Symbol)}
        if len(grids) == 1:
            return Symbol(grids.pop(), operator.merge([x.values if isinstance(x, Symbol) else x for x in parts]))
    return 0.0 if (diagonal := operator.diagonal()) is None else diagonal.mean().item()


def _fourier_lefts(symbols: list[Symbol | complex], size: int) -> _FourierLefts:
    grid = next((x.grid for x in symbols if isinstance(x, Symbol)), (size,))
    values = (x if not isinstance(x, Symbol) else x.values.numpy(force=True) if x.grid == grid else 0 for x in symbols)
    return _FourierLefts([np.asarray(x, complex) for x in values], grid)


def _structured_lefts(operators: list[Operator], size: int) -> _DenseLefts | None:
    """The identity and then ``operators``, in the best form that they share. None if that is as dense matrices."""
    symbols = [x.symbol() for x in operators]
    if operators and None not in symbols and len({x.grid for x in symbols if x}) == 1:
        return _fourier_lefts([1.0, *(x for x in symbols if x)], size)
    dense = any(x.batch or any(isinstance(part, Dense) for part in x.modules()) for x in operators)
    if not dense and (common := Pencil.over_one_mass([x._as_pencil() for x in operators])):
        matrices, mass = common
        return _SparseLefts([scipy.sparse.eye_array(size) if mass is None else mass, *matrices], mass)
    if size <= (_MOST_UNKNOWNS if dense else 2 * _FEW_UNKNOWNS):
        return None
    return _fourier_lefts([1.0, *map(_mean_symbol, operators)], size)


def _level(left: Operator | Tensor) -> complex | None:
    """The mean entry of a diagonal left factor, and None for any other."""
    diagonal = left.diagonal() if isinstance(left, Operator) else None
    return None if diagonal is None else diagonal.mean().item()


def _by_columns(lefts: _DenseLefts, rights: np.ndarray, levels: list[complex | None]) -> Solver:
    """Drops what couples the columns in the eigenbasis of the right factors. It is exact for one-sided products.

    The right factors that go with the identity or with a coefficient hold the stiffness of that side, and choose the
    basis. Any others count only where those leave the choice open.
    """
    scales = [x if x is not None else 0.1 / (np.abs(b).max() or 1) for x, b in zip(levels, rights, strict=True)]
    leading = rights.transpose(1, 2, 0) @ np.array(scales)
    vectors = np.linalg.eig(leading)[1]
    if not abs(inverse := torch.linalg.inv_ex(torch.from_numpy(vectors)).inverse.numpy()).max() < 1e6:
        vectors = scipy.linalg.schur(leading, "complex")[1]
        inverse = vectors.conj().T
    solve = lefts.by_columns(np.einsum("kij,ji->ki", inverse @ rights, vectors))
    return lambda b, adjoint: (
        solve(b @ inverse.conj().T, True) @ vectors.conj().T if adjoint else solve(b @ vectors, False) @ inverse
    )


@torch.no_grad()
def _members(products: list[Product], like: Tensor) -> list[tuple[_DenseLefts, np.ndarray, list[complex | None]]]:
    """For each member of an ensemble: its distinct left factors, the right factor of each, and their `_level`s."""
    (size, width), batch = like.shape[-2:], like.shape[:-2]
    identity = torch.eye(width, dtype=like.dtype, device=like.device)
    rights: dict[Any, Any] = {None: torch.zeros_like(identity)}
    for left, right, weight, _ in products:
        rights[left] = tall.add_scaled(rights.get(left), identity if right is None else right, fitted(weight, like))
    factors, shared = list(rights)[1:], None
    if all(isinstance(x, Operator) for x in factors):
        sources = [item for x in factors for item in (x, *x._defining_data())]
        shared = _cache.get((size, *map(id, factors)), sources, lambda: _structured_lefts(factors, size))
    dense = [] if shared else [x if isinstance(x, Tensor) else x.dense(like.dtype, like.device) for x in factors]
    levels, members = [1.0, *map(_level, factors)], []
    for member in itertools.product(*map(range, batch)):
        lefts = shared or _DenseLefts([np.eye(size), *(_as_array(x, batch, member) for x in dense)])
        members.append((lefts, np.stack([_as_array(x, batch, member) for x in rights.values()]), levels))
    return members


def on_blocks(solvers: list[Solver]) -> Preconditioner:
    """From one solver of arrays for each member."""

    def apply(block: Tensor, adjoint: bool) -> Tensor:
        arrays = block.reshape(-1, *block.shape[-2:]).numpy(force=True).astype(complex if block.is_complex() else float)
        with np.errstate(all="ignore"):
            for array, solve in zip(arrays, solvers, strict=True):
                solution = solve(array, adjoint)
                array[:] = solution if block.is_complex() else solution.real
        return torch.from_numpy(arrays).to(block).view(block.shape)

    return apply


def preconditioners(products: list[Product], like: Tensor) -> Iterator[Preconditioner]:
    """Inverses of the sum of ``products`` on blocks like this one. A later one costs more, and is more exact."""
    members = _members(products, like)
    if not members[0][0].prefers_coupled(like.shape[-1]):
        yield on_blocks([_by_columns(*member) for member in members])
    exact = [solve for lefts, rights, _ in members if (solve := lefts.coupled(rights)) is not None]
    if exact:
        yield on_blocks(exact)
