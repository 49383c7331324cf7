"""The code around a pass over all pairs: sharing out its tasks, and combining what they find."""

import math

import numpy as np

from shifr.compiler.native import machine
from shifr.compiler.native.llvm import DOUBLE, INT, Value, Variable
from shifr.compiler.plan import planes
from shifr.compiler.plan.schedule import Schedule
from shifr.compiler.simplify.graph import Node
from shifr.compiler.write import tiles
from shifr.compiler.write.access import Access, as_real
from shifr.compiler.write.elementary import apply
from shifr.compiler.write.sharing import dispatch
from shifr.compiler.write.table import BLOCKS, COUNT, STATUS, Buffer, Table

_PARTIAL_LIMIT = 2**24  # numbers
_WORTH_THREADS = 250_000  # operations of a pass. Below this, handing data to another core costs more than it saves.


def work_of_pairs(count: int, dim: int) -> int:
    """About the operations of a pass. The kernel of a pair costs as much as twenty coordinates."""
    return count**2 * (dim + 20)


class Passes:
    """The passes of one program use its memory for planes and for partial sums in turn."""

    def __init__(self, table: Table, schedule: Schedule) -> None:
        self._table, self._plans = table, planes.plan(schedule)
        self._planes, self._partial = table.add(Buffer(0)), table.add(Buffer(0))

    def write(self, access: Access, node: Node) -> None:
        plan, numbers = self._plans[node], tiles.numbers_of(node, self._plans[node])
        access.prepare([each for each in (*numbers, *node.args[1:2], node) if each in access.schedule.stored])
        self._access, self._node = access, node
        self._lanes = self._table.type_of(node.args[0].args[0])
        self._numbers = [as_real(access.value(number, ()), DOUBLE) for number in numbers]
        if node.op == "median":
            self._median(self._task(plan), self._task(plan._replace(finds=plan.finds | plan.leaves, leaves={})))
        else:
            self._combine("min" if node.op == "nearest" else "add", *self._run(self._task(plan), access.slot(COUNT)))

    def _reserve(self, slot: int, size: int) -> Value:
        before = self._table.slots[slot]
        assert isinstance(before, Buffer)
        self._table.slots[slot] = Buffer(max(size, before.size))
        return self._access.slot(slot)

    def _task(self, plan: planes.Plan) -> Value:
        return self._access.parameter(machine.address_of(tiles.Task(self._node, plan, self._lanes).code))

    def _run(self, task: Value, pivot: Value) -> tuple[Value, Value]:
        """Write the run of a pass, and return the address of the groups' results and their number."""
        access, node, count, blocks = self._access, self._node, self._table.count, self._table.blocks
        x, columns = node.args[0].args[0], tiles.columns_of(node)
        groups = min(math.isqrt(count // 8) if work_of_pairs(*x.shape) > _WORTH_THREADS else 1, 16, blocks)
        groups = max(1, min(groups, _PARTIAL_LIMIT // (count * columns) + 3))
        self._table.threaded |= groups > 1
        ends = np.linspace(0, blocks, groups + 1).round().astype(np.int64)
        pairs = [(a, a - gap) for gap in range(groups) for a in range(gap, groups)]  # the large ones are taken first
        tasks = np.array([(ends[a], ends[a + 1], ends[b], ends[b + 1], a, b) for a, b in pairs], np.int64)
        plane_bytes = blocks * (blocks + 1) // 2 * self._lanes.lanes * self._lanes.bytes
        partial = self._reserve(self._partial, groups * blocks * columns * self._lanes.bytes)
        arguments = tiles.Arguments(
            access.slot(COUNT),
            access.slot(BLOCKS),
            access.parameter(tasks),
            access.base(x),
            self._reserve(self._planes, plane_bytes * (max(self._plans[node].leaves.values(), default=-1) + 1)),
            access.parameter(plane_bytes),
            partial,
            pivot,
            *map(access.base, node.args[3:6] or [x] * 3),
        )
        block = access.code.stack(8 * (len(arguments) + len(self._numbers)))
        for index, argument in enumerate([*arguments, *self._numbers]):
            access.code.store(block, argument, index)
        dispatch(access, task, block, len(tasks), work_of_pairs(*x.shape))
        return partial, access.parameter(groups)

    def _combine(self, kind: str, partial: Value, groups: Value) -> None:
        code, result = self._access.code, self._access.base(self._node)
        entries = self._access.slot(BLOCKS) * tiles.columns_of(self._node)
        with code.loop(0, entries) as entry:
            total = Variable(code.load(partial, self._lanes, entry))
            with code.loop(1, groups, [total]) as group:
                total.value = apply(code, kind, total.value, code.load(partial, self._lanes, group * entries + entry))
            code.store(result, total.value, entry)

    def _median(self, first: Value, later: Value) -> None:
        """Find the median by counting the pairs below a pivot, which moves by the secant rule on logarithms, or else by
        bisection.
        """
        access, pairs = self._access, self._table.count * (self._table.count - 1) // 2
        code, real = access.code, self._lanes.item
        rank, odd = code.cast(access.parameter(pairs // 2), DOUBLE), access.parameter(pairs % 2).equals(1)
        start = code.cast(code.most(access.value(self._node.args[1], ()), 1e-30), real)
        pivot, low, high = Variable(start), Variable(code.cast(0.0, real)), Variable(code.cast(math.inf, real))
        rounds, last_pivot, last_count = (Variable(code.cast(0.0, DOUBLE)) for _ in range(3))
        task = Variable(first)
        with code.repeat([pivot, low, high, rounds, last_pivot, last_count, task]) as go_on:
            number = code.cast(pivot.value, DOUBLE)
            count, below, above = self._split(task.value, number)
            found = count.equals(rank)
            middle = code.select(found, code.select(odd, above, below * 0.5 + above * 0.5), low.value)
            go_on(count.differs(rank) & (low.value < high.value) & access.slot(STATUS).equals(0))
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
            task.value = later
        access.store(self._node, (), middle)

    def _split(self, task: Value, pivot: Value) -> tuple[Value, Value, Value]:
        """How many distances are below the pivot, the greatest of them, and the least of the others."""
        code, blocks, wide = self._access.code, self._access.slot(BLOCKS), self._lanes._replace(scalar="double")
        partial, groups = self._run(task, code.bits(pivot, INT))
        count, below, above = (
            Variable(code.cast(*start)) for start in ((0.0, wide), (-math.inf, self._lanes), (math.inf, self._lanes))
        )
        with code.loop(0, blocks, [count, below, above]) as block:
            present = self._access.is_particle(block)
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
