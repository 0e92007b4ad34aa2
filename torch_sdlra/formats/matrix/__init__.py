"""Matrices: the restriction of terms to two bases, the sweep, and the enrichment of the bases."""
