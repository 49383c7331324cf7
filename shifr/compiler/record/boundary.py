"""Calls of torch's functions during a recording, before they reach its dispatcher.

Here single numbers become tensors, and values are noticed that would leave torch where the recorder cannot follow.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from shifr.compiler import internals, scalars
from shifr.compiler.lower.masks import UNKNOWN_SIZE
from shifr.compiler.record.recorder import AS_A_NUMBER, Recorder, tensors_in
from shifr.compiler.scalars import Recorded
from shifr.compiler.watch.watcher import pause, resume

_TO_NUMPY = {"numpy", "__array__"}
_WAYS_OUT = {*_TO_NUMPY, "tolist", "data_ptr", "__dlpack__", "__repr__", "__format__", "__reduce_ex__", "__deepcopy__"}
_WAYS_OUT |= {"apply_", "map_", "map2_", "untyped_storage", "storage"}
_TO_NUMBERS = {"__float__", "__int__", "__index__", "__complex__"}
_SIZES = {"__len__", "__iter__", "size", "numel", "nelement", "shape", "unbind", "split", "chunk"}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "scalar_tensor"}
_INDEXING = ("__getitem__", "__setitem__")
_PLAIN = {Tensor, torch.nn.Parameter, int, float, bool, type(None), type(...), torch.dtype, torch.Size, Recorded}
_FILLS = {"full", "full_like", "new_full"}
_CHECKED = {*_WAYS_OUT, *_TO_NUMBERS, *_SIZES, *_CONSTRUCTORS, "__getitem__", "__set__", "backward"}
_CHECKED |= {"register_hook", "retain_grad", "tensor_split"}
_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def unwatched(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Wrap a function for the compiler's own work during a recording, which the boundary and the watcher would only
    slow down.
    """

    def call(*args: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        tracer = pause()
        try:
            with internals.without_function_modes():
                return function(*args, **keywords)
        finally:
            resume(tracer)

    return call


class Boundary(TorchFunctionMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder, self._refuse = recorder, recorder.watcher.refuse

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> object:
        tracer = pause()
        try:
            name = getattr(function, "__name__", "")
            if name == "__get__":
                return self._attribute(function, args[0])
            if name == "__bool__" and self._recorder.follows(args[0]):
                self._recorder.watcher.note_branch(sys._getframe(1))
            if tracer is not None and (type(function) is FunctionType or kwargs or not _are_plain(args)):
                function = functools.partial(_watched, tracer, function)
            return self._call(function, name, types, args, kwargs or {})
        finally:
            resume(tracer)

    def _attribute(self, getter: Any, tensor: Tensor) -> object:
        recorder, name = self._recorder, getattr(getter.__self__, "__name__", "")
        if name in _SIZES and recorder.is_selected(tensor):
            raise self._refuse(UNKNOWN_SIZE)
        if recorder.note_outer(tensor) and name == "grad":
            return recorder.watcher.guards.same_object(functools.partial(getter, tensor))
        return getter(tensor)

    def _call(self, function: Any, name: str, types: Sequence[type], args: Any, kwargs: dict[str, Any]) -> object:
        recorder, constructs = self._recorder, name in _CONSTRUCTORS or name in _FILLS
        if Recorded in types or (constructs and Recorded in map(type, scalars.leaves((args, kwargs)))):
            if constructs:
                return self._constructed(function, name, args, kwargs)
            args, kwargs = scalars.as_tensors((args, kwargs), _precision_alone(function, args, kwargs))
        if name in _CHECKED:
            self._check(name, args, kwargs)
        if name == "item" and recorder.follows(args[0]) and args[0].is_floating_point():
            return Recorded(args[0].detach().reshape(()).to(torch.float64, copy=True))
        looks_up = name == "__getitem__" and type(args[1]) not in (slice, int)
        if looks_up and (found := self._looked_up(*args)) is not None:
            return found
        if constructs or (name in _INDEXING and recorder.has_stand_ins and _has_lists(args[1])):
            self._check_lists(name, args, kwargs)
        before = recorder.made_from_data
        result = function(*args, **kwargs)
        if recorder.made_from_data > before:
            self._check_lists(name, args, kwargs)
        if name in _WAYS_OUT:
            recorder.note_seen(args[0])
            recorder.watcher.adopt(result if name in _TO_NUMPY else None)
        return result

    def _check(self, name: str, args: Any, kwargs: dict[str, Any]) -> None:
        recorder = self._recorder
        followed = bool(args) and recorder.follows(args[0])
        if args and isinstance(args[0], Tensor) and not followed:
            recorder.note_outer(args[0])
        if name in _WAYS_OUT and followed:
            raise self._refuse(
                f"it takes numbers out of torch {'for NumPy' if name in _TO_NUMPY else f'with .{name}()'}"
            )
        if (name in _TO_NUMBERS and followed) or (name == "tensor_split" and any(map(recorder.follows, args[1:]))):
            raise self._refuse(AS_A_NUMBER)
        if name in _SIZES and recorder.is_selected(args[0]):
            raise self._refuse(UNKNOWN_SIZE)
        if name == "__getitem__" and recorder.is_selected(args[0]) and not _keeps_rows(args[1], args[0].ndim):
            raise self._refuse(UNKNOWN_SIZE)
        if name in _CONSTRUCTORS - {"as_tensor"} and any(map(recorder.follows, args[name == "new_tensor" :])):
            raise self._refuse(f"it copies a number with torch.{name}. torch.as_tensor would compile")
        if name == "__set__" and (isinstance(args[-1], Tensor) or recorder.is_outer(args[0])):
            raise self._refuse("it assigns to an attribute of a tensor, such as its .data or its .grad")
        if name in ("register_hook", "retain_grad") and (recorder.anchor is not None or recorder.is_outer(args[0])):
            raise self._refuse(f"it calls {name}")
        if name == "backward":
            nodes = [args[0].grad_fn]
            for node in nodes:
                nodes += [parent for parent, _ in getattr(node, "next_functions", ()) if parent not in nodes]
            if not all(recorder.follows(node.variable) for node in nodes if hasattr(node, "variable")):
                raise self._refuse("it adds to the .grad of a tensor that outlives the call")

    def _check_lists(self, name: str, args: Any, kwargs: dict[str, Any]) -> None:
        """Check the lists in a call that has made a tensor of data.

        torch reads the entries of a list without any operation.
        """
        indexes = name in _INDEXING and isinstance(args[1], tuple)
        given = (*args[1], *args[2:]) if indexes else (*args, *kwargs.values())
        for tensor in tensors_in([arg for arg in given if isinstance(arg, list | tuple)]):
            if self._recorder.follows(tensor):
                way = f"with torch.{name}([…])" if name in _CONSTRUCTORS else "from a list of tensors"
                raise self._refuse(f"it copies numbers {way}. torch.stack would compile")
            self._recorder.note_seen(tensor)

    def _constructed(self, function: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor:
        """A tensor made of single numbers. It has the shape and the type that plain ones would give it."""
        self._check(name, args, kwargs)
        self._check_lists(name, args, kwargs)
        plain_args, plain_kwargs = scalars.replaced(_example, (args, kwargs))
        model: Tensor = function(*plain_args, **plain_kwargs)
        given = [kwargs.get("fill_value", args[-1])] if name in _FILLS else [kwargs.get("data", args[name[0] == "n"])]
        entries = [torch.as_tensor(scalars.plain(leaf), dtype=model.dtype) for leaf in scalars.leaves(given)]
        values = torch.stack(entries)
        found = values.reshape(()).expand(model.shape).clone() if name in _FILLS else values.reshape(model.shape)
        return found.requires_grad_(model.requires_grad)

    def _looked_up(self, table: Tensor, index: Any) -> Tensor | None:
        """table[k], for a whole number k that depends on the arguments. torch would read k, and take a view."""
        recorder, indices = self._recorder, list(index) if isinstance(index, tuple) else [index]
        arrays = [k for k, each in enumerate(indices) if not isinstance(each, int | slice | None | type(...))]
        numbers = [indices[k] for k in arrays]
        if not arrays or not all(recorder.follows(each) and not each.ndim and _is_whole(each) for each in numbers):
            return None
        if any(isinstance(each, bool) for each in indices) or recorder.is_selected(table):
            return None
        found = table[tuple(slice(None) if k in arrays else each for k, each in enumerate(indices))]
        axes = [not isinstance(each, int) for each in indices]
        skipped = found.ndim - sum(axes)  # by the ellipsis, beside the one that is counted for it
        for k in reversed(arrays):
            axis = sum(axes[:k]) + skipped * any(each is ... for each in indices[:k])
            found = found.movedim(axis, 0)[indices[k].long().reshape(1)][0]
        recorder.freeze(table, found)
        return found


def _are_plain(values: Sequence[Any]) -> bool:
    """Whether torch can take them without running any Python."""
    for value in values:
        kind = type(value)
        if kind not in _PLAIN:
            parts = (value.start, value.stop) if kind is slice else value if kind in (tuple, list) else None
            if parts is None or not _are_plain(parts):
                return False
    return True


def _watched(tracer: Any, function: Callable[..., object], /, *args: object, **kwargs: object) -> object:
    """Call a function of torch's under the watcher, since it may call the user's code, such as an argument's
    `__index__`.
    """
    resume(tracer)
    try:
        return function(*args, **kwargs)
    finally:
        pause()


def _example(number: Any) -> object:
    return number.kind(1) if type(number) is Recorded else scalars.plain(number)


def _precision_alone(function: Any, args: Any, kwargs: dict[str, Any]) -> torch.dtype:
    """The precision of a float with no tensor beside it.

    A function that takes plain numbers gives them torch's default.
    """
    if any(isinstance(leaf, Tensor) for leaf in scalars.leaves((args, kwargs))):
        return torch.float64
    args, kwargs = scalars.replaced(_example, (args, kwargs))
    try:
        with internals.without_dispatch():
            function(*args, **kwargs)
    except (TypeError, AttributeError):
        return torch.float64
    return torch.get_default_dtype()


def _has_lists(index: object) -> bool:
    return any(isinstance(each, list | tuple) for each in (index if isinstance(index, tuple) else [index]))


def _is_whole(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.int64, torch.int32)


def _keeps_rows(index: object, ndim: int) -> bool:
    """Whether indexing takes all rows, however many there are."""
    indices: Sequence[object] = index if isinstance(index, tuple) else [index]
    first = next((each for each in indices if each is not None), ...)
    if first is ...:
        return sum(each is not None and each is not ... for each in indices) < ndim
    return isinstance(first, slice) and first == slice(None)
