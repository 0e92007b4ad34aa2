"""Numba's cache of compiled code, made safe against upgrades, damage and read-only folders."""

import contextlib
import functools
import hashlib
import pickle
from pathlib import Path
from typing import Any, TypeVar

from numba.core import caching

F = TypeVar("F")
# All that goes into the compiled code. Numba itself looks only at the file of the function that it caches.
SOURCES = (
    *(f"kernels/{name}.py" for name in ("passes", "tiles", "vectors")),
    *(f"replay/{name}.py" for name in ("machine", "arithmetic", "operands", "codes")),
)
_DIGEST_BYTES = 32


@functools.cache
def _digest_sources() -> bytes:
    return hashlib.sha256(b"".join((Path(__file__).parents[1] / name).read_bytes() for name in SOURCES)).digest()


class _CheckedFiles(caching.IndexDataCacheFile):
    """A damaged file counts as missing. Machine code has a checksum, since it would load without complaint."""

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:
            return {}

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        digest, code = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
        return pickle.loads(code) if hashlib.sha256(self._source_stamp + code).digest() == digest else None

    def _save_data(self, name: str, data: Any) -> None:
        code = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(hashlib.sha256(self._source_stamp + code).digest() + code)


class _Cache(caching.FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, _digest_sources())

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk costs only the next process's time.
            super().save_overload(signature, data)


def cached(dispatcher: F) -> F:
    """Keep the machine code of a Numba function on disk, if some folder can be written."""
    with contextlib.suppress(RuntimeError, OSError, AttributeError, TypeError):
        dispatcher._cache = _Cache(dispatcher.py_func)  # type: ignore[attr-defined]
    return dispatcher
