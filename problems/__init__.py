"""Ready equations. They use only the public names of torch_sdlra, so each is a model for your own."""

from . import kinetic as kinetic
from .allen_cahn import AllenCahn
from .base import Problem
from .fokker_planck import FokkerPlanck
from .heisenberg import Heisenberg
from .landau import LandauDamping
from .lattice import Lattice
from .lyapunov import Lyapunov
from .plane_source import PlaneSource
from .radiation import Radiation
from .riccati import Riccati
from .schrodinger import Schrodinger
from .two_stream import TwoStream
from .vlasov import VlasovPoisson
from .vlasov_bgk import VlasovBGK
from .weibel import Weibel

__all__ = [
    "AllenCahn",
    "FokkerPlanck",
    "Heisenberg",
    "LandauDamping",
    "Lattice",
    "Lyapunov",
    "PlaneSource",
    "Problem",
    "Radiation",
    "Riccati",
    "Schrodinger",
    "TwoStream",
    "VlasovBGK",
    "VlasovPoisson",
    "Weibel",
]
