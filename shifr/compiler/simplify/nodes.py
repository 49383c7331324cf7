"""A node of a graph: an array that an operation makes of other nodes. It has NumPy's operators and broadcasting.

======== ============================== ==================================================================
op       args                           data, and meaning
======== ============================== ==================================================================
input                                   its number among the arguments
captured                                its number among the tensors that the function read
literal                                 a number that is written into the code
constant                                a number or an array that the code is given
map      operands of its own shape      the name of an elementwise function
view     an array                       a `Window` on it
reduce   an array                       "add", "mul", "min" or "max", over the axes that the node lacks
subtotals an array                      the same, and a number: its last axis is reduced in groups of so many particles
concat   arrays                         the axis
update   an array, new entries          the `Window` in which they replace the old ones
take     an array, indices              the axis, as in `torch.gather`
scatter  an array, indices, entries     the axis, and whether they are added, as in `torch.scatter`
routine  arrays                         the name of a loop over the last axes, from `routines`
distance positions                      |x_i − x_j|² of any one pair. What is made of it is `pairwise` too.
nearest  a distance                     each particle's least distance to another
median   a distance, a guess            the median over i < j
pairs    see `Graph.pair_sums`          sums over j
draws    four words of a seed           the name of a sampler of NumPy's
check    a truth value                  where it is false, the code gives up
total    an array                       its number. The array is added to one that lasts from run to run.
call     the last call, and arguments   the number of the function that is called
result   a call                         its number among that call's results
======== ============================== ==================================================================
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from shifr.compiler.simplify.windows import Shape, Window, whole

if TYPE_CHECKING:
    from shifr.compiler.simplify.graph import Graph

#: Whole numbers are held as doubles. The order is that of promotion.
TYPES = BOOL, SINGLE, DOUBLE = np.dtype(bool), np.dtype(np.float32), np.dtype(np.float64)
#: The operations that run over all pairs.
PASSES = ("nearest", "median", "pairs")


def _operator(name: str, swapped: bool = False) -> Callable[["Node", "Operand"], "Node"]:
    return lambda a, b: a.graph.map(name, b, a) if swapped else a.graph.map(name, a, b)


def _function(name: str) -> Callable[["Node"], "Node"]:
    return lambda a: a.graph.map(name, a)


class Node:
    """`particles` are the axes that run over the particles. They decide the speed of the code, and not its result.

    In a `flattened` node such an axis is merged with others, as in the concatenated state of a flow.
    """

    __slots__ = ("args", "data", "dtype", "flattened", "graph", "number", "op", "pairwise", "particles", "shape")
    __array_ufunc__ = None

    def __init__(self, graph: "Graph", op: str, args: tuple["Node", ...], shape: Shape, dtype: np.dtype) -> None:
        self.graph, self.op, self.args, self.shape, self.dtype = graph, op, args, shape, dtype
        self.number = len(graph.nodes)
        self.data: Any = None
        self.particles: Shape = ()
        self.flattened = self.pairwise = False

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __lt__, __le__, __gt__, __ge__ = _operator("lt"), _operator("le"), _operator("lt", True), _operator("le", True)
    __and__, __or__, equals = _operator("and"), _operator("or"), _operator("eq")
    minimum, maximum = _operator("min"), _operator("max")
    __neg__, __abs__, __invert__ = _function("neg"), _function("abs"), _function("not")
    exp, log, sqrt, floor = _function("exp"), _function("log"), _function("sqrt"), _function("floor")

    def __pow__(self, exponent: "Operand") -> "Node":
        if not isinstance(exponent, Node) and 0 < (2 * exponent) % 1 < 1 and abs(exponent) < 16:
            return (self.log() * exponent).exp()
        if isinstance(exponent, Node) or not abs(exponent) <= 16:
            return self.graph.map("pow", self, exponent)
        if exponent < 0:
            return 1 / self**-exponent
        if exponent % 1:
            return self ** (exponent - 0.5) * self.sqrt()
        if exponent < 2:
            return self if exponent else self.full(1.0)
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half

    def __bool__(self) -> bool:
        raise TypeError("a node has no value yet")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def where(self, then: "Operand", otherwise: "Operand") -> "Node":
        return self.graph.map("where", self, then, otherwise)

    def cast(self, dtype: np.dtype) -> "Node":
        return self.graph.cast(self, dtype)

    def full(self, value: "Operand") -> "Node":
        """The value, in this node's shape and type."""
        return self.graph.node(value).cast(self.dtype).broadcast(self.shape)

    def view(self, window: Window) -> "Node":
        return self.graph.view(self, window)

    def reshape(self, *shape: int) -> "Node":
        known = math.prod(size for size in shape if size != -1)
        return self.view(whole(tuple(self.size // known if size == -1 else size for size in shape)))

    def broadcast(self, shape: Shape) -> "Node":
        if shape == self.shape:
            return self
        return self.view(Window(shape, (0,) * (len(shape) - self.ndim) + whole(self.shape).strides))

    def permute(self, order: Sequence[int]) -> "Node":
        strides = whole(self.shape).strides
        return self.view(Window(tuple(self.shape[axis] for axis in order), tuple(strides[axis] for axis in order)))

    def swap(self, first: int = -1, second: int = -2) -> "Node":
        order = list(range(self.ndim))
        order[first], order[second] = order[second], order[first]
        return self.permute(order)

    def unsqueeze(self, axis: int) -> "Node":
        axis %= self.ndim + 1
        return self.reshape(*self.shape[:axis], 1, *self.shape[axis:])

    def window(self, axis: int, part: slice) -> Window:
        chosen = range(self.shape[axis])[part]
        shape, strides = list(self.shape), list(whole(self.shape).strides)
        offset = chosen.start * strides[axis]
        shape[axis], strides[axis] = len(chosen), chosen.step * strides[axis]
        return Window(tuple(shape), tuple(strides), offset)

    def slice(self, axis: int, start: int | None, stop: int | None, step: int = 1) -> "Node":
        return self.view(self.window(axis, slice(start, stop, step)))

    def flip(self, *axes: int) -> "Node":
        return self.slice(axes[0], None, None, -1).flip(*axes[1:]) if axes else self

    def reduce(self, kind: str, axes: Sequence[int] | None = None) -> "Node":
        """Over the `axes`, or over all. They stay, with size 1."""
        return self.graph.reduce(self, kind, range(self.ndim) if axes is None else axes)

    def sum(self, *axes: int) -> "Node":
        return self.reduce("add", axes)

    def positions(self, axis: int) -> "Node":
        """0, 1, … along the axis, to be broadcast against this node."""
        numbers = self.graph.constant(np.arange(float(self.shape[axis])))
        return numbers.reshape(-1, *[1] * (self.ndim - 1 - axis % self.ndim))


Operand = Node | float
