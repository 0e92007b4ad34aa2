"""The module paths and class names of earlier releases, which programs import and pickles name."""

import importlib
import sys
from types import ModuleType

_PACKAGE = "torch_sdlra"
_BACKENDS = "buffers compiler draws kernels pieces pivots placement products rows tall"
_CALLBACKS = "base checkpoint event_file oblique progress tensorboard"
_FLOWS = "flows long_fourier pade phi rational series shifted spectra splitting"
# The modules that kept their name, by their old and their new folder.
_SAME_NAME = {
    ("", "support"): "checks errors first_order memory",
    ("", "backends"): "buffers compiler draws pivots tall",
    ("", "states"): "approximation lowrank solution",
    ("", "bases"): "basis truncation",
    ("", "runs"): "callbacks run solve stepping tracking",
    ("parallel.", "backends"): "placement rows",
    ("parallel.", "integrators"): "branches",
    ("parallel.", "runs"): "launch",
    ("parallel.", "support"): "modes",
    ("callbacks.", "runs.callbacks"): _CALLBACKS,
    ("blocks.", "backends"): _BACKENDS,
    ("states.", "bases"): "basis metric truncation",
    ("substeps.", "equations"): _FLOWS,
    ("fields.", "formats.matrix"): "constant tangent",
    ("fields.", "formats"): "expectation verification",
    ("fields.trees.", "fields"): "dependent",
    ("integrators.", "formats"): "functionals",
}
_RENAMED = {
    "backends": "blocks parallel",
    "backends.kernels.loader": "blocks.kernels.loader",
    "bases.factors": "factored states.factored",
    "equations.local": "restricted fields.restricted",
    "fields": "fields.trees",
    "fields.base": "fields.algebra",
    "fields.coefficient": "fields.hadamard fields.source",
    "fields.linear": "fields.trees.kronecker",
    "integrators.monitors": "integrators.watch",
    "integrators.stats": "integrators.tally",
    "runs.recomputation": "replay runs.replay",
    "runs.resumption": "storage.checkpoint",
    "states.system": "states.bundle",
    "support.cache": "derived support.derived",
    "support.deferred": "support.ahead",
}
MOVED = {old + name: f"{new}.{name}" for (old, new), names in _SAME_NAME.items() for name in names.split()}
MOVED |= {old: new for new, names in _RENAMED.items() for old in names.split()}
# For each module, the classes' old names with their present places.
_CLASSES = {
    "bases.factors": {"Factored": "MatrixFactors"},
    "equations.local": {"Restricted": "LocalEquation"},
    "fields.linear": dict.fromkeys(("Composed", "Precomposed", "Sequential"), "Composition")
    | {"Varying": "fields.terms:Varying"},
    "integrators.branches": {"Branches": "BranchExecutor"},
    "integrators.monitors": {"Watch": "StabilityMonitor"},
    "integrators.stats": {"Tally": "Stats"},
    "states.system": {"Bundle": "SystemState"},
    "substeps": {"Span": "StepInterval"},
    "substeps.base": {"Span": "StepInterval"},
    "support.cache": {"Derived": "TensorCache"},
    "support.deferred": {"Runner": "Speculation"},
}


def _module(path: str) -> ModuleType:
    return importlib.import_module(f"{_PACKAGE}.{path}")


def install() -> None:
    for old, new in sorted(MOVED.items()):
        parent, _, name = f"{_PACKAGE}.{old}".rpartition(".")
        sys.modules[f"{parent}.{name}"] = module = _module(new)
        vars(sys.modules[parent]).setdefault(name, module)  # The attribute `solve` stays the function.
    for path, names in _CLASSES.items():
        for old, new in names.items():
            place, _, name = new.rpartition(":")
            setattr(_module(path), old, getattr(_module(place or path), name))
