"""Saving and loading states and solutions."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..backends.rows import Rows
from ..states.formats import as_state, is_state
from ..states.lowrank import LowRank
from ..states.solution import Solution
from ..states.system import SystemState
from ..states.trees.shapes import KINDS
from ..states.trees.topology import Topology
from ..support import checks
from ..support.errors import CheckpointError
from . import files
from .folder import StoredStates

# These hold only data, so `torch.load` may build them under its default ``weights_only=True``.
torch.serialization.add_safe_globals([LowRank, *KINDS.values(), Rows, Topology, SystemState, Solution, StoredStates])


def pack_states(states: Sequence[LowRank], prefix: str = "states") -> dict[str, Tensor]:
    return {name: x for index, y in enumerate(states) for name, x in files.pack_state(f"{prefix}.{index}", y).items()}


def save(path: files.PathLike, value: Any) -> None:
    """Write a state or a solution to one safetensors file, atomically.

    Args:
        path: the file. Missing folders are made. The suffix of another format gives a warning; see `to_xarray`.
        value: a `LowRank`, a tree, the dict of a `System`, or a `Solution`.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> sd.save("start.safetensors", y0)
        >>> sd.load("start.safetensors").rank
        1
    """
    if is_state(value):
        value = as_state(value, "value")
        header: dict[str, Any] = {"kind": "state"}
        tensors, writes = files.pack_state("state", value), files.writes(value)
    elif isinstance(value, Solution):
        header = {"kind": "solution", "times": value.t.tolist(), "stats": value.stats}
        tensors, writes = pack_states(value.states), all(map(files.writes, value.states[:1]))
    else:
        cause = f"value must be a LowRank, a tree or a Solution, not {type(value).__name__}"
        raise TypeError(f"{cause}; call save(path, value)")
    if writes:
        files.warn_of_another_format(path)
        files.write(path, header, tensors)


def load(path: files.PathLike, device: torch.device | str = "cpu") -> Any:
    """Read what `save`, `Checkpoint` or ``solve(store=…)`` wrote. Reading runs no code.

    Args:
        path: the file, or the folder of ``store=``.
        device: where the tensors go.

    Returns:
        The state or the `Solution`. A checkpoint or a folder gives the solution so far.
    """
    device = checks.present_device(device, "device")
    if checks.as_path(path).is_dir():
        stored = StoredStates.existing(path, device)
        if not len(stored):
            raise CheckpointError(f"{path} holds no stored states; pass the folder given to solve(store=…)")
        return Solution.of(stored.times(), stored, {})
    header, tensors = files.read(path)
    if header["kind"] == "state":
        return files.unpack_state("state", tensors, device)
    times = [] if header.get("stored") else header["times"]
    states = [files.unpack_state(f"states.{index}", tensors, device) for index in range(len(times))]
    if header["kind"] == "checkpoint" and times[-1:] != [header["t"]]:
        times, states = [*times, header["t"]], [*states, files.unpack_state("state", tensors, device)]
    return Solution.of(times, states, header["stats"])
