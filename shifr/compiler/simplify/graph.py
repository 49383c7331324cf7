"""A graph and its nodes. A node is an array that an operation makes of others, with NumPy's operators and broadcasting.

Equal operations are one node. Elementwise work is done before a broadcast, not after it.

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
pairs    see `profiles.pair_sums`       sums over j
draws    four words of a seed           the name of a sampler of NumPy's
sample   a generator's state            what to draw. It gives the next state and then the draws, as in `sampling`.
check    a truth value                  where it is false, the code gives up
total    an array                       its number. The array is added to one that lasts from run to run.
call     the last call, and arguments   the number of the function that is called, or the body of a loop
result   a call                         its number among that call's results
======== ============================== ==================================================================
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from shifr.compiler.errors import Refusal
from shifr.compiler.simplify import windows
from shifr.compiler.simplify.windows import Shape, Window, whole

#: Whole numbers are held as doubles. The order is that of promotion.
TYPES = BOOL, SINGLE, DOUBLE = np.dtype(bool), np.dtype(np.float32), np.dtype(np.float64)
#: The operations that run over all pairs.
PASSES = ("nearest", "median", "pairs")
COMPARISONS = ("lt", "le", "eq")
LOGIC = ("and", "or", "not")
#: The label of a copy whose spare lanes are zero.
PADDED = "padded"
_WIDE, _MANY, _MOST_GROUPS = 64, 512, 32


def _operator(name: str, swapped: bool = False) -> Callable[["Node", "Operand"], "Node"]:
    return lambda a, b: a.graph.map(name, b, a) if swapped else a.graph.map(name, a, b)


def _function(name: str) -> Callable[["Node"], "Node"]:
    return lambda a: a.graph.map(name, a)


class Node:
    """One array of a graph.

    `particles` are the axes that run over the particles. They decide the speed of the code, and not its result.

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
        """Reduce the array over the `axes`, or over all. They stay, with size 1."""
        return self.graph.reduce(self, kind, range(self.ndim) if axes is None else axes)

    def sum(self, *axes: int) -> "Node":
        return self.reduce("add", axes)

    def positions(self, axis: int) -> "Node":
        """0, 1, … along the axis, to be broadcast against this node."""
        numbers = self.graph.constant(np.arange(float(self.shape[axis])))
        return numbers.reshape(-1, *[1] * (self.ndim - 1 - axis % self.ndim))


Operand = Node | float


class Graph:
    """The operations of a function of `count` particles. `effects` are its checks and calls, in their order."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.nodes: list[Node] = []
        self.inputs: list[Node] = []
        self.outputs: list[Node] = []
        self.effects: list[Node] = []
        self.totals: list[Node] = []
        self._known: dict[Hashable, Node] = {}
        self._views: dict[tuple[Node, Window], Node] = {}
        self.transposes: dict[Node, Node] = {}
        self.exponentials: dict[Node, Node] = {}  # those that can be had more cheaply than by exp

    def add(
        self,
        op: str,
        args: Sequence[Node],
        shape: Shape,
        dtype: np.dtype,
        data: object = None,
        particles: Iterable[int] = (),
    ) -> Node:
        """A node as it is, with no simplification."""
        key = (op, *args, shape, dtype, data.tobytes() if isinstance(data, np.ndarray) else data)
        if key in self._known:
            return self._known[key]
        node = self._known[key] = Node(self, op, tuple(args), shape, dtype)
        node.data, node.particles = data, tuple(sorted(set(particles)))
        if not node.particles and node.size > self.count:
            merges = op in ("view", "concat", "update")
            node.flattened = any(arg.flattened or (merges and arg.particles) for arg in args)
        node.pairwise = op == "distance" or (op not in PASSES and any(arg.pairwise for arg in args))
        self.nodes.append(node)
        return node

    def rows(self, shape: Shape) -> Shape:
        """The particle axes of an argument or a result."""
        return (0,) if shape[:1] == (self.count,) and self.count > 1 else ()

    def is_wide(self, node: Node) -> bool:
        """Whether it has many more entries for each particle than the arguments have."""
        usual = max((given.size for given in self.inputs), default=0)
        return len(node.particles) > 1 or (bool(node.particles) and node.size >= max(4 * usual, _WIDE * self.count))

    def input(self, shape: Shape, dtype: np.dtype) -> Node:
        self.inputs.append(self.add("input", [], shape, dtype, len(self.inputs), self.rows(shape)))
        return self.inputs[-1]

    def output(self, node: Node) -> None:
        own = node.op in ("map", "reduce", "concat") and node.particles == self.rows(node.shape)
        self.outputs.append(node if own and node not in self.outputs else self.stored(node, len(self.outputs)))

    def stored(self, node: Node, label: Hashable = None) -> Node:
        """The node in the layout of arguments and results. With a `label`, it is a copy of its own."""
        rows = self.rows(node.shape)
        if label is None and node.particles == rows and node.op not in ("view", "literal", "constant", "captured"):
            return node
        return self.add("map", [node], node.shape, node.dtype, ("copy", label), rows)

    def constant(self, values: np.ndarray | float, dtype: np.dtype = DOUBLE) -> Node:
        array = np.array(values, dtype)
        return self.add("constant", [], array.shape, dtype, array)

    def node(self, operand: Operand, dtype: np.dtype = DOUBLE) -> Node:
        if isinstance(operand, Node):
            return operand
        return self.add("literal", [], (), dtype, float(bool(operand) if dtype == BOOL else operand))

    def cast(self, node: Node, dtype: np.dtype) -> Node:
        if node.dtype == dtype:
            return node
        if node.op == "literal":
            return self.node(float(np.array(node.data, node.dtype)), dtype)
        return self.elementwise("cast", [node], dtype)

    def map(self, name: str, *operands: Operand) -> Node:
        """Operands are broadcast and promoted. A plain number takes the type of the others."""
        condition = [self.node(operands[0]).cast(BOOL)] if name == "where" else []
        operands = operands[len(condition) :]
        dtype = max((each.dtype for each in operands if isinstance(each, Node)), key=TYPES.index, default=DOUBLE)
        if name in LOGIC:
            dtype = BOOL
        elif dtype == BOOL and not (condition and all(isinstance(each, Node) for each in operands)):
            dtype = DOUBLE
        args = [self.node(each, dtype).cast(dtype) for each in operands]
        simpler = self.simpler_map(name, args)
        if simpler is not None:
            return simpler.broadcast(np.broadcast_shapes(*(arg.shape for arg in args)))
        return self.elementwise(name, condition + args, BOOL if name in COMPARISONS else dtype)

    def simpler_map(self, name: str, args: list[Node]) -> Node | None:
        """A cheaper node with the same entries. This graph knows none; `rewrites.RewritingGraph` does."""
        return None

    def simpler_view(self, base: Node, window: Window) -> Node | None:
        """The same for a view."""
        return None

    def elementwise(self, name: str, args: list[Node], dtype: np.dtype) -> Node:
        shape = args[0].shape
        if any(arg.shape != shape for arg in args):
            shape = np.broadcast_shapes(*(arg.shape for arg in args))
            args = [arg.broadcast(shape) for arg in args]
        if shape and all(arg.op == "view" for arg in args):
            needed = tuple(size if any(arg.data.strides[k] for arg in args) else 1 for k, size in enumerate(shape))
            needed = needed if math.prod(needed) > 1 else ()
            if needed != shape:
                corner = Window(needed, whole(shape).strides[: len(needed)])
                return self.elementwise(name, [arg.view(corner) for arg in args], dtype).broadcast(shape)
        if shape.count(self.count) == 2 and self.count > _MANY and not any(arg.particles for arg in args):
            args = [self.stored(arg.args[0]).view(arg.data) if arg.op == "view" else arg for arg in args]  # as i < j
        return self.add("map", args, shape, dtype, name, [axis for arg in args for axis in arg.particles])

    def view(self, base: Node, window: Window) -> Node:
        window = window.normalised()
        if window == whole(base.shape):
            return base
        if not math.prod(window.shape):
            return self.constant(np.empty(window.shape), base.dtype)
        if (base, window) not in self._views:
            found = self.simpler_view(base, window)
            if found is None:
                images = (windows.image_of_axis(window, base.shape, axis) for axis in base.particles)
                found = self.add("view", [base], window.shape, base.dtype, window, (k for k in images if k is not None))
            self._views[base, window] = found
        return self._views[base, window]

    def unmerged(self, node: Node) -> Node:
        """The same entries in the same order, with a particle axis of their own if one can be split off another."""
        for axis, size in enumerate(node.shape if node.flattened and node.ndim > 1 else ()):
            for sizes in ((self.count, -1), (-1, self.count)) if size % self.count == 0 else ():
                if (apart := node.reshape(*node.shape[:axis], *sizes, *node.shape[axis + 1 :])).particles:
                    return apart
        return node

    def reduce(self, node: Node, kind: str, axes: Iterable[int]) -> Node:
        chosen = sorted({axis % node.ndim for axis in axes}) if node.ndim else []
        result = tuple(1 if axis in chosen else size for axis, size in enumerate(node.shape))
        if node.dtype == BOOL:
            return self.reduce(node.cast(DOUBLE), kind, chosen)
        if not node.size:
            return self.node(float(kind == "mul"), node.dtype).broadcast(result)
        chosen = [axis for axis in chosen if node.shape[axis] > 1]
        if not chosen:
            return node
        across = node.particles[:1] if set(node.particles) <= set(chosen) else ()
        if across and len(chosen) > 1:  # within each particle first
            return self.reduce(self.reduce(node, kind, set(chosen) - set(across)), kind, across)
        kept = [axis for axis in range(node.ndim) if axis not in chosen]
        source = node.permute(kept + chosen)
        particles = [axis for axis in source.particles if axis < len(kept)]
        if across and self.is_wide(node) and not is_outer(source_of(node)):
            group = 16 * -(-self.count // (16 * _MOST_GROUPS))  # whole blocks on any processor
            shape = (*source.shape[:-1], -(-self.count // group))
            source = self.add("subtotals", [source], shape, node.dtype, (kind, group))
        return self.add("reduce", [source], source.shape[: len(kept)], node.dtype, kind, particles).reshape(*result)

    def concat(self, parts: Sequence[Node], axis: int) -> Node:
        parts = [part for part in parts if part.size] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        axis, dtype = axis % parts[0].ndim, max((part.dtype for part in parts), key=TYPES.index)
        shape = (*parts[0].shape[:axis], sum(part.shape[axis] for part in parts), *parts[0].shape[axis + 1 :])
        return self.along("concat", [part.cast(dtype) for part in parts], shape, axis, axis)

    def along(self, op: str, args: Sequence[Node], shape: Shape, axis: int, data: object) -> Node:
        particles = [k for arg in args for k in arg.particles if k != axis and shape[k] == self.count]
        return self.add(op, args, shape, args[0].dtype, data, particles)

    def update(self, old: Node, window: Window, new: Node) -> Node:
        window, new = window.normalised(), new.cast(old.dtype).broadcast(window.shape)
        if window == whole(old.shape):
            return new
        if not new.size:
            return old
        if old.particles == (0, 1) and old.ndim == 2 and window == Window(old.shape[:1], (self.count + 1,)):
            return self.diagonal(new.reshape(-1, 1), old)
        images = {axis: windows.image_of_axis(window, old.shape, axis) for axis in range(old.ndim)}
        particles = [k for k, at in images.items() if at is not None and (k in old.particles or at in new.particles)]
        return self.add("update", [old, new], old.shape, old.dtype, window, particles)

    def diagonal(self, on: Operand, off: Operand) -> Node:
        """(M, M), with one operand on the diagonal and the other off it."""
        numbers = self.stored(self.constant(np.arange(float(self.count))))
        return numbers.reshape(-1, 1).equals(numbers).where(on, off)

    def take(self, source: Node, axis: int, index: Node) -> Node:
        """The other axes are broadcast. The indices must be in range."""
        axis %= source.ndim
        before = np.broadcast_shapes(source.shape[:axis], index.shape[:axis])
        after = np.broadcast_shapes(source.shape[axis + 1 :], index.shape[axis + 1 :])
        source = source.broadcast((*before, source.shape[axis], *after))
        index = index.cast(DOUBLE).broadcast((*before, index.shape[axis], *after))
        particles = [*index.particles, *(k for k in source.particles if k != axis)]
        return self.add("take", [source, index], index.shape, source.dtype, axis, particles)

    def scatter(self, old: Node, axis: int, index: Node, new: Node, adds: bool) -> Node:
        """The indices and the entries are broadcast against the other axes of `old`."""
        axis %= old.ndim
        shape = (*old.shape[:axis], index.shape[axis], *old.shape[axis + 1 :])
        args = [old, index.cast(DOUBLE).broadcast(shape), new.cast(old.dtype).broadcast(shape)]
        return self.along("scatter", args, old.shape, axis, (axis, adds)) if index.size else old

    def routine(self, name: str, args: Sequence[Node], core: Shape) -> Node:
        """The last axes of the arguments give those of the result, `core`. The others are broadcast."""
        batch = np.broadcast_shapes(*(arg.shape[: -len(core)] for arg in args))
        dtype = SINGLE if args[0].dtype == SINGLE else DOUBLE
        args = [arg.cast(dtype).broadcast(batch + arg.shape[-len(core) :]) for arg in args]
        particles = [axis for arg in args for axis in arg.particles if axis < len(batch)]
        return self.add("routine", args, batch + core, dtype, name, particles)

    def require(self, condition: Node) -> None:
        if condition.pairwise:
            raise Refusal("a kernel's profile checks its argument, as torch's distributions do")
        if condition.size:
            holds = ~(~condition).reduce("add").reshape() if condition.size > 1 else condition.cast(BOOL).reshape()
            check = self.add("check", [holds], (), BOOL)
            self.effects += [] if check in self.effects else [check]

    def total(self, node: Node) -> None:
        self.totals.append(self.add("total", [node.cast(DOUBLE)], node.shape, DOUBLE, len(self.totals)))

    def call(
        self, callee: "int | Graph", args: Sequence[Node], results: Sequence[tuple[Shape, np.dtype]], pure: bool = False
    ) -> list[Node]:
        """A `pure` one is left out if its results are not used."""
        earlier = [effect for effect in self.effects if effect.op == "call"][-1:] or [self.node(0.0)]
        call = self.add("call", [*earlier, *map(self.stored, args)], (), BOOL, callee)
        self.effects += [] if pure else [call]
        return [self.add("result", [call], *result, k, self.rows(result[0])) for k, result in enumerate(results)]


def source_of(node: Node) -> Node:
    while node.op == "view":
        node = node.args[0]
    return node


def is_outer(node: Node) -> bool:
    """Whether a node is one operation on smaller arrays, like a − bᵀ."""
    return node.op == "map" and all(source_of(arg).size < node.size for arg in node.args)


def needed(graph: Graph) -> list[Node]:
    """The nodes that the outputs and the effects depend on, in their order."""
    live = {*graph.inputs, *graph.outputs, *graph.effects, *graph.totals}
    for node in reversed(graph.nodes):
        if node in live:
            live.update(node.args)
    return [node for node in graph.nodes if node in live or (node.op == "result" and node.args[0] in live)]


def literal_of(node: Node) -> float | None:
    """The number that every entry is, if the code knows it."""
    node = node.args[0] if node.op == "view" else node
    return node.data if node.op == "literal" else None
