"""The structure of a field and an integrator: all that a step depends on, apart from the values in their tensors.

Two calls with one structure share their recordings. A function that is not pure counts only by its place, since a
replay calls it. A pure one counts with all that it can reach: its code, its closure, and the globals and attributes it
names.
"""

from __future__ import annotations

import enum
import functools
import itertools
import numbers
import operator
import sys
import types
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..backends.rows import Rows
from ..fields import Dependent, Field, System
from ..fields.base import overrides
from ..fields.system import NamedRule
from ..fields.terms import Varying
from ..formats.functionals import Functionals
from ..operators import Operator
from ..sketches import Sketch
from ..states.base import State
from ..states.trees.topology import Topology
from ..substeps import InnerSolver
from ..support.autodiff.first_order import has_tangent
from ..support.cache import TensorCache, contents, digest
from ..support.checks import has_storage, has_values
from ..support.control.purity import MARK, is_pure
from .settings import Settings

_MOST_ITEMS = 10**6
_VALUES = {type(None), bool, int, float, complex, str, bytes, range, torch.dtype, torch.device, torch.Size, Rows}
_OTHER_VALUES = numbers.Number | enum.Enum | np.dtype | np.generic | Topology | types.BuiltinFunctionType | np.ufunc
_OTHER_VALUES |= types.ModuleType
# Their code reads no global that a user changes.
_LIBRARIES = {"torch_sdlra", "torch", "torchdiffeq", "numpy", "scipy", "numba", *sys.stdlib_module_names} - {"__main__"}
# No step reads these attributes.
_BOOKKEEPING = {*vars(nn.Module()), MARK, "_built", "_copies"} - {"training", "_parameters", "_buffers", "_modules"}
_CHANGING = {"steps_taken", "_idle_plan", "drawn"}
_CONTAINERS = System | NamedRule | Varying | nn.ModuleList | nn.ModuleDict
_WORDS = {8: torch.int64, 4: torch.int32}
_MARKS = operator.attrgetter("requires_grad", "shape")


class Structure:
    """``key`` is equal for equal structures, and holds none of their tensors. ``refusal`` tells why none is recorded.

    ``memory`` lists the pieces of memory in which the tensors lie, ``trained`` the tensors that have a gradient, and
    ``functions`` all that can be called; of these, it has left ``unopened`` those that are not pure. It ``calls_rules``
    if the host must call the rule of a `Dependent` term or a `System`, whose result is a field.
    """

    def __init__(self, *roots: Any) -> None:
        self.functions: list[Any] = []
        self.unopened: list[Any] = []
        self.refusal: str | None = None
        self.calls_rules = False
        self._tokens: list[object] = []
        self._tensors: list[Tensor] = []
        # All that can change, for `is_current`.
        self._tables: list[Any] = []
        self._items: list[tuple[Any, str]] = []
        self._cells: list[types.CellType] = []
        self._digests: list[tuple[Any, Hashable]] = []
        self._walk(roots)
        self.memory = self._locate()
        self.trained = [x for x in self._tensors if x.requires_grad]
        self._counted = [x for x in self._tensors if not x.is_inference()]
        self.key, self._looks = tuple(self._tokens), self._look()

    def versions(self) -> list[int]:
        """They change with each write to a tensor that PyTorch knows of."""
        return [x._version for x in self._counted]

    def is_current(self) -> bool:
        """Whether a new walk would find the same objects. The values in the tensors may differ."""
        (found, marks), (known, old_marks) = self._look(), self._looks
        same = len(found) == len(known) and all(map(operator.is_, found, known)) and marks == old_marks
        return same and all(digest(data) == old for data, old in self._digests)

    def _look(self) -> tuple[list[Any], list[Any]]:
        found = [*itertools.chain.from_iterable(self._tables), *[table.get(name) for table, name in self._items]]
        marks = [*map(_MARKS, self._tensors), *map(Tensor.data_ptr, self._tensors), *map(Tensor.stride, self._tensors)]
        return [*found, *map(_cell_value, self._cells)], marks

    def _walk(self, roots: Iterable[Any]) -> None:
        """An item is ``inside`` if pure code can reach it."""
        pending, tokens = [(x, False) for x in roots], self._tokens
        seen: dict[tuple[int, bool], tuple[int, Any]] = {}
        while pending:
            value, inside = pending.pop()
            if (kind := type(value)) in _VALUES:
                tokens += kind, value
            elif kind is TensorCache:
                continue
            elif kind is dict and not value:
                self._tables.append(value.values())
                tokens.append(())
            elif (place := (id(value), inside or isinstance(value, Tensor))) in seen:
                tokens.append(seen[place][0])
            elif len(tokens) > _MOST_ITEMS:
                return self._refuse(
                    f"the field reaches more than {_MOST_ITEMS} objects; give pure functions less to hold"
                )
            else:
                seen[place] = len(seen), value
                children, inside = self._open(value, inside)
                tokens += kind, len(children)
                pending += zip(children, itertools.repeat(inside))

    def _open(self, value: Any, inside: bool) -> tuple[list[Any], bool]:
        """Note what is particular to ``value``. Return its children, and whether pure code can reach them."""
        if isinstance(value, Tensor):
            self._note_tensor(value)
            return [], inside
        if isinstance(value, dict):
            self._tables.append(value.values())
            return [*value, *value.values()], inside
        if isinstance(value, (tuple, list, set, frozenset)):
            self._tables += [] if isinstance(value, tuple) else [value]
            return list(value), inside
        if not isinstance(value, nn.Module) and isinstance(value, _OTHER_VALUES):
            self._tokens.append(value)
            self.functions += [value] * callable(value)
            return [], inside
        if isinstance(value, (np.ndarray, Sketch, Functionals)):
            self._note_contents(value)
            return [], inside
        if callable(value) or isinstance(value, Settings):
            self.functions.append(value)
            self._tokens.append(pure := is_pure(value))
            if not (pure or self._is_plain_part(value) or inside):
                self.unopened.append(value)
                return [], False
            inside = inside or pure or isinstance(value, State)
        return self._children(value, inside), inside

    def _is_plain_part(self, value: Any) -> bool:
        """Whether the library runs ``value``, which is not pure, and calls only what it holds. Refuses what it must."""
        restricts = isinstance(value, Field) and overrides(value, "restrict_factor", "restrict_core")
        if restricts or isinstance(value, Operator | Settings | InnerSolver):
            self._refuse_impure(value)
        elif isinstance(value, Dependent):
            self.calls_rules |= not all(x is None or is_pure(x) for x in (value.rule, value.predict))
        elif isinstance(value, NamedRule):
            self.calls_rules |= not (isinstance(value.rule, Field) or is_pure(value.rule))
        if isinstance(value, Field):
            return not overrides(value, "forward", "restrict_factor", "restrict_core")
        return isinstance(value, _CONTAINERS | State) or _package_of(type(value)) == "torch_sdlra"

    def _children(self, value: Any, inside: bool) -> list[Any]:
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, property | staticmethod | classmethod):
            return [value.fget if isinstance(value, property) else value.__func__]
        if isinstance(value, type):
            self._tokens.append(value)
            own = [vars(x) for x in value.__mro__ if _package_of(x) not in _LIBRARIES]
            return [x for table in own for x in self._named(table, [k for k in table if _may_run(k)])]
        slots = _slots_of(value.__class__)
        if not hasattr(value, "__dict__") and not slots:
            self._tokens.append(_Identity(value))
            return []
        table = getattr(value, "__dict__", {})
        names = [name for name in table if name not in _BOOKKEEPING]
        if _CHANGING.isdisjoint(names) and not isinstance(value, Settings):
            self._tables.append(table.values())
            self._tokens += names
            found = [table[name] for name in names]
        else:
            found = self._named(table, [name for name in names if name not in _CHANGING])
        if isinstance(value, nn.Module) and inside:
            found += value._forward_hooks, value._forward_pre_hooks
        found += [getattr(value, name, None) for name in slots]
        return [*found, type(value)] if inside and _package_of(type(value)) not in _LIBRARIES else found

    def _of_function(self, function: types.FunctionType) -> list[Any]:
        self._tokens.append(function.__code__)
        self._cells += function.__closure__ or ()
        found = [function.__defaults__, function.__kwdefaults__, *map(_cell_value, function.__closure__ or ())]
        if function.__globals__.get("__name__", "").partition(".")[0] in _LIBRARIES:
            return found
        names = _names_in(function.__code__)
        found += self._named(function.__globals__, names) + self._named(vars(function), names)
        for module in [x for x in found if isinstance(x, types.ModuleType)]:  # As in ``settings.viscosity``.
            if module.__name__.partition(".")[0] not in _LIBRARIES:
                found += self._named(vars(module), names)
        return found

    def _named(self, table: Any, names: Iterable[str]) -> list[Any]:
        present = [name for name in names if name in table]
        self._tokens += present
        self._items += zip(itertools.repeat(table), present)
        return [table[name] for name in present]

    def _note_tensor(self, tensor: Tensor) -> None:
        if not has_values(tensor) or has_tangent(tensor):
            self._refuse("the field holds a tensor that is not a plain one")
        elif has_storage(tensor):
            self._tensors.append(tensor)
        elif tensor.layout == torch.strided:
            self._tokens += tensor.shape, tensor.dtype, tensor.device
        elif tensor.requires_grad:
            self._refuse("a sparse matrix is trained")
        else:
            self._note_contents(tensor)

    def _note_contents(self, value: Any) -> None:
        """Data that a recording takes as fixed counts by its contents."""
        data = [value]
        if isinstance(value, Sketch):
            if not is_pure(value):
                self._refuse_impure(value)
            self._tokens.append(repr(value))
            data = contents(value)
        elif isinstance(value, Functionals):
            self._tokens += *map(repr, value._keys), *value._plain
            data = [x for weight in value.weights for x in contents(weight)]
        found = [(x, digest(x)) for x in data if isinstance(x, Tensor | np.ndarray)]
        self._digests += found
        self._tokens += [x for _, x in found]

    def _locate(self) -> list[Tensor]:
        """The part of each storage that the tensors reach. Their places in it belong to the structure."""
        groups: dict[torch.UntypedStorage, list[tuple[int, Tensor]]] = {}
        for number, tensor in enumerate(self._tensors):
            groups.setdefault(tensor.untyped_storage(), []).append((number, tensor))
        memory: list[Tensor] = []
        for storage, group in groups.items():
            extents, word = [_extent(x) for _, x in group], min(8, *(x.element_size() for _, x in group))
            start, stop, word = min(x for x, _ in extents), max(x for _, x in extents), word if word in _WORDS else 1
            for (number, x), (first, _) in zip(group, extents, strict=True):
                layout = x.shape, x.stride(), x.dtype, x.device, x.is_conj(), x.is_neg()
                self._tokens += number, len(memory), first - start, x.requires_grad, layout
            words = torch.empty(0, dtype=_WORDS.get(word, torch.uint8), device=storage.device)
            memory.append(words.set_(storage, start // word, ((stop - start) // word,), (1,)))
        return memory

    def _refuse(self, reason: str) -> None:
        self.refusal = self.refusal or reason

    def _refuse_impure(self, value: object) -> None:
        if _package_of(type(value)) == "torch_sdlra":
            self._refuse(f"{type(value).__name__} runs code that no recording can hold, such as SciPy's or a hook")
        else:
            cure = "if it keeps the rules of docs/extending.md, mark its class with @sd.pure"
            self._refuse(f"{type(value).__name__} has methods of its own, and has not been declared recordable; {cure}")


def list_reached_by(function: types.FunctionType) -> list[Any]:
    """The defaults and the closure of ``function``, and the globals that it names."""
    return Structure()._of_function(function)


class _Identity:
    """Stands for an object that cannot be looked into."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def _package_of(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]


@functools.lru_cache(maxsize=256)
def _slots_of(kind: type) -> list[str]:
    return [name for parent in kind.__mro__ for name in vars(parent).get("__slots__", ()) if name[:2] != "__"]


def _may_run(name: str) -> bool:
    """Whether an attribute of a class can matter once its instance has been made."""
    return name in ("__call__", "__getitem__", "__getattr__") or not (name.startswith(("__", "_abc")) or name == MARK)


def _cell_value(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    nested: Iterator[str] = (x for part in code.co_consts if isinstance(part, types.CodeType) for x in _names_in(part))
    return tuple(dict.fromkeys((*code.co_names, *nested)))


def _extent(tensor: Tensor) -> tuple[int, int]:
    """The first byte of ``tensor`` in its storage, and the one after its last."""
    first = int(tensor.storage_offset())
    last = first + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return first * tensor.element_size(), (last + 1) * tensor.element_size()
