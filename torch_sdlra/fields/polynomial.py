"""A polynomial applied entry by entry."""

import functools
import itertools
import math
from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..blocks import buffers, tall
from ..blocks.placement import transfer
from ..states.basis import Basis
from ..support import checks
from ..support.memory import require_memory
from .base import Field, projected
from .linear import Linear
from .pairs import Pair
from .pointwise import exact_term
from .restricted import Restricted, Weight, fitted

_TILE_ENTRIES = 2**21
_IDENTITY = Linear()


class Polynomial(Field):
    """X ↦ Σₖ c[k] · X^{*k}, with entrywise powers. ``c`` lists numbers, or is a tensor that can be trained.

    It is exact and linear in m + n: a row of (K Vᵀ)^{*k} is a combination of the C(r + k − 1, k)
    monomials of degree k in that row of K. Where those outnumber the columns, the entries are cheaper.
    """

    def __init__(self, c: Any) -> None:
        super().__init__()
        values = checks.as_tensor(c, "c")
        if values.ndim != 1 or not len(values):
            raise ValueError(f"c has shape {tuple(values.shape)}; list the coefficients from the constant one up")
        checks.check_finite(values, "c")
        self.hold_numbers("coefficients", values)

    def adopt_version_1(self) -> None:
        self._depths["coefficients"] = 1
        if "coefficients" in vars(self):
            self.hold_numbers("coefficients", checks.as_data(vars(self).pop("coefficients"), "c"))

    def _terms(self) -> dict[int, Weight]:
        """The coefficients by degree, without those that are constant and zero."""
        return {k: c for k, c in enumerate(self.listed("coefficients")) if isinstance(c, Tensor) or c}

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return sum((c * A**degree for degree, c in self._terms().items()), torch.zeros_like(A))

    has_factors = True

    def in_factors(self, t: float, y: Pair) -> Pair:
        terms, width = self._terms() or {0: 0.0}, y.left.shape[-1]
        left, right = (_monomials(y.side(side), max(1, *terms)) for side in (0, 1))
        parts = [
            y.with_factors(
                left[k].mT, right[k].mT * torch.from_numpy(_multinomials(width, k)).to(y.right).mT * fitted(c, y.right)
            )
            for k, c in terms.items()
        ]
        return Pair.joined(*parts)

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        linear, weights = self._split(_IDENTITY.restrict_factor(moving, frozen), moving)
        return linear + self._nonlinear(weights, moving, frozen)

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        linear, weights = self._split(_IDENTITY.restrict_core(left, right), left)
        if not weights:
            return linear
        if max(left.width, right.width) ** (max(weights) + 1) > left.rows.total:
            return linear + projected(self._nonlinear(weights, left, right), left)
        # With many rows, contracting the core with both sides' tensors is cheaper than a pass over them.
        tensors = {k: (_tensor(left, k), transfer(_tensor(right, k), left.device)) for k in weights}

        def power(degree: int, t: float, core: Tensor) -> Tensor:
            first, second = tensors[degree]
            for _ in range(degree):
                first = (first.mT.unflatten(-1, (-1, left.width)) @ core[..., None, :, :]).mT.flatten(-2).mT
            return weights[degree] * (first.mT @ second)

        return linear + Restricted(terms=[functools.partial(power, degree) for degree in weights])

    def _split(self, identity: Restricted, basis: Basis) -> tuple[Restricted, dict[int, Weight]]:
        """The linear part, and the other coefficients by degree."""
        terms = self._terms()
        linear = identity.scaled(terms.pop(1)) if 1 in terms else Restricted(rows=identity.rows)
        return linear, {k: fitted(c, basis.vectors) for k, c in terms.items()}

    def _nonlinear(self, weights: dict[int, Weight], moving: Basis, frozen: Basis) -> Restricted:
        if not weights:
            return Restricted()
        count = math.comb(frozen.width + max(weights) - 1, max(weights))
        if count >= frozen.rows.total and not frozen.rows.distributed and frozen.device == moving.device:
            if len(weights) == 1:  # Its weight goes into the small factor, which saves a pass over the entries.
                ((degree, weight),) = weights.items()
                return Restricted(terms=[exact_term(lambda x: x.pow(degree), moving, frozen, weight)])
            return Restricted(terms=[exact_term(functools.partial(_sum_of_powers, weights), moving, frozen)])
        what = f"a Polynomial of degree {max(weights)} at rank {frozen.width}"
        instead = "Use Pointwise(fn, samples)."
        require_memory(64 * count * frozen.width, moving.vectors.dtype, moving.device, what, instead)
        tables = {k: weight * transfer(_counted_table(frozen, k), moving.device).mT for k, weight in weights.items()}

        def band(part: Tensor) -> Tensor:
            powers, total = _monomials(part, max(tables)), None
            for degree, table in tables.items():
                total = tall.add_times(total, table, powers[degree])
            assert total is not None
            return total.mT

        def equation(t: float, block: Tensor) -> Tensor:
            first, *rest = block.split(_band_rows(block, count), -2)
            return tall.fill_rows(band(first), map(band, rest), block.shape[-2])

        return Restricted(terms=[equation])


def _sum_of_powers(weights: dict[int, Weight], entries: Tensor) -> Tensor:
    first, *rest = (weight * entries.pow(degree) for degree, weight in weights.items())
    return sum(rest, first)


def _band_rows(block: Tensor, count: int) -> int:
    return max(16, (_TILE_ENTRIES if block.is_cpu else 16 * _TILE_ENTRIES) // (count * block.shape[:-2].numel()))


def _monomials(block: Tensor, degree: int) -> list[Tensor]:
    """For each degree up to ``degree``, the monomials of each row in lexicographic order: ``(..., count, m)``."""
    width = block.shape[-1]
    variables = tall.identity(width, block) @ block.mT  # BLAS transposes faster than a copy does.
    levels = [block.new_ones(()).expand_as(variables[..., :1, :]), variables]
    for k in range(2, degree + 1):
        # The monomials that start with variable i are it times those of one degree less in i and later ones.
        counts = [math.comb(width - i + k - 2, k - 1) for i in range(width)]
        pairs = [(variables[..., i : i + 1, :], levels[-1][..., -count:, :]) for i, count in enumerate(counts)]
        if buffers.recording(variables):
            levels.append(torch.cat([a * b for a, b in pairs], -2))
            continue
        levels.append(buffers.empty((*block.shape[:-2], sum(counts), block.shape[-2]), variables))
        for (a, b), out in zip(pairs, levels[-1].split(counts, -2), strict=True):
            torch.mul(a, b, out=out)
    return levels


@functools.lru_cache(maxsize=32)
def _multinomials(width: int, degree: int) -> np.ndarray:
    monomials = itertools.combinations_with_replacement(range(width), degree)
    counts = [math.factorial(degree) // math.prod(map(math.factorial, Counter(x).values())) for x in monomials]
    return np.array(counts, dtype=float)[:, None]


@functools.lru_cache(maxsize=32)
def _positions(width: int, degree: int) -> np.ndarray:
    """For each ordered choice of variables, the number of its monomial."""
    numbers = {x: i for i, x in enumerate(itertools.combinations_with_replacement(range(width), degree))}
    return np.array([numbers[tuple(sorted(x))] for x in itertools.product(range(width), repeat=degree)])


def _table(basis: Basis, degree: int) -> Tensor:
    """``(count, r)``: the coordinates of each monomial of the basis vectors."""

    def compute() -> Tensor:
        length, total = _band_rows(basis.vectors, len(_multinomials(basis.width, degree))), None
        for part, test in zip(basis.vectors.split(length, -2), basis.test.split(length, -2), strict=True):
            total = tall.add_times(total, _monomials(part, degree)[degree], test.conj())
        assert total is not None
        return basis.rows.sum(total) @ basis.mix.mT

    return basis.remember(("monomials", degree), compute)


def _counted_table(basis: Basis, degree: int) -> Tensor:
    """What each monomial of a row of K contributes to that row of the K equation."""
    table = _table(basis, degree)
    return torch.from_numpy(_multinomials(basis.width, degree)).to(table) * table


def _tensor(basis: Basis, degree: int) -> Tensor:
    """`_table` with a row for each ordered product: ``(r^degree, r)``."""
    return _table(basis, degree).index_select(-2, torch.from_numpy(_positions(basis.width, degree)).to(basis.device))
