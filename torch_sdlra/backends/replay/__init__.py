"""Record a step's tensor operations once, and replay them: in a compiled loop on a CPU, and as a graph on a GPU."""
