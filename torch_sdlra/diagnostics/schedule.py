"""When the monitors look. The more a look costs, the more seldom it comes. Steps are counted from 0."""

from typing import Any

from ..support.checks import has_values
from ..support.internals import in_transform

# A look that costs a share of a step comes in each of the first steps, and then at this spacing.
_FIRST, _SPACING = 4, 8
# A look that costs whole steps comes in the first step, and then after 32, 512, 8192 and so on.
_SECOND_LOOK, _GROWTH_BITS = 32, 4
# The steps between two samples of the rank's signs: at a fixed rank, on a tree, and at an adaptive rank.
SAMPLE_SPACING, _TREE_SPACING, _WIDE_SPACING = 16, 64, 128
_SHARE_OF_RUN = 8


def can_inspect(y: Any) -> bool:
    """Whether the values of the working state ``y`` can be read, which `torch.func` and meta tensors prevent."""
    return not in_transform() and has_values(y.parts()[0])


def is_due(number: int) -> bool:
    """Whether a look at the modes of the field comes in this step."""
    return number < _FIRST or number % _SPACING == _SPACING - 1


def is_repetition_due(number: int) -> bool:
    """Whether this step is to be taken again, for a comparison."""
    multiple, rest = divmod(number, _SECOND_LOOK)
    return not number or (not rest and multiple.bit_count() == 1 and multiple.bit_length() % _GROWTH_BITS == 1)


def count_steps_to_sample(last: int, is_cheap: bool, is_fixed: bool) -> int:
    """From the sample of the rank's signs after ``last`` steps, to the next. A long run takes fewer."""
    spacing = max(SAMPLE_SPACING, last // _SHARE_OF_RUN) if is_cheap else max(_TREE_SPACING, last)
    return spacing if is_fixed else max(spacing, _WIDE_SPACING)
