"""Calling back into an owner without keeping it alive."""

import weakref
from typing import Any


class Method:
    """A method of `owner`, for something that the owner holds. Both are then freed at once, and can be copied."""

    def __init__(self, owner: object, name: str) -> None:
        self._owner, self._name = weakref.ref(owner), name

    def __reduce__(self) -> tuple[type, tuple[object, str]]:
        return Method, (self._owner(), self._name)

    def __call__(self, *args: object) -> Any:
        return getattr(self._owner(), self._name)(*args)
