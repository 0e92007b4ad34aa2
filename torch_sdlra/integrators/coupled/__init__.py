"""`IMEX` on a `System`, whose stages solve for all unknowns together."""
