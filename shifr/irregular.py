"""numba's `njit`, for the loops that are too irregular for the compiler, with their code in the compiler's cache.

numba's own cache raises where no folder can be written, and two processes can pair one's index with the other's code.
"""

import inspect
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize

from shifr.compiler import ENABLED
from shifr.compiler.native import cache, machine


class _Cache(caching.NullCache):
    """A function may call only what is in its own file."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._made_from = Path(inspect.getfile(function)).read_bytes(), function.__qualname__, numba.__version__

    def _name(self, signature: object) -> str:
        return cache.name_of(*self._made_from, str(signature), sys.version, machine.identity())

    def load_overload(self, signature: object, context: Any) -> object:
        context.refresh()
        code = cache.read(self._name(signature))
        return None if code is None else compiler.CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: object, compiled: Any) -> None:
        cache.write(self._name(signature), serialize.dumps(compiled._reduce()))


def jit(function: Callable[..., Any]) -> Any:
    """Compile a function with numba.

    It runs without Python's lock, divides by zero as NumPy does, and may reorder its sums.
    """
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})(function)
    if ENABLED:
        compiled._cache = _Cache(function)
    return compiled
