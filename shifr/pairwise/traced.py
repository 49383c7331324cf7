"""The sums over pairs as operations of a graph."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from shifr.arrays import Array, Scalar
from shifr.codegen.graph import Graph, Symbol
from shifr.codegen.program import BLOCKS, COUNT, Emitter, apply
from shifr.compiler import machine
from shifr.compiler.llvm import DOUBLE, INT, Value, Variable
from shifr.pairwise import interface, tiles
from shifr.pairwise.interface import Factors, Gram
from shifr.pairwise.tiles import Arguments, Contents, Goal, Pass

_PARTIAL_LIMIT = 2**24  # numbers


def table_bytes(count: int, dtype: np.dtype) -> int:
    """Zero where there are too many pairs to keep."""
    lanes = machine.lanes_of(dtype)
    blocks = -(-count // lanes.lanes)
    return blocks * (blocks + 1) // 2 * lanes.lanes * lanes.bytes if count**2 <= interface.TABLE_LIMIT else 0


def merits_threads(count: int, dim: int) -> bool:
    return interface.direct_work(count, dim) > 100_000


class Table:
    """The memory for the pairs, which a graph's evaluations use in turn. `holds` says whose numbers are in it."""

    def __init__(self, graph: Graph, address: Symbol | None = None) -> None:
        self.size, self.address = table_bytes(graph.count, graph.dtype), address
        self.holds: tuple[Contents, object] = ("positions", None)
        self.last: list[Symbol] = [] if address is None else [address]
        self._slots: dict[str, int] = {}

    def place(self, emitter: Emitter) -> Value:
        if self.address is not None:
            return emitter.code.cast(emitter.code.load(emitter.base(self.address), DOUBLE), INT)
        return self.workspace(emitter, "table", self.size)

    def workspace(self, emitter: Emitter, name: str, size: int) -> Value:
        slots = emitter.program.slots
        if name not in self._slots:
            self._slots[name] = emitter.program.new_slot(range(0))
        slots[self._slots[name]] = range(max(size, len(cast(range, slots[self._slots[name]]))))
        return emitter.slot(self._slots[name])


class TracedPairs:
    """`Pairs` for a symbol of positions (M, d)."""

    def __init__(self, x: Symbol, table: Table, centred: bool = False) -> None:
        self._x, self._table, self._graph = x if centred else x - x.mean(0), table, x.graph
        self._lanes = machine.lanes_of(x.dtype)

    @property
    def centred(self) -> Array:
        return cast(Array, self._x)

    def _distances(self, goal: Goal) -> Pass:
        """A pass over the distances, which keeps them if there is a table."""
        table, dim = self._table, self._x.cell[0]
        if table.holds == ("distances", self._x):
            return Pass(self._lanes, dim, goal, "distances", False)
        keep = table.size > 0
        table.holds = ("distances", self._x) if keep else table.holds
        return Pass(self._lanes, dim, goal, "positions", keep)

    def _external(
        self, args: list[Symbol], cell: tuple[int, ...], varying: bool, emit: Callable[[Emitter], None]
    ) -> Symbol:
        """After the last use of the table."""
        self._table.last = self._graph.external([self._x, *args, *self._table.last], [(cell, varying)], emit)
        return self._table.last[0]

    def nearest(self) -> Scalar:
        plan = self._distances("nearest")

        def emit(emitter: Emitter) -> None:
            self._combine(emitter, plan, "min", *self._run(emitter, plan, emitter.code.cast(1.0, DOUBLE)))

        return cast(Scalar, self._external([], (), True, emit).mean())

    def sums(self, gram: Gram, order: int, values: Array | None, factors: Factors | None) -> tuple[Array, Array]:
        x, graph, table = self._x, self._graph, self._table
        h, dim = graph.symbol(cast(Symbol, gram.h)), x.cell[0]
        kernel = ("kernel", (x, gram.power, h))
        reads = table.holds[0] if table.holds in (kernel, ("distances", x)) else "positions"
        table.holds = kernel if table.size else table.holds  # type: ignore[assignment]
        left, right = cast(tuple[Symbol, Symbol], factors or (x, x))
        width, rank = 0 if values is None else values.shape[1], left.cell[0] if factors else 0
        plan = Pass(
            self._lanes, dim, "sums", reads, table.size > 0 and reads != "kernel", gram.power, order, width, rank
        )
        present = graph.add("map", [], (), True, "present")
        arrays = [
            graph.where(present, cast(Symbol, values), 0.0) if width else x,
            left,
            graph.where(present, right, 0.0) if rank else x,
        ]

        def emit(emitter: Emitter) -> None:
            number = emitter.code.load(emitter.base(h), DOUBLE)
            self._combine(emitter, plan, "add", *self._run(emitter, plan, number, *arrays))

        found = self._external([h, *arrays], (plan.columns,), True, emit)
        factor, slope = cast(tuple[Symbol, Symbol], gram.scales(order))
        total = found[:, :width] * factor if order else found[:, :width]
        # Σ_j c_ij (x_i − x_j) = x_i Σ_j c_ij − Σ_j c_ij x_j
        gradient = (x * found[:, -1:] - found[:, width:-1]) * slope if rank else x
        return cast(tuple[Array, Array], (total, gradient))

    def _run(
        self, emitter: Emitter, plan: Pass, number: Value, *arrays: Symbol, task: Value | None = None
    ) -> tuple[Value, Value]:
        """Write the pass. Returns the address of the groups' results, and their number."""
        count, size = self._graph.count, self._lanes.lanes
        blocks = -(-count // size)
        groups = min(math.isqrt(count // 8) if merits_threads(count, plan.dim) else 1, 16, blocks)
        groups = max(1, min(groups, _PARTIAL_LIMIT // (count * plan.columns) + 3))
        ends = np.linspace(0, blocks, groups + 1).round().astype(np.int64)
        pairs = [
            (a, a - gap) for gap in range(groups) for a in range(gap, groups)
        ]  # taken from the end: the large first
        tasks = np.array([(ends[a], ends[a + 1], ends[b], ends[b + 1], a, b) for a, b in pairs], np.int64)
        partial = self._table.workspace(emitter, "partial", groups * blocks * plan.columns * self._lanes.bytes)
        arguments = Arguments(
            emitter.slot(COUNT),
            emitter.slot(BLOCKS),
            emitter.parameter(tasks),
            emitter.base(self._x),
            self._table.place(emitter),
            partial,
            emitter.code.bits(number, INT),
            *map(emitter.base, arrays or [self._x] * 3),
        )
        emitter.dispatch(task or emitter.parameter(tiles.task(plan)), arguments, emitter.parameter(len(tasks)))
        return partial, emitter.parameter(groups)

    def _combine(self, emitter: Emitter, plan: Pass, kind: str, partial: Value, groups: Value) -> None:
        code, result = emitter.code, emitter.base(emitter.results()[0])
        entries = emitter.slot(BLOCKS) * plan.columns
        with code.loop(0, entries) as entry:
            total = Variable(code.load(partial, self._lanes, entry))
            with code.loop(1, groups, [total]) as group:
                total.value = apply(code, kind, total.value, code.load(partial, self._lanes, group * entries + entry))
            code.store(result, total.value, entry)

    def median(self) -> Scalar:
        """By counting the pairs below a pivot, which moves by the secant rule on logarithms, or else by bisection."""
        first, later = self._distances("split"), self._distances("split")
        pairs = self._graph.count * (self._graph.count - 1) // 2
        guess = 2 * (self._x * self._x).sum(1).mean()

        def emit(emitter: Emitter) -> None:
            code, real = emitter.code, self._lanes.item
            rank, odd = code.cast(emitter.parameter(pairs // 2), DOUBLE), emitter.parameter(pairs % 2).equals(1)
            start = code.cast(code.most(code.load(emitter.base(guess), DOUBLE), 1e-30), real)
            pivot, low, high = Variable(start), Variable(code.cast(0.0, real)), Variable(code.cast(math.inf, real))
            rounds, last_pivot, last_count = (Variable(code.cast(0.0, DOUBLE)) for _ in range(3))
            task = Variable(emitter.parameter(tiles.task(first)))
            with code.repeat([pivot, low, high, rounds, last_pivot, last_count, task]) as go_on:
                number = code.cast(pivot.value, DOUBLE)
                count, below, above = self._split(emitter, first, task.value, number)
                found = count.equals(rank)
                middle = code.select(found, code.select(odd, above, below * 0.5 + above * 0.5), low.value)
                go_on(count.differs(rank) & (low.value < high.value))
                low.value = code.select(count < rank, above, low.value)
                high.value = code.select(count > rank, below, high.value)

                now, logged = apply(code, "log", number), apply(code, "log", count + 0.5)
                slope = code.select(rounds.value > 0.0, (now - last_pivot.value) / (logged - last_count.value), 0.5)
                secant = code.cast(apply(code, "exp", now + slope * (apply(code, "log", rank + 0.5) - logged)), real)
                least, most = (code.bits(end.value, real.integer) for end in (low, high))  # ordered like their bits
                halfway = code.bits(most - ((most - least) >> 1), real)
                usable = (secant > low.value) & (secant <= high.value) & (rounds.value < 16.0)
                pivot.value = code.select(usable, secant, halfway)
                rounds.value, last_pivot.value, last_count.value = rounds.value + 1.0, now, logged
                task.value = emitter.parameter(tiles.task(later))
            code.store(emitter.base(emitter.results()[0]), code.cast(middle, DOUBLE))

        return cast(Scalar, self._external([guess], (), False, emit))

    def _split(self, emitter: Emitter, plan: Pass, task: Value, pivot: Value) -> tuple[Value, Value, Value]:
        """How many distances are below the pivot, the greatest of them, and the least of the others."""
        code, blocks, wide = emitter.code, emitter.slot(BLOCKS), self._lanes._replace(scalar="double")
        partial, groups = self._run(emitter, plan, pivot, task=task)
        count, below, above = (
            Variable(code.cast(*start)) for start in ((0.0, wide), (-math.inf, self._lanes), (math.inf, self._lanes))
        )
        with code.loop(0, blocks, [count, below, above]) as block:
            present = emitter.is_particle(block)
            with code.loop(0, groups, [count, below, above]) as group:
                result = partial + (group * blocks + block) * (3 * self._lanes.bytes)
                parts = [
                    code.select(present, code.load(result, self._lanes, k), spare)
                    for k, spare in enumerate((0.0, -math.inf, math.inf))
                ]
                count.value = count.value + code.cast(parts[0], wide)
                below.value, above.value = code.most(parts[1], below.value), code.least(parts[2], above.value)
        return (
            code.across(count.value, lambda a, b: a + b),
            code.across(below.value, code.most),
            code.across(above.value, code.least),
        )
