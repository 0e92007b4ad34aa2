"""Tall blocks: their arithmetic, their memory, and how processes and devices share them."""
