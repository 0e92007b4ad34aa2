"""The base class of fields, and their sums, multiples, products and compositions."""

from __future__ import annotations

import functools
import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from ..backends.placement import complex_on_real
from ..bases.basis import Basis
from ..operators.base import Operator, plain_number
from ..states.base import State
from ..support import checks
from ..support.constants import ExactConstants
from ..support.control.clock import as_time
from ..support.control.modes import call_user
from ..support.errors import TooLargeError
from .terms import EntrywiseProduct, Opaque, Term, Weight, evaluate

Equation = Callable[[float, Tensor], Tensor]
_MOST_TERMS, _SHOWN_TERMS = 10**6, 8


class Field(ExactConstants):
    """The right-hand side F(t, A) of a matrix or tensor differential equation.

    A subclass needs only ``forward(t, A)`` on dense arrays. To avoid the m × n array it overrides `restrict_factor`,
    and perhaps `restrict_core`. Fields add with ``+``, and are scaled by a number, a tensor or a function of time
    with ``*``. The product of two fields is taken entry by entry.

    ``field(t, A)`` gives the value at a dense array. ``field(t, y, tol=1e-12)`` gives that at a low-rank state in the
    same format, at the least rank that has this relative error.
    """

    __array_ufunc__ = None
    _is_operator_product = False
    _nesting_depth, _term_count = 0, 1

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if len(arguments) == 2 and isinstance(arguments[1], Tensor | np.ndarray | list):
            arguments = arguments[0], checks.as_data(arguments[1], "A")
        elif len(arguments) == 2 and isinstance(arguments[1], State):
            return evaluate_at_state(arguments[1], self, arguments[0], **keywords)
        elif "A" in keywords:
            keywords["A"] = checks.as_data(keywords["A"], "A")
        return super().__call__(*arguments, **keywords)

    def forward(self, t: Any, A: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(t, A)")

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Equation:
        """The equation of the K substep (``moving.side`` is 0) or the L substep (it is 1).

        With V the frozen vectors, it is K ↦ frozen.coordinates(F(t, K Vᵀ)ᵀ)ᵀ. For L, F is replaced by the
        transposed field Z ↦ F(t, Zᵀ)ᵀ. It is called once a substep, so small matrices are computed here.
        """
        return restrict_terms(moving, frozen, self._lower_to_terms(2), False)

    def restrict_core(self, left: Basis, right: Basis) -> Equation:
        """The equation of the S substep. By default it is the projection of that of the K substep."""
        return restrict_terms(left, right, self._lower_to_terms(2), True)

    def check(self, shape: tuple[int, int]) -> None:
        """Raise ValueError if this field cannot act on a matrix of ``shape``."""

    def _lower_to_terms(self, modes: int) -> list[Term]:
        """Its terms on a state with this many ``modes``. A class that names it is a rule that the formats know."""
        return [Term(rule=self)]

    def _formula(self, x: str) -> str:
        """The field at the argument ``x``, in a few characters."""
        return f"{type(self).__name__}({x})"

    def __repr__(self) -> str:
        is_ours = type(self).__module__.startswith("torch_sdlra.")
        return f"F(t, X) = {self._formula('X')}" if is_ours else super().__repr__()

    def __add__(self, other: Any) -> Field:
        if isinstance(other, int) and other == 0:  # The built-in sum() starts there.
            return self
        return Sum([self, as_field(other)])

    def __radd__(self, other: Any) -> Field:
        return self + other

    def __sub__(self, other: Any) -> Field:
        return self + -as_field(other)

    def __rsub__(self, other: Any) -> Field:
        return -self + other

    def __neg__(self) -> Field:
        return self * -1.0

    def __mul__(self, weight: Any) -> Field:
        return Entrywise(self, weight) if isinstance(weight, Field) else Scaled(self, weight)

    __rmul__ = __mul__

    def __matmul__(self, inner: Any) -> Field:
        """X ↦ self(inner(X)), for a linear ``inner`` term."""
        if not getattr(inner, "_is_operator_product", False):
            raise TypeError(f"only Linear(A, B) or Kronecker can follow a field and @, not {type(inner).__name__}")
        return Composition(self, inner)

    def __truediv__(self, divisor: complex) -> Field:
        if isinstance(divisor, nn.Parameter):
            return self * Reciprocal(divisor)
        return self * (1 / divisor)


@functools.singledispatch
def restrict_terms(first: object, second: Basis, terms: list[Term], core: bool) -> Equation:
    """The equation of a factor or of the ``core``. The format that owns the class of ``first`` registers it."""
    raise TypeError(f"a field is restricted to two Basis objects, not to {type(first).__name__}")


@functools.singledispatch
def evaluate_at_state(y: object, field: Field, t: Any, tol: float | None = None) -> Any:
    """``field(t, y)`` for a low-rank ``y``. The formats register it."""
    raise TypeError(f"a field takes a tensor, a LowRank or a tree, not {type(y).__name__}")


def overrides(field: Field, *methods: str) -> bool:
    """Whether ``field`` replaces one of the ``methods`` of the class from which it has its terms."""
    for owner in (field, *type(field).__mro__):
        if "_lower_to_terms" in vars(owner):
            return False
        if not vars(owner).keys().isdisjoint(methods):
            return True
    return False


def lower(field: Field, modes: int) -> list[Term]:
    """The terms of ``field`` on a state with this many ``modes``. A user's class becomes one opaque term."""
    if overrides(field, "forward", "restrict_factor", "restrict_core"):
        return [Term(rule=Opaque(field))]
    return field._lower_to_terms(modes)


def checked_result(value: Any, argument: Tensor, call: str) -> Tensor:
    if isinstance(value, np.ndarray):
        value = checks.as_tensor(value, call).to(argument.device)
    if not isinstance(value, Tensor):
        raise TypeError(f"{call} returned {type(value).__name__}; it must return a tensor")
    if value.shape != argument.shape:
        if value.shape != argument.shape[-2:]:
            raise ValueError(f"{call} has shape {tuple(value.shape)}; it must be that of A, {tuple(argument.shape)}")
        value = value.expand(argument.shape)
    if value.dtype != argument.dtype or value.device != argument.device:
        if value.is_complex() and not argument.is_complex():
            raise complex_on_real()
        checks.check_matches(value, call, argument, "the state")
    return value.to(argument.dtype)


def check_size(name: str, size: int, shape: tuple[int, int], side: int) -> None:
    if size != shape[side]:
        cause = f"field: {name} has size {size}, but the state has {shape[side]} {('rows', 'columns')[side]}"
        raise ValueError(f"{cause}; build both on the same grid")


def as_field(field: Any) -> Field:
    if isinstance(field, Field):
        return field
    _refuse_data(field, "a term", "Source(y)", "Linear(A, None)")
    if not callable(field):
        raise TypeError(f"field must be a Field or a function f(t, A), not {type(field).__name__}")
    return DenseFunction(field)


def _refuse_data(value: Any, role: str, for_state: str, for_operator: str) -> None:
    """States and operators are modules, and so would pass for functions."""
    if isinstance(value, Operator) or (isinstance(value, State) and type(value).forward is nn.Module.forward):
        cure = for_state if isinstance(value, State) else for_operator
        raise TypeError(f"a {type(value).__name__} cannot be {role} of a field; write {cure} in its place")


def _join(field: Field, *parts: Field) -> None:
    """Note how large ``field`` is, which is made of ``parts``, and refuse it if Python could not walk through it."""
    flat = isinstance(field, Sum)
    field._nesting_depth = max(x._nesting_depth + (not (flat and isinstance(x, Sum))) for x in parts) if parts else 0
    field._term_count = sum(x._term_count for x in parts)
    if field._nesting_depth > (deepest := sys.getrecursionlimit() // 4):
        cause = f"the field is nested more than {deepest} deep"
        raise TooLargeError(f"{cause}; build it as one sum of scaled terms, or raise sys.setrecursionlimit")
    if field._term_count > _MOST_TERMS:
        raise TooLargeError(f"the field has more than {_MOST_TERMS} terms; join those that share an operator")


def name_of(value: Any) -> str:
    """What a formula calls a function or an operator."""
    return getattr(value, "__name__", type(value).__name__).replace("<lambda>", "f")


def _factor(field: Field, x: str) -> str:
    text = field._formula(x)
    return f"({text})" if " + " in text or " - " in text or text.startswith("-") else text


class DenseFunction(Field):
    """Any callable ``f(t, A)``. Each evaluation forms the m × n matrix."""

    def __init__(self, function: Callable[[Any, Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.function(t, A)

    @property
    def _forwards_to(self) -> Any:
        """The function that a message on randomness names."""
        return self if self._forward_hooks or self._forward_pre_hooks else self.function

    def _formula(self, x: str) -> str:
        return f"{name_of(self.function)}(t, {x})"

    _lower_to_terms = Field._lower_to_terms


class Sum(Field):
    """The sum of some fields."""

    def __init__(self, terms: Sequence[Field]) -> None:
        super().__init__()
        _join(self, *terms)
        self.terms = nn.ModuleList()
        for term in terms:
            if isinstance(term, Sum) and not self.terms:  # The built-in sum() would otherwise take quadratic time.
                self.terms._modules.update(term.terms._modules)
            else:
                self.terms.extend(term.terms if isinstance(term, Sum) else [term])

    @property
    def _fields(self) -> list[Any]:
        return list(self.terms)

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return sum((field(t, A) for field in self._fields[1:]), self._fields[0](t, A))

    def _formula(self, x: str) -> str:
        shown, more = self._fields[:_SHOWN_TERMS], len(self.terms) - _SHOWN_TERMS
        return " + ".join(field._formula(x) for field in shown).replace("+ -", "- ") + f" + {more} more" * (more > 0)

    def _lower_to_terms(self, modes: int) -> list[Term]:
        return [term for field in self._fields for term in lower(field, modes)]

    def __matmul__(self, inner: Any) -> Field:
        return Sum([field @ inner for field in self._fields])


class Scaled(Field):
    """A field times a number, a scalar tensor, a ``(..., 1, 1)`` tensor for an ensemble, or a function of t."""

    weight: Any

    def __init__(self, field: Field, weight: Any) -> None:
        super().__init__()
        _join(self, field)
        self.field = field
        if isinstance(weight, numbers.Complex):
            self._hold_constants("weight", checks.as_data(plain_number(weight, "weight"), "weight"))
        elif callable(weight):
            _refuse_data(weight, "the weight", "Source(y) * field", "Linear(A, None) @ field")
            self.weight = weight
        else:
            weight = _checked_weight(checks.as_tensor(weight, "weight"))
            checks.check_finite(weight, "weight")
            checks.register(self, "weight", weight)

    def _formula(self, x: str) -> str:
        if callable(self.weight):
            return f"{name_of(self.weight)}(t)·{_factor(self.field, x)}"
        weight = self.weight_at(0.0)
        single = not isinstance(weight, Tensor) or (weight.numel() == 1 and checks.has_values(weight))
        number = f"{weight.item() if isinstance(weight, Tensor) else weight:.3g}" if single else "w"
        prefix = {"-1": "-", "1": ""}.get(number, f"({number})·" if "j" in number else f"{number}·")
        return prefix + _factor(self.field, x)

    def weight_at(self, t: float) -> Weight:
        if not callable(self.weight):
            is_number = self._depths and self._constants("weight").ndim == 0
            return self._list_constants("weight") if is_number else self.weight
        weight = call_user(self.weight, as_time(t))
        if isinstance(weight, numbers.Complex):
            return float(weight) if isinstance(weight, numbers.Real) else complex(weight)
        return _checked_weight(checks.as_data(weight, "weight(t)"))

    def forward(self, t: Any, A: Tensor) -> Tensor:
        value, weight = self.field(t, A), self.weight_at(t)
        return value * (weight.to(value.dtype) if getattr(self, "any_precision", False) else weight)  # type: ignore[union-attr]

    def _lower_to_terms(self, modes: int) -> list[Term]:
        outer = Term(schedules=(_Schedule(self),)) if callable(self.weight) else Term(weight=self.weight_at(0.0))
        return [outer.around(term) for term in lower(self.field, modes)]

    def __matmul__(self, inner: Any) -> Field:
        constant = "weight" in self._built
        return Scaled(self.field @ inner, self.weight_at(0.0) if constant else self.weight)


class _Schedule:
    """The weight of a `Scaled` field as a function of time. Fields with one function have equal schedules."""

    def __init__(self, field: Scaled) -> None:
        self.field = field

    def __call__(self, t: float) -> Weight:
        return self.field.weight_at(t)

    def __hash__(self) -> int:
        return id(self.field.weight)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Schedule) and other.field.weight is self.field.weight


class Reciprocal(ExactConstants):
    """A weight that follows its parameter through training."""

    def __init__(self, divisor: Tensor) -> None:
        super().__init__()
        self._hold_constants("divisor", _checked_weight(divisor))

    def forward(self, t: Tensor) -> Tensor:
        return 1 / self._constants("divisor")


def _checked_weight(weight: Tensor) -> Tensor:
    if weight.numel() > 1 and weight.shape[-2:] != (1, 1):
        cause = f"weight has shape {tuple(weight.shape)}; use a scalar, or (..., 1, 1) for one value a member"
        raise ValueError(f"{cause}. For weights by row or entry, use Linear or Hadamard")
    return weight


class Entrywise(Field):
    """X ↦ first(X) * second(X), entry by entry.

    It is linear in m + n if one of the two has a value of low rank, as all terms have but `Pointwise`, dense
    functions and the user's own. With values of ranks p and q it costs (m + n) p q r.
    """

    def __init__(self, first: Field, second: Field) -> None:
        super().__init__()
        _join(self, first, second)
        self.first, self.second = first, second

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.first(t, A) * self.second(t, A)

    def _formula(self, x: str) -> str:
        return f"({self.first._formula(x)}) * ({self.second._formula(x)})"

    def _lower_to_terms(self, modes: int) -> list[Term]:
        return [Term(rule=EntrywiseProduct(lower(self.first, modes), lower(self.second, modes), modes))]


class Composition(Field):
    """X ↦ outer(inner(X)), where one of the two is a `Linear` or a `Kronecker` term."""

    def __init__(self, outer: Field, inner: Field) -> None:
        super().__init__()
        _join(self, outer, inner)
        self.outer, self.inner = outer, inner

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.outer(t, self.inner(t, A))

    def _formula(self, x: str) -> str:
        return self.outer._formula(_factor(self.inner, x))

    def __matmul__(self, inner: Any) -> Field:
        is_product = getattr(inner, "_is_operator_product", False)
        return super().__matmul__(inner) if is_product else self.outer @ (self.inner @ inner)

    def _lower_to_terms(self, modes: int) -> list[Term]:
        if self.outer._is_operator_product:
            products = [Term(after=x.before, weight=x.weight) for x in self.outer._lower_to_terms(modes)]
            return [product.around(term) for product in products for term in lower(self.inner, modes)]
        products = self.inner._lower_to_terms(modes)
        if len(products) > 1 or products[0].weight != 1:
            raise ValueError("field: on a tree, the Linear after @ must be a product of Axis operators; use Kronecker")
        return [products[0].around(term) for term in lower(self.outer, modes)]


class Lowered(Field):
    """A field that is given by its terms on a state with this many ``modes``."""

    def __init__(self, terms: list[Term], modes: int) -> None:
        super().__init__()
        self._given, self._modes = terms, modes

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return evaluate(self._given, t, A, self._modes)

    def _lower_to_terms(self, modes: int) -> list[Term]:
        return self._given
