"""Parts that set `takes_numpy`, and so see NumPy arrays where all else sees tensors."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import torch

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


class Shared:
    """An object that a part is given, and whose attributes and methods it uses."""

    __slots__ = ()


class _InNumpy:
    def __init__(self, shared: Shared) -> None:
        self.shared = shared

    def __getattr__(self, name: str) -> Any:
        return _to_numpy(getattr(self.shared, name))

    def __call__(self, *args: object) -> Any:
        return self.__getattr__("__call__")(*args)


def _mapped(convert: Callable[[Any], Any], values: tuple[Any, ...] | list[Any]) -> Any:
    return getattr(values, "_make", type(values))(map(convert, values))


def _to_numpy(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.numpy(force=True) if value.ndim else value.item()
    if isinstance(value, Shared):
        return _InNumpy(value)
    if isinstance(value, tuple | list):
        return _mapped(_to_numpy, value)
    if callable(value) and hasattr(value, "__code__"):
        return functools.partial(_call, value, _to_torch, _to_numpy)
    return value


def _to_torch(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.from_numpy(np.require(value, requirements=["C", "W"]))
    if isinstance(value, _InNumpy):
        return value.shared
    return _mapped(_to_torch, value) if isinstance(value, tuple | list) else value


def _call(function: Callable[..., Any], before: Any, after: Any, /, *args: object, **keywords: object) -> Any:
    return after(function(*map(before, args), **{name: before(value) for name, value in keywords.items()}))


def plain_torch(method: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Let a part that has NumPy arrays call a method that is written in torch, of a class that sets `takes_numpy`."""

    @functools.wraps(method)
    def either(*args: Any, **keywords: Any) -> Any:
        if any(isinstance(arg, np.ndarray | _InNumpy) for arg in args):
            return _call(method, _to_torch, _to_numpy, *args, **keywords)
        return method(*args, **keywords)

    vars(either)["prefers_tensors"] = True
    return cast(Callable[_Parameters, _Result], either)


def wants_numpy(part: object, method: Callable[..., object]) -> bool:
    return bool(getattr(part, "takes_numpy", False)) and not hasattr(method, "prefers_tensors")


def call_in_numpy(method: Callable[..., _Result], *args: object) -> _Result:
    """Call a method with NumPy arrays for its arguments, and give tensors for its results."""
    return cast(_Result, _call(method, _to_numpy, _to_torch, *args))
