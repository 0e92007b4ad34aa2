"""What the pickles and ``state_dict``s of earlier releases expect of today's classes."""

import copy
import numbers
from typing import Any

import torch
from torch import nn

from ..backends.rows import Rows
from ..fields import Polynomial
from ..fields.base import Reciprocal, Scaled
from ..integrators import Integrator
from ..integrators.truncating import STABILITY_LIMITS
from ..operators import Combination, Fourier, Stencil
from ..operators.adjoint import Adjoint
from ..support import checks
from ..support.cache import TensorCache
from ..support.constants import ExactConstants

_load_constants = ExactConstants._load_from_state_dict


def _unpickle_module(self: ExactConstants, state: dict[str, Any]) -> None:
    """Version 1 kept the numbers of terms and operators in plain attributes, and not in buffers."""
    nn.Module.__setstate__(self, state)
    if "_built" in state:
        return
    self._built, self._depths, self._listed, held = {}, {}, TensorCache(), vars(self)
    if isinstance(self, Stencil):
        self._hold(held.pop("weights"))
    elif isinstance(self, Fourier):
        self._hold_constants("values", held.pop("_values"))
    elif isinstance(self, Polynomial) and "coefficients" not in held:
        self._depths["coefficients"] = 1
    elif isinstance(self, Polynomial | Combination) or (
        isinstance(self, Scaled) and isinstance(held.get("weight"), numbers.Complex)
    ):
        name = next(x for x in ("coefficients", "weights", "weight") if x in held)
        self._hold_constants(name, checks.as_data(held.pop(name), name))


def _load_state(self: Any, state: Any, prefix: str, metadata: Any, strict: bool, missing: Any, *rest: Any) -> None:
    """A ``state_dict`` of version 1 lacks the constants, and so stands for those that the constructor was given."""
    if isinstance(self, Scaled) and isinstance(self.weight, Reciprocal) and f"{prefix}weight" in state:
        state[f"{prefix}weight.divisor"] = 1 / state.pop(f"{prefix}weight")
    for name, values in self._built.items() if metadata.get("version") == 1 else ():
        state.setdefault(prefix + name, values)
    _load_constants(self, state, prefix, metadata, strict, missing, *rest)
    if metadata.get("version", 1) < 2:
        missing[:] = [key for key in missing if key not in [prefix + name for name in (*self._depths, "offsets")]]


def _load_adjoint(self: Adjoint, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    """A ``state_dict`` once held a copy of the adjoint. The original takes the adjoint of that copy."""
    own = f"{prefix}original."
    keys = [key for key in state if key.startswith(prefix) and not key.startswith(own)]
    if old := {key.removeprefix(prefix): state.pop(key) for key in keys}:
        with torch.no_grad():
            loaded = copy.deepcopy(self.original._copy_adjoint())  # type: ignore[operator]
            loaded.load_state_dict(old)
            state.update(loaded._copy_adjoint().state_dict(prefix=own))
    ExactConstants._load_from_state_dict(self, state, prefix, *rest)


def _unpickle_integrator(self: Integrator, state: dict[str, Any]) -> None:
    """An integrator once held the state of its last run beside its settings."""
    if "branches" in state:
        state["_devices"], state["_functionals"] = state.pop("branches").devices, state.pop("functionals", None)
        state = {k: x for k, x in state.items() if k not in ("tally", "watch", "_runner", "_members", "_warned")}
    vars(self).update(state)
    vars(self.sketching).setdefault("drawn", {})
    if self.__dict__.get("_functionals") is not None:
        vars(self._functionals).setdefault("_plain", [True] * len(state["_functionals"].weights))
    if hasattr(self, "tableau"):
        self._stability_limit = STABILITY_LIMITS[self.order]


def _unpickle_rows(self: Rows, state: dict[str, Any]) -> None:
    vars(self).update(state)
    self.__post_init__()


def install() -> None:
    members: dict[type, dict[str, Any]] = {
        ExactConstants: {"__setstate__": _unpickle_module, "_load_from_state_dict": _load_state},
        Adjoint: {"_load_from_state_dict": _load_adjoint},
        Rows: {"__setstate__": _unpickle_rows},
        Integrator: {"__setstate__": _unpickle_integrator},
    }
    for kind, functions in members.items():
        for name, function in functions.items():
            setattr(kind, name, function)
