"""The loops of each kind of kernel."""

import itertools
import math
from collections.abc import Callable

from shifr.compiler import elementary, routines, sampling, windows
from shifr.compiler.access import Access, Index, as_real
from shifr.compiler.graph import PADDED
from shifr.compiler.llvm import DOUBLE, INT, Value, Variable
from shifr.compiler.nodes import Node
from shifr.compiler.table import (
    BLOCKS,
    CHECK_FAILED,
    FIRST_ARGUMENT,
    IN_PYTHON,
    POOL,
    PYTHON,
    STATUS,
    Buffer,
    Site,
)

_IDENTITIES = {"add": 0.0, "mul": 1.0, "min": math.inf, "max": -math.inf}
_TOGETHER = 4  # results of a reduction, which share their loads as in a matrix product


def lane_axis(node: Node) -> int | None:
    return node.particles[0] if node.particles else None


def _entries(access: Access, node: Node) -> None:
    present = access.is_particle(access.block) if node.data == ("copy", PADDED) else None
    for index in access.indices(node.shape, lane_axis(node)):
        value = access.compute(node, index)
        access.store(
            node,
            index,
            value
            if present is None
            else elementary.apply(access.code, "where", present, value, access.code.cast(0.0, value.type)),
        )


def _copy(access: Access, source: Node, node: Node) -> None:
    for index in access.indices(node.shape, lane_axis(node)):
        access.store(node, index, access.value(source, index))


def _concat(access: Access, node: Node) -> None:
    axis = node.data
    for part, start in zip(node.args, itertools.accumulate([0, *(arg.shape[axis] for arg in node.args)]), strict=False):
        for index in access.indices(part.shape, lane_axis(node)):
            moved = (*index[:axis], index[axis] + start, *index[axis + 1 :])
            access.store(node, moved, access.value(part, index))


def _update(access: Access, node: Node) -> None:
    (old, new), lane = node.args, lane_axis(node)
    _copy(access, old, node)
    for index in access.indices(
        new.shape, None if lane is None else windows.image_of_axis(node.data, node.shape, lane)
    ):
        access.store(node, access.through(node.data, node, index), access.value(new, index))


def _scatter(access: Access, node: Node) -> None:
    (old, places, new), (axis, adds) = node.args, node.data
    _copy(access, old, node)
    for index in access.indices(new.shape, lane_axis(node)):
        place, value = (
            access.replaced(index, axis, access.value(places, index), node.shape[axis]),
            access.value(new, index),
        )
        if adds:
            type = access.table.type_of(node)
            value = as_real(access.load(node, place), type) + as_real(value, type)
        access.store(node, place, value)


def _accumulate(access: Access, node: Node, total: Value, index: Index) -> Value:
    source = node.args[0]
    if node.data == "add" and source.op == "map" and source.data == "mul" and source not in access.schedule.stored:
        return access.code.fma(*(access.value(factor, index) for factor in source.args), total)  # type: ignore[call-arg]
    return elementary.apply(access.code, node.data, total, access.value(source, index))


def _reduce(access: Access, node: Node) -> None:
    code, lane, reduced = access.code, lane_axis(node), node.args[0].shape[node.ndim :]
    if lane is None and node.args[0].particles:
        return _reduce_across(access, node)
    start = code.cast(_IDENTITIES[node.data], access.table.type_of(node))
    axis = max((k for k, size in enumerate(node.shape) if size > 1 and k != lane), default=None)
    outer = tuple(1 if k == axis else size for k, size in enumerate(node.shape))
    for index in access.indices(outer, lane):
        chunks = code.chunks(1 if axis is None else node.shape[axis], _TOGETHER if math.prod(reduced) > 2 else 1)
        for chunk in access.scoped(chunks):  # type: ignore[arg-type]
            places = [index if axis is None else (*index[:axis], k, *index[axis + 1 :]) for k in chunk]  # type: ignore[union-attr]
            totals = [Variable(start) for _ in places]
            for inner in access.indices(reduced, None, totals):
                for place, total in zip(places, totals, strict=True):
                    total.value = _accumulate(access, node, total.value, place + inner)
            for place, total in zip(places, totals, strict=True):
                access.store(node, place, total.value)
    return None


def _reduce_across(access: Access, node: Node) -> None:
    """Over the particles: each lane has a total of its own, and those are combined last."""
    code, source, outside = access.code, node.args[0], access.block
    start = code.cast(_IDENTITIES[node.data], access.table.type_of(source))
    for index in access.indices(node.shape, None):
        total = Variable(start)
        with code.loop(0, access.slot(BLOCKS), [total]) as access.block:
            present = access.is_particle(access.block)
            for _ in access.scoped(iter([0])):
                for inner in access.indices(source.shape[node.ndim :], source.particles[0] - node.ndim, [total]):
                    term = code.select(present, code.cast(access.value(source, index + inner), start.type), start)
                    total.value = elementary.apply(code, node.data, total.value, term)
        access.store(node, index, code.across(total.value, lambda a, b: elementary.apply(code, node.data, a, b)))
    access.block = outside


def _routine(access: Access, node: Node) -> None:
    batch = node.shape[: -1 if node.data.startswith("cum") else -2]
    for index in access.indices(batch, lane_axis(node)):
        routines.write(access, node, index)


def _check(access: Access, node: Node) -> None:
    code = access.code
    with code.when((access.value(node.args[0], ()) ^ 1) & access.slot(STATUS).equals(0)):
        code.store(access.address, code.cast(CHECK_FAILED, INT), STATUS)


def _draws(access: Access, node: Node) -> None:
    code, (filler, functions) = access.code, sampling.fill(node.data)
    words, rows, width = code.stack(32), access.parameter(Buffer(8 * node.size)), node.size // node.shape[0]
    for word in range(4):
        code.store(words, code.cast(access.value(node.args[0], (word,)), INT), word)
    code.call(access.parameter(filler), words, access.parameter(functions), access.parameter(node.size), rows)
    table, out, count = access.table, access.base(node), access.parameter(node.shape[0])
    lanes, item = table.lanes if node.particles else 1, table.type_of(node).item
    with code.loop(0, (count + (lanes - 1)) / lanes) as block, code.loop(0, lanes) as lane, code.loop(0, width) as k:
        value = code.load(rows, DOUBLE, code.least(block * lanes + lane, count - 1) * width + k)
        code.store(out, code.cast(value, item), (block * width + k) * lanes + lane)


def _call(access: Access, node: Node) -> None:
    """Of the callee's machine code. If it has none, or that gives up, then of Python."""
    code, table = access.code, access.table
    results = [other for other in node.graph.nodes if other.op == "result" and other.args[0] is node]
    site = Site(node.data, table.add(0), node.args[1:], results)
    table.add(0)
    table.sites.append(site)
    with code.when(access.slot(STATUS).equals(0)):
        code.store(access.address, code.cast(CHECK_FAILED, INT), STATUS)
        callee, theirs = access.slot(site.slot), access.slot(site.slot + 1)
        with code.when(callee.differs(0)):
            for slot, array in enumerate([*site.args, *results], FIRST_ARGUMENT):
                code.store(theirs, access.base(array), slot)
            code.store(theirs, access.slot(POOL), POOL)
            code.store(theirs, code.cast(0, INT), STATUS)
            code.call(callee, theirs, 0, 0)
            code.store(access.address, code.load(theirs, INT, STATUS), STATUS)
        with code.when(access.slot(STATUS).equals(CHECK_FAILED)):
            code.store(access.address, code.cast(IN_PYTHON, INT), STATUS)
            code.call(access.slot(PYTHON), len(table.sites) - 1)


WRITERS: dict[str, Callable[[Access, Node], None]] = {
    "map": _entries,
    "take": _entries,
    "concat": _concat,
    "update": _update,
    "scatter": _scatter,
    "reduce": _reduce,
    "routine": _routine,
    "check": _check,
    "draws": _draws,
    "call": _call,
}
