"""Rules for the operations that move entries about: indexing, joining, padding, sorting and searching."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from shifr.compiler.errors import SizeRefusal
from shifr.compiler.simplify.graph import DOUBLE, SINGLE, Node
from shifr.compiler.simplify.windows import Shape, Window, whole

_LONGEST_SORT = 512  # entries, each of which is compared with every other
_FEW_TO_SORT = 16


def _checked(index: Node, size: int, wraps: bool = False) -> Node:
    """An index out of range is left to torch, which raises."""
    index.graph.require((index >= (-size if wraps else 0)) & (index < size))
    return (index < 0).where(index + size, index) if wraps else index


def _along(index: Node, axis: int, ndim: int) -> Node:
    return index.reshape(-1, *[1] * (ndim - 1 - axis % ndim)).broadcast(
        tuple(index.size if k == axis % ndim else 1 for k in range(ndim))
    )


def _corner(x: Node, shape: Shape, axis: int | None = None) -> Node:
    """As much of x as the shape has, but all of it along `axis`."""
    sizes = tuple(x.shape[k] if axis is not None and k == axis % x.ndim else size for k, size in enumerate(shape))
    return x.view(Window(sizes, whole(x.shape).strides))


def _gather(x: Node, dim: int, index: Node, sparse_grad: bool = False) -> Node:
    return x.graph.take(_corner(x, index.shape, dim), dim, _checked(index, x.shape[dim]))


def _index_select(x: Node, dim: int, index: Node) -> Node:
    return x.graph.take(x, dim, _along(_checked(index, x.shape[dim]), dim, x.ndim))


def _scatter(x: Node, dim: int, index: Node, source: Node | float, adds: bool = False) -> Node:
    new = _corner(source, index.shape) if isinstance(source, Node) else index.full(source)
    part = _corner(x, index.shape, dim)
    changed = x.graph.scatter(part, dim, _checked(index, x.shape[dim]), new, adds)
    return x.graph.update(x, Window(part.shape, whole(x.shape).strides), changed)


def _index_scatter(x: Node, dim: int, index: Node, source: Node | float, adds: bool = False) -> Node:
    places = _along(_checked(index, x.shape[dim]), dim, x.ndim)
    return x.graph.scatter(x, dim, places, x.graph.node(source), adds)


class _Advanced:
    """NumPy's advanced indexing, with the indexed axes merged into one, which is `axis` of `merged`."""

    def __init__(self, x: Node, indices: Sequence[Node | None]) -> None:
        axes = [axis for axis, index in enumerate(indices) if index is not None]
        others = [axis for axis in range(x.ndim) if axis not in axes]
        self.axis = axes[0] if axes == list(range(axes[0], axes[-1] + 1)) else 0
        self.order = others[: self.axis] + axes + others[self.axis :]
        before, after = [x.shape[k] for k in others[: self.axis]], [x.shape[k] for k in others[self.axis :]]
        self.merged = x.permute(self.order).reshape(*before, math.prod(x.shape[k] for k in axes), *after)
        flat = x.graph.node(0.0)
        for axis in axes:
            index = indices[axis]
            assert index is not None
            place = _checked(index, x.shape[axis], True)
            flat = place if axis == axes[0] else flat * x.shape[axis] + place
        self.flat, self.shape = flat, (*before, *flat.shape, *after)
        self.places = _along(flat, self.axis, self.merged.ndim)


def _index(x: Node, indices: Sequence[Node | None]) -> Node:
    found = _Advanced(x, indices)
    axis, flat = found.axis, found.flat
    if not flat.particles:
        return x.graph.take(found.merged, axis, found.places)
    source = found.merged.reshape(*found.shape[:axis], *[1] * (flat.ndim - 1), *found.merged.shape[axis:])
    places = flat.reshape(*[1] * axis, *flat.shape, *[1] * (found.merged.ndim - axis - 1))
    return x.graph.take(source, axis + flat.ndim - 1, places)  # with the particle axis apart


def _index_put(x: Node, indices: Sequence[Node | None], values: Node, accumulate: bool = False, *_: bool) -> Node:
    found = _Advanced(x, indices)
    values = values.reshape(*values.shape[max(0, values.ndim - len(found.shape)) :]).broadcast(found.shape)
    new = values.reshape(*found.shape[: found.axis], found.flat.size, *found.merged.shape[found.axis + 1 :])
    changed = x.graph.scatter(found.merged, found.axis, found.places, new, accumulate)
    return changed.reshape(*(x.shape[axis] for axis in found.order)).permute(np.argsort(found.order).tolist())


def _put_slice(
    x: Node, new: Node, dim: int = 0, start: int | None = None, end: int | None = None, step: int = 1
) -> Node:
    window = x.window(dim, slice(start, end, step))
    return x.graph.update(x, window, new.reshape(*window.shape))


def _put_entry(x: Node, new: Node, dim: int, index: int) -> Node:
    return _put_slice(x, new, dim, index % x.shape[dim], index % x.shape[dim] + 1)


def _put_diagonal(x: Node, new: Node, offset: int = 0, dim1: int = 0, dim2: int = 1) -> Node:
    strides, dim1, dim2 = whole(x.shape).strides, dim1 % x.ndim, dim2 % x.ndim
    steps = (*(step for axis, step in enumerate(strides) if axis not in (dim1, dim2)), strides[dim1] + strides[dim2])
    return x.graph.update(x, Window(new.shape, steps, abs(offset) * strides[dim2 if offset > 0 else dim1]), new)


def _into_zeros(put: Callable[..., Node]) -> Callable[..., Node]:
    return lambda new, shape, *where: put(new.graph.node(0.0, new.dtype).broadcast(tuple(shape)), new, *where)


def _diag_embed(x: Node, offset: int = 0, dim1: int = -2, dim2: int = -1) -> Node:
    shape = list(x.shape[:-1])
    for axis in sorted([dim1 % (x.ndim + 1), dim2 % (x.ndim + 1)]):
        shape.insert(axis, x.shape[-1] + abs(offset))
    return _into_zeros(_put_diagonal)(x, shape, offset, dim1, dim2)


def _pad(x: Node, pad: Sequence[int], value: float = 0) -> Node:
    for axis, before, after in zip(range(x.ndim - 1, -1, -1), pad[::2], pad[1::2], strict=False):
        x = x.slice(axis, max(0, -before), x.shape[axis] - max(0, -after))
        shapes = [(*x.shape[:axis], max(0, size), *x.shape[axis + 1 :]) for size in (before, after)]
        left, right = (x.graph.node(value, x.dtype).broadcast(shape) for shape in shapes)
        x = x.graph.concat([left, x, right], axis)
    return x


def roll(x: Node, shifts: Sequence[int], dims: Sequence[int] = ()) -> Node:
    x = x if dims else x.reshape(-1)
    for shift, axis in zip(shifts, dims or [0], strict=True):
        cut = -shift % x.shape[axis]
        x = x.graph.concat([x.slice(axis, cut, None), x.slice(axis, 0, cut)], axis)
    return x


def _repeat(x: Node, repeats: Sequence[int]) -> Node:
    sizes = (1,) * (len(repeats) - x.ndim) + x.shape
    spaced = x.reshape(*(k for size in sizes for k in (1, size)))
    return spaced.broadcast(tuple(k for pair in zip(repeats, sizes, strict=True) for k in pair))


def _unfold_backward(slope: Node, shape: Sequence[int], dim: int, size: int, step: int) -> Node:
    dim %= len(shape)
    places = np.arange(slope.shape[dim])[:, None] * step + np.arange(size)
    order = [*range(dim + 1), slope.ndim - 1, *range(dim + 1, slope.ndim - 1)]
    new = slope.permute(order).reshape(*shape[:dim], places.size, *shape[dim + 1 :])
    zeros = slope.graph.node(0.0, slope.dtype).broadcast(tuple(shape))
    return _index_scatter(zeros, dim, slope.graph.constant(places.ravel()), new, True)


def sort(x: Node, dim: int = -1, descending: bool = False, stable: bool | None = None) -> tuple[Node, Node]:
    """Sort along an axis. Each entry goes to its rank. A NaN is left to torch."""
    if x.shape[dim] > _LONGEST_SORT:
        raise SizeRefusal(f"it sorts more than {_LONGEST_SORT} entries")
    x.graph.require(x.equals(x))
    keys = (-x if descending else x).swap(dim, -1)
    own, other = keys.unsqueeze(-1), keys.unsqueeze(-2)
    earlier = (other < own) | (other.equals(own) & (other.positions(-1) < own.positions(-2)))
    ranks = earlier.sum(-1).reshape(*keys.shape).swap(dim, -1)
    order = x.graph.scatter(ranks.full(0.0), dim, ranks, x.positions(dim), False)
    return x.graph.take(x, dim, order), order


def _ranked(x: Node, dim: int, start: int, stop: int, descending: bool = False) -> list[Node]:
    return [part.slice(dim, start, stop) for part in sort(x, dim, descending)]


def _kth(x: Node, dim: int, rank: int) -> list[Node]:
    """The entry of that rank, counted from 0, and its place. Equal entries rank in their order."""
    keys = x.swap(dim, -1)
    in_lanes = bool(set(keys.particles) - {keys.ndim - 1})
    if keys.shape[-1] <= _FEW_TO_SORT * (4 if in_lanes else 1):
        return _ranked(x, dim, rank, rank + 1)
    graph = x.graph
    graph.require(x.equals(x))
    rows = keys.cast(SINGLE if keys.dtype == SINGLE else DOUBLE).unsqueeze(-2)
    rows = graph.add("routine", [rows, graph.constant(rank).broadcast(rows.shape)], rows.shape, rows.dtype, "partition")
    value = rows.reshape(*keys.shape).slice(-1, rank, rank + 1)
    ranks = (keys < value).sum(-1) + graph.routine("cumadd", [keys.equals(value)], keys.shape[-1:])
    return [each.swap(dim, -1) for each in (value, (ranks <= rank).sum(-1))]


def _median(x: Node, dim: int | None = None, keepdim: bool = False) -> list[Node]:
    x, dim = (x.reshape(-1), 0) if dim is None else (x, dim)
    return _kth(x, dim, (x.shape[dim] - 1) // 2)


def _search(edges: Node, x: Node | float, right: bool = False, side: str | None = None, **options: object) -> Node:
    """Count the edges that are below x, by bisection."""
    if options.get("sorter") is not None:
        raise NotImplementedError
    x = edges.graph.node(x)
    x = x if x.ndim else x.reshape(1)
    size, table = edges.shape[-1], edges.reshape(*[1] * (x.ndim - edges.ndim), *edges.shape)
    count = x.cast(DOUBLE).full(0.0)
    for step in (2**k for k in reversed(range(size.bit_length()))):
        edge = x.graph.take(table, -1, (count + (step - 1)).minimum(size - 1))
        passed = ~(x < edge) if right or side == "right" else ~(x <= edge)
        count = (passed & (count + step <= size)).where(count + step, count)
    return count


RULES: dict[str, Callable[..., object]] = {
    "cat": lambda parts, dim=0: parts[0].graph.concat(parts, dim),
    "stack": lambda parts, dim=0: parts[0].graph.concat([part.unsqueeze(dim) for part in parts], dim),
    "flip": lambda x, dims: x.flip(*dims),
    "roll": roll,
    "repeat": _repeat,
    "constant_pad_nd": _pad,
    "gather": _gather,
    "take": lambda x, index: _index(x.reshape(-1), [index]),
    "embedding": lambda table, index, *_: _index(table, [index]),
    "index_select": _index_select,
    "index": _index,
    **dict.fromkeys(("index_put", "_index_put_impl"), _index_put),
    "scatter": lambda x, dim, index, source: _scatter(x, dim, index, source),
    "scatter_add": lambda x, dim, index, source: _scatter(x, dim, index, source, True),
    "index_add": lambda x, dim, index, source, alpha=1: _index_scatter(x, dim, index, source * alpha, True),
    **dict.fromkeys(("index_copy", "index_fill"), _index_scatter),
    "slice_scatter": _put_slice,
    "select_scatter": _put_entry,
    "diagonal_scatter": _put_diagonal,
    "slice_backward": _into_zeros(_put_slice),
    "select_backward": _into_zeros(_put_entry),
    "diagonal_backward": _into_zeros(_put_diagonal),
    "unfold_backward": _unfold_backward,
    "diag_embed": _diag_embed,
    "sort": sort,
    "topk": lambda x, k, dim=-1, largest=True, sorted=True: _ranked(x, dim, 0, k, largest),
    "kthvalue": lambda x, k, dim=-1, keepdim=False: _kth(x, dim, k - 1),
    "median": _median,
    "searchsorted": _search,
    "bucketize": lambda x, edges, **options: _search(edges, x, **options),
}
#: These choose among equal entries by no rule. Their arguments are the array, a count and the axis.
RANKINGS = ("topk", "kthvalue")
