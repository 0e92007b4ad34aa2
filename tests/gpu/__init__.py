"""The parts of `python -m tests.gpu_check`. They need neither pytest nor an installation."""
