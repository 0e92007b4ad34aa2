"""``python -m sdlra_problems`` is the ``sdlra`` command, in the form that torchrun can start."""

from .cli import run_command

if __name__ == "__main__":
    run_command()
