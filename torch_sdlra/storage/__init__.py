"""States and solutions on disk."""
