"""The promise that code may be recorded once and then left uncalled."""

import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

F = TypeVar("F", bound=Callable[..., Any])
MARK = "_sdlra_pure"
# A subclass may replace these and keep the promise of its parent, since no step calls them.
_OUTSIDE_STEPS = {"__init__", "__repr__", "__str__", "extra_repr", "settings", "advice", "check", "step"}
_FUNCTIONS = types.FunctionType, types.MethodType, functools.partial
_CODE = types.FunctionType | property | staticmethod | classmethod | functools.cached_property | functools.partialmethod


def pure(fn: F) -> F:
    """Promise that ``fn`` depends only on its arguments and on the data that it holds, and has no side effect.

    A replayed step then repeats its tensor operations without calling it, which is faster. It should compute with
    `torch`: if it reads a value, as ``math.cos(t)`` does, its steps are not replayed, and there is one warning.

    Args:
        fn: a function or a module; or a class of modules, terms, operators, sketches, integrators or inner solvers. A
            subclass keeps the promise for as long as it overrides none of the methods.

    Returns:
        ``fn`` itself or, if it cannot hold a mark, a function that calls it.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function or a module, not {type(fn).__name__}")
    marked: Any = fn if isinstance(fn, types.FunctionType | nn.Module | type) else functools.partial(fn)
    # `functools.wraps` copies a function's attributes to its wrapper, for which the promise does not hold.
    setattr(marked, MARK, marked if isinstance(marked, types.FunctionType) else True)
    return marked


def is_pure(value: object) -> bool:
    if isinstance(value, types.MethodType):
        value = value.__func__
    if isinstance(value, nn.Module) and (value._forward_hooks or value._forward_pre_hooks):
        return False
    own = getattr(value, "__dict__", {})
    if (mark := own.get(MARK)) is True or mark is value:
        return True
    promise = _promise_of(type(value))
    replaced = (name for name, x in own.items() if type(x) in _FUNCTIONS and name not in _OUTSIDE_STEPS)
    return promise is not None and not any(hasattr(promise, name) for name in replaced)


def _promise_of(kind: type) -> type | None:
    """The marked class whose promise ``kind`` keeps."""
    for position, parent in enumerate(kind.__mro__):
        if MARK in vars(parent):
            own = {name for child in kind.__mro__[:position] for name, x in vars(child).items() if isinstance(x, _CODE)}
            return None if any(hasattr(parent, name) for name in own - _OUTSIDE_STEPS) else parent
    return None
