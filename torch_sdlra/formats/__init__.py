"""The formats of a state behind one protocol: matrices, trees and systems. Only this folder tells them apart."""

from . import system  # Importing a format registers it.
from .matrix import format as _matrix
from .protocol import Format, Site, StepInterval, Sweep, Working, format_of, to_public
from .tree import format as _tree
