"""Whole runs: the time loop and all that attends it."""
