"""States have gained methods and a conversion to NumPy. Programs that were written before them keep their meaning."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..fields.base import Field, evaluate_at_state
from ..states.base import State
from ..states.lowrank import LowRank
from ..states.solution import Solution
from ..states.trees import TreeTensor

_LATER_NAMES = "correlations diagonal draw entropy local marginal plot stack svd trace weights"
_REGISTRIES = {"register_buffer": "_buffers", "register_parameter": "_parameters", "add_module": "_modules"}
_TYPE_TESTS = {"isinstance", "is_tensor", "hasattr", "LowRank", "TensorTrain", "Tucker", "TreeTensor"}
_densify = State.__array__


class _Yielding:
    """A ``member`` of a state that gives way to an attribute of the same ``name`` in a user's subclass."""

    def __init__(self, name: str, member: Any) -> None:
        self.name, self.member = name, member

    def __get__(self, state: State | None, owner: type) -> Any:
        registries = () if state is None else (vars(state).get(x, ()) for x in _REGISTRIES.values())
        held = next((x for x in registries if self.name in x), None)
        return self.member.__get__(state, owner) if held is None else held[self.name]


def _free_later_names(cls: type, **keywords: Any) -> None:
    super(State, cls).__init_subclass__(**keywords)  # type: ignore[misc]
    for name in _LATER_NAMES.split():
        owner = next((x for x in cls.__mro__ if name in vars(x)), None)
        if owner is not None and owner.__module__.startswith("torch_sdlra."):
            setattr(cls, name, _Yielding(name, vars(owner)[name]))


def _allow_later_names(method: str, registry: str) -> Callable[..., None]:
    """PyTorch registers under the name of a method only if that name is in the registry already."""

    def register(self: State, name: str, *arguments: Any, **keywords: Any) -> None:
        if isinstance(inspect.getattr_static(type(self), name, None), _Yielding):
            vars(self)[registry].setdefault(name, None)
        getattr(super(State, self), method)(name, *arguments, **keywords)

    return register


def _as_object(value: object) -> np.ndarray:
    box = np.empty((), object)
    box[()] = value
    return box


def _state_as_array(self: State, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
    """SciPy leaves ``sparse @ y`` to the state only if NumPy takes that for one object. It has no other protocol."""
    caller = sys._getframe(1)
    in_scipy = caller.f_globals.get("__name__", "").startswith("scipy.sparse.")
    in_product = in_scipy and caller.f_code.co_name in ("_matmul_dispatch", "_mul_dispatch")
    return _as_object(self) if in_product or dtype == np.object_ else _densify(self, dtype, copy)


def _solution_as_array(self: Solution, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
    return _as_object(self) if dtype == np.object_ else np.array(list(self.states), dtype, copy=copy is not False)


def _prefer_own_forward(evaluate: Callable[..., Any]) -> Callable[..., Any]:
    """A user's ``forward`` that tests the type of its argument is given the state itself."""

    def dispatch(y: State, field: Field, t: Any, tol: float | None = None) -> Any:
        forward = inspect.unwrap(field.forward)
        is_users = not getattr(forward, "__module__", "").startswith("torch_sdlra.")
        names = forward.__code__.co_names if hasattr(forward, "__code__") else ()
        if tol is None and is_users and not _TYPE_TESTS.isdisjoint(names):
            try:
                return super(Field, field).__call__(t, y)
            except (TypeError, AttributeError, ValueError, AssertionError):
                pass  # The test was of something else, and it takes dense arrays alone.
        return evaluate(y, field, t, tol)

    return dispatch


def install() -> None:
    members = {method: _allow_later_names(method, registry) for method, registry in _REGISTRIES.items()}
    members |= {"__array__": _state_as_array, "__init_subclass__": classmethod(_free_later_names)}  # type: ignore[dict-item]
    for name, member in members.items():
        setattr(State, name, member)
    Solution.__array__ = _solution_as_array  # type: ignore[attr-defined]
    for kind in (LowRank, TreeTensor):
        evaluate_at_state.register(kind, _prefer_own_forward(evaluate_at_state.dispatch(kind)))
