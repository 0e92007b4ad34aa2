"""The nonlinear part of a `Polynomial` on a matrix, through the monomials of each row of the factors."""

import functools
import itertools
import math
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from ...backends import buffers, stages, tall
from ...backends.placement import transfer
from ...bases.projection import Projection
from ...equations.local import Function, LocalEquation, PolynomialTerm
from ...fields.polynomial import Powers
from ...fields.terms import Weight, fitted
from ...support.cache import constant_table
from ...support.memory import require_memory
from .pointwise import exact_term
from .restriction import Restriction, restriction_of
from .values import LowRankValue

_TILE_ENTRIES, _FEW_ENTRIES = 2**21, 2**16


@restriction_of.register(Powers)
class PowersRestriction(Restriction):
    rule: Powers
    has_low_rank_value = True

    def apply_low_rank(self, t: float, y: LowRankValue) -> LowRankValue:
        terms, width = self.rule.coefficients, y.left.shape[-1]
        entries = 2 * math.comb(width + max(terms), width) * (y.left.numel() + y.right.numel()) // width
        what = f"a Polynomial of degree {max(terms)} at rank {width}"
        require_memory(entries, y.left.dtype, y.left.device, what, "Use Pointwise(fn, samples).")
        left, right = (_monomials(y.side(side), max(1, *terms)) for side in (0, 1))
        counts = {k: _multinomials(width, k, y.right.dtype, y.right.device).mT for k in terms}
        parts = [y.with_factors(left[k].mT, right[k].mT * counts[k] * fitted(c, y.right)) for k, c in terms.items()]
        return LowRankValue.joined(*parts)

    def _with_powers(
        self, term: Function, first: Projection, second: Projection, is_core: bool = False
    ) -> LocalEquation:
        """The equation of ``term``. On one small real matrix, the kernels take the polynomial of all its entries."""
        terms, P, V = self.rule.coefficients, first.vectors, second.vectors
        is_whole = P.ndim == V.ndim == 2 and not (first.rows.distributed or second.rows.distributed)
        is_plain = is_whole and P.is_floating_point() and first.origin is None and second.origin is None
        monomials = math.comb(second.width + max(terms) - 1, max(terms))
        is_cheap = P.shape[-2] * V.shape[-2] <= _FEW_ENTRIES and V.shape[-2] <= monomials
        if not (is_plain and is_cheap and min(terms) > 0 and all(type(x) is float for x in terms.values())):
            return LocalEquation(terms=[term])
        coefficients: Any = [terms.get(k, 0.0) for k in range(max(terms) + 1)]
        powers = stages.Powers(coefficients, V, second.dual, *((P, first.dual) if is_core else ()))
        return LocalEquation(terms=[PolynomialTerm(term, powers)])

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        weights = {k: fitted(c, left.vectors) for k, c in self.rule.coefficients.items()}
        if max(left.width, right.width) ** (max(weights) + 1) > left.rows.total:
            return self._with_powers(super().core(left, right).terms[0], left, right, is_core=True)
        # With many rows, contracting the core with both sides' tensors is cheaper than a pass over them.
        tensors = {k: (_tensor(left, k), transfer(_tensor(right, k), left.device)) for k in weights}

        def power(degree: int, t: float, core: Tensor) -> Tensor:
            first, second = tensors[degree]
            for _ in range(degree):
                first = (first.mT.unflatten(-1, (-1, left.width)) @ core[..., None, :, :]).mT.flatten(-2).mT
            return weights[degree] * (first.mT @ second)

        return LocalEquation(terms=[functools.partial(power, degree) for degree in weights])

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        weights = {k: fitted(c, moving.vectors) for k, c in self.rule.coefficients.items()}
        count = math.comb(frozen.width + max(weights) - 1, max(weights))
        if count >= frozen.rows.total and not frozen.rows.distributed and frozen.device == moving.device:
            if len(weights) > 1:
                term = exact_term(functools.partial(_sum_of_powers, weights), moving, frozen)
                return self._with_powers(term, moving, frozen)
            ((degree, weight),) = weights.items()  # It goes into the small factor, which saves a pass over the entries.
            return self._with_powers(exact_term(lambda x: x.pow(degree), moving, frozen, weight), moving, frozen)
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

        return LocalEquation(terms=[equation])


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
        if buffers.needs_grad(variables):
            levels.append(torch.cat([a * b for a, b in pairs], -2))
            continue
        levels.append(buffers.empty((*block.shape[:-2], sum(counts), block.shape[-2]), variables))
        for (a, b), out in zip(pairs, levels[-1].split(counts, -2), strict=True):
            torch.mul(a, b, out=out)
    return levels


@constant_table
def _multinomials(width: int, degree: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    monomials = itertools.combinations_with_replacement(range(width), degree)
    counts = [math.factorial(degree) // math.prod(map(math.factorial, Counter(x).values())) for x in monomials]
    return torch.tensor([[float(count)] for count in counts], dtype=dtype, device=device)


@constant_table
def _positions(width: int, degree: int, device: torch.device) -> Tensor:
    """For each ordered choice of variables, the number of its monomial."""
    numbers = {x: i for i, x in enumerate(itertools.combinations_with_replacement(range(width), degree))}
    choices = itertools.product(range(width), repeat=degree)
    return torch.tensor([numbers[tuple(sorted(x))] for x in choices], device=device)


def _table(basis: Projection, degree: int) -> Tensor:
    """``(count, r)``: the coordinates of each monomial of the basis vectors."""

    def compute() -> Tensor:
        length, total = _band_rows(basis.vectors, math.comb(basis.width + degree - 1, degree)), None
        for part, test in zip(basis.vectors.split(length, -2), basis.test.split(length, -2), strict=True):
            total = tall.add_times(total, _monomials(part, degree)[degree], test.conj())
        assert total is not None
        return basis.rows.sum(total) @ basis.inverse_gram.mT

    return basis.remember(("monomials", degree), compute)


def _counted_table(basis: Projection, degree: int) -> Tensor:
    """What each monomial of a row of K contributes to that row of the K equation."""
    table = _table(basis, degree)
    return _multinomials(basis.width, degree, table.dtype, table.device) * table


def _tensor(basis: Projection, degree: int) -> Tensor:
    """`_table` with a row for each ordered product: ``(r^degree, r)``."""
    return _table(basis, degree).index_select(-2, _positions(basis.width, degree, basis.device))
