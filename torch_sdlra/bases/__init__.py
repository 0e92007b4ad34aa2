"""The space of one side of a state, its bases and their projections, and truncation."""
