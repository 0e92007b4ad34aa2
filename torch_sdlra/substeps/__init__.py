"""Inner solvers for the K, L and S substeps."""

from ..formats import StepInterval
from .base import InnerSolver
from .exponential import Exponential
from .odeint import Odeint
from .runge_kutta import RungeKutta
