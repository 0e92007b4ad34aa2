"""Trees: terms as operator networks, their environments, the sweep, and the enrichment of the nodes."""
