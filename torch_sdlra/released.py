"""The module paths of release 0.1.0, which programs import and pickles name."""

import importlib
import sys
from types import ModuleType

_FOLDERS = {
    "support": "checks derived errors first_order memory parallel.modes",
    "blocks": "buffers compiler draws pivots tall parallel.placement parallel.rows",
    "states": "approximation basis factored lowrank solution truncation",
    "fields": "restricted",
    "integrators": "parallel.branches",
    "runs": "callbacks replay run solve stepping tracking parallel.launch",
    "runs.callbacks": "callbacks.base callbacks.checkpoint callbacks.event_file callbacks.oblique "
    "callbacks.progress callbacks.tensorboard",
}
MOVED = {old: f"{folder}.{old.split('.')[-1]}" for folder, names in _FOLDERS.items() for old in names.split()}
MOVED["storage.checkpoint"] = "runs.resumption"


def _register(old: str, module: ModuleType) -> None:
    parent, _, name = f"{__package__}.{old}".rpartition(".")
    sys.modules[f"{parent}.{name}"] = module
    vars(sys.modules[parent]).setdefault(name, module)  # The attribute `solve` stays the function.


def install() -> None:
    _register("parallel", ModuleType(f"{__package__}.parallel"))
    for old, new in MOVED.items():
        _register(old, importlib.import_module(f"{__package__}.{new}"))
