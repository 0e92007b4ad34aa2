"""Streams, devices and process groups."""
