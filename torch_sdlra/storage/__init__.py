"""States, solutions and checkpoints on disk."""
