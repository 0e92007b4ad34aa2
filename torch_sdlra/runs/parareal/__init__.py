"""Low-rank Parareal: the call, the iteration, the runs over slices, and their sharing among processes."""

from .call import parareal
