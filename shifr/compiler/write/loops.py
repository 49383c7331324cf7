"""The loops of each kind of kernel."""

import itertools
import math
from collections.abc import Callable

from shifr.compiler.native.llvm import DOUBLE, INT, Value, Variable
from shifr.compiler.plan.schedule import lanes_in
from shifr.compiler.simplify import windows
from shifr.compiler.simplify.graph import PADDED, Node
from shifr.compiler.write import elementary, routines, sampling
from shifr.compiler.write.access import Access, Index, Lanes, Span, as_real
from shifr.compiler.write.table import (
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


def _entries(access: Access, node: Node) -> None:
    present = access.is_particle(access.block) if node.data == ("copy", PADDED) else None
    for index in access.indices(access.spans(node), lanes_in(node)):
        value = access.compute(node, index)
        access.store(
            node,
            index,
            value
            if present is None
            else elementary.apply(access.code, "where", present, value, access.code.cast(0.0, value.type)),
        )


def _total(access: Access, node: Node) -> None:
    for index in access.indices(node.shape, None):
        access.store(node, index, access.load(node, index) + access.value(node.args[0], index))


def _copy(access: Access, source: Node, node: Node) -> None:
    for index in access.indices(node.shape, lanes_in(node)):
        access.store(node, index, access.value(source, index))


def _concat(access: Access, node: Node) -> None:
    axis = node.data
    for part, start in zip(node.args, itertools.accumulate([0, *(arg.shape[axis] for arg in node.args)]), strict=False):
        for index in access.indices(part.shape, lanes_in(node)):
            moved = (*index[:axis], index[axis] + start, *index[axis + 1 :])
            access.store(node, moved, access.value(part, index))


def _update(access: Access, node: Node) -> None:
    (old, new), lane = node.args, lanes_in(node)
    _copy(access, old, node)
    for index in access.indices(
        new.shape, None if lane is None else windows.image_of_axis(node.data, node.shape, lane)
    ):
        access.store(node, access.through(node.data, node, index), access.value(new, index))


def _scatter(access: Access, node: Node) -> None:
    (old, places, new), (axis, adds) = node.args, node.data
    _copy(access, old, node)
    for index in access.indices(new.shape, lanes_in(node)):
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


def _sharing_axis(access: Access, node: Node, spans: list[Span]) -> int | None:
    """The result's axis along which neighbours have the most loads in common."""

    def loads(axis: int) -> tuple[float, int]:
        images = access.schedule.images(node, axis)
        each = {read: 2 if read.particles else 1 for read in images}
        apart = sum(each[read] for read in images if images[read] != {None})
        return apart + (sum(each.values()) - apart) / min(spans[axis].size, _TOGETHER), -axis

    axes = [axis for axis in range(node.ndim) if spans[axis].size > 1 and axis != lanes_in(node)]
    return min(axes, key=loads) if len(axes) > 1 else next(iter(axes), None)


def _reduce(access: Access, node: Node) -> None:
    code, lane, spans = access.code, lanes_in(node), access.spans(node)
    if lane is None and node.args[0].particles:
        return _reduce_across(access, node)
    identity = code.cast(_IDENTITIES[node.data], access.table.type_of(node))
    axis, reduced = _sharing_axis(access, node, spans), spans[node.ndim :]
    along = Span(1) if axis is None else spans[axis]
    width = -(-along.size // max(1, along.size // _TOGETHER)) if math.prod(span.size for span in reduced) > 2 else 1

    def start(place: Index) -> Value:
        if access.band.axes.get(node, 0) < max(1, node.ndim):
            return identity
        return code.select(code.cast(access.rows.first, INT).equals(0), identity, access.load(node, place))

    for index in access.indices([Span(1) if k == axis else span for k, span in enumerate(spans[: node.ndim])], lane):
        for chunk in access.scoped(code.chunks(along.size, min(width, _TOGETHER + 1))):  # type: ignore[arg-type]
            places = [index if axis is None else (*index[:axis], k + along.first, *index[axis + 1 :]) for k in chunk]  # type: ignore[union-attr]
            totals = [Variable(start(place)) for place in places]
            for inner in access.indices(reduced, None, totals):
                for place, total in zip(places, totals, strict=True):
                    total.value = _accumulate(access, node, total.value, place + inner)
            for place, total in zip(places, totals, strict=True):
                access.store(node, place, total.value)
    return None


def _subtotals(access: Access, node: Node) -> None:
    """Write the sums over groups of particles.

    Each block adds to its group's. One task has all the blocks of a group.
    """
    code, (kind, group), source = access.code, node.data, node.args[0]
    identity, blocks = code.cast(_IDENTITIES[kind], access.table.type_of(source)), group // access.table.lanes
    present, number = access.is_particle(access.block), access.block / blocks
    for index in access.indices(access.spans(node)[:-1], None):
        terms = code.select(present, code.cast(access.value(source, (*index, Lanes.OWN)), identity.type), identity)
        total = code.across(terms, lambda a, b: elementary.apply(code, kind, a, b))
        more = elementary.apply(code, kind, access.load(node, (*index, number)), total)
        access.store(node, (*index, number), code.select(access.block.equals(number * blocks), total, more))


def _reduce_across(access: Access, node: Node) -> None:
    """Write a reduction over the particles. Each lane has a total of its own, and those are combined last."""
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
    for index in access.indices(batch, lanes_in(node)):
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


def _sample(access: Access, node: Node) -> None:
    (sampler, functions), size = sampling.sample(node.data), access.parameter(node.size - sampling.STATE)
    given, out = access.base(node.args[0]), access.base(node)
    access.code.call(access.parameter(sampler), given, access.parameter(functions), size, out)


def _call(access: Access, node: Node) -> None:
    """Write a call of the callee's machine code. If it has none, or that gives up, then of Python."""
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
    "subtotals": _subtotals,
    "routine": _routine,
    "total": _total,
    "check": _check,
    "draws": _draws,
    "sample": _sample,
    "call": _call,
}
