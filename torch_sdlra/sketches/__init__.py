"""Random embeddings Θ of a long dimension in a short one."""

from .base import Sketch
from .choice import KINDS, default_sketch, make_sketch
from .ensemble import EnsembleSketch
from .gaussian import GaussianSketch
from .identity import IdentitySketch
from .multi import MultiSketch
from .sparse_sign import SparseSignSketch
from .srht import SRHTSketch
