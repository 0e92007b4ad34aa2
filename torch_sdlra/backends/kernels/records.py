"""The records in which Python describes a sum of products to the kernels.

All data is given by its address, and all strides count real numbers. An address of zero stands for the default.
"""

import struct

import numpy as np

SHIFT, SCALE, SPARSE, MATRIX = range(4)
COUPLING, POWERS = 1, 2  # The last entry of a link.
SPILL, SET, ADD = 0, 1, 2  # How a product is written.
ROWS = 4
SLACK = 16  # One register of the widest kind, in numbers.


def _define(names: str) -> tuple[np.dtype, struct.Struct]:
    """A record that begins with the two parts of a complex weight, as NumPy reads it and as Python packs it."""
    fields = [("real", "f8"), ("imag", "f8"), *((name, "i8") for name in names.split())]
    return np.dtype(fields), struct.Struct(f"2d{len(fields) - 2}q")


# weight · Σ over its `layers` of (Σ the next `pieces`) · source · small. The source is the block by default, and the
# small matrix the identity. A pairing is made Hermitian if the term is `hermitian`.
TERM, _TERM = _define("pieces layers source small member layer row column hermitian")
# One real operation on the rows, as in `backends.pieces`. The strides `member`, `layer`, `row` and `column` are those
# of its `data`. A sparse matrix has the `starts` of its rows and the `indices` of its columns.
_GIVEN = "kind data member layer row column length inner offset order flip symmetry halo halo_rows starts indices"
# The kernels fill in the rest: the number of its small matrix, and how it is best passed over.
PIECE, _ = _define(f"{_GIVEN} slot source lines upper far")
_PIECE = struct.Struct(f"2d{len(_GIVEN.split())}q40x")
# One small matrix of a pass: its weight, where it comes from, and the symmetry of its pairing.
SLOT, _ = _define("term layer image sign halved")
# A pass over `members` blocks of m × r numbers, toward `other` blocks of m × s.
JOB, _ = _define("block other smalls members m r s ld slots slab chunk room far begun pairs workers")

pack_term, pack_piece = _TERM.pack, _PIECE.pack
