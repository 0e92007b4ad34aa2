"""The integrators on tree networks."""
