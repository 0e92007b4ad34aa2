"""The CPU kernels of the coarse operations. Each has its definition in PyTorch beside its caller.

Every size is an argument, so one compilation for each precision serves all ranks, grids and batches.
"""

from .calls import (
    NO_LINK,
    Update,
    add_table,
    bind_stages,
    combine,
    divide,
    find_row_forms,
    fold,
    measure,
    measure_core,
    multiply_small,
    pair_images,
    update_basis,
)
from .loader import THREADED_WORK, kernel_calls
from .records import COUPLING, POWERS
from .tables import EMPTY, Table, is_plain, laid_out, suits, tabulate
