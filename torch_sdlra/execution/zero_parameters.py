"""Finding the trained tensors that are zero, and a direction in which each can move."""

import contextlib
import functools
import types
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..backends.rows import Rows
from ..orthogonalize.padding import directions
from ..support.autodiff.detached_inputs import leaves_of
from ..support.cache import contents
from ..support.checks import has_values
from ..support.internals import without_function_modes

# The searches run once in each call, so they stop after this many objects and nodes of a graph.
_MOST_OBJECTS, _MOST_NODES = 500, 500
# In a vector of at most this length, each entry is taken for a parameter of its own.
_SHORT = 64
_BOOKKEEPING = frozenset(vars(nn.Module()))


class ZeroParameter(NamedTuple):
    """A trained ``tensor`` that is zero, wholly or in part, or else of the tiny ``size`` that its largest entry has.

    ``moves`` tells how the tensors that a step reads change, if it moves in one generic direction. It is None if that
    cannot be found.
    """

    tensor: Tensor
    size: float
    moves: list[tuple[Tensor, Tensor]] | None


def find_trained_tensors(field: nn.Module) -> list[Tensor]:
    """Those of a field, and those that its functions name."""
    parts = contents(field)
    found = {id(x): x for x in parts if isinstance(x, Tensor) and x.requires_grad}
    modules = {id(x): x for x in parts if isinstance(x, nn.Module)}
    pending = [x for module in modules.values() for x in _list_attributes(module)]
    seen: set[int] = set()
    while pending and len(seen) < _MOST_OBJECTS:
        if id(value := pending.pop()) in seen or id(value) in modules:
            continue
        seen.add(id(value))
        if isinstance(value, Tensor):
            found.update({id(value): value} if value.requires_grad else {})
        else:
            pending += _list_held(value)
    return list(found.values())


def _list_attributes(module: nn.Module) -> list[Any]:
    """Those that may lead to a tensor, other than its parameters, buffers and children."""
    own = vars(module)
    return [x for name, x in own.items() if name not in _BOOKKEEPING and (callable(x) or isinstance(x, Tensor | list))]


def _list_reached_by(function: types.FunctionType) -> list[Any]:
    """The defaults and the closure of ``function``, and the globals that it names, also as in ``settings.rate``."""
    names, found = _list_names(function.__code__), [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            found.append(cell.cell_contents)
    if not (function.__module__ or "").startswith(("torch.", "torch_sdlra.")):
        found += [function.__globals__[name] for name in names if name in function.__globals__]
    tables = [vars(x) for x in found if isinstance(x, types.ModuleType)]
    return found + [x for table in tables for name in names if isinstance(x := table.get(name), Tensor | nn.Module)]


def _list_names(code: types.CodeType) -> list[str]:
    nested = (_list_names(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return [*code.co_names, *(name for names in nested for name in names)]


def _list_held(value: Any) -> Iterable[Any]:
    if isinstance(value, types.FunctionType):
        return _list_reached_by(value)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, nn.Module):
        tables = vars(value), value._parameters, value._buffers, value._modules
        return [x for table in tables for x in table.values() if isinstance(x, Tensor) or callable(x)]
    if isinstance(value, dict | list | tuple):
        return () if len(value) > _SHORT else value.values() if isinstance(value, dict) else value
    return () if isinstance(value, type | types.ModuleType) else getattr(value, "__dict__", {}).values()


def find_zero_parameters(tensors: Iterable[Tensor]) -> list[ZeroParameter]:
    """Those among the trained ``tensors``, and among the leaves from which they were computed."""
    with without_function_modes():
        users: dict[int, tuple[Tensor, list[Tensor]]] = {}
        for tensor in filter(_is_plain, tensors):
            leaves = [tensor] if tensor.is_leaf else filter(_is_plain, leaves_of([tensor], _MOST_NODES))
            for leaf in leaves:
                users.setdefault(id(leaf), (leaf, []))[1].append(tensor)
            if not tensor.is_leaf:
                users[id(tensor)] = tensor, [tensor]
        found, explained = [], set[int]()
        for tensor, reached in users.values():
            if id(tensor) not in explained and (zero := _find_zero_part(tensor)) is not None:
                found.append(ZeroParameter(tensor, zero[1], _follow(tensor, zero[0], reached)))
                explained.update(map(id, reached))
        return found


def _is_plain(tensor: Tensor) -> bool:
    return tensor.requires_grad and has_values(tensor) and tensor.layout == torch.strided and tensor.numel() > 0


def _find_zero_part(tensor: Tensor) -> tuple[Tensor, float] | None:
    """A smooth direction within the part of ``tensor`` that is zero, and the size of that part."""
    sizes = tensor.detach().abs()
    least, most = (float(x) for x in sizes.aminmax())
    if most <= torch.finfo(sizes.dtype).eps ** 0.5:
        mask, size = torch.ones_like(sizes), most
    elif least == 0 and tensor.is_leaf and (tensor.ndim > 1 or tensor.numel() <= _SHORT):
        mask, size = (sizes.amax(-2, keepdim=True) if tensor.ndim > 1 else sizes) == 0, 0.0
    else:
        return None
    if not mask.any():
        return None
    width = tensor.shape[-1] if tensor.ndim > 1 else 1
    rows = Rows.whole(tensor.numel() // width)
    # The second factor keeps it out of the span of the directions that pad a basis.
    waves = directions(rows, width, sizes) * (1 + directions(rows, 1, sizes, attempt=3) / 2)
    return (waves.reshape(tensor.shape) * mask).to(tensor.dtype), size


def _follow(parameter: Tensor, direction: Tensor, reached: list[Tensor]) -> list[tuple[Tensor, Tensor]] | None:
    """The changes of the ``reached`` tensors. That of a computed one is the derivative of its backward pass."""
    try:
        return [(parameter, direction), *_differentiate(parameter, direction, reached)]
    except RuntimeError:  # It has no second derivative, or its graph has been freed.
        return None


def _differentiate(parameter: Tensor, direction: Tensor, reached: list[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    for tensor in {id(x): x for x in reached if x is not parameter}.values():
        adjoint = torch.zeros_like(tensor, requires_grad=True)
        (gradient,) = torch.autograd.grad(tensor, parameter, adjoint, create_graph=True)
        if gradient.requires_grad:
            yield tensor, torch.autograd.grad(gradient, adjoint, direction, retain_graph=True)[0]
