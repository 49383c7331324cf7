"""Writing on a tape what torch code does with its arguments.

What does not depend on them is left to torch, and captured where it is first used. The record is kept for each
storage, not each tensor, so views need no entries.
"""

import functools
import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from shifr.compiler import internals
from shifr.compiler.errors import SizeRefusal
from shifr.compiler.internals import Operation
from shifr.compiler.lower.aten import RULES
from shifr.compiler.lower.tape import Entry, Layout, Operand
from shifr.compiler.record import stand_ins
from shifr.compiler.record.decompositions import DECOMPOSITIONS
from shifr.compiler.record.library import LibraryCall, is_for_library
from shifr.compiler.simplify.windows import whole
from shifr.compiler.watch.watcher import Watcher, pause, resume

#: The budget of one function. Compiling takes about a millisecond for each.
LONGEST_TAPE = 16_000
_SHAPED_LIKE = {"zeros_like", "ones_like", "full_like", "empty_like"}
_SHAPED_LIKE |= {"new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided"}
#: In these a Python number is only ever an operand. It is captured, so that another one needs no new code.
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "lt", "le", "gt", "ge", "eq", "clamp", "clamp_min", "clamp_max"}
_COMMON = {0, 1, -1, 2, -2, 0.5, -0.5, math.inf, -math.inf}
_TRUTHS = {"all", "any", "_is_all_true", "_is_any_true"}
_DTYPES = {torch.float64, torch.float32, torch.bool, torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8}
AS_A_NUMBER = "it takes a value as a Python number, as float() and the functions of math do"


class _Traits(NamedTuple):
    name: str
    passes: bool
    random: bool
    writes: bool


@functools.cache
def _traits(operation: Operation) -> _Traits:
    name, tags = operation.overloadpacket.__name__, operation.tags
    passes = operation.is_view or torch.Tag.inplace_view in tags or name in _SHAPED_LIKE or name == "_unsafe_view"
    random = torch.Tag.nondeterministic_seeded in tags and name not in DECOMPOSITIONS
    return _Traits(name, passes, random, internals.is_in_place(operation))


def _is_composite(operation: Operation) -> bool:
    """Whether torch itself writes it in other operations."""
    return operation.has_kernel_for_dispatch_key(internals.COMPOSITE)


def _storage(tensor: Tensor) -> int:
    return internals.address_of_storage(tensor.untyped_storage())


def _bits(array: np.ndarray) -> np.ndarray:
    """In which the two zeros differ."""
    return array.view(f"i{array.itemsize}")


def _is_negative_zero(value: object) -> bool:
    return isinstance(value, float) and value == 0 and math.copysign(1, value) < 0


def _is_diagonal(array: np.ndarray) -> bool:
    """Whether a square array has one number on its diagonal, and another everywhere else."""
    array = _bits(array)
    on, off = array.flat[0], array.flat[1]
    return bool((array.diagonal() == on).all() and np.count_nonzero(array != off) == len(array))


class Recorder(internals.DispatchMode):
    """`refused` holds the parts that are not to be recorded. Those that are `apart` compile by themselves."""

    def __init__(self, watcher: Watcher, refused: Collection[str], apart: Collection[str], particles: int) -> None:
        super().__init__()
        self.watcher, self.refused, self.apart, self.particles = watcher, refused, apart, particles
        self.entries: list[Entry] = []
        self.origins: list[tuple[str, str | None]] = []
        self.captured: list[np.ndarray] = []
        self.callees: list[Any] = []
        self.part: str | None = None
        self.real = True
        self.parameters: dict[int, Tensor] = {}
        self.differentiated: list[Tensor] = []
        self.anchor: Tensor | None = None  # while a derivative is recorded
        self.kept: list[tuple[Operand, Tensor, tuple[str, str | None]]] | None = None  # each result, if asked for
        self.made_from_data = 0  # tensors, such as those of torch.tensor
        self._outer_views: dict[int, Tensor] = {}
        self._met: dict[int, Tensor] = {}  # those from outside, and the views that the call has made of them
        self._read: set[Hashable] = set()
        self._frozen: set[int] = set()
        self._count = 0
        self._values: dict[int, int] = {}
        self._owners: dict[int, Tensor] = {}  # of each storage that the call has made
        self._captures: dict[Hashable, tuple[Tensor, Operand]] = {}
        self._numbers: dict[tuple[float, float, torch.dtype], int] = {}
        self._first_values: dict[Entry, int] = {}
        self._truths: set[int] = set()
        self._selected: set[int] = set()
        self._stand_ins: set[int] = set()
        self._open: tuple[Operation, ...] = ()  # those that are being taken apart

    def follows(self, value: object) -> bool:
        """Whether it depends on the arguments."""
        value = internals.unwrapped(value) if isinstance(value, Tensor) else value
        return isinstance(value, Tensor) and value.layout == torch.strided and _storage(value) in self._values

    def write(self, operation: Operation | str, args: Sequence[object], results: Sequence[Tensor | None]) -> None:
        """An entry whose results have storages of their own."""
        with self.watcher.paused(), internals.without_function_modes():
            self._write(operation, self.encode(args), (), results)

    def call(self, callee: object, args: Sequence[Tensor], results: Sequence[Tensor], pure: bool) -> None:
        """An entry for a call of another function. A `pure` one is left out if its results are not used."""
        if callee not in self.callees:
            self.callees.append(callee)
        self.write("call", [self.callees.index(callee), args, pure], results)

    def is_outer(self, tensor: Tensor) -> bool:
        """Whether its numbers outlive the call."""
        tensor = internals.unwrapped(tensor)
        return tensor.layout != torch.strided or _storage(tensor) not in self._owners

    def note_outer(self, tensor: Tensor) -> bool:
        """Guard the layout of a tensor from outside. Returns whether it is one."""
        outer = self.is_outer(tensor)
        if outer and id(tensor := internals.unwrapped(tensor)) not in self._met and tensor.layout == torch.strided:
            self._met[id(tensor)] = tensor
            with internals.without_function_modes():
                self.watcher.guards.same_layout(tensor)
        return outer

    def note_read(self, tensor: Tensor) -> None:
        """Guard the numbers of a tensor from outside."""
        if not self.note_outer(tensor):
            return
        with internals.without_dispatch(), internals.without_function_modes():
            try:
                tensor = internals.unwrapped(tensor)
                if (key := (tensor.data_ptr(), tensor.shape, tensor.stride())) not in self._read:
                    self._read.add(key)
                    self.watcher.guards.same_numbers(tensor.detach().numpy())
            except (TypeError, RuntimeError):  # NumPy has no such array
                self.watcher.guards.exact = False

    def freeze(self, *tensors: Tensor) -> None:
        """In torch they share their memory, and here they do not. So neither may be changed."""
        self._frozen.update(_storage(internals.unwrapped(tensor)) for tensor in tensors)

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
                self._values[_storage(result)] = value
                self._owners.setdefault(_storage(result), result)

    def _append(self, entry: Entry, place: str = "") -> int:
        """Returns the number of its last value."""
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
        """Its value on the tape. Zeros and ones are part of the code."""
        key = number, math.copysign(1, number), dtype
        if key not in self._numbers:
            literal = Entry("literal", (number,), (), (Layout((), (), dtype),))
            in_code = number in (0, 1) and not _is_negative_zero(number)
            self._numbers[key] = self._append(literal) if in_code else self._add_captured(np.array(number), dtype)
        return self._numbers[key]

    def operand(self, tensor: Tensor) -> Operand:
        storage = _storage(tensor)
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
        """With its axes in that order: the longest first, since rows of data are taken a few at a time.

        A number that is repeated throughout, or everywhere off the diagonal of all pairs, is captured once.
        """
        self._check_kind(tensor)
        with internals.without_dispatch(), internals.without_function_modes():
            array = tensor.numpy(force=True).transpose(order)
        array = array[(..., *(slice(None) if step else slice(1) for step in array.strides))]
        if array.size > 1 and array.flat[0] == array.flat[-1] and (_bits(array) == _bits(array).flat[0]).all():
            array = array.ravel()[:1].reshape([1] * array.ndim)
        if array.dtype == np.int64 and array.size and abs(array).max() > 2**53:
            raise self.watcher.refuse("it uses whole numbers past 2⁵³")
        if array.size == 1:
            value = self._number(array.item(), tensor.dtype)
        elif array.shape[:2] == (self.particles,) * 2 and array.size == self.particles**2 and _is_diagonal(array):
            value = self._diagonal(array.flat[0].item(), array.flat[1].item(), tensor.dtype)
        else:
            value = self._add_captured(array, tensor.dtype)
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

    def __torch_dispatch__(self, operation: Operation, types: object, args: Any = (), kwargs: Any = None) -> object:
        tracer = pause()
        try:
            return self._dispatch(operation, args, kwargs or {})
        except Exception as error:
            self.watcher.note_failure(error)
            raise
        finally:
            resume(tracer)

    def _dispatch(self, operation: Operation, args: Any, kwargs: dict[str, Any]) -> object:
        name, passes, random, writes = _traits(operation)
        if random:
            raise self.watcher.refuse(f"it draws random numbers, with {name}")
        if operation.namespace not in ("aten", "prims", "profiler"):
            raise self.watcher.refuse(f"the compiler does not know the operation {operation.namespace}.{name}")
        if passes and name not in _SHAPED_LIKE:
            return self._view(operation, args, kwargs)
        tensors = list(tensors_in([*args, *kwargs.values()]))
        for tensor in tensors:
            self._note_parameter(tensor)
            (self.note_outer if passes else self.note_read)(tensor)
        if any(tensor.layout != torch.strided for tensor in tensors):
            return self._densely(operation, args, kwargs)
        large = stand_ins.is_large(operation, name, args, tensors, self.particles) and self._is_for_particles(
            args, tensors
        )
        if large and (name == "eye" or name.removeprefix("new_").removesuffix("_like") in stand_ins.FILLS):
            return self._filled(operation, args, kwargs)
        self._check_writes(operation, name, args, kwargs)
        if passes or not (large or any(_storage(tensor) in self._values for tensor in tensors)):
            result = operation(*args, **kwargs)
            for tensor in tensors_in([result]):
                if tensor.layout == torch.strided:
                    self._owners.setdefault(_storage(tensor), tensor)
            return result.zero_() if "empty" in name else result  # or the tape would depend on what memory held
        if name in ("_local_scalar_dense", "is_nonzero"):
            return self._assertion(operation, args[0])
        stands_in = large or any(map(self.is_stand_in, tensors))
        if operation.namespace == "aten" and not writes and is_for_library(name, args, kwargs, tensors):
            return self._by_library(operation, args, kwargs, tensors, stands_in)
        if name.removesuffix("_") not in RULES or "out" in kwargs or operation.namespace != "aten":
            return self._decomposed(operation, args, kwargs)
        if name.startswith(("index", "_index_put")) and isinstance(args[1], list | tuple):
            args = (args[0], self._without_fixed_masks(args[1]), *args[2:])
        if writes and _storage(args[0]) not in self._values:
            owner = self._owners[_storage(args[0])]
            self.write(torch.ops.aten.clone.default, [owner], [owner])
        encode = self._encode_operand if name.removesuffix("_") in _ARITHMETIC else self.encode
        encoded = tuple(map(encode, args)), tuple((key, self.encode(value)) for key, value in kwargs.items())
        result = stand_ins.result_of(operation, name, args, kwargs) if stands_in else operation(*args, **kwargs)
        results = result if isinstance(result, list | tuple) else [] if result is None else [result]
        self._write(operation, *encoded, results, writes)
        if stands_in:
            self._note_stand_ins(results)
        masked = name == "index" and any(index is not None and index.dtype == torch.bool for index in args[1])
        if masked or ("index_put" not in name and any(map(self.is_selected, tensors))):
            self._selected.update(_storage(each) for each in results if each is not None and each.ndim)
        if self.kept is not None and self.real and torch.is_tensor(result) and not self.is_selected(result):
            self.kept.append((self.operand(result), result.clone(), (self.watcher.place(), self.part)))
        if name in _TRUTHS:
            self._truths.add(_storage(result))
            if stands_in and result.numel() == 1:
                result.fill_("all" in name)  # the answer with which a validation passes
        return result

    def _view(self, operation: Operation, args: Any, kwargs: dict[str, Any]) -> object:
        """It needs no entry, unless it makes a copy, as a reshape may."""
        base, traits = args[0], _traits(operation)
        if traits.name == "lift_fresh":
            self.made_from_data += 1
            if base.untyped_storage().resizable():  # or else the memory is NumPy's, and may outlive the call
                self._owners.setdefault(_storage(base), base)
            return operation(*args, **kwargs)
        if self.follows(base) and self.is_stand_in(base) and _is_composite(operation):
            return self._decomposed(operation, args, kwargs)
        outer = self.note_outer(base)
        if outer and traits.writes and id(base) not in self._outer_views:
            raise self.watcher.refuse("it changes a tensor that outlives the call")
        result = operation(*args, **kwargs)
        views = list(tensors_in([result]))
        if self.follows(base) and not all(map(self.follows, views)):
            return self._decomposed(operation, args, kwargs)
        if outer:
            self._note_parameter(base)
            if base.layout != torch.strided or any(_storage(view) != _storage(base) for view in views):
                self.note_read(base)
            made = {id(view): view for view in views if view is not base}
            self._outer_views |= made
            self._met |= made
        return result

    def _check_writes(self, operation: Operation, name: str, args: Any, kwargs: dict[str, Any]) -> None:
        if name == "native_batch_norm" and args[5]:  # its schema does not say that it updates the statistics
            written = args[3:5]
        elif not _traits(operation).writes:
            return
        else:
            written = args[:1] if name.endswith("_") else list(kwargs.values()) or args
        for tensor in tensors_in(written):
            if self.is_outer(tensor):
                raise self.watcher.refuse("it changes a tensor that outlives the call")
            if _storage(tensor) in self._frozen:
                raise self.watcher.refuse("it changes a tensor in which it has looked up an entry")
            self._captures.clear()

    def _by_library(
        self, operation: Operation, args: Any, kwargs: dict[str, Any], tensors: list[Tensor], stands_in: bool
    ) -> object:
        name = _traits(operation).name
        found = stand_ins.result_of(operation, name, args, kwargs) if stands_in else operation(*args, **kwargs)
        results = [result.contiguous() for result in tensors_in([found])]
        written = [result for result in results if result.numel()]
        self.call(LibraryCall(operation, args, kwargs, results), tensors, written, pure=False)
        if stands_in:
            self._note_stand_ins(written)
        return results[0] if isinstance(found, Tensor) else tuple(results)

    def _note_parameter(self, tensor: Tensor) -> bool:
        """Returns whether it is one, or a view of one that the call has made."""
        if not tensor.requires_grad or (tensor.layout == torch.strided and _storage(tensor) in self._owners):
            return False
        if id(tensor) not in self._outer_views:
            self.parameters[id(tensor)] = tensor
        return True

    def _is_for_particles(self, args: Any, tensors: Sequence[Tensor]) -> bool:
        """What is done to large data alone is left to torch, like all else that does not depend on the arguments."""
        shapes = [tensor.shape for tensor in tensors] + [size for size in args[:2] if isinstance(size, list)]
        counted = any(self.particles in shape for shape in shapes) or (not tensors and args[0] == self.particles)
        return counted or any(map(self.follows, tensors))

    @property
    def has_stand_ins(self) -> bool:
        return bool(self._stand_ins)

    def is_stand_in(self, tensor: Tensor) -> bool:
        """Its memory must then not be read."""
        return bool(self._stand_ins) and _storage(internals.unwrapped(tensor)) in self._stand_ins

    def _note_stand_ins(self, results: Sequence[Tensor | None]) -> None:
        self.real = False
        self._stand_ins.update(map(_storage, tensors_in(results)))

    def _filled(self, operation: Operation, args: Any, kwargs: dict[str, Any]) -> Tensor:
        """A stand-in for a large new array."""
        name = _traits(operation).name
        result = stand_ins.result_of(operation, name, args, kwargs)
        if name != "eye":
            fill = stand_ins.FILLS[name.removeprefix("new_").removesuffix("_like")]
            number = Operand(self._number(args[-1] if fill is None else fill, result.dtype), (), (), 0)
            self._write(torch.ops.aten.clone.default, (number,), (), [result])
        elif result.shape == (self.particles,) * 2:
            self._values[_storage(result)] = self._diagonal(1.0, 0.0, result.dtype)
            self._owners[_storage(result)] = result
        else:
            raise self.watcher.refuse("it makes a very large identity matrix", SizeRefusal)
        self._note_stand_ins([result])
        return cast(Tensor, result)

    def is_selected(self, tensor: object) -> bool:
        """Whether a mask has chosen its rows, so that their number depends on the arguments."""
        return bool(self._selected) and isinstance(tensor, Tensor) and _storage(tensor) in self._selected

    def _densely(self, operation: Operation, args: Any, kwargs: Any) -> object:
        """A small sparse matrix in a product is taken as a dense one."""
        if not any(self.follows(arg) for arg in tensors_in(args) if arg.layout == torch.strided):
            return operation(*args, **kwargs)
        if _traits(operation).name not in ("mm", "mv", "addmm") or any(arg.numel() > 10**5 for arg in tensors_in(args)):
            raise self.watcher.refuse("it uses a sparse tensor")
        return self._dispatch(operation, [arg.to_dense() for arg in args], kwargs)

    def _without_fixed_masks(self, indices: Sequence[Tensor | None]) -> list[Tensor | None]:
        found: list[Tensor | None] = []
        for index in indices:
            if index is not None and index.dtype == torch.bool and not self.follows(index):
                found += index.nonzero(as_tuple=True)
            else:
                found.append(index)
        return found

    def _assertion(self, operation: Operation, tensor: Tensor) -> object:
        """`all` or `any`, as in torch's validation. The machine code is used only where it has the same answer."""
        if _storage(tensor) not in self._truths:
            raise self.watcher.refuse("it takes a branch on a value" if tensor.dtype == torch.bool else AS_A_NUMBER)
        answer = operation(tensor)
        self.write("require", [tensor, bool(answer)], [])
        return answer

    def _decomposed(self, operation: Operation, args: Any, kwargs: Any) -> object:
        parts = DECOMPOSITIONS.get(_traits(operation).name) or internals.decomposition_table.get(operation)
        parts = getattr(operation, "impl_aten", parts)
        if _is_composite(operation):
            parts = operation.decompose
        if parts is None or operation in self._open:
            name = (self._open or [operation])[0].overloadpacket.__name__
            raise self.watcher.refuse(f"the compiler does not know the operation {name}")
        self._open += (operation,)
        try:
            with self:
                return parts(*args, **kwargs)
        finally:
            self._open = self._open[:-1]


def tensors_in(values: Sequence[object]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)
