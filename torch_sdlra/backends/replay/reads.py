"""The ways in which Python can get a tensor's values without PyTorch's dispatcher."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

_HAND_OVER = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "untyped_storage", "storage", "apply_", "map_"}
_HAND_OVER |= {"__deepcopy__", "__reduce_ex__"}
# These take the values of the tensors in a list.
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
# These pass the dispatcher, except within a legacy constructor such as ``torch.Tensor([t])``.
_SCALARS = {"item", "__float__", "__complex__", "__int__", "__index__", "__bool__"}
_WATCHED = _HAND_OVER | _CONSTRUCTORS | _SCALARS


class ReadWatcher(TorchFunctionMode):
    """Tells ``report`` the name and tensors of each such read. The recorder counts the reads that it has ``seen``."""

    def __init__(self, report: Callable[[str, Sequence[Tensor]], None]) -> None:
        super().__init__()
        self._report, self.seen = report, 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(function, "__name__", "")) not in _WATCHED:
            return function(*args, **kwargs) if kwargs else function(*args)
        if name == "__bool__" and (args[0].is_floating_point() or args[0].is_complex()):
            args = (args[0] != 0,)  # As a boolean it is a decision, on which a recording may branch.
        kwargs, seen = kwargs or {}, self.seen
        if name in _HAND_OVER:
            self._report(name, args[:1])
        elif name in _CONSTRUCTORS:
            self._report(name, _nested([x for x in (*args, *kwargs.values()) if type(x) in (list, tuple)]))
        result = function(*args, **kwargs)
        if name in _SCALARS and self.seen == seen:
            self._report(name, args[:1])
        return result


def _nested(value: Any) -> list[Tensor]:
    if type(value) in (list, tuple):
        return [x for item in value for x in _nested(item)]
    return [value] if isinstance(value, Tensor) else []
