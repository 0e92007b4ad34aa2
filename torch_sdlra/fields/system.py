"""Coupled unknowns."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from ..states.base import State
from ..states.system import SystemState
from ..support import checks
from ..support.control.clock import as_time
from ..support.control.modes import call_user
from .base import Field, as_field


class System(nn.Module):
    """Equations for several unknowns, whose state is a dict of low-rank states and tensors.

    ``rule(t, y)`` gets that dict. For a low-rank unknown it returns a field, which then acts on that unknown; a rule
    that needs no other unknown may be the field itself. For a tensor it returns the slope. The low-rank unknowns may
    be row-distributed; every process holds the tensors whole.

    Args:
        **rules: for the name of each unknown, its rule.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> wave = sd.System(u=lambda t, y: sd.Source(y["w"]), w=lambda t, y: -sd.Source(y["u"]))
        >>> sd.solve(wave, {"u": y0, "w": 0 * y0}, [0, 1], 0.1, sd.KSL(2))[-1]["u"][0, 0].round(decimals=2)  # cos 1
        tensor(0.5400)
    """

    __array_ufunc__ = None

    def __init__(self, **rules: Callable[..., Any]) -> None:
        super().__init__()
        if not rules:
            raise ValueError("System needs at least one unknown, as in System(f=rule)")
        self.names = list(rules)
        self.rules = nn.ModuleList(NamedRule(rule, name) for name, rule in rules.items())

    def _ask(self, name: str, t: float, y: Mapping[str, Any]) -> Any:
        rule: Any = self._modules["rules"]._modules[str(self.names.index(name))].rule  # type: ignore[union-attr]
        if isinstance(rule, Field):
            return rule
        try:
            return call_user(rule, as_time(t), y)
        except KeyError as error:
            if not error.args or error.args[0] in y or not isinstance(error.args[0], str):
                raise
            cause = f"the rule of {name!r} asks for the unknown {error.args[0]!r}"
            raise ValueError(f"{cause}, but there are only {list(y)}") from error

    def field(self, name: str, t: float, y: Mapping[str, Any]) -> Field:
        value = self._ask(name, t, y)
        if not callable(value) or isinstance(value, State):
            cause = f"the rule of {name!r} returned {type(value).__name__}"
            raise TypeError(f"{cause}; for a low-rank unknown it must return a field, such as Source(value)")
        return as_field(value)

    def slope(self, name: str, t: float, y: Mapping[str, Any]) -> Tensor:
        value, own = self._ask(name, t, y), y[name]
        if type(value) is Tensor and (value.shape, value.dtype, value.device) == (own.shape, own.dtype, own.device):
            return value
        call = f"the rule of {name!r}"
        if callable(value):
            raise TypeError(f"{call} returned {type(value).__name__}; for a tensor it must return the slope")
        value = checks.as_tensor(value, call) if not isinstance(value, float | int) else own.new_tensor(value)
        if value.shape != own.shape[own.ndim - value.ndim :] or value.ndim > own.ndim:
            cure = ", on every process, so gather local rows" if SystemState(y).distributed else ""
            raise ValueError(f"{call} returned the shape {tuple(value.shape)}; it must be {tuple(own.shape)}{cure}")
        if value.is_complex() and not own.is_complex():
            raise TypeError(f"{call} is complex but the unknown is real; make the unknown complex")
        if value.ndim:
            checks.check_matches(value, call, own, "the unknown")
        return value.to(own).expand(own.shape)

    def forward(self, t: Any, y: Mapping[str, Any]) -> dict[str, Tensor]:
        """The slope of each unknown, as a dense tensor."""
        t, y = float(t), SystemState(y)
        fields = {name: self.field(name, t, y) for name in y.states}
        return {k: fields[k](as_time(t), x.dense()) if k in fields else self.slope(k, t, y) for k, x in y.items()}

    def __mul__(self, weight: Any) -> "System":
        """Every equation times ``weight``."""

        def scaled(name: str) -> Callable[..., Any]:
            return lambda t, y: (self.slope if isinstance(y[name], Tensor) else self.field)(name, t, y) * weight

        system = System(**{name: scaled(name) for name in self.names})
        system.unscaled = self
        return system

    __rmul__ = __mul__

    def __neg__(self) -> "System":
        return self * -1.0

    def __truediv__(self, divisor: Any) -> "System":
        return self * (1 / divisor)


class NamedRule(nn.Module):
    """Registers a rule that is a module, under any name."""

    def __init__(self, rule: Any, name: str) -> None:
        super().__init__()
        if not callable(rule):
            raise TypeError(f"{name} must be a function rule(t, y) or a field, not {type(rule).__name__}")
        self.rule = rule


def as_equation(field: Any) -> Any:
    return field if isinstance(field, System) else as_field(field)


def check_pairing(field: Any, y: Any, name: str) -> None:
    """Raise TypeError unless both or neither of ``field`` and the state ``y`` have several unknowns."""
    if isinstance(field, System) != isinstance(y, Mapping):
        kind = "dict" if isinstance(y, Mapping) else type(y).__name__
        kinds = f"field is a {type(field).__name__} and {name} a {kind}"
        raise TypeError(f"a System goes with a dict of unknowns, but {kinds}")
