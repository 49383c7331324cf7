"""numba's `njit`, with a cache on disk that is never stale and never in the way.

numba's own cache watches a function's file alone, though machine code also holds what the function calls. It
raises where no folder can be written, and two processes can pair one's index with the other's code.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize

from shifr.compiler import ENABLED


@functools.cache
def _stamp(module: str) -> bytes:
    """A hash of all that the module's machine code is made from: itself, this package and the compiler."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__}".encode())
    for path in [Path(module), *sorted(Path(__file__).parent.glob("*.py"))]:
        digest.update(path.read_bytes())
    return digest.digest()


class _Entries:
    """One file for each signature and processor: a checksum over the stamp and the code, and then the code."""

    def __init__(self, stem: Path, stamp: bytes) -> None:
        self._stem, self._stamp = stem, stamp

    def _path(self, key: object) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self._stamp + code).digest()

    def load(self, key: object) -> object:
        try:
            contents = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = contents[:32], contents[32:]
        return pickle.loads(code) if checksum == self._checksum(code) else None

    def save(self, key: object, compiled: object) -> None:
        code, temporary = serialize.dumps(compiled), Path(f"{self._stem}.{uuid.uuid4().hex}.part")
        try:
            temporary.write_bytes(self._checksum(code) + code)
            os.replace(temporary, self._path(key))
        finally:
            temporary.unlink(missing_ok=True)


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stem = Path(self.cache_path) / self._impl.filename_base
        self._cache_file = _Entries(stem, _stamp(inspect.getfile(function)))

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next process some time, and no more
            super().save_overload(signature, compiled)


def jit(**options: object) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `numba.njit(cache=True, nogil=True, **options)`."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(nogil=True, **options)(function)
        if ENABLED:
            with contextlib.suppress(RuntimeError, OSError):  # no folder can be written: each process compiles
                compiled._cache = _Cache(function)
        return compiled

    return decorate
