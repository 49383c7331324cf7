"""How an object of the user's own meets an interface.

Each kind of part has a base class that states its methods and defaults. A part need not derive from it.
"""

import inspect
from typing import Any, TypeVar, cast

Interface = TypeVar("Interface")


class Part:
    """`takes_numpy` asks for NumPy arrays wherever the part runs in Python. The compiler still gives it tensors."""

    takes_numpy = False


def conform(part: object, interface: type[Interface]) -> Interface:
    """The part, with the interface's defaults for whatever it lacks."""
    return part if isinstance(part, interface) else cast(Interface, _Adapter(part, interface))


def original(part: object) -> object:
    """Undo `conform`."""
    return part.part if isinstance(part, _Adapter) else part


class _Adapter:
    def __init__(self, part: object, interface: type) -> None:
        self.part, self._interface = part, interface

    def __reduce__(self) -> tuple[type, tuple[object, type]]:
        return _Adapter, (self.part, self._interface)

    def __repr__(self) -> str:
        return repr(self.part)

    def __getattr__(self, name: str) -> Any:
        if hasattr(self.part, name):
            return getattr(self.part, name)
        default = getattr(self._interface, name)
        return default.__get__(self) if inspect.isfunction(default) or isinstance(default, property) else default


def overrides(part: object, name: str, beside: str) -> bool:
    """Whether the part's class redefines the method `name` further down its hierarchy than the method `beside`."""
    for kind in type(part).__mro__:
        if name in vars(kind) or beside in vars(kind):
            return beside not in vars(kind)
    return False
