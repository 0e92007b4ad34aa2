"""How the steps of a run are carried out: what they share, and on which devices and streams."""
