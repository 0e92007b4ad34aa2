"""The split of a substep's equation into exactly solvable linear parts and an explicit rest."""

import functools
import operator
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...backends import tall
from ...backends.buffers import needs_grad
from ...backends.placement import cast, transfer
from ...backends.rows import Rows
from ...fields.terms import fitted
from ...operators import Dense, Operator
from ...operators.base import Pencil, Symbol, take_real_part
from ...support.autodiff.first_order import has_derivative
from ...support.cache import TensorCache
from ...support.checks import default_rtol
from ..linear.shifted import ShiftedSystems
from ..local import LocalEquation, Product, right_only_sum
from .flows import DiagonalFlow, Flow
from .long_fourier import fourier_spectrum
from .rational import RationalFlow
from .spectra import MatrixSpectrum, Spectrum, diagonalize, estimate_blur

_LARGEST_DENSE = 4096
# A sparse operator is diagonalized up to the first size. If it is tridiagonal and not self-adjoint, its sparse solves
# are the faster from the second.
_LARGEST_SPARSE, _LARGEST_TRIDIAGONAL = 1024, 257


class Part(NamedTuple):
    """Z ↦ (Σ lefts)·Z + Z·right or, if ``two_sided``, (Σ lefts)·Z·right. The lefts have no right factor."""

    lefts: list[Product]
    right: Tensor
    two_sided: bool

    def products(self) -> list[Product]:
        if self.two_sided:
            return [left._replace(right=self.right) for left in self.lefts]
        return [*self.lefts, Product(None, self.right)]

    def divisions(self) -> Iterator[tuple["Part", list[Product]]]:
        """Ways to treat some of this part exactly, each with what it leaves over. The best comes first."""
        yield self, []
        if not self.two_sided:
            yield self._replace(right=torch.zeros_like(self.right)), [Product(None, self.right)]
            yield self._replace(lefts=[]), self.lefts
        yield Part([], torch.zeros_like(self.right), False), self.products()


def split(products: list[Product], block: Tensor) -> list[Part]:
    """Parts that add up to ``products``. The last holds the one-sided ones, where diffusion is."""
    zero = block.new_zeros(block.shape[-1], block.shape[-1])
    two_sided = [x for x in products if x.left is not None]
    parts = [Part([x._replace(right=None)], x.right, True) for x in two_sided if x.right is not None]
    groups: dict[Hashable, list[Product]] = {}
    for product in products:
        if product.left is not None and product.right is None:
            groups.setdefault(_kind(product), []).append(product)
    # A matrix absorbs whatever can be added to it, which saves a splitting error.
    if "matrix" in groups:
        for kind in [kind for kind in groups if kind != "matrix"]:
            if all(_has_sparse_form(product.left) for product in groups[kind]):
                groups["matrix"] += groups.pop(kind)
    parts += [Part(groups[kind], zero, False) for kind in sorted(groups, key=lambda kind: kind != "diagonal")]
    if (right := right_only_sum(products, block)) is not None:
        parts.append(Part(parts.pop().lefts if groups else [], right, False))
    return parts


def _has_sparse_form(left: Any) -> bool:
    return left.derived("has sparse form", lambda: left._as_pencil() is not None)


def _is_tridiagonal(left: Any) -> bool:
    parts = (x.tocoo() for x in left._as_pencil() if x is not None)
    return left.derived("is tridiagonal", lambda: all(abs(x.row - x.col).max(initial=0) <= 1 for x in parts))


def _kind(product: Product) -> Hashable:
    left = product.left
    if not isinstance(left, Operator):
        return "matrix"

    def kind() -> Hashable:
        if (symbol := left.symbol()) is not None:
            return symbol.grid
        return "matrix" if left.diagonal() is None else "diagonal"

    return left.derived("kind", kind)


class Flows:
    """Makes the flow of a part. What depends on the operators alone is kept from step to step."""

    def __init__(self) -> None:
        self._cache = TensorCache(capacity=16)

    def make(self, part: Part, h: float, block: Tensor, equation: LocalEquation) -> Flow | None:
        """None if a small matrix of ``part`` cannot be diagonalized."""
        rows = equation.partition(block)
        uppers = (None if basis is None else transfer(basis.gram_cholesky, block.device) for basis in equation.frozen)
        left_metric, right_metric = (None if x is None else _with_inverse(x) for x in uppers)
        right = diagonalize(part.right, right_metric and (right_metric[1].mT, right_metric[0].mT))
        if right is None:
            return None
        if not part.lefts:
            return DiagonalFlow(Spectrum(block.real.new_zeros(1)), right, False, h, block, Rows.whole(rows.count))
        if isinstance(part.lefts[0].left, Tensor):
            eigen = diagonalize(_total(part.lefts, block, lambda small: small), left_metric)
            return None if eigen is None else DiagonalFlow(MatrixSpectrum(eigen), right, part.two_sided, h, block, rows)
        left = self._prepared(part.lefts, block, rows)
        if isinstance(left, Spectrum) and left.blur and left.blur * h > 100 * default_rtol(block.dtype):
            left = self._prepared(part.lefts, block, rows, diagonalizes=False)
        if isinstance(left, Spectrum):
            local = type(left) is Spectrum  # A diagonal needs no other process's rows.
            return DiagonalFlow(left, right, part.two_sided, h, block, Rows.whole(rows.count) if local else rows)
        differentiable = right.change is not None or needs_grad(*_sources(part.lefts))
        action = LocalEquation(part.lefts, rows=rows)
        multiply = (lambda x: action(0.0, x)) if differentiable else None
        return RationalFlow(left, multiply, right, part.two_sided, h, block, rows)

    def _prepared(
        self, lefts: list[Product], block: Tensor, rows: Rows, diagonalizes: bool = True
    ) -> Spectrum | ShiftedSystems:
        weights = tuple(None if isinstance(x.weight, Tensor) else x.weight for x in lefts)
        key = tuple(x.left for x in lefts), weights, block.dtype, block.device, rows, diagonalizes
        return self._cache.get(key, _sources(lefts), lambda: _prepare(lefts, block, rows, diagonalizes))


def _with_inverse(upper: Tensor) -> tuple[Tensor, Tensor]:
    return (upper := upper.detach()), tall.invert_triangular(upper)


def _sources(lefts: list[Product]) -> list[Any]:
    weights = [x.weight for x in lefts if isinstance(x.weight, Tensor)]
    return weights + [tensor for x in lefts if isinstance(x.left, Operator) for tensor in x.left._defining_data()]


def _total(lefts: list[Product], like: Tensor, form: Callable[[Any], Any]) -> Any:
    return functools.reduce(operator.add, (form(x.left) * fitted(x.weight, like) for x in lefts))


def _narrowed(values: Tensor) -> Tensor:
    """Real eigenvalues as a real tensor, on which the φ functions are several times faster."""
    return values.real if values.is_complex() and not has_derivative(values) and not values.imag.any() else values


def _prepare(lefts: list[Product], block: Tensor, rows: Rows, diagonalizes: bool) -> Spectrum | ShiftedSystems:
    operators = [x.left for x in lefts if isinstance(x.left, Operator)]
    kinds = {_kind(product) for product in lefts}
    uniform = all(not isinstance(x.weight, Tensor) or x.weight.numel() == 1 for x in lefts)
    if kinds == {"diagonal"}:
        columns = _total(lefts, block, lambda left: cast(rows.take(left.diagonal()[..., None]), block))
        return Spectrum(_narrowed(columns[..., 0]))
    if len(kinds) == 1 and isinstance(grid := kinds.pop(), tuple):
        # The symbols lie along the last dimensions, so that an ensemble's weights lead.
        shaped = [x._replace(weight=_against(x.weight, len(grid))) for x in lefts]
        values = _total(shaped, block, lambda left: left.symbol().values.to(block.device, block.dtype.to_complex()))
        if not block.is_complex():  # The real FFT reads half of the values, so a gradient would reach only that half.
            values = take_real_part(Symbol(grid, values)).values
        return fourier_spectrum(Symbol(grid, _narrowed(values)))
    sparse = uniform and all(map(_has_sparse_form, operators))
    weights = [x.weight.item() if isinstance(x.weight, Tensor) else x.weight for x in lefts] if sparse else []
    has_dense = any(isinstance(x, Dense) for op in operators for x in op.modules())
    pencil = Pencil.sum(weights, [x._as_pencil() for x in operators]) if sparse else None
    if diagonalizes and rows.total <= (_LARGEST_SPARSE if sparse and not has_dense else _LARGEST_DENSE):
        is_symmetric = pencil is not None and not (pencil.matrix != pencil.matrix.conj().T).nnz
        metric = _find_root_of_mass(pencil.mass, block) if is_symmetric and pencil else None
        is_long = sparse and not has_dense and rows.total > _LARGEST_TRIDIAGONAL
        is_banded = is_long and all(map(_is_tridiagonal, operators))
        if is_symmetric or not is_banded:
            matrix = _total(lefts, block, lambda left: left.dense(block.dtype, block.device))
            if (eigen := diagonalize(matrix, metric)) is not None:
                spectrum = MatrixSpectrum(eigen)
                spectrum.blur = estimate_blur(matrix)
                return spectrum
    if pencil is None:
        raise ValueError(
            f"Exponential cannot split field: the operator {operators[0]!r} is neither periodic, diagonal, "
            f"sparse, Inverse(M) @ A for one sparse M, nor a "
            f"well scaled, diagonalizable matrix of at most {_LARGEST_DENSE} rows with one weight for all "
            "members. Pass it as a sparse matrix, or use substeps=RungeKutta()"
        )
    dtype = complex if block.is_complex() else float
    return ShiftedSystems(*(None if x is None else x.astype(dtype) for x in pencil))


def _find_root_of_mass(mass: Any, like: Tensor) -> tuple[Tensor, Tensor] | None:
    """The metric in which M⁻¹A is Hermitian if A is. None without a ``mass`` matrix M that is definite."""
    if mass is None:
        return None
    upper, failed = torch.linalg.cholesky_ex(torch.from_numpy(mass.toarray()).to(like), upper=True)
    return None if failed else _with_inverse(upper)


def _against(weight: Any, depth: int) -> Any:
    return weight.reshape(*weight.shape[:-2], *[1] * depth) if isinstance(weight, Tensor) else weight
