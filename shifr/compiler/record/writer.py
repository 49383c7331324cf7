"""Writing a tape: its entries, and the tensors from outside that they read.

What does not depend on a function's arguments is captured where it is first used. The record is kept for each storage,
not each tensor, so views need no entries.
"""

import contextlib
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from shifr.compiler import internals
from shifr.compiler.errors import SizeRefusal
from shifr.compiler.internals import Operation
from shifr.compiler.lower.tape import Entry, Layout, Operand
from shifr.compiler.record.prologue import Prologue, storage_of
from shifr.compiler.simplify.windows import whole
from shifr.compiler.watch.watcher import Watcher, pause, resume

#: The budget of one function. Compiling takes about a millisecond for each.
LONGEST_TAPE = 16_000
_SMALL = 2**14  # entries of an array that is captured whole if it may change, however simple it is now
_COMMON = {0, 1, -1, 2, -2, 0.5, -0.5, math.inf, -math.inf}
_DTYPES = {torch.float64, torch.float32, torch.bool, torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8}


def _bits(array: np.ndarray) -> np.ndarray:
    """An array's bits as integers, in which the two zeros differ."""
    return array.view(f"i{array.itemsize}")


def _is_negative_zero(value: object) -> bool:
    return isinstance(value, float) and value == 0 and math.copysign(1, value) < 0


def _is_uniform(array: np.ndarray) -> bool:
    """Whether all its entries are one number."""
    if array.size <= 1:
        return array.size == 1
    return bool(array.flat[0] == array.flat[-1] and (_bits(array) == _bits(array).flat[0]).all())


def _is_diagonal(array: np.ndarray) -> bool:
    """Whether a square array has one number on its diagonal, and another everywhere else."""
    array = _bits(array)
    on, off = array.flat[0], array.flat[1]
    return bool((array.diagonal() == on).all() and np.count_nonzero(array != off) == len(array))


class Writer:
    """The writer of a tape.

    `origins` has each entry's line and `part`. `parameters` are the tensors from outside that require a gradient.

    With a `prologue`, what is captured can be found again after those tensors have changed.
    """

    prologue: Prologue | None = None

    def __init__(self, watcher: Watcher, particles: int) -> None:
        self.watcher, self.particles = watcher, particles
        self.entries: list[Entry] = []
        self.origins: list[tuple[str, str | None]] = []
        self.captured: list[np.ndarray] = []
        self.callees: list[Any] = []
        self.part: str | None = None
        self.parameters: dict[int, Tensor] = {}
        self._outer_views: dict[int, Tensor] = {}  # that the call has made of tensors from outside
        self._met: dict[int, Tensor] = {}  # those, and the tensors from outside themselves
        self._read: set[Hashable] = set()
        self._count = 0
        self._values: dict[int, int] = {}
        self._owners: dict[int, Tensor] = {}  # of each storage that the call has made
        self._captures: dict[Hashable, tuple[Tensor, Operand]] = {}
        self._numbers: dict[tuple[float, float, torch.dtype], int] = {}
        self._first_values: dict[Entry, int] = {}

    def follows(self, value: object) -> bool:
        """Whether it depends on the arguments."""
        value = internals.unwrapped(value) if isinstance(value, Tensor) else value
        return isinstance(value, Tensor) and value.layout == torch.strided and storage_of(value) in self._values

    def write(self, operation: Operation | str, args: Sequence[object], results: Sequence[Tensor | None]) -> None:
        """An entry whose results have storages of their own."""
        tracer = pause()
        try:
            with internals.without_function_modes():
                self._write(operation, self.encode(args), (), results)
        finally:
            resume(tracer)

    def call(self, callee: object, args: Sequence[Tensor], results: Sequence[Tensor], pure: bool) -> None:
        """An entry for a call of another function. A `pure` one is left out if its results are not used."""
        if callee not in self.callees:
            self.callees.append(callee)
        self.write("call", [self.callees.index(callee), args, pure], results)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Write the body of a loop. What follows it cannot share the entries that it has written."""
        outer = dict(self._captures), dict(self._numbers), dict(self._first_values)
        yield
        self._captures = {key: capture for key, capture in outer[0].items() if key in self._captures}
        self._numbers, self._first_values = outer[1:]

    def is_outer(self, tensor: Tensor) -> bool:
        """Whether its numbers outlive the call."""
        tensor = internals.unwrapped(tensor)
        return tensor.layout != torch.strided or storage_of(tensor) not in self._owners

    def note_outer(self, tensor: Tensor) -> bool:
        """Guard the layout of a tensor from outside. Returns whether it is one."""
        outer = self.is_outer(tensor)
        if outer and id(tensor := internals.unwrapped(tensor)) not in self._met and tensor.layout == torch.strided:
            self._met[id(tensor)] = tensor
            with internals.without_function_modes():
                self.watcher.guards.same_layout(tensor)
            if self.prologue is not None:
                self.prologue.note_outside(tensor)
        elif self.prologue is not None and tensor.layout != torch.strided:
            self.prologue.note_sparse(tensor)
        return outer

    def note_seen(self, tensor: Tensor) -> None:
        """Guard a tensor whose numbers leave torch, or decide what is recorded."""
        self.note_read(tensor)
        if self.prologue is not None:
            self.prologue.fix(internals.unwrapped(tensor))

    def compute(self, operation: Operation, args: Any, kwargs: dict[str, Any], tensors: Sequence[Tensor]) -> Any:
        """Do an operation on `tensors` that do not depend on the arguments."""
        return self.prologue.compute(operation, args, kwargs, tensors) if self.prologue else operation(*args, **kwargs)

    def note_read(self, tensor: Tensor) -> None:
        """Guard the numbers of a tensor from outside."""
        if not self.note_outer(tensor):
            return
        with internals.without_dispatch(), internals.without_function_modes():
            try:
                tensor = internals.unwrapped(tensor)
                if (key := (tensor.data_ptr(), tensor.shape, tensor.stride())) not in self._read:
                    self._read.add(key)
                    self.watcher.guards.same_tensor(tensor)
            except (TypeError, RuntimeError):  # NumPy has no such array
                self.watcher.guards.exact = False

    def _write(
        self,
        operation: Operation | str,
        args: Any,
        keywords: Any,
        results: Sequence[Tensor | None],
        writes: bool = False,
    ) -> None:
        """An operation of torch's that is on the tape already gives the values that it gave there."""
        layouts = tuple(
            None if each is None else Layout(tuple(each.shape), each.stride(), each.dtype) for each in results
        )
        entry = Entry(operation, args, keywords, layouts, writes)
        first = self._count if isinstance(operation, str) else self._first_values.setdefault(entry, self._count)
        if first == self._count:
            self._append(entry, self.watcher.place())
        for value, result in enumerate(results, first):
            if result is not None:
                self._check_kind(result)
                self._values[storage_of(result)] = value
                self._owners.setdefault(storage_of(result), result)

    def _append(self, entry: Entry, place: str = "") -> int:
        """Add an entry to the tape, and return the number of its last value."""
        if len(self.entries) >= LONGEST_TAPE:
            raise self.watcher.refuse(f"it takes more than {LONGEST_TAPE:,} operations", SizeRefusal)
        self.entries.append(entry)
        self.origins.append((place, self.part))
        self._count += len(entry.results)
        return self._count - 1

    def _check_kind(self, tensor: Tensor) -> None:
        if tensor.dtype not in _DTYPES or not tensor.is_cpu:
            raise self.watcher.refuse(f"it uses a tensor of {tensor.dtype} on the {tensor.device.type} device")

    def encode(self, value: object) -> Any:
        if isinstance(value, Tensor):
            return self.operand(value)
        if _is_negative_zero(value):  # which a tape could not tell from zero
            return Operand(self._number(-0.0, torch.float64), (), (), 0)
        return tuple(map(self.encode, value)) if isinstance(value, list | tuple) else value

    def _encode_operand(self, value: object) -> Any:
        if not isinstance(value, float | int) or value in _COMMON:
            return self.encode(value)
        if isinstance(value, int) and abs(value) > 2**53:
            raise self.watcher.refuse("it uses whole numbers past 2⁵³")
        return Operand(self._number(value, torch.float64), (), (), 0)

    def _number(self, number: float, dtype: torch.dtype) -> int:
        """A number's value on the tape. Zeros and ones are part of the code."""
        key = number, math.copysign(1, number), dtype
        if key not in self._numbers:
            literal = Entry("literal", (number,), (), (Layout((), (), dtype),))
            in_code = number in (0, 1) and not _is_negative_zero(number)
            self._numbers[key] = self._append(literal) if in_code else self._add_captured(np.array(number), dtype)
        return self._numbers[key]

    def operand(self, tensor: Tensor) -> Operand:
        storage = storage_of(tensor)
        window = tuple(tensor.shape), tensor.stride(), tensor.storage_offset()
        if storage in self._values:
            if tensor.dtype != self._owners[storage].dtype:
                raise self.watcher.refuse("it reads the bits of a tensor as another type")
            return Operand(self._values[storage], *window)  # type: ignore[arg-type]
        self._note_parameter(tensor)
        self.note_read(tensor)
        order = sorted(range(tensor.ndim), key=lambda axis: (-tensor.shape[axis], -tensor.stride()[axis]))
        key = storage, tensor.storage_offset(), tuple((tensor.shape[axis], tensor.stride(axis)) for axis in order)
        if key not in self._captures:
            self._captures[key] = tensor, self._capture(tensor, order)
        value, _, strides, _ = self._captures[key][1]
        return Operand(value, window[0], tuple(strides[order.index(axis)] for axis in range(tensor.ndim)), 0)

    def _capture(self, tensor: Tensor, order: list[int]) -> Operand:
        """Capture a tensor, with its axes in that order: the longest first, since rows of data are taken a few at a
        time.

        A number that is repeated throughout, or everywhere off the diagonal of all pairs, is captured once.
        """
        self._check_kind(tensor)

        def distinct(numbers: np.ndarray) -> np.ndarray:
            array = numbers.transpose(order)
            return array[(..., *(slice(None) if step else slice(1) for step in array.strides))]

        with internals.without_dispatch(), internals.without_function_modes():
            array = distinct(tensor.numpy(force=True))
        if array.dtype == np.int64 and array.size and abs(array).max() > 2**53:
            raise self.watcher.refuse("it uses whole numbers past 2⁵³")
        prologue = self.prologue if self.prologue and self.prologue.follows(tensor) else None
        over_pairs = array.shape[:2] == (self.particles,) * 2 and array.size == self.particles**2 > 1
        is_special = over_pairs or (array.size and array.flat[0] in (0, 1))
        if prologue is not None and prologue.final:
            may_change = array.size <= _SMALL or not over_pairs
        else:
            may_change = prologue is not None and array.size <= _SMALL and not is_special
        if may_change or not (_is_uniform(array) or (over_pairs and _is_diagonal(array))):
            value = self._add_captured(array, tensor.dtype)
            if prologue:
                prologue.capture(tensor, self.captured[-1], distinct)
            return Operand(value, array.shape, whole(array.shape).strides, 0)
        if prologue:
            prologue.fix(tensor)
        if _is_uniform(array):
            return Operand(
                self._number(array.flat[0].item(), tensor.dtype), (1,) * array.ndim, whole((1,) * array.ndim).strides, 0
            )
        value = self._diagonal(array.flat[0].item(), array.flat[1].item(), tensor.dtype)
        return Operand(value, array.shape, whole(array.shape).strides, 0)

    def _diagonal(self, on: float, off: float, dtype: torch.dtype) -> int:
        numbers = tuple(Operand(self._number(number, dtype), (), (), 0) for number in (on, off))
        return self._append(
            Entry("diagonal", numbers, (), (Layout((self.particles,) * 2, (self.particles, 1), dtype),))
        )

    def _add_captured(self, array: np.ndarray, dtype: torch.dtype) -> int:
        self.captured.append(np.array(array, np.float32 if dtype == torch.float32 else float, order="C"))
        layout = Layout(array.shape, whole(array.shape).strides, dtype)
        return self._append(Entry("captured", (len(self.captured) - 1,), (), (layout,)))

    def _note_parameter(self, tensor: Tensor) -> None:
        if tensor.requires_grad and self.is_outer(tensor) and id(tensor) not in self._outer_views:
            self.parameters[id(tensor)] = tensor
