"""States, their bases, and the ways to make and truncate them."""
