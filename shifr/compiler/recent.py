"""A cache in memory."""

import contextlib
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class Recent(Generic[_Value]):
    """The entries that were used last. A copy starts empty, and what has no hash is not kept."""

    def __init__(self, size: int) -> None:
        self._size, self._entries = size, OrderedDict[Hashable, _Value]()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Recent, (self._size,)

    def get(self, key: Hashable) -> _Value | None:
        with contextlib.suppress(KeyError, TypeError):
            self._entries.move_to_end(key)
            return self._entries[key]
        return None

    def put(self, key: Hashable, value: _Value) -> _Value:
        with contextlib.suppress(KeyError, TypeError):
            self._entries[key] = value
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        return value
