"""The precision of float32 matrix products, which PyTorch sets for the whole process.

Our linear algebra needs all of it, and a user's function is to run as the user chose. Threads that want different
settings take turns.
"""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_turn = threading.Condition()
_holders: Counter[bool] = Counter()
_mine = threading.local()
_saved: list[tuple[str | None, list[str]]] = []


_BACKENDS: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


def _setting() -> tuple[str | None, list[str]]:
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # It refuses to answer once a user has set the switch of one back end.
        overall = None
    return overall, [backend.fp32_precision for backend in _BACKENDS]


def _apply(overall: str | None, each: list[str]) -> None:
    if overall is not None:
        torch.set_float32_matmul_precision(overall)
    for backend, value in zip(_BACKENDS, each, strict=True):
        backend.fp32_precision = value


def lowered() -> bool:
    """Whether the user allows TF32 or bfloat16 products."""
    with _turn:
        overall, each = _saved[0] if _saved else _setting()
    return overall not in ("highest", None) or any(value not in ("ieee", "none") for value in each)


def _switch(wish: bool | None) -> None:
    with _turn:
        if (held := getattr(_mine, "wish", None)) is not None:
            _holders[held] -= 1
            _mine.wish = None
        if _saved and not _holders[True]:
            _apply(*_saved.pop())
        _turn.notify_all()
        if wish is None:
            return
        _turn.wait_for(lambda: not _holders[not wish])
        if wish and not _saved:
            overall, each = setting = _setting()
            _saved.append(setting)
            _apply(overall and "highest", ["ieee"] * len(each))
        _holders[wish] += 1
        _mine.wish = wish


@contextmanager
def claimed(wish: bool | None) -> Iterator[None]:
    """Full precision for True, the user's setting for False, and either for None."""
    before = getattr(_mine, "wish", None)
    if wish == before:
        yield
        return
    _switch(wish)
    try:
        yield
    finally:
        _switch(before)
