"""The equation of one substep, and the exact flows of its linear part."""
