"""Deciding, for each of torch's operations, whether it is run, written on the tape, taken apart or refused."""

import functools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from shifr.compiler import internals
from shifr.compiler.errors import SizeRefusal
from shifr.compiler.internals import Operation
from shifr.compiler.lower.aten import RULES
from shifr.compiler.lower.tape import Operand
from shifr.compiler.record import stand_ins
from shifr.compiler.record.decompositions import DECOMPOSITIONS, FOR_OLDER_TORCH
from shifr.compiler.record.library import LibraryCall, is_for_library
from shifr.compiler.record.prologue import storage_of
from shifr.compiler.record.writer import Writer
from shifr.compiler.watch.watcher import Watcher, pause, resume

_SHAPED_LIKE = {"zeros_like", "ones_like", "full_like", "empty_like"}
_SHAPED_LIKE |= {"new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided"}
#: In these a Python number is only ever an operand. It is captured, so that another one needs no new code.
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "lt", "le", "gt", "ge", "eq", "clamp", "clamp_min", "clamp_max"}
_VIEWS = {"view", "slice", "select", "expand", "unsqueeze", "squeeze", "t", "permute", "transpose", "detach", "alias"}
_TRUTHS = {"all", "any", "_is_all_true", "_is_any_true"}
AS_A_NUMBER = "it takes a value as a Python number, as float() and the functions of math do"


class _Traits(NamedTuple):
    name: str
    passes: bool
    random: bool
    writes: bool
    known: bool
    aliases: bool  # whether it is sure to give a view


@functools.cache
def _traits(operation: Operation) -> _Traits:
    name, tags = operation.overloadpacket.__name__, operation.tags
    passes = operation.is_view or torch.Tag.inplace_view in tags or name in _SHAPED_LIKE or name == "_unsafe_view"
    random = torch.Tag.nondeterministic_seeded in tags and name not in DECOMPOSITIONS
    known = operation.namespace in ("aten", "prims", "profiler")
    return _Traits(name, passes, random, internals.is_in_place(operation), known, name in _VIEWS)


def _is_composite(operation: Operation) -> bool:
    """Whether torch itself writes it in other operations."""
    return operation.has_kernel_for_dispatch_key(internals.COMPOSITE)


def _has_exact_inverse(number: object) -> bool:
    """Whether a number's inverse is exact, as that of a power of two of moderate size is."""
    return isinstance(number, int | float) and 2**-100 < abs(number) < 2**100 and abs(math.frexp(number)[0]) == 0.5


def _is_real(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


class Recorder(Writer, internals.DispatchMode):
    """The mode of torch's dispatcher that records a function.

    `refused` holds the parts that are not to be recorded. Those that are `apart` compile by themselves.
    """

    def __init__(self, watcher: Watcher, refused: Collection[str], apart: Collection[str], particles: int) -> None:
        internals.DispatchMode.__init__(self)
        Writer.__init__(self, watcher, particles)
        self.refused, self.apart = refused, apart
        self.real = True
        self.differentiated: list[Tensor] = []
        self.anchor: Tensor | None = None  # while a derivative is recorded
        self.kept: list[tuple[Operand, Tensor, tuple[str, str | None]]] | None = None  # each result, if asked for
        self.made_from_data = 0  # tensors, such as those of torch.tensor
        self._frozen: set[int] = set()
        self._truths: set[int] = set()
        self._selected: set[int] = set()
        self._stand_ins: set[int] = set()
        self._open: tuple[Operation, ...] = ()  # those that are being taken apart

    def freeze(self, *tensors: Tensor) -> None:
        """Forbid changes to these tensors, which share their memory in torch but not in machine code.

        So neither may be changed.
        """
        self._frozen.update(storage_of(internals.unwrapped(tensor)) for tensor in tensors)

    def __torch_dispatch__(self, operation: Operation, types: object, args: Any = (), kwargs: Any = None) -> object:
        tracer = pause()
        try:
            with internals.without_function_modes():  # TorchScript comes here without passing the boundary
                return self._dispatch(operation, args, kwargs or {})
        except Exception as error:
            self.watcher.note_failure(error)
            raise
        finally:
            resume(tracer)

    def _dispatch(self, operation: Operation, args: Any, kwargs: dict[str, Any]) -> object:
        name, passes, random, writes, known, _ = _traits(operation)
        if random:
            raise self.watcher.refuse(f"it draws random numbers, with {name}")
        if not known:
            raise self.watcher.refuse(f"the compiler does not know the operation {operation.namespace}.{name}")
        if passes and name not in _SHAPED_LIKE:
            return self._view(operation, args, kwargs)
        if name == "div" and not kwargs and _has_exact_inverse(args[1]) and _is_real(args[0]):
            return self._dispatch(torch.ops.aten.mul.Tensor, (args[0], 1 / args[1]), {})  # the same bits, but faster
        tensors = list(tensors_in([*args, *kwargs.values()]))
        storages = [storage_of(tensor) if tensor.layout is torch.strided else None for tensor in tensors]
        for tensor, storage in zip(tensors, storages, strict=True):
            if storage not in self._owners:
                self._note_parameter(tensor)
                (self.note_outer if passes else self.note_read)(tensor)
        if None in storages:
            return self._densely(operation, args, kwargs)
        large = stand_ins.is_large(operation, name, args, tensors, self.particles) and self._is_for_particles(
            args, tensors
        )
        if large and (name == "eye" or name.removeprefix("new_").removesuffix("_like") in stand_ins.FILLS):
            return self._filled(operation, args, kwargs)
        if writes or name == "native_batch_norm":
            self._check_writes(operation, name, args, kwargs)
        if passes or not (large or not self._values.keys().isdisjoint(storages)):
            result = self.compute(operation, args, kwargs, () if passes else tensors)
            for tensor in tensors_in([result]):
                if tensor.layout == torch.strided:
                    self._owners.setdefault(storage_of(tensor), tensor)
            return result.zero_() if "empty" in name else result  # or the tape would depend on what memory held
        if name in ("_local_scalar_dense", "is_nonzero"):
            return self._assertion(operation, args[0])
        stands_in = large or not self._stand_ins.isdisjoint(storages)
        if operation.namespace == "aten" and not writes and is_for_library(name, args, kwargs, self):
            return self._by_library(operation, args, kwargs, tensors, stands_in)
        if name.removesuffix("_") not in RULES or "out" in kwargs or operation.namespace != "aten":
            return self._decomposed(operation, args, kwargs)
        if name.startswith(("index", "_index_put")) and isinstance(args[1], list | tuple):
            args = (args[0], self._without_fixed_masks(args[1]), *args[2:])
        if writes and storage_of(args[0]) not in self._values:
            owner = self._owners[storage_of(args[0])]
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
            self._selected.update(storage_of(each) for each in results if each is not None and each.ndim)
        if self.kept is not None and self.real and torch.is_tensor(result) and not self.is_selected(result):
            self.kept.append((self.operand(result), result.clone(), (self.watcher.place(), self.part)))
        if name in _TRUTHS:
            self._truths.add(storage_of(result))
            if stands_in and result.numel() == 1:
                result.fill_("all" in name)  # the answer with which a validation passes
        return result

    def _view(self, operation: Operation, args: Any, kwargs: dict[str, Any]) -> object:
        """Take a view of a tensor. It needs no entry, unless it makes a copy, as a reshape may."""
        base, traits = args[0], _traits(operation)
        if traits.name == "lift_fresh":
            self.made_from_data += 1
            if base.untyped_storage().resizable():  # or else the memory is NumPy's, and may outlive the call
                self._owners.setdefault(storage_of(base), base)
            return operation(*args, **kwargs)
        if traits.aliases and base.layout is torch.strided and storage_of(base) in self._owners:
            return operation(*args, **kwargs)
        if self.is_stand_in(base) and _is_composite(operation):
            return self._decomposed(operation, args, kwargs)
        outer = self.note_outer(base)
        if outer and traits.writes and id(base) not in self._outer_views:
            raise self.watcher.refuse("it changes a tensor that outlives the call")
        result = self.compute(operation, args, kwargs, () if traits.aliases or self.follows(base) else [base])
        views = list(tensors_in([result]))
        if self.follows(base) and not all(map(self.follows, views)):
            return self._decomposed(operation, args, kwargs)
        if outer:
            self._note_parameter(base)
            if base.layout != torch.strided or any(storage_of(view) != storage_of(base) for view in views):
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
            if storage_of(tensor) in self._frozen:
                raise self.watcher.refuse("it changes a tensor in which it has looked up an entry")
            self._captures.clear()

    def _by_library(
        self, operation: Operation, args: Any, kwargs: dict[str, Any], tensors: list[Tensor], stands_in: bool
    ) -> object:
        name = _traits(operation).name
        found = stand_ins.result_of(operation, name, args, kwargs) if stands_in else operation(*args, **kwargs)
        results = [result.contiguous() for result in tensors_in([found])]
        written = [result for result in results if result.numel()]
        call = LibraryCall(operation, (args, kwargs), results, self)
        self.call(call, list(filter(self.follows, tensors)), written, pure=False)
        if stands_in:
            self._note_stand_ins(written)
        return results[0] if isinstance(found, Tensor) else tuple(results)

    def _is_for_particles(self, args: Any, tensors: Sequence[Tensor]) -> bool:
        """What is done to large data alone is left to torch, like all else that does not depend on the arguments."""
        shapes = [tensor.shape for tensor in tensors] + [size for size in args[:2] if isinstance(size, list)]
        counted = any(self.particles in shape for shape in shapes) or (not tensors and args[0] == self.particles)
        return counted or any(map(self.follows, tensors))

    @property
    def has_stand_ins(self) -> bool:
        return bool(self._stand_ins)

    def is_stand_in(self, tensor: Tensor) -> bool:
        """Whether a tensor only stands for a large one, so that its memory must not be read."""
        return bool(self._stand_ins) and storage_of(internals.unwrapped(tensor)) in self._stand_ins

    def _note_stand_ins(self, results: Sequence[Tensor | None]) -> None:
        self.real = False
        self._stand_ins.update(map(storage_of, tensors_in(results)))

    def _filled(self, operation: Operation, args: Any, kwargs: dict[str, Any]) -> Tensor:
        """A stand-in for a large new array."""
        name = _traits(operation).name
        result = stand_ins.result_of(operation, name, args, kwargs)
        if name != "eye":
            fill = stand_ins.FILLS[name.removeprefix("new_").removesuffix("_like")]
            number = Operand(self._number(args[-1] if fill is None else fill, result.dtype), (), (), 0)
            self._write(torch.ops.aten.clone.default, (number,), (), [result])
        elif result.shape == (self.particles,) * 2:
            self._values[storage_of(result)] = self._diagonal(1.0, 0.0, result.dtype)
            self._owners[storage_of(result)] = result
        else:
            raise self.watcher.refuse("it makes a very large identity matrix", SizeRefusal)
        self._note_stand_ins([result])
        return cast(Tensor, result)

    def is_selected(self, tensor: object) -> bool:
        """Whether a mask has chosen its rows, so that their number depends on the arguments."""
        return bool(self._selected) and isinstance(tensor, Tensor) and storage_of(tensor) in self._selected

    def _densely(self, operation: Operation, args: Any, kwargs: Any) -> object:
        """A small sparse matrix in a product is taken as a dense one."""
        if not any(self.follows(arg) for arg in tensors_in(args) if arg.layout == torch.strided):
            return self.compute(operation, args, kwargs, list(tensors_in(args)))
        if _traits(operation).name not in ("mm", "mv", "addmm") or any(arg.numel() > 10**5 for arg in tensors_in(args)):
            raise self.watcher.refuse("it uses a sparse tensor")
        return self._dispatch(operation, [arg.to_dense() for arg in args], kwargs)

    def _without_fixed_masks(self, indices: Sequence[Tensor | None]) -> list[Tensor | None]:
        found: list[Tensor | None] = []
        for index in indices:
            if index is not None and index.dtype == torch.bool and not self.follows(index):
                self.note_seen(index)
                found += index.nonzero(as_tuple=True)
            else:
                found.append(index)
        return found

    def _assertion(self, operation: Operation, tensor: Tensor) -> object:
        """`all` or `any`, as in torch's validation. The machine code is used only where it has the same answer."""
        if storage_of(tensor) not in self._truths:
            raise self.watcher.refuse("it takes a branch on a value" if tensor.dtype == torch.bool else AS_A_NUMBER)
        answer = operation(tensor)
        self.write("require", [tensor, bool(answer)], [])
        return answer

    def _decomposed(self, operation: Operation, args: Any, kwargs: Any) -> object:
        parts = DECOMPOSITIONS.get(_traits(operation).name) or internals.decomposition_table.get(operation)
        parts = getattr(operation, "impl_aten", parts or FOR_OLDER_TORCH.get(_traits(operation).name))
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
