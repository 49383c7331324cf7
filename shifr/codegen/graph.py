"""Arrays that record what is done to them."""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Union

import numpy as np

if TYPE_CHECKING:
    from shifr.codegen.program import Emitter

Shape = tuple[int, ...]
Operand = Union["Symbol", np.ndarray, float]


class UntraceableError(Exception):
    """A formula does something that has no compiled form. The message names it."""


class Graph:
    """The operations on the arrays of `count` particles, in order. The same one is never recorded twice."""

    def __init__(self, count: int, dtype: np.dtype) -> None:
        self.count, self.dtype = count, np.dtype(dtype)
        self.symbols: list[Symbol] = []
        #: Each must be true everywhere, or the results mean nothing.
        self.conditions: list[Symbol] = []
        self._known: dict[Hashable, Symbol] = {}

    def add(self, op: str, args: Sequence["Symbol"], cell: Shape, varying: bool, data: object = None) -> "Symbol":
        label = (data.dtype.str, data.tobytes()) if isinstance(data, np.ndarray) else data
        key = (op, tuple(arg.number for arg in args), cell, varying, label)
        if key not in self._known:
            self._known[key] = Symbol(self, op, tuple(args), cell, varying, data)
        return self._known[key]

    def input(self, cell: Shape = (), varying: bool = True) -> "Symbol":
        return Symbol(self, "input", (), cell, varying, None)

    def symbol(self, operand: Operand) -> "Symbol":
        if isinstance(operand, Symbol):
            return operand
        values = np.asarray(operand, np.float64)
        if values.size > 1 and not any(values.strides):
            return self.symbol(values.flat[0]).take(np.zeros(values.shape, int))
        return self.add("constant", (), values.shape, False, np.array(values, order="C"))

    def map(self, name: str, *operands: Operand) -> "Symbol":
        """An elementwise function, with NumPy's broadcasting. A truth value is 0 or 1."""
        args = [self.symbol(operand) for operand in operands]
        if name == "min" and args[0].op == "map" and args[0].data == name and args[0].args[1] is args[1]:
            return args[0]
        cell = np.broadcast_shapes(*(arg.cell for arg in args))
        args = [arg.compact() for arg in args]
        needed = np.broadcast_shapes(*(arg.cell for arg in args))
        result = self.add("map", args, needed, any(arg.varying for arg in args), name)
        return result if needed == cell else result.take(np.broadcast_to(result.places, cell))

    def where(self, condition: Operand, then: Operand, otherwise: Operand) -> "Symbol":
        return self.map("where", condition, then, otherwise)

    def joined(self, parts: Sequence[Operand]) -> "Symbol":
        """The entries of the parts' cells, as one vector."""
        args = [self.symbol(part) for part in parts]
        return self.add("join", args, (sum(arg.size for arg in args),), any(arg.varying for arg in args))

    def external(
        self, args: Sequence["Symbol"], results: Sequence[tuple[Shape, bool]], emit: Callable[["Emitter"], None]
    ) -> list["Symbol"]:
        """Results, each a cell and whether it varies, that `emit` writes the code for."""
        call = Symbol(self, "external", tuple(args), (), False, emit)
        return [Symbol(self, "result", (call,), cell, varying, None) for cell, varying in results]

    def require(self, condition: "Symbol") -> None:
        self.conditions.append(condition)


def _elementwise(name: str, swapped: bool = False) -> Callable[["Symbol", Operand], "Symbol"]:
    def method(a: "Symbol", b: Operand) -> "Symbol":
        if not isinstance(b, Symbol | np.ndarray | np.generic | float | int):
            return NotImplemented
        return a.graph.map(name, b, a) if swapped else a.graph.map(name, a, b)

    return method


class Symbol:
    """An array with a `cell` for each particle if it is `varying`, and otherwise one for all.

    It has what the formulas use of NumPy's interface, where the first axis of a varying array is the particles'.
    """

    __array_ufunc__ = None

    def __init__(
        self, graph: Graph, op: str, args: tuple["Symbol", ...], cell: Shape, varying: bool, data: object
    ) -> None:
        self.graph, self.op, self.args, self.cell, self.varying, self.data = graph, op, args, cell, varying, data
        self.size, self.number = math.prod(cell), len(graph.symbols)
        graph.symbols.append(self)

    __add__, __radd__ = _elementwise("add"), _elementwise("add", True)
    __sub__, __rsub__ = _elementwise("sub"), _elementwise("sub", True)
    __mul__, __rmul__, __and__ = _elementwise("mul"), _elementwise("mul", True), _elementwise("mul")
    __truediv__, __rtruediv__ = _elementwise("div"), _elementwise("div", True)
    __lt__, __le__, __gt__, __ge__ = (
        _elementwise("lt"),
        _elementwise("le"),
        _elementwise("lt", True),
        _elementwise("le", True),
    )
    equals, __or__ = _elementwise("eq"), _elementwise("max")

    def __neg__(self) -> "Symbol":
        return self.graph.map("neg", self)

    def __invert__(self) -> "Symbol":
        return self.equals(0.0)

    def __abs__(self) -> "Symbol":
        return self.graph.map("abs", self)

    def __pow__(self, exponent: Operand) -> "Symbol":
        if not isinstance(exponent, float | int) or 2 * exponent != round(2 * exponent) or abs(exponent) > 16:
            return self.graph.map("pow", self, exponent)
        if exponent < 0:
            return 1 / self**-exponent
        if exponent % 1:
            return self.graph.map("sqrt", self) ** (2 * exponent)
        if exponent < 2:
            return self if exponent else self.full(1.0)
        return (self * self) ** (exponent // 2) * self if exponent % 2 else (self * self) ** (exponent // 2)

    def __bool__(self) -> bool:
        raise UntraceableError("a branch on a computed value")

    def exp(self) -> "Symbol":
        return self.graph.map("exp", self)

    def tanh(self) -> "Symbol":
        return self.graph.map("tanh", self)

    def log(self) -> "Symbol":
        return self.graph.map("log", self)

    def full(self, value: float) -> "Symbol":
        return self.graph.add("map", [self.graph.symbol(value)], self.cell, self.varying, "copy")

    def clip(self, low: float, high: None) -> "Symbol":
        return self.graph.map("max", self, low)

    # Within a cell.

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.cell)

    def take(self, places: np.ndarray) -> "Symbol":
        """The entries of the flattened cell at these places, in their shape."""
        places = np.asarray(places)
        if places.shape == self.cell and np.array_equal(places, self.places):
            return self
        if self.op == "take":
            assert isinstance(self.data, np.ndarray)
            return self.args[0].take(self.data.ravel()[places])
        return self.graph.add("take", [self], places.shape, self.varying, places)

    def compact(self) -> "Symbol":
        """With length 1 on each axis along which it was only broadcast, so that nothing is computed twice."""
        if self.op != "take" or self.size < 2:
            return self
        places = np.asarray(self.data)
        for axis in range(places.ndim):
            first = places.take([0], axis)
            places = first if (places == first).all() else places
        return self.args[0].take(places)

    def reduce(self, kind: str, axes: Sequence[int]) -> "Symbol":
        """By "add", "mul", "min" or "max". The axes are kept, with length 1."""
        long = tuple(sorted(axis % len(self.cell) for axis in axes if self.cell[axis] > 1))
        cell = tuple(1 if axis in long else size for axis, size in enumerate(self.cell))
        factors = self.args if (kind, self.op) == ("add", "map") and self.data == "mul" else [self]  # to be fused
        return self.graph.add("reduce", factors, cell, self.varying, (kind, long)) if long else self

    def scattered(self, places: np.ndarray, cell: Shape) -> "Symbol":
        """Zeros, to which each entry is added at its place."""
        return self.graph.add("scatter", [self], cell, self.varying, np.ascontiguousarray(places).ravel())

    # As an array whose first axis may be the particles'.

    @property
    def shape(self) -> Shape:
        return (self.graph.count, *self.cell) if self.varying else self.cell

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.graph.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: tuple[slice | int | None, ...]) -> "Symbol":
        if self.varying and not (isinstance(key, tuple) and key[0] == slice(None)):
            raise UntraceableError("an index into the particles")
        return self.take(self.places[key[1:] if self.varying else key])

    def _over(self, kind: str, axis: int | None) -> "Symbol":
        if axis is None:
            within = self.reduce(kind, range(len(self.cell))).take(np.array(0))
            return within._over(kind, 0) if self.varying else within
        if self.varying and axis == 0:
            return self.graph.add("across", [self], self.cell, False, kind)
        reduced = self.reduce(kind, [axis - self.varying])
        return reduced.take(reduced.places.squeeze(axis - self.varying))

    def sum(self, axis: int | None = None) -> "Symbol":
        return self._over("add", axis)

    def mean(self, axis: int | None = None) -> "Symbol":
        return self.sum(axis) / (math.prod(self.shape) if axis is None else self.shape[axis])

    def min(self) -> "Symbol":
        return self._over("min", None)

    def max(self) -> "Symbol":
        return self._over("max", None)


class Bundle:
    """Symbols that stand for one joined vector."""

    def __init__(self, *parts: "Symbol | Bundle") -> None:
        self.parts = parts

    def leaves(self) -> list[Symbol]:
        return [leaf for part in self.parts for leaf in (part.leaves() if isinstance(part, Bundle) else [part])]

    def __add__(self, other: "Symbol | Bundle") -> "Bundle":
        assert isinstance(other, Bundle)
        return Bundle(*map(operator.add, self.parts, other.parts))

    def __mul__(self, factor: Operand) -> "Bundle":
        return Bundle(*(part * factor for part in self.parts))

    __rmul__ = __mul__


#: What the formulas use of NumPy's functions.
LIBRARY = SimpleNamespace(
    log=Symbol.log,
    exp=Symbol.exp,
    abs=abs,
    finfo=np.finfo,
    maximum=lambda a, b: a.graph.map("max", a, b),
    zeros_like=lambda a: a * 0.0 if isinstance(a, Bundle) else a.full(0.0),
    ones_like=lambda a: a.full(1.0),
    full_like=Symbol.full,
    concatenate=lambda parts, axis: next(part for part in parts if isinstance(part, Symbol)).graph.joined(parts),
)
