"""The ready problems as whole commands in fresh processes, beside another release."""

import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from sdlra_problems.cli.options import PROBLEMS

from .measure import seconds, spread
from .report import Report


def _time_command(flags: list[str], release: Path | None) -> float:
    """The command imports the library from the folder ``release``, if that is given."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "sdlra_problems", "run", *flags, "--log-dir", folder]
        return seconds(lambda: subprocess.run(command, cwd=release, check=True, capture_output=True))


def run(report: Report, options: Namespace) -> None:
    releases, rows = [None, *([options.baseline] if options.baseline else [])], {}
    for name in ["lyapunov"] if options.quick else PROBLEMS:
        flags = [name, "--device", str(options.device)]
        for release in releases:  # This fills the caches on disk.
            _time_command([*flags, "--t-end", "0.1"], release)
        rows[name] = [[_time_command(flags, x) for x in releases] for _ in range(options.rounds)]
    rows["all"] = [list(map(sum, zip(*times, strict=True))) for times in zip(*rows.values(), strict=True)]
    report.table(
        "`sdlra run` with its defaults",
        [
            {
                "problem": name,
                "seconds": spread(x[0] for x in rounds),
                "baseline / ours": spread(old / x[0] for x in rounds for old in x[1:]),
            }
            for name, rounds in rows.items()
        ],
    )
