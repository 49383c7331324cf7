"""Reading a recorded function's tensors anew, without recording it again.

What a function computes from outside tensors alone, such as the exponential of a parameter, is no part of its machine
code. torch computes it while the function is recorded, and the code is given the result. A prologue keeps those
operations, so that they can be done again after the tensors have changed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from shifr.compiler import internals


class ChangedError(Exception):
    """A tensor has changed in a way that the machine code cannot follow. The message says how."""


def storage_of(tensor: Tensor) -> int:
    return internals.address_of_storage(tensor.untyped_storage())


class _Window(NamedTuple):
    """A tensor, by the number of its storage."""

    storage: int
    shape: torch.Size
    strides: tuple[int, ...]
    offset: int

    def within(self, storages: dict[int, Tensor]) -> Tensor:
        return storages[self.storage].as_strided(self.shape, self.strides, self.offset)


def _window(tensor: Tensor) -> _Window:
    return _Window(storage_of(tensor), tensor.shape, tensor.stride(), int(tensor.storage_offset()))


def _whole(tensor: Tensor) -> Tensor:
    """All of its storage."""
    return tensor.detach().as_strided((tensor.untyped_storage().nbytes() // tensor.element_size(),), (1,), 0)


def _is_dense(value: object) -> bool:
    return isinstance(value, Tensor) and value.layout is torch.strided


def _kind(tensor: Tensor) -> tuple[object, ...]:
    return tensor.shape, tensor.dtype, tensor.device, tensor.requires_grad, bool(internals.hooks_of(tensor))


class Prologue:
    """What a recorded function has computed from outside tensors alone.

    `buffers` are the arrays of the machine code that follow from outside tensors. `run` finds their new contents.

    If it is `final`, the function is not to be recorded again, so the code must not rely on numbers such as zero.
    """

    def __init__(self, final: bool) -> None:
        self.final = final
        self.buffers: list[np.ndarray] = []
        self.contents: list[np.ndarray] = []  # a copy of what the buffers hold
        self._outside: dict[int, Tensor] = {}  # the whole storage of each tensor that was read
        self._read: list[tuple[Tensor, _Window, tuple[object, ...]]] = []
        self._derived: dict[int, Tensor] = {}  # kept while recording, so that no other storage gets their numbers
        self._steps: list[Callable[[dict[int, Tensor], list[np.ndarray]], None]] = []

    def follows(self, tensor: Tensor) -> bool:
        """Whether its numbers depend on an outside tensor."""
        if tensor.layout is not torch.strided:
            return False
        return (storage := storage_of(tensor)) in self._outside or storage in self._derived

    def note_outside(self, tensor: Tensor) -> None:
        with internals.without_dispatch(), internals.without_function_modes():
            self._outside.setdefault(storage_of(tensor), _whole(tensor))
            self._read.append((tensor, _window(tensor), _kind(tensor)))

    def note_sparse(self, tensor: Tensor) -> None:
        """The code holds a dense copy of it, which cannot follow a change."""
        version = internals.version_of(tensor)

        def check(*_: object) -> None:
            if internals.version_of(tensor) != version:
                raise ChangedError("a sparse tensor has changed")

        self._steps.append(check)

    def finish(self) -> None:
        """The recording has ended."""
        self._derived = {}

    def compute(
        self, operation: internals.Operation, args: Any, kwargs: dict[str, Any], tensors: Sequence[Tensor]
    ) -> Any:
        """Do an operation on these `tensors`, and keep it if it depends on the outside."""
        if not any(map(self.follows, tensors)):
            return operation(*args, **kwargs)
        own = {storage_of(each): each for each in tensors if each.layout is torch.strided and not self.follows(each)}
        constants, writes = {key: _whole(each).clone() for key, each in own.items()}, internals.is_in_place(operation)
        given = internals.map_tensors(
            lambda each: _Held(_window(each)) if each.layout is torch.strided else each, (args, kwargs)
        )
        result = operation(*args, **kwargs)
        expected = [_Held(_window(leaf)) if _is_dense(leaf) else leaf for leaf in internals.tree_leaves(result)]
        self._derived |= {storage_of(leaf): leaf for leaf in internals.tree_leaves(result) if _is_dense(leaf)}

        def again(storages: dict[int, Tensor], _: object) -> None:
            storages |= {key: constant.clone() if writes else constant for key, constant in constants.items()}
            new_args, new_kwargs = _filled(given, storages)
            for leaf, old in zip(internals.tree_leaves(operation(*new_args, **new_kwargs)), expected, strict=True):
                if isinstance(old, _Held) and _window(leaf)[1:] == old.window[1:]:
                    storages[old.window.storage] = leaf
                elif isinstance(old, _Held | Tensor) or leaf != old:
                    raise ChangedError("a size or a Python number follows from a tensor")

        self._steps.append(again)
        return result

    def capture(self, tensor: Tensor, buffer: np.ndarray, convert: Callable[[np.ndarray], np.ndarray]) -> None:
        """The `buffer` is to hold what `convert` makes of the tensor's numbers."""
        window = _window(tensor)
        self.buffers.append(buffer)
        self._steps.append(
            lambda storages, found: found.append(
                np.array(convert(window.within(storages).numpy()), buffer.dtype, order="C")
            )
        )

    def fix(self, tensor: Tensor) -> None:
        """Require that a tensor's numbers stay as they are, since they have become part of the code or Python has seen
        them.
        """
        if not self.follows(tensor):
            return
        with internals.without_dispatch(), internals.without_function_modes():
            window, numbers = _window(tensor), tensor.detach().clone()

        def check(storages: dict[int, Tensor], _: object) -> None:
            if not torch.equal(window.within(storages), numbers):
                raise ChangedError("the form of the code follows from the numbers of a tensor")

        self._steps.append(check)

    def run(self) -> list[np.ndarray]:
        """The new contents of the `buffers`. No graph may be kept meanwhile. Raises `ChangedError`."""
        storages, found = dict(self._outside), list[np.ndarray]()
        for tensor, window, kind in self._read:
            if _kind(tensor) != kind:
                raise ChangedError("a tensor has another shape or type, or has been frozen or unfrozen")
            if _window(tensor) != window:  # as after an assignment to its .data
                if storages[window.storage] is self._outside[window.storage]:
                    storages[window.storage] = self._outside[window.storage].clone()
                window.within(storages).copy_(tensor)
        for step in self._steps:
            step(storages, found)
        return found


class _Held:
    """Stands for a tensor among the arguments of an operation."""

    def __init__(self, window: _Window) -> None:
        self.window = window


def _filled(given: Any, storages: dict[int, Tensor]) -> Any:
    if isinstance(given, _Held):
        return given.window.within(storages)
    if isinstance(given, dict):
        return {name: _filled(value, storages) for name, value in given.items()}
    return [_filled(value, storages) for value in given] if isinstance(given, list | tuple) else given
