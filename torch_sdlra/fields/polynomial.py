"""A polynomial applied entry by entry."""

import functools
import itertools
import math
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from .. import buffers, checks, tall
from ..basis import Basis
from ..memory import require_memory
from ..operators.base import plain_number
from ..parallel.placement import transfer
from ..restricted import Restricted, Weight, fitted
from .base import Field, projected
from .linear import Linear
from .pointwise import exact_term

_TILE_ENTRIES = 2**19


class Polynomial(Field):
    """X ↦ Σₖ c[k] · X^{*k}, with entrywise powers. ``c`` lists numbers, or is a tensor that can be trained.

    It is exact and linear in m + n: a row of (K Vᵀ)^{*k} is a combination of the C(r + k − 1, k)
    monomials of degree k in that row of K. Where those outnumber the columns, the entries are cheaper.
    """

    coefficients: Any

    def __init__(self, c: Any) -> None:
        super().__init__()
        values = checks.as_tensor(c, "c")
        if values.ndim != 1 or not len(values):
            raise ValueError(f"c has shape {tuple(values.shape)}; list the coefficients from the constant one up")
        checks.check_finite(values, "c")
        if values.requires_grad:
            checks.register(self, "coefficients", values)
            self.degrees = list(range(len(values)))
        else:
            self.coefficients = [plain_number(value, "c") for value in values.tolist()]
            self.degrees = [degree for degree, value in enumerate(self.coefficients) if value]
        self.identity = Linear()

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return sum((self.coefficients[degree] * A**degree for degree in self.degrees), torch.zeros_like(A))

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        return self._linear(self.identity.restrict_factor(moving, frozen)) + self._nonlinear(moving, frozen)

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        linear, nonlinear = (
            self._linear(self.identity.restrict_core(left, right)),
            self._nonlinear(left, right),
        )
        return linear + projected(nonlinear, left) if nonlinear.terms else linear

    def _linear(self, identity: Restricted) -> Restricted:
        return identity.scaled(self.coefficients[1]) if 1 in self.degrees else Restricted(rows=identity.rows)

    def _nonlinear(self, moving: Basis, frozen: Basis) -> Restricted:
        weights = {k: fitted(self.coefficients[k], moving.vectors) for k in self.degrees if k != 1}
        if not weights:
            return Restricted()
        count = math.comb(frozen.width + max(weights) - 1, max(weights))
        if count >= frozen.rows.total and not frozen.space.apart:
            return Restricted(terms=[exact_term(functools.partial(_powers, weights), moving, frozen)])
        what = f"a Polynomial of degree {max(weights)} at rank {frozen.width}"
        require_memory(
            64 * count * frozen.width,
            moving.vectors.dtype,
            moving.device,
            what,
            "Use Pointwise(fn, samples).",
        )
        tables = {
            k: weight * transfer(frozen.remember(("monomials", k), functools.partial(_table, frozen, k)), moving.device)
            for k, weight in weights.items()
        }

        def band(part: Tensor) -> Tensor:
            powers, total = _monomials(part, max(tables)), None
            for degree, table in tables.items():
                total = tall.add_times(total, powers[degree].mT, table)
            assert total is not None
            return total

        def equation(t: float, block: Tensor) -> Tensor:
            first, *rest = block.split(_band_rows(block, count), -2)
            return tall.fill_rows(band(first), map(band, rest), block.shape[-2])

        return Restricted(terms=[equation])


def _powers(weights: dict[int, Weight], entries: Tensor) -> Tensor:
    total = None
    for degree, weight in weights.items():
        total = tall.add_scaled(total, entries**degree, weight)
    assert total is not None
    return total


def _band_rows(block: Tensor, count: int) -> int:
    return max(16, (_TILE_ENTRIES if block.is_cpu else 64 * _TILE_ENTRIES) // (count * block.shape[:-2].numel()))


def _monomials(block: Tensor, degree: int) -> list[Tensor]:
    """For each degree up to ``degree``, the monomials of each row in lexicographic order: ``(..., count, m)``."""
    variables, width = block.mT.contiguous(), block.shape[-1]
    levels = [torch.ones_like(variables[..., :1, :]), variables]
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
def _multinomials(width: int, degree: int) -> list[int]:
    monomials = itertools.combinations_with_replacement(range(width), degree)
    return [math.factorial(degree) // math.prod(map(math.factorial, Counter(x).values())) for x in monomials]


def _table(frozen: Basis, degree: int) -> Tensor:
    """``(count, r)``: what each monomial of a row of K contributes to that row of the K equation."""
    multinomials = torch.tensor(_multinomials(frozen.width, degree), dtype=frozen.vectors.dtype, device=frozen.device)
    length, total = _band_rows(frozen.vectors, len(multinomials)), None
    for part, test in zip(frozen.vectors.split(length, -2), frozen.test.split(length, -2), strict=True):
        total = tall.add_times(total, _monomials(part, degree)[degree], test.conj())
    assert total is not None
    return multinomials[:, None] * (frozen.rows.sum(total) @ frozen.mix.mT)
