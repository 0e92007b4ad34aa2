"""The monitors of a run. They change no result, and each gives its warning at most once."""
