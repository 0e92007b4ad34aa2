"""The few numbers that define a term or an operator, as buffers that suit a state of any precision."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from . import checks
from .autodiff.first_order import has_tangent
from .cache import TensorCache


def _stored(values: Tensor) -> Tensor:
    """In double precision, and complex numbers as real pairs, which every file format takes."""
    values = values.detach().resolve_conj()
    return torch.view_as_real(values.to(torch.complex128)).clone() if values.is_complex() else values.double().clone()


class ExactConstants(nn.Module):
    """Its constants follow ``.to()`` to a device, and never to a lower precision. Trainable numbers are plain.

    Its version is 2, since a ``state_dict`` of version 1 did not hold them.
    """

    _version = 2
    _defined_by_attributes = True  # A plan is made again when one of its attributes is replaced.

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._built: dict[str, Tensor] = {}
        self._depths: dict[str, int] = {}
        self._listed = TensorCache()

    def _hold_constants(self, name: str, values: Tensor) -> None:
        checks.check_finite(values, name)
        self._depths[name] = values.ndim
        if not (isinstance(values, nn.Parameter) or values.requires_grad or has_tangent(values)):
            values = _stored(values)
            self._built[name] = values.clone()
        checks.register(self, name, values)

    def _constants(self, name: str) -> Tensor:
        values = getattr(self, name)
        return torch.view_as_complex(values) if values.ndim > self._depths[name] else values

    def _list_constants(self, name: str) -> Any:
        """As Python numbers, or as the tensor itself if that carries a derivative."""
        values = getattr(self, name)
        if (values.requires_grad and torch.is_grad_enabled()) or has_tangent(values):
            return self._constants(name)
        return self._listed.get(name, [values], lambda: _narrowed(self._constants(name).tolist()))

    def _refuse_training(self, name: str, instead: str) -> None:
        values = getattr(self, name)
        if (values.requires_grad and torch.is_grad_enabled()) or has_tangent(values):
            raise ValueError(f"{type(self).__name__}'s {name} are constants and cannot be trained; {instead}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_depths", ()) and not (isinstance(value, Tensor) or callable(value)):
            value = _stored(checks.as_data(value, name))
        super().__setattr__(name, value)

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        exact = {name: x for name in self._built if (x := self._buffers.get(name)) is not None}
        super()._apply(function, recurse)
        for name, values in exact.items():
            moved = getattr(self, name)
            if moved.dtype != values.dtype:
                self._buffers[name] = values.to(moved.device)
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in self._built:
            held, loaded, depth = getattr(self, name), state.get(prefix + name), self._depths[name]
            if loaded is not None and loaded.is_complex():
                loaded = state[prefix + name] = _stored(loaded)
            if loaded is not None and name in self._buffers:
                forms = {held.shape[:depth], (*held.shape[:depth], 2)}
                if {loaded.shape, held.shape} == forms:  # One is real and the other complex.
                    self._buffers[name] = held.new_zeros(loaded.shape)
        super()._load_from_state_dict(state, prefix, *rest)


def _narrowed(values: Any) -> Any:
    if isinstance(values, list):
        return [_narrowed(value) for value in values]
    return values if isinstance(values, complex) and values.imag else float(values.real)
