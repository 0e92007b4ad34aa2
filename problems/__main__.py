"""``python -m sdlra_problems`` is the ``sdlra`` command, in the form that torchrun can start."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
