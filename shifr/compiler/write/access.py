"""The code for one entry of a node: a load if it is in memory, and otherwise its formula."""

import enum
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shifr.compiler.native.llvm import DOUBLE, INT, Function, Type, Value, Variable
from shifr.compiler.plan.bands import Band
from shifr.compiler.plan.schedule import Schedule, extent_of
from shifr.compiler.simplify import windows
from shifr.compiler.simplify.graph import BOOL, SINGLE, Node
from shifr.compiler.simplify.windows import Shape, Window
from shifr.compiler.write import elementary
from shifr.compiler.write.table import COUNT, SCRATCH, Contents, Table


class Lanes(enum.Enum):
    """The index that stands for the particles of the present block, each in its own lane."""

    OWN = enum.auto()


#: Along one axis: a number, a register, a register with a number for each lane, or the block's own particles.
Coordinate = int | Value | Lanes
Index = tuple[Coordinate, ...]


class Span(NamedTuple):
    """The range of one loop."""

    size: int
    first: int | Value = 0


def convert(value: Value, node: Node) -> Value:
    """Convert a value to the type that the node has in a register."""
    if node.dtype == BOOL:
        return value if value.type.scalar == "i1" else value.differs(0.0)
    return as_real(value, Type("float" if node.dtype == SINGLE else "double", value.type.lanes))


def as_real(value: Value, type: Type) -> Value:
    code = value.code
    if value.type.scalar == "i1":
        value = code.select(value, code.cast(1.0, type._replace(lanes=value.type.lanes)), 0.0)
    return code.cast(value, type)


class Access:
    """How a function of (table, block, thread) reaches its arrays.

    `offsets` says where in a thread's scratch each local array is.

    Within a `band`, loops cover only its present `rows`.
    """

    def __init__(self, table: Table, schedule: Schedule, offsets: dict[Node, int]) -> None:
        self.table, self.schedule, self.offsets = table, schedule, offsets
        self.code = Function(3)
        self.address, self.block, self.thread = self.code.arguments
        self.band, self.rows = Band([], {}), Span(0)
        self._bases: dict[Node, Value] = {}
        self._known: dict[tuple[Node, str], Value] = {}

    def slot(self, number: int) -> Value:
        return self.code.load(self.address, INT, number)

    def parameter(self, contents: Contents) -> Value:
        return self.slot(self.table.add(contents))

    def base(self, node: Node) -> Value:
        """The address of the whole array, or for a local one of its present block."""
        if node in self.offsets:
            return self.code.load(self.slot(SCRATCH), INT, self.thread) + self.offsets[node]
        return self.slot(self.table.slot_of(node))

    def prepare(self, nodes: Sequence[Node]) -> None:
        """Find their addresses ahead of the loops."""
        self._bases, self._known = {node: self.base(node) for node in nodes}, {}

    def is_particle(self, block: Value) -> Value:
        """Which lanes of the block are not spare."""
        left = self.slot(COUNT) - block * self.table.lanes
        return self.code.lane_numbers(Type("double", self.table.lanes)) < self.code.cast(left, DOUBLE)

    def scoped(self, loop: Iterator[int | Value]) -> Iterator[int | Value]:
        """What was computed within a loop is forgotten after it."""
        outer = self._known
        for k in loop:
            self._known = dict(outer)
            yield k
        self._known = outer

    def spans(self, kernel: Node) -> list[Span]:
        """The spans of a kernel's loops."""
        rows = self.band.axes.get(kernel)
        return [self.rows if axis == rows else Span(size) for axis, size in enumerate(extent_of(kernel))]

    def indices(
        self, shape: Sequence[int | Span], lane: int | None, carried: Sequence[Variable] = ()
    ) -> Iterator[Index]:
        """Write loops over a shape, for use in a `for`, with the block's particles along the axis `lane`."""
        if not shape:
            yield ()
            return
        spans, inner = (
            [Span(each) if isinstance(each, int) else each for each in shape],
            None if lane is None else lane - 1,
        )
        few = math.prod(span.size for axis, span in enumerate(spans) if axis != lane) <= 4
        for k in [0] if lane == 0 else self.scoped(self.code.count(spans[0].size, carried, 2 if few else 1)):
            coordinate = Lanes.OWN if lane == 0 else k + spans[0].first
            for rest in self.indices(spans[1:], inner, carried):
                yield (coordinate, *rest)

    def value(self, node: Node, index: Index) -> Value:
        key = (node, ",".join(map(str, index)))
        if key not in self._known:
            self._known[key] = self.load(node, index) if node in self.schedule.stored else self.compute(node, index)
        return self._known[key]

    def compute(self, node: Node, index: Index) -> Value:
        code = self.code
        if node.op == "literal":
            return code.cast(node.data, Type("i1") if node.dtype == BOOL else self.table.type_of(node))
        if node.op == "view":
            return self.value(node.args[0], self.through(node.data, node.args[0], index))
        if node.op == "take":
            source, chosen = node.args[0], self.value(node.args[1], index)
            return self.value(source, self.replaced(index, node.data, chosen, source.shape[node.data]))
        return formula(node, [self.value(arg, index) for arg in node.args])

    def replaced(self, index: Index, axis: int, chosen: Value, size: int) -> Index:
        """The index with a computed coordinate, which is kept in range whatever it is."""
        within = self.code.least(self.code.most(chosen, 0.0), size - 1.0)
        return (*index[:axis], self.code.cast(within, Type("i64", chosen.type.lanes)), *index[axis + 1 :])

    def through(self, window: Window, array: Node, index: Index) -> Index:
        """The index into the array for one into a window on it."""
        shape = array.shape
        groupings: list[list[Shape]] = [[(size,) for size in shape]]
        groupings += [[shape[:k], shape[k : k + 1], shape[k + 1 :]] for k in array.particles]
        for groups in (*groupings, [shape]):
            found = windows.affine(window, tuple(map(math.prod, groups)))
            if found is not None:
                break
        assert found is not None
        result: list[Coordinate] = []
        for axis, group in enumerate(groups):
            terms = [(k, step[axis]) for k, step in zip(index, found.steps, strict=True) if step[axis]]
            result += self._digits(self._sum(terms, found.start[axis]), group)
        return tuple(result)

    def _number(self, coordinate: Coordinate) -> int | Value:
        if not isinstance(coordinate, Lanes):
            return coordinate
        own = self.code.lane_numbers(Type("i64", self.table.lanes)) + self.block * self.table.lanes
        return self.code.least(own, self.slot(COUNT) - 1)

    def _sum(self, terms: list[tuple[Coordinate, int]], start: int) -> Coordinate:
        terms = [(k, factor) for k, factor in terms if k != 0]
        if terms == [(Lanes.OWN, 1)] and not start:
            return Lanes.OWN
        return sum((self._number(k) * factor for k, factor in terms), start)

    def _digits(self, coordinate: Coordinate, shape: Shape) -> list[Coordinate]:
        digits: list[Coordinate] = []
        for axis, size in reversed(list(enumerate(shape))):
            if size == 1 or math.prod(shape[:axis]) == 1:
                digits.append(0 if size == 1 else coordinate)
                continue
            number = self._number(coordinate)
            coordinate = number // size if isinstance(number, int) else number / size
            digits.append(number - coordinate * size)
        return digits[::-1]

    def _place(self, node: Node, index: Index) -> tuple[Value, bool]:
        """The address of an entry, or one for each lane; and whether a whole block's entries start there."""
        code, lanes, size = self.code, self.table.lanes, self.table.type_of(node).item_bytes
        axis = node.particles[0] if node.particles else None
        others = [k for k in range(node.ndim) if k != axis]
        rows = self.band.axes[node] if node in self.band.short else None
        strides = windows.whole(tuple(self.band.height if k == rows else node.shape[k] for k in others)).strides
        scale = size if axis is None else size * lanes
        offset = self._number(self._sum([(index[k], step * scale) for k, step in zip(others, strides, strict=True)], 0))
        base = self._bases[node]
        if node in self.band.short:
            base = base - self.rows.first * (strides[others.index(self.band.axes[node])] * scale)
        if axis is None:
            return base + offset, False
        if index[axis] is not Lanes.OWN:
            particle = code.cast(which, INT) if isinstance(which := self._number(index[axis]), int) else which
            block = particle >> (lanes.bit_length() - 1)
            return base + block * self.table.block_bytes(node) + (particle & (lanes - 1)) * size + offset, False
        start = (base if node in self.offsets else base + self.block * self.table.block_bytes(node)) + offset
        return (start + code.lane_numbers(start.type) * size, False) if start.type.lanes else (start, True)

    def load(self, node: Node, index: Index) -> Value:
        code, type = self.code, self.table.type_of(node)
        if node.op == "constant" and not node.shape:
            return convert(code.bits(self._bases[node], DOUBLE), node)
        address, in_a_row = self._place(node, index)
        if not address.type.lanes:
            return convert(code.load(address, type if in_a_row else type.item), node)
        lanes = range(address.type.lanes)
        return convert(code.vector([code.load(code.lane(address, lane), type.item) for lane in lanes]), node)

    def store(self, node: Node, index: Index, value: Value) -> None:
        code, type = self.code, self.table.type_of(node)
        address, _ = self._place(node, index)
        value = as_real(value, type)
        if not address.type.lanes:
            code.store(address, value)
        for lane in range(address.type.lanes):
            code.store(code.lane(address, lane), code.lane(value, lane))


def formula(node: Node, operands: Sequence[Value]) -> Value:
    """A map, for these values of its arguments."""
    if node.data == "cast" or not isinstance(node.data, str):
        return convert(operands[0], node)
    return elementary.apply(operands[0].code, node.data, *operands)
