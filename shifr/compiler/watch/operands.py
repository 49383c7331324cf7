"""Following a `Path` in a running frame, without running any of the user's code."""

import contextlib
import sys
import types
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from shifr.compiler.watch import allowed, origins
from shifr.compiler.watch.bytecode import Path

#: Stands for the result of arithmetic, or a tensor, whose changes the recorder sees.
NEW = torch.empty(0, device="cpu")
_UNKNOWN = object()
_MOST_CANDIDATES = 64
_DESCRIPTORS = (types.MethodDescriptorType, types.WrapperDescriptorType, types.MemberDescriptorType)


def candidates(path: Path | None, frame: types.FrameType) -> list[Any] | None:
    """The values of which the operand is one, or None if they are not known."""
    if path is None:
        return None
    found: Iterable[object]
    if path.of is None:
        found = [_root(path, frame)]
    elif (owners := candidates(path.of, frame)) is None:
        return None
    elif path.how == "attribute":
        found = (attribute(owner, path.name) for owner in owners)
    elif path.how == "item":
        found = (item for owner in owners for item in _items(owner))
    else:
        found = map(_result, owners)
    values = list(found)
    return None if any(value is _UNKNOWN for value in values) else values


def _root(path: Path, frame: types.FrameType) -> object:
    if path.how == "local":
        return frame.f_locals.get(path.name, _UNKNOWN)
    if path.how == "global":
        return frame.f_globals.get(path.name, frame.f_builtins.get(path.name, _UNKNOWN))
    if path.how == "module":
        return sys.modules.get(path.name, _UNKNOWN)
    return path.name if path.how == "constant" else NEW


def attribute(owner: Any, name: str) -> object:
    if isinstance(owner, torch.Tensor):
        return _UNKNOWN if name == "numpy" else owner if name in ("data", "grad") else NEW
    if isinstance(owner, types.ModuleType):
        lazily = name not in vars(owner) and origins.of_module(owner) != origins.USER
        return getattr(owner, name, _UNKNOWN) if lazily else vars(owner).get(name, _UNKNOWN)
    kind = owner if isinstance(owner, type) else type(owner)
    found: Any = next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), _UNKNOWN)
    if owner is not kind and kind.__dictoffset__ and not hasattr(type(found), "__set__"):
        found = object.__getattribute__(owner, "__dict__").get(name, found)
    if found is _UNKNOWN and isinstance(owner, torch.nn.Module):
        with contextlib.suppress(AttributeError):
            return torch.nn.Module.__getattr__(owner, name)
    if isinstance(found, _DESCRIPTORS) and owner is not kind:
        with contextlib.suppress(AttributeError, TypeError):
            return found.__get__(owner)
    if isinstance(found, staticmethod | classmethod):
        return found.__func__
    if isinstance(owner, np.ndarray) and isinstance(found, types.GetSetDescriptorType):
        return owner  # or a view of it
    computed = hasattr(type(found), "__get__") and not callable(found)
    return _UNKNOWN if computed else found


def _items(owner: Any) -> Iterable[object]:
    if isinstance(owner, (torch.Tensor, np.ndarray, *allowed.UNCHANGING)):
        return [owner]
    if type(owner) in (list, tuple, dict, torch.nn.ModuleList) and len(owner) <= _MOST_CANDIDATES:
        return list(owner.values() if isinstance(owner, dict) else owner)
    return [_UNKNOWN]


def _result(function: object) -> object:
    of_torch = callable(function) and origins.of_name(getattr(function, "__module__", None)) == "torch"
    return NEW if of_torch or isinstance(function, torch.Tensor | torch.nn.Module) else _UNKNOWN
