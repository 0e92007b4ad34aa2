"""The module paths and class names of earlier releases, which programs import and pickles name."""

import importlib
import sys
from types import ModuleType

_PACKAGE = "torch_sdlra"
_BACKENDS = "buffers compiler draws kernels pieces pivots placement products rows tall"
_CALLBACKS = "base checkpoint event_file oblique progress tensorboard"
_FLOWS = "flows long_fourier pade phi rational series spectra splitting"
# The modules that kept their name, by their old and their new folder.
_SAME_NAME = {
    ("", "support"): "checks errors memory",
    ("", "support.autodiff"): "first_order",
    ("", "backends"): "buffers compiler draws pivots tall",
    ("", "states"): "approximation lowrank solution",
    ("", "bases"): "basis truncation",
    ("", "runs"): "callbacks run solve stepping tracking",
    ("parallel.", "backends"): "placement rows",
    ("parallel.", "execution"): "branches",
    ("parallel.", "runs"): "launch",
    ("parallel.", "support.control"): "modes",
    ("callbacks.", "runs.callbacks"): _CALLBACKS,
    ("blocks.", "backends"): _BACKENDS,
    ("states.", "bases"): "basis metric truncation",
    ("substeps.", "equations.exponential"): _FLOWS,
    ("substeps.", "equations.linear"): "shifted",
    ("equations.", "equations.exponential"): f"{_FLOWS} krylov",
    ("equations.", "equations.linear"): "gmres implicit preconditioners shifted sparse_sums",
    ("support.", "support.autodiff"): "detached_inputs first_order",
    ("support.", "support.control"): "clock deferred modes precision recording streams",
    ("integrators.", "execution"): "branches monitors plan settings sketching stats zero_parameters",
    ("fields.", "formats.matrix"): "constant tangent",
    ("fields.", "formats"): "expectation verification",
    ("fields.trees.", "fields"): "dependent",
    ("integrators.", "formats"): "functionals",
}
_RENAMED = {
    "backends": "blocks parallel",
    "backends.buffers": "blocks.sizes",
    "backends.kernels.loader": "blocks.kernels.loader",
    "bases.factors": "factored states.factored",
    "compat.classes": "released",
    "equations.local": "restricted fields.restricted",
    "execution.recorded": "integrators.replay",
    "fields": "fields.trees",
    "fields.base": "fields.algebra",
    "fields.coefficient": "fields.factored_term fields.hadamard fields.source",
    "fields.linear": "fields.trees.kronecker",
    "execution.monitors": "integrators.watch",
    "execution.stats": "integrators.tally",
    "formats.matrix.coefficients": "fields.pairs",
    "formats.matrix.enrichment": "fields.unseen",
    "formats.system": "integrators.coupled",
    "formats.tree": "integrators.trees",
    "formats.tree.canonical": "states.trees.rooted",
    "formats.tree.enrichment": "integrators.trees.growth",
    "formats.tree.environments": "fields.trees.surroundings",
    "formats.tree.format": "integrators.trees.step",
    "formats.tree.junction": "fields.trees.junction",
    "formats.tree.mode_node": "fields.trees.site",
    "formats.tree.projection": "fields.trees.layers",
    "formats.tree.sweep": "integrators.trees.galerkin integrators.trees.splitting integrators.trees.sweep",
    "formats.tree.terms": "fields.trees.terms",
    "formats.tree.ttno": "fields.trees.channels",
    "runs.recomputation": "replay runs.replay",
    "runs.time_gradients": "runs.timing",
    "states.trees.isometries": "states.trees.frames",
    "support.autodiff.detached_inputs": "runs.stand_ins",
    "runs.resumption": "storage.checkpoint",
    "states.system": "states.bundle",
    "support.cache": "derived support.derived",
    "support.control.deferred": "support.ahead",
}
MOVED = {old + name: f"{new}.{name}" for (old, new), names in _SAME_NAME.items() for name in names.split()}
MOVED |= {old: new for new, names in _RENAMED.items() for old in names.split()}
# For each module, the classes' old names with their present places.
_CLASSES = {
    "backends.buffers": {"empty_cache": "release_idle", "recording": "needs_grad"},
    "bases.factors": {"Factored": "MatrixFactors"},
    "equations.local": {"Restricted": "LocalEquation"},
    "fields.linear": dict.fromkeys(("Composed", "Precomposed", "Sequential"), "Composition")
    | {"Varying": "fields.terms:Varying"},
    "execution.branches": {"Branches": "BranchExecutor"},
    "execution.monitors": {"Watch": "StabilityMonitor"},
    "execution.stats": {"Tally": "Stats"},
    "fields.system": {"_Rule": "NamedRule"},
    "states.system": {"Bundle": "SystemState"},
    "substeps": {"Span": "StepInterval"},
    "substeps.base": {"Span": "StepInterval"},
    "support.control.recording": {"pure": "support.control.purity:pure", "is_pure": "support.control.purity:is_pure"},
    "support.autodiff.first_order": {"transforms": "support.internals:transforms"},
    "support.constants": {"HoldsNumbers": "ExactConstants"},
    "support.cache": {"Derived": "TensorCache"},
    "support.control.deferred": {"Runner": "Speculation"},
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
