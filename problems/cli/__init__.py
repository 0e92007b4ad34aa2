"""The ``sdlra`` command."""

import argparse
import gc
import sys
from collections.abc import Sequence
from typing import NoReturn

import torch_sdlra as sd

from . import options, reproduce, run


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sdlra: error: {message}; see {self.prog} --help\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if the run failed, 2 for bad input, and 130 after Ctrl-C."""
    parser = _Parser(prog="sdlra", description="Sketched dynamical low-rank approximation.")
    parser.add_argument("--version", action="version", version=f"torch-sdlra {sd.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    options.add_run_options(
        commands.add_parser("run", help="solve a ready problem", argument_default=argparse.SUPPRESS)
    )
    reproduce.add_options(commands.add_parser("reproduce", help="redraw the figures of Carrel and Grigori's paper"))
    given = vars(parser.parse_args(arguments))
    try:
        return run.main(given) if given.pop("command") == "run" else reproduce.main(**given)
    except (ValueError, TypeError, OSError) as error:
        print(f"sdlra: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interrupt:
        print(
            f"sdlra: interrupted{f': {interrupt}; go on with --resume' if interrupt.args else ''}",
            file=sys.stderr,
        )
        return 130


def run_command() -> NoReturn:
    """`main` as a whole process. The collector need not walk the modules that are loaded, during the run or at exit."""
    gc.freeze()
    status = main()
    gc.freeze()
    raise SystemExit(status)
