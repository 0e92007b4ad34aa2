"""The promise that a function gives one value for one argument."""

import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

F = TypeVar("F", bound=Callable[..., Any])

_MARK = "_sdlra_pure"


def pure(fn: F) -> F:
    """Promise that ``fn`` gives one value for one argument, and has no side effect.

    The library then skips its test for randomness, which calls each function of a field twice in the first step. It may
    also reuse a value within a step.

    Args:
        fn: a function, a module, or a class of modules.

    Returns:
        ``fn`` itself or, if it cannot hold a mark, a function that calls it.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function or a module, not {type(fn).__name__}")
    marked: Any = fn if isinstance(fn, types.FunctionType | nn.Module | type) else functools.partial(fn)
    # `functools.wraps` copies a function's attributes to its wrapper, for which the promise does not hold.
    setattr(marked, _MARK, marked if isinstance(marked, types.FunctionType) else True)
    return marked


def is_pure(function: object) -> bool:
    """Whether ``function`` or its own class is marked. A subclass does not inherit the promise."""
    function = getattr(function, "__func__", function)
    mark = getattr(function, "__dict__", {}).get(_MARK)
    return mark is True or mark is function or _MARK in vars(type(function))
