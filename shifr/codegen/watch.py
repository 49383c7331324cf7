"""Noticing that something which a function reads has changed, since a trace has its old value baked in."""

import functools
import inspect
import types
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch

Reader = Callable[[], object]
_DEPTH, _MOST, _SMALL = 7, 400, 4096
_PLAIN = (bool, int, float, str, np.generic)
_LIBRARIES = ("torch", "numpy", "pyro", "scipy", "pandas", "shifr.codegen")


class Watch:
    """Follows closures, globals, attributes and containers. What it misses is left to the checks against autograd."""

    def __init__(self, *functions: object) -> None:
        self._places: list[tuple[Reader, object]] = []
        self._arrays: list[tuple[Reader, object]] = []
        #: Whether a tensor that it found requires a gradient.
        self.tracked = False
        waiting, seen = [(function, 0) for function in functions], set()
        for value, depth in waiting:  # it grows, so the nearest come first
            if id(value) in seen or depth > _DEPTH or len(self._places) > _MOST:
                continue
            seen.add(id(value))
            if isinstance(value, np.ndarray | torch.Tensor):
                self._arrays.append((functools.partial(_contents, value), _contents(value)))
                self.tracked |= isinstance(value, torch.Tensor) and value.requires_grad
            for reader in _readers(value):
                self._places.append((reader, found := reader()))
                waiting.append((found, depth + 1))

    def changed(self) -> bool:
        for read, old in self._places:
            if (new := read()) is not old and not (isinstance(new, _PLAIN) and type(new) is type(old) and new == old):
                return True
        return any(read() != old for read, old in self._arrays)


def _contents(array: np.ndarray | torch.Tensor) -> object:
    """A tensor's version misses a change through .data or NumPy, so a small one is compared whole."""
    if isinstance(array, np.ndarray):
        return array.flat[:: array.size // _SMALL + 1].tobytes()
    readable = array.device.type == "cpu" and array.layout == torch.strided and array.dtype != torch.bfloat16
    version = None if array.is_inference() else array._version
    return version, array.requires_grad, _contents(array.numpy(force=True)) if readable else None


def _cell(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _item(values: Sequence[object], index: int) -> object:
    return values[index] if index < len(values) else None


def _readers(value: object) -> Iterator[Reader]:
    if isinstance(value, types.MethodType | functools.partial):
        names: tuple[str, ...] = ("__self__",) if isinstance(value, types.MethodType) else ("func", "args", "keywords")
        yield from (functools.partial(getattr, value, name) for name in names)
        if isinstance(value, types.MethodType):
            yield lambda: value.__func__
    elif isinstance(value, types.FunctionType):
        if not (value.__module__ or "").startswith((*_LIBRARIES, "shifr.")):
            codes = [value.__code__, *filter(inspect.iscode, value.__code__.co_consts)]
            names = tuple({name for code in codes for name in code.co_names if name in value.__globals__})
            yield from (functools.partial(value.__globals__.get, name) for name in names)
            yield from (functools.partial(_cell, cell) for cell in value.__closure__ or ())
            yield lambda: value.__defaults__
    elif isinstance(value, dict):
        yield from (functools.partial(value.get, key) for key in list(value)[:_MOST])
    elif isinstance(value, list | tuple):
        yield from (functools.partial(_item, value, k) for k in range(min(len(value) + 1, _MOST)))
    elif hasattr(value, "__dict__") and not isinstance(value, type | types.ModuleType | torch.Tensor):
        known = isinstance(value, torch.nn.Module | torch.distributions.Distribution)
        if known or not type(value).__module__.startswith(_LIBRARIES):
            names = tuple(name for name in vars(value) if "hook" not in name and name != "compiled")
            yield from (functools.partial(vars(value).get, name) for name in names)
