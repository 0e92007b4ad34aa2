"""Observers of a run."""

from .base import Callback, as_callbacks
from .checkpoint import Checkpoint
from .oblique import ObliqueMonitor
from .progress import ProgressBar
from .tensorboard import TensorBoardLogger
