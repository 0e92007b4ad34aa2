"""Sketched dynamical low-rank approximation of matrix differential equations."""

from . import compat, geometry
from .backends.buffers import empty_cache
from .backends.compiler import compiled_calls
from .backends.kernels import kernel_calls
from .backends.rows import Rows
from .bases.basis import Basis
from .equations.local import LocalEquation
from .fields import (
    Closure,
    Dependent,
    Field,
    Hadamard,
    Implicit,
    Kronecker,
    Linear,
    Pointwise,
    Polynomial,
    Quadratic,
    Relaxation,
    SelfConsistent,
    Source,
    System,
    TrainOperator,
)
from .formats import Site, StepInterval, Sweep, format_of
from .formats.expectation import expectation
from .formats.verification import check_field
from .integrators import (
    BUG,
    IMEX,
    KSL,
    AugmentedBUG,
    DynamicalRandomized,
    Integrator,
    MidpointBUG,
    ParallelBUG,
    ProjectedRungeKutta,
    RandomizedRungeKutta,
)
from .integrators.base import solve_substep
from .operators import Axis, Dense, Diagonal, Fourier, Inverse, Operator, Sparse, Stencil
from .operators.base import Symbol
from .orthogonalize import orthogonalize
from .runs.callbacks import Callback, Checkpoint, ObliqueMonitor, ProgressBar, TensorBoardLogger
from .runs.launch import process_group
from .runs.parareal import parareal
from .runs.run import Run
from .runs.solve import solve
from .runs.stepping import AdaptiveStep
from .runs.tracking import Tracker, track
from .sketches import GaussianSketch, IdentitySketch, MultiSketch, Sketch, SparseSignSketch, SRHTSketch, default_sketch
from .states.lowrank import LowRank
from .states.solution import Solution
from .states.trees import TensorTrain, TreeTensor, Tucker
from .storage.archive import load, save
from .storage.datasets import to_xarray
from .substeps import Exponential, Odeint, RungeKutta
from .substeps.base import InnerSolver
from .support.control.purity import pure
from .support.errors import (
    CheckpointError,
    ConvergenceWarning,
    IntegrationError,
    ObliqueWarning,
    RankWarning,
    StabilityWarning,
    TooLargeError,
)
from .support.memory import require_memory

__version__ = "0.2.0"

compat.install()

__all__ = [
    "AdaptiveStep",
    "AugmentedBUG",
    "Axis",
    "BUG",
    "Basis",
    "Callback",
    "Checkpoint",
    "CheckpointError",
    "Closure",
    "ConvergenceWarning",
    "Dense",
    "Dependent",
    "Diagonal",
    "DynamicalRandomized",
    "Exponential",
    "Field",
    "Fourier",
    "GaussianSketch",
    "Hadamard",
    "IMEX",
    "IdentitySketch",
    "Implicit",
    "IntegrationError",
    "Integrator",
    "InnerSolver",
    "LocalEquation",
    "StepInterval",
    "Site",
    "Sweep",
    "format_of",
    "solve_substep",
    "Symbol",
    "Inverse",
    "KSL",
    "Kronecker",
    "Linear",
    "LowRank",
    "MidpointBUG",
    "MultiSketch",
    "ObliqueMonitor",
    "ObliqueWarning",
    "Odeint",
    "Operator",
    "ParallelBUG",
    "Pointwise",
    "Polynomial",
    "ProgressBar",
    "ProjectedRungeKutta",
    "Quadratic",
    "RandomizedRungeKutta",
    "RankWarning",
    "Relaxation",
    "Rows",
    "Run",
    "RungeKutta",
    "SRHTSketch",
    "SelfConsistent",
    "Sketch",
    "Solution",
    "Source",
    "Sparse",
    "SparseSignSketch",
    "StabilityWarning",
    "Stencil",
    "System",
    "TrainOperator",
    "TensorBoardLogger",
    "TensorTrain",
    "TooLargeError",
    "Tracker",
    "TreeTensor",
    "Tucker",
    "check_field",
    "compiled_calls",
    "default_sketch",
    "empty_cache",
    "expectation",
    "geometry",
    "kernel_calls",
    "load",
    "orthogonalize",
    "parareal",
    "pure",
    "process_group",
    "require_memory",
    "save",
    "solve",
    "to_xarray",
    "track",
]
