"""First derivatives that are attached by hand, and the refusal of the derivatives that they get wrong."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import handle_torch_function, has_torch_function

from ..internals import in_forward_mode


def zero_with_gradient(tensor: Tensor) -> Tensor:
    """Zero in value, with the derivative of ``tensor``. Linear in it, a detached result gets its first derivative."""
    return _Increment.apply(tensor)


def final_gradient(gradient: Tensor | None, *sources: Tensor) -> Tensor | None:
    """For a backward pass: ``gradient``, made to raise if it is differentiated toward ``sources``.

    `once_differentiable` does not serve: `torch.autograd.grad` skips its error, which leads to no input.
    """
    return _Final.apply(gradient, *sources) if gradient is not None and torch.is_grad_enabled() else gradient


def has_tangent(tensor: Tensor) -> bool:
    return in_forward_mode() and forward_ad.unpack_dual(tensor).tangent is not None


def has_derivative(tensor: Tensor) -> bool:
    """Whether ``tensor`` is differentiated, in reverse or in forward mode."""
    return tensor.requires_grad or has_tangent(tensor)


def refuse_tangent(tensor: Tensor, what: str) -> None:
    """Call this before detaching, which would drop a forward-mode derivative without a word."""
    if has_tangent(tensor):
        cause = f"forward-mode derivatives do not pass through {what}"
        raise NotImplementedError(f"{cause}; use backward() or torch.autograd.grad")


class VisibleFunction(torch.autograd.Function):
    """A custom function that a function mode sees as one operation, if it is called by `run`."""

    @classmethod
    def run(cls, *arguments: Any) -> Any:
        tensors = [x for x in arguments if isinstance(x, Tensor)]
        is_watched = has_torch_function(tensors)
        return handle_torch_function(cls.run, tensors, *arguments) if is_watched else cls.apply(*arguments)


class _Increment(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        if in_forward_mode():  # A tangent takes the layout of its tensor.
            return torch.zeros_like(tensor)
        return tensor.new_zeros(()).expand(tensor.shape)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        context.save_for_backward(output)

    @staticmethod
    def jvp(context: Any, tangent: Tensor) -> Tensor:
        return tangent.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor | None:
        return final_gradient(gradient, *context.saved_tensors)


class _Final(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> None:
        cause = "second derivatives do not pass through a basis update"
        raise NotImplementedError(f"{cause}; take differences of first ones instead")
