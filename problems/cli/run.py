"""``sdlra run``."""

import itertools
import math
import os
import sys
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torch_sdlra as sd

from .. import Lyapunov, Problem
from . import report
from .options import FREE_ON_RESUME, PROBLEMS, Options, make_driver, make_integrator, make_problem, setting

CHECKPOINT = "checkpoint.safetensors"
_MOST_STEPS, _MOST_OUTPUTS = 10**11, 10**6
_PRODUCTS = (
    CHECKPOINT,
    "events.out.tfevents.*",
    "observables.csv",
    "figure.png",
    "solution.safetensors",
    "states",
)


class History(sd.Callback):
    """Records the observables and the errors at each output time, and lends the observables to the logger."""

    def __init__(self, problem: Problem, rows: list[dict[str, float]], reference: Any = None) -> None:
        self.problem, self.rows, self.reference = problem, rows, reference
        self._latest: tuple[sd.LowRank | None, dict[str, torch.Tensor]] = None, {}

    def observables(self, y: sd.LowRank) -> dict[str, torch.Tensor]:
        if y is not self._latest[0]:
            # With --devices the state has left the problem's device.
            self._latest = y, self.problem.observables(y.map(lambda factor: factor.to(self.problem.anchor.device)))
        return self._latest[1]

    def on_start(self, run: sd.Run) -> None:
        self.run = run

    def on_output(self, run: sd.Run) -> None:
        values = {name: value.item() for name, value in self.observables(run.state).items()}
        self.rows.append({"t": run.t, "rank": run.state.rank, **values, **run.estimate, **self._measure_error(run)})

    def _measure_error(self, run: sd.Run) -> dict[str, float]:
        if self.reference is None:
            return {}
        truth = self.reference(run.t) if callable(self.reference) else self.reference[run.times.index(run.t)]
        y = run.state.map(lambda factor: factor.to(self.problem.anchor.device))
        return {"error": float(y.distance(truth) / (float(y.map(torch.zeros_like).distance(truth)) or 1))}


class _Accepted(Exception):
    """A run has passed all its checks."""


class _StopAtStart(sd.Callback):
    def on_start(self, run: sd.Run) -> None:
        raise _Accepted


def main(given: Options) -> int:
    options, notes, checkpoint = _with_saved_options({k: v for k, v in given.items() if v is not None})
    distributed = int(os.environ.get("WORLD_SIZE", 1)) > 1
    name = options.get("device", "cpu")
    group = sd.process_group(name, options.get("timeout", 300.0)) if distributed else nullcontext(_present(name))
    with group as device, torch.no_grad():
        return _run(options, notes, checkpoint, device, distributed)


def _present(name: str) -> torch.device:
    try:
        (found := torch.zeros(1, device=name)).item()  # The device "meta" holds no values.
        return found.device
    except (RuntimeError, AssertionError, ImportError) as error:
        count = torch.cuda.device_count()
        raise ValueError(
            f"--device {name} is not available (PyTorch sees {count} CUDA devices); use --device cpu"
        ) from error


def _with_saved_options(given: Options) -> tuple[Options, dict[str, Any], Path | None]:
    """The options, the notes to carry on, and the checkpoint to resume from."""
    resume = given.pop("resume", None)
    if "problem" not in given and not isinstance(resume, str) and not (resume and "log_dir" in given):
        raise ValueError(f"name a problem ({', '.join(PROBLEMS)}), or a run to continue with --resume FOLDER")
    path = Path(resume if isinstance(resume, str) else given.get("log_dir", f"runs/{given.get('problem')}"))
    path = path.expanduser()
    checkpoint = path if path.is_file() and isinstance(resume, str) else path / CHECKPOINT
    given.setdefault("log_dir", str(checkpoint.parent))
    if resume is True and "problem" in given and not checkpoint.exists():
        print(f"sdlra: {checkpoint} does not exist yet, so the run starts from the beginning", file=sys.stderr)
    elif resume:
        notes = sd.Checkpoint.read_notes(checkpoint)
        if not isinstance(notes, dict) or "options" not in notes:
            raise ValueError(f"{checkpoint} was written by a script; continue it with solve(resume=…)")
        for name, value in given.items():
            if name not in FREE_ON_RESUME and notes["options"].get(name) != value:
                was = notes["options"].get(name, "not given")
                raise ValueError(f"--{name.replace('_', '-')} was {was} in the run to resume; leave it out")
        return notes["options"] | given, notes, checkpoint
    return given, {"history": []}, None


def _output_times(options: Options, problem: Problem) -> list[float]:
    dt, t_end = options.setdefault("dt", problem.dt), options.setdefault("t_end", problem.t_end)
    for name in ("dt", "t_end", "output_every", "slices"):
        if not options.get(name, 1) > 0:
            raise ValueError(f"--{name.replace('_', '-')} is {options[name]}; it must be positive")
    if t_end / dt > _MOST_STEPS:
        raise ValueError(f"--dt {dt} makes more than {_MOST_STEPS:.0e} steps up to --t-end {t_end}; raise --dt")
    if max(t_end / options.get("output_every", t_end), options.get("slices", 1)) > _MOST_OUTPUTS:
        raise ValueError(f"--output-every or --slices makes more than {_MOST_OUTPUTS:.0e} outputs; ask for fewer")
    if options.get("parareal"):
        if "output_every" in options:
            raise ValueError("--output-every does not suit --parareal, whose outputs are its slices; use --slices")
        slices = options.get("slices", 16)
        return [k * t_end / slices for k in range(slices)] + [t_end]
    options.setdefault("output_every", dt * max(1, round(t_end / dt / 100)))
    every = options["output_every"]
    return [k * every for k in range(max(1, math.ceil(t_end / every - 1e-6)))] + [t_end]


def _set_aside(folder: Path) -> None:
    """Move an earlier run's files to a subfolder, so that they are neither lost nor mixed with the new ones."""
    earlier = [path for pattern in _PRODUCTS for path in folder.glob(pattern)]
    if earlier:
        target = next(path for k in itertools.count(1) if not (path := folder / f"earlier-{k}").exists())
        target.mkdir()
        for path in earlier:
            path.rename(target / path.name)
        print(f"sdlra: moved an earlier run to {target}", file=sys.stderr)


def _run(options: Options, notes: dict[str, Any], resume: Path | None, device: torch.device, distributed: bool) -> int:
    problem = make_problem(options, device)
    integrator, times = make_integrator(options, problem), _output_times(options, problem)
    sharded = distributed and not options.get("parareal")
    y0, folder = problem.initial_state(setting(options, "rank"), sharded), Path(options["log_dir"]).expanduser()
    integrator.check(problem.field, y0, "the initial state")
    drive, dt = make_driver(options)
    if options.get("estimate_error"):  # A start of higher rank lets the estimate count the truncation of y0.
        rank = 2 * y0.rank + 3 if len(problem.shape) > 2 else min(2 * y0.rank + 3, *problem.shape)
        drive = partial(drive, estimate_error=problem.initial_state(rank, sharded))
    reference: Any = None
    if isinstance(problem, Lyapunov) and options.get("reference"):
        reference = lambda t: problem.exact_state(t).shard() if sharded else problem.exact_state(t)  # noqa: E731
    elif options.get("reference"):
        reference = problem.full_solution(times)
    leader, history = (
        not distributed or torch.distributed.get_rank() == 0,
        History(problem, notes["history"], reference),
    )
    logger = sd.TensorBoardLogger(
        folder, history.observables, reference=reference, picture=lambda y: problem.view(y).values
    )
    callbacks = [history, logger, *([] if options.get("quiet") else [sd.ProgressBar(options["problem"])])]
    if options.get("projection") == "oblique":
        callbacks.append(sd.ObliqueMonitor(logger))
    callbacks.append(
        sd.Checkpoint(folder / CHECKPOINT, options.get("checkpoint_every"), notes=notes | {"options": options})
    )
    if resume is None:
        with suppress(_Accepted):  # The call is checked as a whole before an earlier run is moved.
            checkers = [sd.ObliqueMonitor()] if options.get("projection") == "oblique" else []
            drive(problem.field, y0, times, dt, integrator, [*checkers, _StopAtStart()], store=False)
        if leader:
            _set_aside(folder)
    store, failure = folder / "states" if options.get("store") else False, None
    try:
        solution = drive(problem.field, y0, times, dt, integrator, callbacks, store=store, resume=resume)
    except sd.IntegrationError as error:
        assert error.solution is not None
        solution, failure = error.solution, error
    last = history.run.state
    view = problem.view(last)
    if leader or sharded:
        sd.save(folder / "solution.safetensors", sd.Solution(solution.t[-1:], [last], solution.stats))
    if leader:
        report.write(folder, problem, history.rows, view, solution.t[-1].item())
        print(report.summary(options["problem"], problem, integrator, solution, history.rows, folder))
        if failure is not None:
            print(f"sdlra: error: {failure}", file=sys.stderr)
    return int(failure is not None)
