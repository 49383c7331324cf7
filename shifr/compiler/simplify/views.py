"""Simplifying views. Views of views are merged.

A view of a flattened array moves towards the inputs, until it finds the particle axis again: so a stepper that works
on the concatenated state compiles to the same loops as one that works on x, v and w.

An array over all pairs of particles is never transposed. Its formula is, so a sum over its columns reads it by rows.
"""

import itertools
import math
from collections.abc import Sequence

from shifr.compiler.simplify import windows
from shifr.compiler.simplify.graph import Node
from shifr.compiler.simplify.windows import Window, whole


def simplified(base: Node, window: Window) -> Node | None:
    graph = base.graph
    if base.op == "view":
        merged = windows.compose(base.data, window)
        return None if merged is None else base.args[0].view(merged)
    if len(base.particles) == 2:
        return _view_of_pairs(base, window)
    if not base.flattened:
        return None
    distinct = tuple(size if step else 1 for size, step in zip(window.shape, window.strides, strict=True))
    if distinct != window.shape:
        compact = base.view(window._replace(shape=distinct))
        moved = compact is not base and not (compact.op == "view" and compact.args[0] is base)
        return compact.broadcast(window.shape) if moved else None
    if graph.count not in window.shape and math.prod(window.shape) == base.size:
        return None
    if base.op == "map" and isinstance(base.data, str):
        return graph.elementwise(base.data, [arg.view(window) for arg in base.args], base.dtype)
    if base.op == "reduce":
        inner = whole(base.args[0].shape[base.ndim :])
        size = math.prod(inner.shape)
        strides = tuple(step * size for step in window.strides) + inner.strides
        source = base.args[0].view(Window(window.shape + inner.shape, strides, window.offset * size))
        particles = [axis for axis in source.particles if axis < len(window.shape)]
        return graph.add("reduce", [source], window.shape, base.dtype, base.data, particles) if particles else None
    if base.op == "concat" and base.data == 0:
        return _view_of_pieces(base.args, window)
    if base.op == "update":
        return _view_of_update(base, window)
    return _view_along(base, window) if base.op in ("concat", "take", "scatter") else None


def _view_along(base: Node, window: Window) -> Node | None:
    """A view of an operation along one axis, where another has the particles merged into it, as under `vmap`."""
    graph = base.graph
    acting = base.data[0] if base.op == "scatter" else base.data
    steps = [step for size, step in zip(window.shape, window.strides, strict=True) if size == graph.count]
    for step, (axis, unit) in itertools.product(steps, enumerate(whole(base.shape).strides)):
        if axis != acting and 0 < unit <= step and not (step % unit or base.shape[axis] * unit % (step * graph.count)):
            sizes = (base.shape[axis] * unit // (step * graph.count), graph.count, step // unit)
            *args, model = (each.shape[:axis] + sizes + each.shape[axis + 1 :] for each in (*base.args, base))
            apart, moved = (
                [arg.reshape(*shape) for arg, shape in zip(base.args, args, strict=True)],
                acting + 2 * (axis < acting),
            )
            found = graph.along(base.op, apart, model, moved, (moved, base.data[1]) if base.op == "scatter" else moved)
            if found.particles:
                return found.view(window)
    return None


def _view_of_pairs(base: Node, window: Window) -> Node | None:
    graph = base.graph
    rows, columns = (windows.image_of_axis(window, base.shape, axis) for axis in base.particles)
    if rows is None or columns is None or rows < columns or not _can_be_transposed(base):
        return None
    strides = list(window.strides)
    strides[rows], strides[columns] = strides[columns], strides[rows]
    if base not in graph.transposes:
        graph.transposes[base] = _transposed(base)
        graph.transposes.setdefault(graph.transposes[base], base)
    return graph.transposes[base].view(window._replace(strides=tuple(strides)))


def _transposed(node: Node) -> Node:
    """A symmetric formula, such as a distance, is its own transpose, and is then computed once."""
    graph = node.graph
    args = tuple(arg.swap(*node.particles) for arg in node.args)
    if node.op == "map" and args == node.args[::-1] and node.data in ("add", "mul", "eq"):
        return node
    unsigned = node.op == "map" and (node.data == "abs" or (node.data == "mul" and args[0] is args[1]))
    if unsigned and _are_opposite(args[0], node.args[0]):
        return node
    return graph.add(node.op, args, node.shape, node.dtype, node.data, node.particles)


def _are_opposite(first: Node, second: Node) -> bool:
    """Whether two nodes are each other's opposite, as a − b and b − a are.

    Where a and b are equal, neither is the other's negative: both are +0.
    """
    return first.op == second.op == "map" and first.data == second.data == "sub" and first.args == second.args[::-1]


def _view_of_pieces(pieces: Sequence[Node], window: Window) -> Node | None:
    graph = pieces[0].graph
    span, parts = window.span(), []
    for piece, end in zip(pieces, itertools.accumulate(piece.size for piece in pieces), strict=True):
        start = end - piece.size
        if start <= span.start and span.stop <= end:
            return piece.view(window._replace(offset=window.offset - start))
        low, high = max(span.start, start), min(span.stop, end)
        if low < high:
            parts.append(piece.view(Window((high - low,), (1,), low - start)))
    return graph.concat(parts, 0) if window.strides == (1,) else None


def _view_of_update(base: Node, window: Window) -> Node | None:
    (old, new), written, read = base.args, base.data.span(), window.span()
    if read.stop <= written.start or written.stop <= read.start:
        return old.view(window)
    if base.data.strides == whole(new.shape).strides and written.start <= read.start and read.stop <= written.stop:
        return new.view(window._replace(offset=window.offset - written.start))
    return None


def _can_be_transposed(node: Node) -> bool:
    return node.op in ("map", "reduce") or (node.op in ("concat", "take") and node.data not in node.particles)
