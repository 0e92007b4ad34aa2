"""Which sketch each side uses at each step."""

import copy
import functools
from typing import Any

import torch
from torch import Tensor

from ..backends import draws
from ..backends.rows import Rows
from ..sketches import KINDS, EnsembleSketch, IdentitySketch, Sketch, make_sketch
from ..sketches.choice import default_size
from ..support import checks
from ..support.checks import has_values

_MOST_KEPT, _MOST_SHARED_ENTRIES = 64, 2**16
SketchChoice = str | Sketch | None
Draws = dict[Any, tuple[tuple[Any, ...], Sketch]]


class Sketching:
    """The sketch of a side is a function of the settings, the width of the bases and the step number.

    It does not depend on the course of the run, so a step can be recomputed or resumed exactly. So runs can also
    share the sketches that have been ``drawn``, and a training loop draws and uploads them once.
    """

    def __init__(self, sketch: Any, size: int | None, resample: bool, seed: int) -> None:
        choices = tuple(sketch) if isinstance(sketch, tuple | list) else (sketch, sketch)
        if len(choices) != 2:
            raise ValueError(f"sketch has {len(choices)} entries; give one choice, or a pair for the two sides")
        for choice in choices:
            if choice is not None and not isinstance(choice, Sketch):
                checks.choice(choice, "sketch", KINDS)
        if not isinstance(resample, bool):
            raise TypeError(f"resample must be True or False, not {resample!r}")
        self.choices: tuple[SketchChoice, ...] = choices
        self.size = None if size is None else checks.integer(size, "sketch_size")
        self.resample, self.seed = resample, checks.integer(seed, "seed", least=0)
        self.drawn: Draws = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"drawn": {}}

    def check(self, side: int, rows: Rows | None, rank: int, like: Tensor, placed: bool) -> None:
        """Refuse a sketch that does not suit one side of a state. The nodes of a tree have no common ``rows``."""
        choice = self.choices[side]
        size = choice.size if isinstance(choice, Sketch) else self.size
        if choice is not None and size is not None and size < rank:
            name = "sketch has size" if isinstance(choice, Sketch) else "sketch_size is"
            raise ValueError(f"{name} {size}, below the rank {rank}; use at least {2 * rank}")
        if isinstance(choice, Sketch) and rows is not None:
            if choice.dim != rows.total:
                cause = f"sketch has dim {choice.dim} but the state has {rows.total} {('rows', 'columns')[side]}"
                raise ValueError(f"{cause}; pass a pair with one sketch for each side")
            checks.check_matches(choice.anchor, "sketch", like, "the state", device=not placed)

    def settings(self) -> dict[str, Any]:
        choices = [x if not isinstance(x, Sketch) else f"{type(x).__name__}({x.extra_repr()})" for x in self.choices]
        sketch = choices[0] if choices[0] == choices[1] else choices
        return {"sketch": sketch, "sketch_size": self.size, "resample": self.resample, "seed": self.seed}


@functools.lru_cache(maxsize=32)
def _draw_once(inference: bool, *arguments: Any) -> Sketch:
    """Drawing a small sketch takes as long as several steps, so integrators that are made anew share it."""
    return make_sketch(*arguments)


class SketchDraws:
    """Draws the sketches of one run."""

    def __init__(self, sketching: Sketching) -> None:
        self.choices, self.size = sketching.choices, sketching.size
        self.resample, self.seed = sketching.resample, sketching.seed
        self._drawn: Draws = {} if self.resample else sketching.drawn
        self._latest: dict[int, Sketch] = {}

    def get(self, side: int, rows: Rows, like: Tensor, grows_to: int | None, number: int) -> Sketch | None:
        """The sketch for blocks that resemble ``like``, whose width may grow to ``grows_to`` in the step."""
        choice = self.choices[side]
        if choice is None:
            return None
        size = choice.size if isinstance(choice, Sketch) else self.size
        width = min(grows_to or like.shape[-1], rows.total)
        if grows_to is not None and (size is None or size < 2 * width):
            # In powers of two, so that a changing rank seldom needs a new draw.
            size = 1 << ((3 if size is None else 2) * width - 1).bit_length()
        size = size or default_size(width)
        seed = draws.child_seed(self.seed, side, number) if self.resample else None
        key = size, seed, rows, like.shape[:-2], like.dtype, like.device, torch.is_inference_mode_enabled()
        slot = side, rows.total, size  # The unknowns of a system and the nodes of a tree take turns.
        drawn = self._drawn.get(slot)
        if drawn is None or drawn[0] != key:
            if len(self._drawn) >= _MOST_KEPT:
                self._drawn.clear()
            drawn = self._drawn[slot] = key, self._draw(choice, side, rows, like, size, seed)
        self._latest[side] = drawn[1]
        return self._latest[side]

    def _draw(self, choice: str | Sketch, side: int, rows: Rows, like: Tensor, size: int, seed: int | None) -> Sketch:
        if isinstance(choice, str):
            seed = draws.child_seed(self.seed, side) if seed is None else seed
            is_small = not rows.distributed and rows.total * size <= _MOST_SHARED_ENTRIES
            is_shared = is_small and has_values(like) and not self.resample
            arguments = choice, rows, size, seed, like.dtype, like.device
            sketch = _draw_once(torch.is_inference_mode_enabled(), *arguments) if is_shared else make_sketch(*arguments)
        elif seed is None and (size, rows) == (choice.size, choice.rows):
            sketch = choice if choice.anchor.device == like.device else copy.deepcopy(choice).to(like.device)
        else:
            sketch = choice.redrawn(size, choice.seed if seed is None else seed, rows).to(like.device)
        if like.ndim > 2 and not isinstance(sketch, EnsembleSketch | IdentitySketch):
            return EnsembleSketch.like(sketch, like.shape[:-2])
        return sketch

    def replace(self, old: Sketch, new: Sketch) -> None:
        """In this run alone."""
        self._drawn = {slot: (key, new if x is old else x) for slot, (key, x) in self._drawn.items()}

    def current(self) -> dict[int, Sketch]:
        """The latest sketch of each side."""
        return dict(self._latest)
