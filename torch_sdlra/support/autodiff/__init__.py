"""Derivatives that are attached by hand, and graphs that are cut off from their inputs."""
