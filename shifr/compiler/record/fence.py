"""Noticing what a recorded function does with a tensor where torch's dispatcher does not see it."""

import sys
from collections.abc import Callable, Iterator, Sequence
from types import FunctionType
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from shifr.compiler import internals
from shifr.compiler.lower.masks import UNKNOWN_SIZE
from shifr.compiler.watch.purity import resume

if TYPE_CHECKING:
    from shifr.compiler.record.recording import Recorder

_WAYS_OUT = {"numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "__repr__", "__format__", "__reduce_ex__"}
_SIZES = {"__len__", "__iter__", "size", "numel", "nelement", "shape", "unbind", "split", "chunk"}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def tensors_in(values: Sequence[object]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


def unwatched(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """For the compiler's own work during a recording, which the fence and the watcher would only slow down."""

    def call(*args: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        watching = sys.getprofile()
        sys.setprofile(None)
        try:
            with internals.without_function_modes():
                return function(*args, **keywords)
        finally:
            resume(watching)

    return call


class Fence(TorchFunctionMode):
    """Notices numbers that leave torch without an operation, where the recorder could not follow them."""

    def __init__(self, recorder: "Recorder") -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, function: Any, types: object, args: Any = (), kwargs: Any = None) -> object:
        watching = sys.getprofile()
        sys.setprofile(None)
        try:
            name = getattr(function, "__name__", "")
            found = self._check(
                getattr(function.__self__, "__name__", "") if name == "__get__" else name, args, kwargs or {}
            )
            if found is None and isinstance(function, FunctionType):  # which may call the user's code
                sys.setprofile(watching)
            return function(*args, **kwargs or {}) if found is None else found
        finally:
            sys.setprofile(watching)

    def _check(self, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        """Raises, or gives what stands in for the result, or neither."""
        recorder = self._recorder
        if name in _WAYS_OUT and recorder.follows(args[0]):
            way = "for NumPy" if name in ("numpy", "__array__") else f"with .{name}()"
            raise recorder.watcher.refuse(f"it takes numbers out of torch {way}")
        if name in _SIZES and recorder.is_selected(args[0]):
            raise recorder.watcher.refuse(UNKNOWN_SIZE)
        if name == "item" and recorder.follows(args[0]) and args[0].is_floating_point():
            return args[0].detach().reshape(()).to(torch.float64, copy=True)  # it serves as a float in arithmetic
        if name in _CONSTRUCTORS:
            if name != "as_tensor" and any(map(recorder.follows, args[name == "new_tensor" :])):
                raise recorder.watcher.refuse(f"it copies a number with torch.{name}. torch.as_tensor would compile")
            lists = [arg for arg in (*args, *kwargs.values()) if isinstance(arg, list | tuple)]
            if any(map(recorder.follows, tensors_in(lists))):
                raise recorder.watcher.refuse(f"it copies numbers with torch.{name}([…]). torch.stack would compile")
        elif name == "__set__" and isinstance(args[-1], Tensor):
            raise recorder.watcher.refuse("it assigns to the .data or the .grad of a tensor")
        elif name in ("register_hook", "retain_grad") and recorder.anchor is not None:
            raise recorder.watcher.refuse(f"it calls {name}")
        elif name == "backward":
            leaves = [args[0].grad_fn]
            for node in leaves:
                leaves += [parent for parent, _ in getattr(node, "next_functions", ()) if parent not in leaves]
            if not all(recorder.follows(node.variable) for node in leaves if hasattr(node, "variable")):
                raise recorder.watcher.refuse("it adds to the .grad of a tensor that outlives the call")
        return None
