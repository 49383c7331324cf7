"""A SIMD value for numba: one lane for each particle of a block.

Every loop in this package gives a particle a lane and adds up its terms in index order. So no sum crosses
lanes, and a result depends neither on the number of threads nor on the width of the registers. The
arithmetic is plain IEEE with explicit fused multiply-adds: there is no fast-math to lose a NaN.

A *panel* is a C-contiguous array of shape (rows, lanes); `load` and `store` move one row of it.
"""

import operator
from collections.abc import Callable, Sequence

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

from shifr.compiled.jit import jit

# `products` keeps four values in registers. These sizes fill half of the register file with them.
_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
BYTES = 256 if "+avx512f" in _FEATURES else 64

#: What an intrinsic returns: its type, and the function that emits it.
Intrinsic = tuple[Signature, Callable[..., ir.Value]]

#: For inner loops. They allocate nothing, so threads need not contend for reference counts.
loop = jit(error_model="numpy", _nrt=False)
#: For functions that allocate.
routine = jit(error_model="numpy")


class Lanes(types.Type):
    """The numba type of `BYTES` bytes of floats."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        bits = self.bits = 64 if dtype == types.float64 else 32
        self.count = 8 * BYTES // bits
        self.vector = ir.VectorType(ir.DoubleType() if bits == 64 else ir.FloatType(), self.count)
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


def _broadcast(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, source: types.Type, kind: Lanes
) -> ir.Value:
    if isinstance(source, Lanes):
        return value
    blank = ir.Constant(kind.vector, ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, source, kind.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None))


def _lanewise(emit: Callable[..., ir.Value], *operands: types.Type) -> Intrinsic:
    """Type and lower `emit(builder, kind, *values)`, with scalars broadcast to every lane."""
    kind = next(operand for operand in operands if isinstance(operand, Lanes))

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, kind, *(_broadcast(context, builder, *pair, kind) for pair in pairs))

    return kind(*operands), lower


def _llvm(name: str) -> Callable[..., ir.Value]:
    def emit(builder: ir.IRBuilder, kind: Lanes, *values: ir.Value) -> ir.Value:
        signature = ir.FunctionType(kind.vector, [kind.vector] * len(values))
        full_name = f"llvm.{name}.v{kind.count}f{kind.bits}"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), values)

    return emit


def _define_operator(symbol: Callable[..., object], instruction: str) -> None:
    @intrinsic
    def apply(_: object, a: types.Type, b: types.Type) -> Intrinsic:
        return _lanewise(lambda builder, _, a, b: getattr(builder, instruction)(a, b), a, b)

    @overload(symbol)
    def choose(a, b):  # type: ignore[no-untyped-def]  # numba compares this signature with the lambda's
        if isinstance(a, Lanes) or isinstance(b, Lanes):
            return lambda a, b: apply(a, b)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic
def fma(_: object, a: types.Type, b: types.Type, c: types.Type) -> Intrinsic:
    """a b + c."""
    return _lanewise(_llvm("fmuladd"), a, b, c)


@intrinsic
def if_less(_: object, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type) -> Intrinsic:
    """`then` where a < b, and `otherwise` elsewhere, which includes a NaN."""

    def emit(
        builder: ir.IRBuilder, _: Lanes, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _lanewise(emit, a, b, then, otherwise)


def _row_pointer(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    rows = builder.bitcast(data, Lanes(signature.args[0].dtype).vector.as_pointer())
    return builder.gep(rows, [values[1]])


@intrinsic
def load(_: object, panel: types.Array, row: types.Type) -> Intrinsic:
    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_row_pointer(context, builder, signature, values), align=4)

    return Lanes(panel.dtype)(panel, types.intp), lower


@intrinsic
def store(_: object, panel: types.Array, row: types.Type, value: types.Type) -> Intrinsic:
    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> None:
        value = _broadcast(context, builder, values[2], signature.args[2], Lanes(panel.dtype))
        builder.store(value, _row_pointer(context, builder, signature, values), align=4)

    return types.none(panel, types.intp, value), lower


@intrinsic
def full(_: object, like: types.Array, value: types.Type) -> Intrinsic:
    """`value` in every lane, in the dtype of the array `like`."""
    kind = Lanes(like.dtype)

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return _broadcast(context, builder, values[1], signature.args[1], kind)

    return kind(like, value), lower


@routine
def new_panel(rows: int, like: np.ndarray) -> np.ndarray:
    """An uninitialised panel that starts on a cache line."""
    width = BYTES // like.itemsize
    memory = np.empty((rows + 1) * width, like.dtype)
    skip = np.int64(-np.int64(memory.ctypes.data) % 64) // like.itemsize
    return memory[skip : skip + rows * width].reshape(rows, width)


@loop
def pack(rows: np.ndarray, first: int, panel: np.ndarray) -> None:
    """Give the rows from `first` on a lane each. Spare lanes repeat the last row."""
    width, count = panel.shape[1], len(rows) - first
    for low in range(0, rows.shape[1], 16):
        for lane in range(width):
            row = rows[first + min(lane, count - 1), low : low + 16]
            part = panel[low:]
            for k in range(len(row)):
                part[k, lane] = row[k]


@loop
def unpack(panel: np.ndarray, rows: np.ndarray, first: int) -> None:
    """Undo `pack`."""
    for low in range(0, rows.shape[1], 16):
        for lane in range(min(panel.shape[1], len(rows) - first)):
            row = rows[first + lane, low : low + 16]
            part = panel[low:]
            for k in range(len(row)):
                row[k] = part[k, lane]


@loop
def clear(panel: np.ndarray) -> None:
    for row in range(len(panel)):
        store(panel, row, 0.0)
