"""Machine code for one pass over all pairs of particles.

A tile pairs a block of particles, one to a lane, with the particles of another. Only the tiles on and below the
diagonal are computed; transposed, each serves its second block too. Blocks form groups, and a task is a pair of groups.
Each task adds into memory of its own, and those sums are added in order, so no result depends on the threads.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

from shifr.compiler.native.llvm import DOUBLE, INT, Function, Index, Type, Value, Variable
from shifr.compiler.plan import planes
from shifr.compiler.simplify.graph import Node
from shifr.compiler.write.access import as_real, convert, formula


class Arguments(NamedTuple):
    """The arguments of a task of a pass.

    `tasks` holds the first and last block of both groups, and their numbers. `partial` holds their sums.

    The numbers that all pairs share follow these, as doubles.
    """

    particles: Value
    blocks: Value
    tasks: Value
    x: Value
    planes: Value
    plane_bytes: Value
    partial: Value
    pivot: Value
    values: Value
    left: Value
    right: Value


TASK_FIELDS = 6


def columns_of(node: Node) -> int:
    """The number of columns of a task's result."""
    return {"nearest": 1, "median": 3}.get(node.op) or node.shape[1]


def numbers_of(node: Node, plan: planes.Plan) -> list[Node]:
    return planes.shared_numbers([*planes.kernels_of(node), *plan.leaves])


def _by_pairs(combine: Callable[[Value, Value], Value], values: list[Value]) -> Value:
    """Combine the values in a tree, whose chains of operations are short. Its chains of operations are short."""
    while len(values) > 1:
        values = [*values[2:], combine(values[0], values[1])]
    return values[0]


class Task:
    """Writes the function (arguments, index, thread) of a pass.

    For "nearest" it finds each particle's least distance. For "median" it counts the distances below the pivot, and
    finds those next below and above it. For "pairs" it adds up the columns.
    """

    def __init__(self, node: Node, plan: planes.Plan, lanes: Type) -> None:
        self.node, self.plan, self.lanes, self.size = node, plan, lanes, lanes.lanes
        self.distance, self.columns = node.args[0], columns_of(node)
        self.dim = self.distance.args[0].shape[1]
        self.code = code = Function(3)
        block, index, _ = code.arguments
        self.given = Arguments(*(code.load(block, INT, k) for k in range(len(Arguments._fields))))
        low, high, other_low, other_high, group, other = (
            code.load(self.given.tasks, INT, index * TASK_FIELDS + k) for k in range(TASK_FIELDS)
        )
        self.numbers = {
            number: convert(
                code.cast(number.data, DOUBLE) if number.op == "literal" else code.load(block, DOUBLE, k), number
            )
            for k, number in enumerate(numbers_of(node, plan), len(Arguments._fields))
        }
        self._clear(other, low, high)
        self._clear(group, other_low, other_high)
        with code.loop(low, high) as i, code.loop(other_low, code.least(other_high, i + 1)) as j:
            tiles = self._tiles(i, j)
            if node.op == "median":
                self._split(tiles[self.distance], i, j, self._result(other, i))
                return
            with code.when(i.differs(j)):
                turned = {plane: self._transposed(tile) for plane, tile in tiles.items()}
            with code.loop(0, code.select(i.equals(j), code.cast(1, INT), 2)) as side:
                first = side.equals(0)
                rows, columns = code.select(first, i, j), code.select(first, j, i)
                result = self._result(code.select(first, other, group), rows)
                chosen = {plane: code.select(first, tile, turned[plane]) for plane, tile in tiles.items()}
                if node.op == "nearest":
                    self._nearest(chosen[self.distance], rows, columns, result)
                else:
                    self._sums(chosen, rows, columns, result)

    def _new_tile(self) -> Value:
        return self.code.stack(self.size * self.lanes.bytes)

    def _block(self, array: Value, block: Value, size: int) -> Value:
        return array + block * (size * self.lanes.bytes)

    def _result(self, group: Value, block: Value) -> Value:
        """What the group contributes to the block."""
        return self._block(self.given.partial, group * self.given.blocks + block, self.columns)

    def _clear(self, group: Value, low: Value, high: Value) -> None:
        starts = {"nearest": [math.inf], "median": [0.0, -math.inf, math.inf]}.get(self.node.op)
        with self.code.loop(low, high) as block:
            result = self._result(group, block)
            for k in range(len(starts)) if starts else self.code.count(self.columns):
                self.code.store(result, self.code.cast(starts[k] if starts else 0.0, self.lanes), k)  # type: ignore[index]

    def _products(self, own: Value, others: Value, depth: int, squared: bool) -> Iterator[tuple[Index, Value]]:
        """Find, for each particle j of `others`: Σ_k own_k others_jk, or Σ_k (own_k − others_jk)², which stays
        accurate.
        """
        code = self.code
        for chunk in code.chunks(self.size, 4):
            first = others + chunk[0] * self.lanes.item_bytes
            totals = [Variable(code.cast(0.0, self.lanes)) for _ in chunk]
            for k in code.count(depth, totals, unrolled=12):
                mine, row = code.load(own, self.lanes, k), first + k * self.lanes.bytes
                for place, total in enumerate(totals):
                    theirs = code.load(row, self.lanes.item, place)
                    a, b = [mine - theirs] * 2 if squared else (mine, theirs)
                    total.value = a * b if isinstance(k, int) and k == 0 else code.fma(a, b, total.value)
            yield from zip(chunk, (total.value for total in totals), strict=True)

    def _evaluate(self, node: Node, known: dict[Node, Value], tiles: dict[Node, Value], row: Index) -> Value:
        """A function of the distance in one row of a tile, from the `tiles` that there are."""
        if node in self.numbers:
            return self.numbers[node]
        if node not in known and node in tiles:
            known[node] = convert(self.code.load(tiles[node], self.lanes, row), node)
        elif node not in known:
            known[node] = formula(node, [self._evaluate(arg, known, tiles, row) for arg in node.args])
        return known[node]

    def _tiles(self, i: Value, j: Value) -> dict[Node, Value]:
        """The address of this tile of each plane that the pass uses."""
        code, plan, given = self.code, self.plan, self.given
        kept = given.planes + (((i * (i + 1)) >> 1) + j) * (self.size * self.lanes.bytes)
        tiles = {plane: kept + given.plane_bytes * slot for plane, slot in plan.finds.items()}
        missing = {
            plane: kept + given.plane_bytes * plan.leaves[plane] if plane in plan.leaves else self._new_tile()
            for plane in dict.fromkeys([*plan.uses, *plan.leaves])
            if plane not in tiles
        }
        if missing and self.distance not in tiles:
            tiles[self.distance] = missing.pop(self.distance) if self.distance in missing else self._new_tile()
            own, others = (self._block(given.x, block, self.dim) for block in (i, j))
            for row, square in self._products(own, others, self.dim, True):
                code.store(tiles[self.distance], square, row)
        for chunk in code.chunks(self.size, 2) if missing else ():
            for row in chunk:
                known: dict[Node, Value] = {}
                values = [self._evaluate(plane, known, tiles, row) for plane in missing]  # before any is overwritten
                for tile, value in zip(missing.values(), values, strict=True):
                    code.store(tile, as_real(value, self.lanes), row)
        return {plane: (tiles | missing)[plane] for plane in plan.uses}

    def _transposed(self, tile: Value) -> Value:
        """Transpose a tile, in squares of the width of a register."""
        code, side, turned = self.code, self.size // 2, self._new_tile()
        half = Type(self.lanes.scalar, side)
        for row, column in itertools.product(range(2), repeat=2):
            source = tile + (row * self.size + column) * half.bytes
            quarter, gap = Type(half.scalar, side // 2), side // 2
            # The first exchange is made while loading, since shuffles across the halves of a register are slow.
            rows = [
                code.shuffle(
                    code.load(source, quarter, place), code.load(source, quarter, place + 4 * gap), range(side)
                )
                for place in (4 * (k % gap) + k // gap for k in range(side))
            ]
            for step in (2**k for k in range(gap.bit_length() - 1)):
                lower = [k + side - step if k & step else k for k in range(side)]
                for a in (k for k in range(side) if not k & step):
                    pair = rows[a], rows[a + step]
                    rows[a], rows[a + step] = code.shuffle(*pair, lower), code.shuffle(*pair, [k + step for k in lower])
            target = turned + (column * self.size + row) * half.bytes
            for k, value in enumerate(rows):
                code.store(target, value, 2 * k)
        return turned

    def _particles_in(self, block: Value) -> Value:
        return self.code.least(self.given.particles - block * self.size, self.size)

    def _nearest(self, tile: Value, rows: Value, columns: Value, result: Value) -> None:
        """A spare lane repeats a particle, which changes no minimum but that particle's own."""
        code = self.code
        with code.when(rows.differs(columns)):
            squares = [code.load(tile, self.lanes, j) for j in range(self.size)]
            code.store(result, _by_pairs(code.least, [code.load(result, self.lanes), *squares]))
        with code.when(rows.equals(columns)):
            last, lanes = self._particles_in(columns) - 1, code.lane_numbers(self.lanes)
            squares = []
            for j in range(self.size):
                row = code.least(last, j)
                squares.append(code.select(lanes.equals(row), math.inf, code.load(tile, self.lanes, row)))
            code.store(result, _by_pairs(code.least, [code.load(result, self.lanes), *squares]))

    def _split(self, tile: Value, i: Value, j: Value, result: Value) -> None:
        """Count the distances on each side of the pivot. Each lane counts the particles before its own."""
        code, pivot = self.code, self.code.cast(self.code.bits(self.given.pivot, DOUBLE), self.lanes)
        first = code.select(i.equals(j), code.lane_numbers(self.lanes), float(self.size))
        found = count, below, above = [Variable(code.load(result, self.lanes, k)) for k in range(3)]
        for row in range(self.size):
            square = code.select(first > row, code.load(tile, self.lanes, row), math.inf)
            less = square < pivot
            count.value = count.value + code.select(less, code.cast(1.0, self.lanes), 0.0)
            below.value = code.most(code.select(less, square, -math.inf), below.value)
            above.value = code.least(code.select(less, math.inf, square), above.value)
        for k, variable in enumerate(found):
            code.store(result, variable.value, k)

    def _sums(self, tiles: dict[Node, Value], rows: Value, columns: Value, result: Value) -> None:
        """The values and the right factors are zero in spare lanes."""
        code, given, (width, rank), (kernel, slope) = self.code, self.given, self.node.data, self.node.args[1:3]
        if width:
            values = self._block(given.values, columns, width)
            self._contract(lambda j: self._evaluate(kernel, {}, tiles, j), values, width, result)
        if rank:
            result, weights = result + width * self.lanes.bytes, self._new_tile()
            left, right = self._block(given.left, rows, rank), self._block(given.right, columns, rank)
            for j, product in self._products(left, right, rank, False):
                code.store(weights, product * self._evaluate(slope, {}, tiles, j), j)
            terms = [code.load(weights, self.lanes, j) for j in range(self.size)]
            code.store(result, code.load(result, self.lanes, self.dim) + _by_pairs(operator.add, terms), self.dim)
            positions = self._block(given.x, columns, self.dim)
            self._contract(lambda j: code.load(weights, self.lanes, j), positions, self.dim, result)

    def _contract(self, weight_of: Callable[[int], Value], values: Value, width: int, result: Value) -> None:
        """result_k += Σ_j weight_j values_jk, with several columns in registers."""
        code = self.code
        for chunk in code.chunks(width, -(-width // -(-width // 5))):
            target, source = (address + chunk[0] * self.lanes.bytes for address in (result, values))
            totals = [code.load(target, self.lanes, k) for k in range(len(chunk))]
            for j in range(self.size):
                weight = weight_of(j)
                for k, total in enumerate(totals):
                    totals[k] = code.fma(weight, code.load(source, self.lanes.item, k * self.size + j), total)
            for k, total in enumerate(totals):
                code.store(target, total, k)
