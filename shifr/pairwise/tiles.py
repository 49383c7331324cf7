"""Machine code for one pass over all pairs of particles.

A tile pairs a block of particles, one to a lane, with the particles of another. Only the tiles on and below the
diagonal are computed; transposed, each serves its second block too. Blocks form groups, and a task is a pair of groups.
Each task adds into memory of its own, and those sums are added in order, so no result depends on the threads.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from shifr.compiler import elementary, machine
from shifr.compiler.llvm import DOUBLE, INT, Function, Index, Type, Value, Variable

Contents = Literal["positions", "distances", "kernel"]
Goal = Literal["nearest", "split", "sums"]


class Pass(NamedTuple):
    """What a pass does, which is all that its code depends on.

    It starts from the positions or from the table (`reads`), and may leave something in the table (`writes`). Then

    - "nearest" finds each particle's least squared distance;
    - "split" counts the distances below `number`, and finds those next below and above it;
    - "sums" applies the kernel of that `power` at the bandwidth `number`, and adds up `width` columns of values, and
      under coefficients of that `rank` the positions and 1.
    """

    lanes: Type
    dim: int
    goal: Goal
    reads: Contents
    writes: bool
    power: int = 0
    order: int = 0
    width: int = 0
    rank: int = 0

    @property
    def columns(self) -> int:
        """Of a task's result."""
        return {"nearest": 1, "split": 3, "sums": self.width + (self.dim + 1) * bool(self.rank)}[self.goal]


class Arguments(NamedTuple):
    """`tasks` holds the first and last block of both groups, and their numbers. `partial` holds their sums."""

    particles: Value
    blocks: Value
    tasks: Value
    x: Value
    table: Value
    partial: Value
    number: Value
    values: Value
    left: Value
    right: Value


TASK_FIELDS = 6


@functools.cache
def task(plan: Pass) -> int:
    """The address of (arguments, index, thread)."""
    return machine.address_of(_Task(plan).code)


class _Task:
    def __init__(self, plan: Pass) -> None:
        self.plan, self.lanes, self.size = plan, plan.lanes, plan.lanes.lanes
        self.code = code = Function(3)
        block, index, _ = code.arguments
        self.given = given = Arguments(*(code.load(block, INT, k) for k in range(len(Arguments._fields))))
        low, high, other_low, other_high, group, other = (
            code.load(given.tasks, INT, index * TASK_FIELDS + k) for k in range(TASK_FIELDS)
        )
        self.number = code.bits(given.number, DOUBLE)
        self.tile, self.turned, self.weights = (code.stack(self.size * self.lanes.bytes) for _ in range(3))
        self.scale = code.cast((1.0 if plan.power else -1 / math.log(2)) / self.number, self.lanes.item)
        self._clear(other, low, high)
        self._clear(group, other_low, other_high)
        with code.loop(low, high) as i, code.loop(other_low, code.least(other_high, i + 1)) as j:
            tile = self._tile(i, j)
            if plan.goal == "split":
                self._split(tile, i, j, self._result(other, i))
            else:
                self._transpose(tile)
                with code.loop(0, code.select(i.equals(j), code.cast(1, INT), 2)) as side:
                    first = side.equals(0)
                    rows, columns = code.select(first, i, j), code.select(first, j, i)
                    result = self._result(code.select(first, other, group), rows)
                    (self._nearest if plan.goal == "nearest" else self._sums)(
                        code.select(first, tile, self.turned), rows, columns, result
                    )

    def _cell(self, array: Value, block: Value, size: int) -> Value:
        return array + block * (size * self.lanes.bytes)

    def _result(self, group: Value, block: Value) -> Value:
        """What the group contributes to the block."""
        return self._cell(self.given.partial, group * self.given.blocks + block, self.plan.columns)

    def _clear(self, group: Value, low: Value, high: Value) -> None:
        starts = {"nearest": [math.inf], "split": [0.0, -math.inf, math.inf]}.get(self.plan.goal)
        with self.code.loop(low, high) as block:
            result = self._result(group, block)
            for k in range(len(starts)) if starts else self.code.count(self.plan.columns):
                self.code.store(result, self.code.cast(starts[k] if starts else 0.0, self.lanes), k)  # type: ignore[index]

    def _products(self, own: Value, others: Value, depth: int, squared: bool) -> Iterator[tuple[Index, Value]]:
        """For each particle j of `others`: Σ_k own_k others_jk, or Σ_k (own_k − others_jk)², which stays accurate."""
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

    def _tile(self, i: Value, j: Value) -> Value:
        """The address of the tile's distances, or for sums of its kernel."""
        code, plan = self.code, self.plan
        kept = self.given.table + (((i * (i + 1)) >> 1) + j) * (self.size * self.lanes.bytes)
        source, tile = kept, kept if plan.writes else self.tile
        if plan.reads == "positions":
            source = self.tile if plan.goal == "sums" else tile
            own, others = (self._cell(self.given.x, block, plan.dim) for block in (i, j))
            for row, square in self._products(own, others, plan.dim, True):
                code.store(source, square, row)
        if plan.goal != "sums" or plan.reads == "kernel":
            return source
        for chunk in code.chunks(self.size, 2):
            for row in chunk:
                scaled = code.load(source, self.lanes, row) * self.scale
                code.store(
                    tile, 1.0 / code.intrinsic("sqrt", scaled + 1.0) if plan.power else elementary.decay(scaled), row
                )
        return tile

    def _transpose(self, tile: Value) -> None:
        """In squares of the width of a register."""
        code, side = self.code, self.size // 2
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
            target = self.turned + (column * self.size + row) * half.bytes
            for k, value in enumerate(rows):
                code.store(target, value, 2 * k)

    def _particles_in(self, block: Value) -> Value:
        return self.code.least(self.given.particles - block * self.size, self.size)

    def _nearest(self, tile: Value, rows: Value, columns: Value, result: Value) -> None:
        code, particles = self.code, self._particles_in(columns)
        with code.when(rows.differs(columns)):  # a spare lane repeats a particle, which changes no minimum
            values = [code.load(tile, self.lanes, j) for j in range(self.size)]
            while len(values) > 1:
                values = [*values[2:], code.least(values[0], values[1])]
            code.store(result, code.least(values[0], code.load(result, self.lanes)))
        with code.when(rows.equals(columns)), code.loop(0, particles) as j:
            itself = code.lane_numbers(self.lanes).equals(j)
            square = code.select(itself, math.inf, code.load(tile, self.lanes, j))
            code.store(result, code.least(square, code.load(result, self.lanes)))

    def _split(self, tile: Value, i: Value, j: Value, result: Value) -> None:
        """Each lane counts the particles before its own."""
        code, pivot = self.code, self.code.cast(self.number, self.lanes)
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

    def _raised(self, kernel: Value, order: int) -> Value:
        """K^(1 + power · order)."""
        value = kernel
        for _ in range(self.plan.power * order // 2):
            value = value * (kernel * kernel)
        return value

    def _sums(self, tile: Value, rows: Value, columns: Value, result: Value) -> None:
        """The values and the right factors are zero in spare lanes."""
        code, plan, given = self.code, self.plan, self.given
        if plan.width:
            self._contract(tile, self._cell(given.values, columns, plan.width), plan.width, result, plan.order)
        if plan.rank:
            result = result + plan.width * self.lanes.bytes
            total = code.stack(self.lanes.bytes)
            code.store(total, code.load(result, self.lanes, plan.dim))
            left, right = self._cell(given.left, rows, plan.rank), self._cell(given.right, columns, plan.rank)
            for j, product in self._products(left, right, plan.rank, False):
                weight = product * self._raised(code.load(tile, self.lanes, j), plan.order + 1)
                code.store(self.weights, weight, j)
            weights = [code.load(self.weights, self.lanes, j) for j in range(self.size)]
            while len(weights) > 1:
                weights = [*weights[2:], weights[0] + weights[1]]
            code.store(result, code.load(total, self.lanes) + weights[0], plan.dim)
            self._contract(self.weights, self._cell(given.x, columns, plan.dim), plan.dim, result, 0)

    def _contract(self, tile: Value, values: Value, width: int, result: Value, order: int) -> None:
        """result_k += Σ_j tile_j values_jk, with several columns in registers."""
        code = self.code
        for chunk in code.chunks(width, -(-width // -(-width // 5))):
            target, source = (address + chunk[0] * self.lanes.bytes for address in (result, values))
            totals = [code.load(target, self.lanes, k) for k in range(len(chunk))]
            for j in range(self.size):
                weight = self._raised(code.load(tile, self.lanes, j), order)
                for k, total in enumerate(totals):
                    totals[k] = code.fma(weight, code.load(source, self.lanes.item, k * self.size + j), total)
            for k, total in enumerate(totals):
                code.store(target, total, k)
