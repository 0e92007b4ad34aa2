"""Linear systems for a block: GMRES, its preconditioners, and sparse factorizations."""
