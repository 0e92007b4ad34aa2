"""All that a run needs to go on exactly where it was."""

import copy
from typing import Any

import torch
from torch import Tensor

from ..formats import to_public
from ..storage import files
from ..storage.archive import pack_states
from ..support.errors import CheckpointError, warn
from .estimation import ErrorEstimator
from .run import Run

_WEIGHTS = ("_weights", "_pattern")
_SAME_START = 1e-4  # Another machine may round the formula of a state, and its truncation, differently.


def write(run: Run, path: files.PathLike, notes: Any = None) -> None:
    folder = run.outputs.folder
    stored = folder is not None
    tensors = files.pack_state("state", run.state) | ({} if stored else pack_states(run.outputs.states))
    tensors |= pack_states(run.guesses, "guesses")
    better = [] if run.errors is None else run.errors.states()
    tensors |= _pack_functionals(run) | pack_states(better, "better")
    if not run.leader:
        return
    tensors["random.cpu"] = torch.get_rng_state()
    if run.state.device.type == "cuda":
        tensors["random.cuda"] = torch.cuda.get_rng_state(run.state.device)
    # Redrawn sketches follow from the seed and the step number, and those that are not kept from the seed.
    if not run.integrator.sketching.resample and run.keeps_sketches:
        for side, sketch in run.plan.sketches.current().items():
            tensors |= {f"sketch.{side}.{sketch.size}.{name}": x for name, x in sketch.state_dict().items()}
    header = {
        "kind": "checkpoint",
        "t": run.t,
        "next_step": run.stepper.proposal,
        "times": run.outputs.times,
        "stored": stored,
        "run": None if folder is None else folder.run,
        "jumps": run.schedule.jumps,
        "end": run.times[-1],
        "guesses": len(run.guesses),
        "better": len(better) if isinstance(run.errors, ErrorEstimator) else None,
        "stats": run.stats,
        "settings": run.settings(),
        "notes": notes,
    }
    files.write(path, header, tensors)


def read_header(path: files.PathLike) -> dict[str, Any]:
    header, _ = files.read(path, header_only=True)
    if header.get("kind") != "checkpoint":
        raise CheckpointError(f"{path} holds a {header.get('kind')}, not a checkpoint; load it and pass a state as y0")
    return header


def restore(run: Run, path: files.PathLike) -> None:
    read_header(path)
    header, tensors = files.read(path)
    if changed := _changed_settings(run, header) or _changed_tensors(run, tensors):
        raise CheckpointError(
            f"resume={path} belongs to another run: {'; '.join(changed)}. "
            "Restore the settings, or start a new run from load(path).states[-1]"
        )
    if header["t"] > run.times[-1]:
        raise CheckpointError(f"resume={path} is at t = {header['t']}, beyond the last time in t; extend t")

    if isinstance(run.errors, ErrorEstimator) and header.get("better") is None:
        cause = f"resume={path} was written without estimate_error, which must follow a run from its start"
        raise CheckpointError(f"{cause}; leave estimate_error out, or start again")

    def local(prefix: str) -> Any:
        return files.shard_like(files.unpack_state(prefix, tensors, run.initial.device), run.initial)

    run.resumed, run.t, run.outputs.times, run.earlier = True, header["t"], header["times"], header["stats"]
    run.steps, run.max_rank, run.failed.entries = (run.earlier[name] for name in ("steps", "max_rank", "failures"))
    run.stepper.proposal = header["next_step"]
    if (folder := run.outputs.folder) is not None:
        folder.adopt(header.get("run"), run.outputs.times)
        # Before format 3 a folder had no name for its run, so its first state must at least be like this run's.
        if not folder.is_intact() or list(folder[0].shape) != list(run.initial.shape):
            raise CheckpointError(f"store={folder.folder} lacks the states of resume={path}; pass the same folder")
    else:
        run.outputs.states += [local(f"states.{index}") for index in range(len(run.outputs.times))]
    _warn_of_another_start(run, path)
    if run.leader:
        files.remove_partial_files(path)
    run.guesses = [local(f"guesses.{index}") for index in range(header.get("guesses", 0))]
    if run.guesses and header["settings"]["parareal"]["t"] != run.times:
        run.guesses = []
    run.begin(local("state"))
    if run.keeps_sketches and _restore_sketches(run, tensors):
        run.begin(local("state"))
    run.plan.restart()
    run.rank_monitor.resume(run.earlier.get("rank_signals", []))
    if isinstance(run.errors, ErrorEstimator):
        run.errors.history = {name: run.earlier[name] for name in run.errors.history}
        run.errors.begin(run.field, run.steps, [local(f"better.{index}") for index in range(header["better"])])
    torch.set_rng_state(tensors["random.cpu"])
    if "random.cuda" in tensors and run.state.device.type == "cuda":
        torch.cuda.set_rng_state(tensors["random.cuda"], run.state.device)


@torch.no_grad()
def _warn_of_another_start(run: Run, path: files.PathLike) -> None:
    """A resumed run does not use ``y0``, so a change to it would be lost in silence."""
    folder = run.outputs.folder
    saved = run.outputs.states[0] if folder is None else files.shard_like(folder[0], run.initial)
    run.plan.use(run.field)
    given = run.outputs.at_home(to_public(run.plan.canonicalize(run.initial, "y0", 0)))
    if run.settings()["normalize"]:
        given = given * (1 / given.norm())[..., None, None]
    ranks = given._bond_ranks, saved._bond_ranks
    if ranks[0] != ranks[1]:
        change = f"y0 has rank {ranks[0]}, but the run of resume={path} began at rank {ranks[1]}"
    elif (given.distance(saved) > _SAME_START * saved.norm()).any():
        change = f"y0 differs from the state at which the run of resume={path} began"
    else:
        return
    cure = "For another start or rank, leave out resume=, or pass load(path)[-1].truncate(rank) as y0"
    warn(f"{change}; the run goes on from the checkpoint and ignores y0. {cure}", RuntimeWarning)


def _pack_functionals(run: Run) -> dict[str, Tensor]:
    functionals = run.integrator._functionals
    return pack_states([] if functionals is None else functionals.weights, "conserve")


def _changed_settings(run: Run, header: dict[str, Any]) -> list[str]:
    saved = run.reconcile({"parareal": None, "normalize": False} | header["settings"], header["t"])
    present = run.settings()
    if "jumps" in header:  # A run may leave out the jumps that it has passed, and add some that lie ahead.
        old, new, t = set(header["jumps"]), set(run.schedule.jumps), header["t"]
        end = min(header["end"], run.times[-1])
        if any(run.times[0] < x < t for x in new - old) or any(t < x < end for x in old - new):
            saved["jumps"], present["jumps"] = sorted(old), sorted(new)
    return [f"{k} was {saved[k]!r} and is now {present.get(k)!r}" for k in saved if saved[k] != present.get(k)]


def _changed_tensors(run: Run, saved: dict[str, Tensor]) -> list[str]:
    """Another machine may round the same formulas differently, so they need not agree to the last digit."""

    def differs(name: str) -> bool:
        if name not in saved or name not in present or saved[name].shape != present[name].shape:
            return True
        old, new = (x.detach().to("cpu", torch.complex128) for x in (saved[name], present[name]))
        return not torch.allclose(old, new, 1e-6, 1e-14 * float(old.abs().max()) if "conserve" in name else 0)

    present = files.pack_state("state", run.initial) | _pack_functionals(run)
    groups = {
        "the weights of y0": [x for x in saved | present if x.startswith("state.") and x.endswith(_WEIGHTS)],
        "the vectors of conserve": [x for x in saved if x.startswith("conserve.")],
    }
    return [f"{group} have changed" for group, names in groups.items() if any(map(differs, names))]


def _restore_sketches(run: Run, tensors: dict[str, Tensor]) -> bool:
    """Load the saved draws, and say whether they differ: NumPy may have changed its generator since."""
    differs = False
    for side, sketch in run.plan.sketches.current().items():
        prefix = f"sketch.{side}.{sketch.size}."
        saved = {name.removeprefix(prefix): x for name, x in tensors.items() if name.startswith(prefix)}
        if saved and any(not torch.equal(x.cpu(), saved[name]) for name, x in sketch.state_dict().items()):
            (loaded := copy.deepcopy(sketch)).load_state_dict(saved)
            run.plan.sketches.replace(sketch, loaded)
            differs = True
    return differs
