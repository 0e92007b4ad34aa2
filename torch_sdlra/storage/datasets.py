"""A solution as a labelled dataset of xarray, which goes on to netCDF and HDF5."""

import importlib.util
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..states.formats import as_state
from ..states.lowrank import LowRank
from ..states.solution import Solution
from ..states.trees.members import members_of, stack_padded
from ..states.trees.shapes import kind_of
from ..support import checks
from ..support.errors import warn
from ..support.memory import require_memory

Variable = tuple[str, tuple[str, ...], Tensor]
_CURE = 'install the extra, by pip install "torch-sdlra[xarray]"'


@torch.no_grad()
def to_xarray(solution: Solution, observables: Callable[[Any], Mapping[str, Any]] | None = None) -> Any:
    """An `xarray.Dataset` along the time ``t``, whose ``to_netcdf`` writes a file that is both netCDF-4 and HDF5.

    A matrix gives ``left``, ``core`` and ``right``, with Y = left · core · rightᴴ. A tree gives ``node_0``, ``node_1``,
    …, whose product over all dimensions ``bond_k`` is the tensor. In a system each name begins with that of its
    unknown. Ranks below the highest are filled up with zeros. netCDF has no complex numbers, so a complex ``x`` becomes
    ``x_real`` and ``x_imag``. The weights of an inner product are left out; `save` keeps them.

    Args:
        solution: a `Solution`. Its ``rank`` and any estimates of the error become variables too, and all its ``stats``
            an attribute in JSON.
        observables: a function from a state to a dict of numbers or arrays.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> sd.to_xarray(sd.solve(-sd.Linear(), y0, [0, 1], 0.1)).left.dims
        ('t', 'row', 'left_rank')
    """
    xarray = _import_xarray()
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}; pass what solve returns")
    if observables is not None and not callable(observables):
        raise TypeError(f"observables must be a function from a state to a dict, not {type(observables).__name__}")
    first = as_state(solution[0], "solution[0]")
    entries, instead = 2 * len(solution) * sum(x.numel() for x in first.parts()), "Keep fewer output times."
    require_memory(entries, first.dtype, torch.device("cpu"), f"a dataset of {len(solution)} states", instead)
    batch = tuple(first.batch)
    members = ("member",) if len(batch) == 1 else tuple(f"member_{k}" for k in range(len(batch)))
    rows = [_list_variables(as_state(y, "a state"), observables, members) for y in solution.states]
    if any(row.keys() != rows[0].keys() for row in rows):
        raise ValueError("observables returns other names at some times; return the same ones at all")
    stacks = {name: stack_padded([row[name][1] for row in rows], [len(rows)]) for name in rows[0]}
    variables = {name: (("t", *dimensions), stacks[name]) for name, (dimensions, _) in rows[0].items()}
    for name in ("estimated_error", "rank_error", "step_error"):
        if len(values := solution.stats.get(name, ())) == len(rows):
            variables.setdefault(name, (("t", *members), checks.as_data(values, name)))
    attributes = {
        "format": kind_of(first) if first._format == "tree" else first._format,
        "stats": json.dumps(solution.stats),
    }
    return xarray.Dataset(dict(_split_complex(variables)), {"t": solution.t.numpy(force=True)}, attributes)


def _import_xarray() -> Any:
    try:
        xarray = importlib.import_module("xarray")
    except ImportError as error:
        raise ImportError(f"to_xarray needs the package xarray ({error}); {_CURE}", name="xarray") from None
    missing = [name for name in ("h5netcdf", "h5py") if importlib.util.find_spec(name) is None]
    if missing and importlib.util.find_spec("netCDF4") is None:
        cause = f"without {' and '.join(missing)}, to_netcdf can write only netCDF-3, which is not HDF5"
        warn(f"{cause}; {_CURE}", UserWarning)
    return xarray


def _list_variables(y: Any, observables: Any, members: tuple[str, ...]) -> dict[str, tuple[tuple[str, ...], Tensor]]:
    """The dimensions and the values of each variable at one time."""
    found = {name: ((*members, *own), x.cpu()) for name, own, x in _list_factors(y, len(members), "")}
    found["rank"] = (), torch.tensor(y.rank, device="cpu")
    observed = {} if observables is None else observables(y)
    if not isinstance(observed, Mapping):
        raise TypeError("observables must return a dict, as in lambda y: {'norm': y.norm()}")
    taken = {"t", *found, *(x for own, _ in found.values() for x in own)} - {"rank"}
    for name, value in observed.items():
        if name in taken:
            raise ValueError(f"observables returns {name!r}, which names a factor or a dimension; rename it")
        value = checks.as_tensor(value, f"the observable {name!r}").cpu()
        leading = members if value.shape[: len(members)] == tuple(y.batch) else ()
        found[name] = (*leading, *_name_axes(name, value.ndim - len(leading))), value
    return found


def _name_axes(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}_axis_{k}" for k in range(count))


def _list_factors(y: Any, depth: int, prefix: str) -> Iterator[Variable]:
    """The name, the dimensions beyond the ``depth`` of the ensemble, and the values of each."""
    if isinstance(y, Mapping):
        for name, x in y.items():
            if isinstance(x, Tensor):
                yield name, _name_axes(name, x.ndim - depth), x
            else:
                yield from _list_factors(x, depth, f"{name}_")
    elif isinstance(y, LowRank):
        dimensions = ("row", "left_rank"), ("left_rank", "right_rank"), ("column", "right_rank")
        for name, own, x in zip(("left", "core", "right"), dimensions, y.gather().factors(), strict=True):
            yield prefix + name, tuple(prefix + word for word in own), x
    else:
        topology, trees = y.topology, [y[x.index] for x in members_of(y.batch)] if depth else [y]
        for node, tensors in enumerate(zip(*(tree.nodes for tree in trees), strict=True)):
            mode, x = topology.modes[node], stack_padded(tensors, y.batch)
            words = [f"mode_{mode}"] * (mode is not None) + [f"bond_{k}" for k in (*topology.children[node], node) if k]
            yield f"{prefix}node_{node}", tuple(prefix + word for word in words), x if node else x[..., 0]


def _split_complex(variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, (dimensions, x) in variables.items():
        parts = {f"{name}_real": x.real, f"{name}_imag": x.imag} if x.is_complex() else {name: x}
        yield from ((label, (dimensions, part.numpy(force=True))) for label, part in parts.items())
