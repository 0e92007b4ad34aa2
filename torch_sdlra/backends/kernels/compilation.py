"""The ways in which Numba compiles the parts of a kernel."""

from numba import njit

compiled = njit(nogil=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
inlined = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
allocating = njit(nogil=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
threaded = njit(nogil=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, parallel=True)
# What Python calls. Its machine code is kept on disk.
entry = njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, cache=True)
