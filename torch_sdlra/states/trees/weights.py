"""The inner products of the modes of a tree.

With W = Rᴴ R for each mode, the tree R·Y has in the plain inner product all that Y has in the weighted one. So a
weighted tree is scaled, treated as a plain one, and scaled back.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ...bases.metric import Metric
from ...operators import Operator

Metrics = dict[int, Metric]


class Scaling(NamedTuple):
    """The ``roots`` R of the modes that have weights, and their ``inverses``."""

    roots: dict[int, Operator]
    inverses: dict[int, Operator]

    @classmethod
    def of(cls, metrics: Metrics, shape: Sequence[int], like: Tensor) -> "Scaling":
        pairs = {mode: metric.roots(shape[mode], like) for mode, metric in metrics.items()}
        return cls({mode: x[0] for mode, x in pairs.items()}, {mode: x[1] for mode, x in pairs.items()})

    def scale_dense(self, array: Tensor, leading: int = 0) -> Tensor:
        """R·Y for a dense array, whose modes follow so many ``leading`` dimensions."""
        for mode, root in self.roots.items():
            moved = array.movedim(leading + mode, 0)
            array = root.multiply(moved.flatten(1)).reshape(moved.shape).movedim(0, leading + mode)
        return array


def check_weights(weights: Any, shape: Sequence[int]) -> Metrics:
    """From what a user gives for ``weights=``."""
    if weights is None:
        return {}
    if not isinstance(weights, tuple | list) or len(weights) != len(shape):
        raise ValueError(f"weights must list one entry for each of the {len(shape)} modes; use None for a mode without")
    given = ((k, Metric.checked(x, shape[k], f"weights[{k}]")) for k, x in enumerate(weights))
    return {mode: metric for mode, metric in given if metric is not None}


def share_weights(first: Metrics, second: Metrics) -> Metrics:
    """The weights of two trees together. A mode without any takes the other's."""
    if any(not first[mode].same(second[mode]) for mode in first.keys() & second.keys()):
        raise ValueError("other has different weights; build both states with the same ones")
    return second | first
