"""Building a graph, and simplifying it on the way.

Equal operations are one node. Elementwise work is done before a broadcast, not after it.
"""

import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from shifr.compiler.errors import Refusal
from shifr.compiler.simplify import profiles, views, windows
from shifr.compiler.simplify.nodes import BOOL, DOUBLE, PASSES, SINGLE, TYPES, Node, Operand
from shifr.compiler.simplify.windows import Shape, Window, whole

COMPARISONS = ("lt", "le", "eq")
LOGIC = ("and", "or", "not")
#: The label of a copy whose spare lanes are zero.
PADDED = "padded"
_WIDE, _MANY, _MOST_GROUPS = 64, 512, 32
_NEUTRAL = {"add": 0.0, "sub": 0.0, "mul": 1.0, "div": 1.0}


class Graph:
    """Of a function of `count` particles. `effects` are its checks and calls, in their order."""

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
        simpler = self._simplified(name, args)
        if simpler is not None:
            return simpler.broadcast(np.broadcast_shapes(*(arg.shape for arg in args)))
        return self.elementwise(name, condition + args, BOOL if name in COMPARISONS else dtype)

    def _simplified(self, name: str, args: list[Node]) -> Node | None:
        first, last = args[0], args[-1]
        if name in _NEUTRAL and literal_of(last) == _NEUTRAL[name]:
            return first
        if name in ("add", "mul") and literal_of(first) == _NEUTRAL[name]:
            return last
        if name == "neg" and first.op == "map" and first.data == "neg":
            return first.args[0]
        if name == "exp" and first in self.exponentials:
            return self.exponentials[first]
        if first.pairwise or last.pairwise:
            return self._simplified_for_pairs(name, first, last)
        return None

    def _simplified_for_pairs(self, name: str, first: Node, last: Node) -> Node | None:
        """Factors that all pairs share are multiplied once, and not for each pair."""
        if name == "neg":
            return first * -1.0
        if name == "exp":
            return self.map("exp2", first * (1 / math.log(2)))
        if name == "div" and not last.pairwise:
            return first * (1 / last)
        if name == "mul" and not first.pairwise:
            return last * first
        if name == "mul" and first.data == "mul" and not first.args[1].pairwise:
            inner, factor = first.args
            return inner * last * factor if last.pairwise else inner * (factor * last)
        if name == "mul" and last.pairwise and last.data == "mul" and not last.args[1].pairwise:
            return first * last.args[0] * last.args[1]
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
            found = views.simplified(base, window)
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

    def pair_sums(self, distance: Node, kernels: Sequence[Node], arrays: Sequence[Node]) -> Node:
        """For the kernels (a, b) and the arrays (values, left, right), with c_ij = (left_i · right_j) b_ij.

        The columns are Σ_j a_ij values_j, and then, if `left` has any columns, Σ_j c_ij x_j and Σ_j c_ij.
        """
        x, (width, rank, _) = distance.args[0], (array.shape[1] for array in arrays)
        kernels, arrays = [profiles.unrolled(kernel.cast(x.dtype)) for kernel in kernels], list(arrays)
        for k, kernel in enumerate(kernels):
            if kernel.pairwise and kernel.data == "mul" and not kernel.args[1].pairwise:
                kernels[k], arrays[k] = kernel.args[0], arrays[k] * kernel.args[1]
        labels = (PADDED, None, PADDED)
        arrays = [self.stored(a.cast(x.dtype), label) if a.size else x for a, label in zip(arrays, labels, strict=True)]
        shape = (self.count, width + (x.shape[1] + 1) * bool(rank))
        return self.add("pairs", [distance, *kernels, *arrays, x], shape, x.dtype, (width, rank), (0,))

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
        self, callee: int, args: Sequence[Node], results: Sequence[tuple[Shape, np.dtype]], pure: bool = False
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
    """Like a − bᵀ: one operation on smaller arrays."""
    return node.op == "map" and all(source_of(arg).size < node.size for arg in node.args)


def literal_of(node: Node) -> float | None:
    """The number that every entry is, if the code knows it."""
    node = node.args[0] if node.op == "view" else node
    return node.data if node.op == "literal" else None


def needed(graph: Graph) -> list[Node]:
    """The nodes that the outputs and the effects depend on, in their order."""
    live = {*graph.inputs, *graph.outputs, *graph.effects, *graph.totals}
    for node in reversed(graph.nodes):
        if node in live:
            live.update(node.args)
    return [node for node in graph.nodes if node in live or (node.op == "result" and node.args[0] in live)]
