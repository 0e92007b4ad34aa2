"""What a case of the wide table is, and how its two results are compared."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import norm

import torch_sdlra as sd

from ..plain import Array, Step
from .peers import repeat

Check = Callable[[Any, Any], float]
# Our call, that of the baseline, and the relative gap between their results.
Case = tuple[Callable[[], Any], Callable[[], Any], Check]


def dense(y: Any) -> Array:
    return y[0] @ y[1] @ y[2].mT if isinstance(y, tuple) else np.asarray(y.dense() if hasattr(y, "dense") else y)


def gap(ours: Any, theirs: Any, scale: float = 1) -> float:
    return norm(dense(ours) * scale - dense(theirs)) / norm(dense(theirs))


def train_gap(ours: Any, cores: list[Array]) -> float:
    return float(ours.distance(sd.TensorTrain([np.ascontiguousarray(x) for x in cores])) / ours.norm())


def beside(
    field: Any, y0: Any, integrator: Any, step: Step, start: Any, h: float, count: int, check: Check = gap
) -> Case:
    """A case: ``count`` steps of `solve` from ``y0``, and of ``step`` from ``start``."""
    y0 = sd.LowRank(start[0], start[1], start[2].conj()) if y0 is None else y0
    return lambda: sd.solve(field, y0, [0, count * h], h, integrator)[-1], lambda: repeat(step, start, count), check


def timed(call: Any) -> tuple[float, Any]:
    clock = lambda: time.process_time() + os.times().children_user + os.times().children_system
    began, result = clock(), call()
    return clock() - began, result
