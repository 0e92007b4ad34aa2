"""Sketched dynamical low-rank approximation of matrix differential equations."""

from . import geometry
from .basis import Basis
from .buffers import empty_cache
from .callbacks import Callback, Checkpoint, ObliqueMonitor, ProgressBar, TensorBoardLogger
from .compiler import compiled_calls
from .errors import CheckpointError, IntegrationError, ObliqueWarning, RankWarning, TooLargeError
from .fields import Field, Hadamard, Linear, Pointwise, Polynomial, SelfConsistent, Source
from .integrators import BUG, KSL, AugmentedBUG, Integrator, MidpointBUG, ParallelBUG
from .lowrank import LowRank
from .operators import Axis, Dense, Diagonal, Fourier, Operator, Sparse, Stencil
from .orthogonalize import orthogonalize
from .parallel.launch import process_group
from .parallel.rows import Rows
from .run import Run
from .sketches import (
    GaussianSketch,
    IdentitySketch,
    MultiSketch,
    Sketch,
    SparseSignSketch,
    SRHTSketch,
    default_sketch,
)
from .solution import Solution
from .solve import solve
from .stepping import AdaptiveStep
from .storage.archive import load, save
from .substeps import Exponential, Odeint, RungeKutta
from .tracking import Tracker, track

__version__ = "0.1.0"

__all__ = [
    "AdaptiveStep",
    "AugmentedBUG",
    "Axis",
    "BUG",
    "Basis",
    "Callback",
    "Checkpoint",
    "CheckpointError",
    "Dense",
    "Diagonal",
    "Exponential",
    "Field",
    "Fourier",
    "GaussianSketch",
    "Hadamard",
    "IdentitySketch",
    "IntegrationError",
    "Integrator",
    "KSL",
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
    "RankWarning",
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
    "Stencil",
    "TensorBoardLogger",
    "TooLargeError",
    "Tracker",
    "compiled_calls",
    "default_sketch",
    "empty_cache",
    "geometry",
    "load",
    "orthogonalize",
    "process_group",
    "save",
    "solve",
    "track",
]
