"""How the steps of a run are carried out: eagerly, speculatively, or from a recording."""
