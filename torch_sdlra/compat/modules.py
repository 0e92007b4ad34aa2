"""The modules and classes that the pickles of earlier releases name."""

import importlib
import sys
from types import ModuleType

_PACKAGE = "torch_sdlra"
_CALLBACKS = "base", "checkpoint", "event_file", "oblique", "progress", "tensorboard"
# For each module, its earlier names.
_MODULES = {
    "backends.rows": "blocks.rows parallel.rows",
    "bases.metric": "states.metric",
    "equations.exponential.splitting": "substeps.splitting equations.splitting",
    "execution.branches": "parallel.branches integrators.branches",
    "execution.sketching": "integrators.sketching",
    "execution.stats": "integrators.tally",
    "fields.base": "fields.algebra",
    "fields.coefficient": "fields.hadamard fields.source",
    "fields.dependent": "fields.trees.dependent",
    "fields.linear": "fields.trees.kronecker",
    "formats.functionals": "integrators.functionals",
    "runs.stepping": "stepping",
    "runs.tracking": "tracking",
    "states.lowrank": "lowrank",
    "states.solution": "solution",
    "states.system": "states.bundle",
    "support.cache": "derived support.derived",
    "support.errors": "errors",
    "compat.modules": "integrators.watch support.ahead blocks parallel callbacks fields.trees",
} | {f"runs.callbacks.{name}": f"callbacks.{name}" for name in _CALLBACKS}
# For each module, the earlier names of its classes with their present places.
_CLASSES = {
    "execution.branches": {"Branches": "BranchExecutor"},
    "compat.modules": {"Runner": "Watch"},
    "execution.stats": {"Tally": "Stats"},
    "fields.linear": dict.fromkeys(("Composed", "Precomposed", "Sequential"), "Composition")
    | {"Varying": "fields.terms:Varying"},
    "fields.system": {"_Rule": "NamedRule"},
    "states.system": {"Bundle": "SystemState"},
    "support.cache": {"Derived": "TensorCache"},
}


class Watch:
    """Stands for a part of the last run that an integrator once held. Unpickling the integrator drops it."""


def _module(path: str) -> ModuleType:
    return importlib.import_module(f"{_PACKAGE}.{path}")


def install() -> None:
    for path, names in _MODULES.items():
        sys.modules.update({f"{_PACKAGE}.{name}": _module(path) for name in names.split()})
    for path, classes in _CLASSES.items():
        for old, new in classes.items():
            place, _, name = new.rpartition(":")
            setattr(_module(path), old, getattr(_module(place or path), name))
