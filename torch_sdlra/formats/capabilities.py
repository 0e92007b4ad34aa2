"""Which format supports which feature. Every refusal of a feature for a format comes from this table."""

from typing import NamedTuple

from .protocol import Formatted

FORMATS = {"matrix": "a LowRank", "tree": "a tree", "system": "a System's dict"}


class Capability(NamedTuple):
    """The ``formats`` that support a feature, and what to do on the others. A system's unknowns are asked too."""

    formats: tuple[str, ...]
    cure: str = ""


_ALL, _MATRIX, _NO_TREE = tuple(FORMATS), ("matrix",), ("matrix", "system")
_SINGLE = "matrix", "tree"
_ON_MATRICES = Capability(_NO_TREE, "use KSL, IMEX or one of the BUG integrators")
CAPABILITIES = {
    "KSL": Capability(_ALL),
    "BUG": Capability(_ALL),
    "AugmentedBUG": Capability(_ALL),
    "IMEX": Capability(_ALL),
    "MidpointBUG": Capability(_ALL),
    "ParallelBUG": Capability(_ALL),
    "ProjectedRungeKutta": _ON_MATRICES,
    "RandomizedRungeKutta": _ON_MATRICES,
    "DynamicalRandomized": _ON_MATRICES,
    "Quadratic": Capability(_NO_TREE, "it is a product of matrices, which more than two modes do not have"),
    "an ensemble": Capability(_ALL),
    "weights=": Capability(_ALL),
    "conserve=": Capability(_ALL),
    "devices=": Capability(_ALL),
    "a sketch for each side": Capability(_NO_TREE, "sketch must be one name or None, since each node draws its own"),
    "row distribution": Capability(_NO_TREE, "run it in one process"),
    "normalize=": Capability(_SINGLE, "its unknowns have no common scale; write the rules so that they keep it"),
    "parareal": Capability(_SINGLE, "use solve"),
    "expectation": Capability(_SINGLE, "pass one of its states"),
    "check_field": Capability(_ALL),
    "ObliqueMonitor": Capability(_MATRIX, "leave it out"),
}


def supports(feature: str, y: Formatted) -> bool:
    return y._format in CAPABILITIES[feature].formats


def require(feature: str, y: Formatted, name: str) -> None:
    """Raise ValueError unless the format of the state ``y``, which the user knows as ``name``, has ``feature``."""
    if not supports(feature, y):
        formats, cure = CAPABILITIES[feature]
        needed = " or ".join(FORMATS[x] for x in formats if x != "system")
        raise ValueError(f"{feature} needs {needed}, but {name} is {FORMATS[y._format]}; {cure}")
