"""Padé approximants of exp, and the steps in which they cross the unit interval."""

import math
from typing import NamedTuple

import numpy as np

# Up to this phase or growth in a coarse step, the fine steps leave enough of a mode for the two to differ.
_SEEN = 4.0
_HEAD = 8


class Rule(NamedTuple):
    """exp(x) ≈ limit + Σ residue / (pole − x), and so φₖ(x) ≈ Σ residue / poleᵏ / (pole − x).

    The first two poles are those above the real axis, and the others are their conjugates.
    """

    poles: tuple[complex, ...]
    residues: tuple[complex, ...]
    limit: float

    @classmethod
    def of(cls, numerator: list[float], denominator: list[float]) -> "Rule":
        above, below = np.poly1d(numerator), np.poly1d(denominator)
        poles = np.array(sorted(below.roots, key=lambda pole: -pole.imag))
        poles -= below(poles) / below.deriv()(poles)
        return cls(tuple(poles), tuple(-above(poles) / below.deriv()(poles)), above[4] / below[4])


# The (3, 4) approximant has order 7 and damps whatever it does not resolve. The (4, 4) one damps no wave.
DAMPING = Rule.of([4, 60, 360, 840], [1, -16, 120, -480, 840])
LOSSLESS = Rule.of([1, 20, 180, 840, 1680], [1, -20, 180, -840, 1680])


class Leg(NamedTuple):
    """Equal steps of one rule."""

    rule: Rule
    length: float
    steps: int


def uniform(count: int) -> list[Leg]:
    return [Leg(DAMPING, 1 / count, count)]


def checking(count: int, reach: float) -> list[Leg]:
    """Steps whose result differs from that of ``uniform(2 * count)`` wherever that is wrong.

    ``reach`` bounds the phase and the growth of all modes. A mode far beyond both step sizes would be damped away by
    both alike, so the steps are then lossless. Those damp a decaying mode only if its rate suits their length.
    Hence they are graded, down to a length at which `DAMPING` resolves the ``reach`` and removes all that is stiffer.
    """
    if reach <= _SEEN * count or not math.isfinite(reach):
        return uniform(count)
    levels = max(0, math.ceil(math.log(reach / (_SEEN * _HEAD * count), 4)))
    # Each level spans three quarters of what is left, and the shortest one the rest too, but for the head.
    steps = [0] + [3 * count] * levels
    steps[-1] += count - 1
    graded = [Leg(LOSSLESS, 1 / (count * 4**level), some) for level, some in enumerate(steps) if some]
    return [Leg(DAMPING, 1 / (_HEAD * count * 4**levels), _HEAD), *reversed(graded)]
