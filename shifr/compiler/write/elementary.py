"""The elementwise functions as machine code."""

import ctypes
import functools
import operator

from llvmlite import binding

from shifr.compiler.native.llvm import DOUBLE, Function, Type, Value, Variable
from shifr.compiler.write.approximations import IN_A_RANGE, OF_VECTORS

_INSTRUCTIONS = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "lt": "<",
    "le": "<=",
    "eq": "==",
    "and": "&",
    "or": "|",
}
_INTRINSICS = {"abs": "fabs", **{name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign")}}
_OF_SCIPY = ("erfinv", "erfcx", "ndtri", "i0", "i0e", "i1", "i1e", "gammainc", "gammaincc")


def apply(code: Function, name: str, *operands: Value) -> Value:
    """The functions that are not named here are the C library's or SciPy's, lane by lane."""
    if name == "where":
        condition, lanes = operands[0], max(operand.type.lanes for operand in operands)
        return code.select(condition, *(code.cast(value, value.type._replace(lanes=lanes)) for value in operands[1:]))
    a, *_ = values = code.alike(*operands)
    if name in _INSTRUCTIONS:
        return code.binary(_INSTRUCTIONS[name], *values)
    if name in _INTRINSICS:
        return code.intrinsic(_INTRINSICS[name], *values)
    if name in ("min", "max"):  # NaN if either is
        return code.select(a.differs(a), a, (code.least if name == "min" else code.most)(*values))
    if name in ("not", "neg"):
        return a ^ 1 if name == "not" else code.emit(f"fneg {a}", a.type)
    if not a.type.lanes:
        doubles = [code.cast(value, DOUBLE) for value in values]
        return code.cast(_of_a_library(code, name.partition("_of_")[0], doubles), a.type)
    if name in OF_VECTORS:
        return OF_VECTORS[name](a)
    if name not in IN_A_RANGE:
        return _by_lanes(code, name, values)
    found, usable = IN_A_RANGE[name](*values)
    result = Variable(found)
    with code.when(code.across(usable, operator.and_) ^ 1, [result]):
        result.value = code.select(usable, found, _by_lanes(code, name, values))
    return result.value


def _by_lanes(code: Function, name: str, values: list[Value]) -> Value:
    a = values[0]
    lanes_of = [code.stack(a.type.bytes) for _ in values]
    for address, value in zip(lanes_of, values, strict=True):
        code.store(address, value)
    with code.loop(0, a.type.lanes) as lane:
        found = apply(code, name, *(code.load(address, a.type.item, lane) for address in lanes_of))
        code.store(lanes_of[0], found, lane)
    return code.load(lanes_of[0], a.type)


def _of_a_library(code: Function, name: str, values: list[Value]) -> Value:
    if name in _OF_SCIPY:
        return code.external(_link_scipy(name, len(values)), *values, code.cast(0, Type("i32")))
    return code.external(name, *values)


@functools.cache
def _link_scipy(name: str, operands: int) -> str:
    """The symbol of the function's form for doubles, from SciPy's interface for Cython."""
    from scipy.special import cython_special

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = f"double ({'double, ' * operands}int __pyx_skip_dispatch)".encode()
    forms = (cython_special.__pyx_capi__.get(prefix + name) for prefix in ("", *(f"__pyx_fuse_{k}" for k in range(3))))
    capsule = next(form for form in forms if form is not None and name_of(form) == signature)
    binding.add_symbol(f"scipy_{name}", address_of(capsule, signature))
    return f"scipy_{name}"
