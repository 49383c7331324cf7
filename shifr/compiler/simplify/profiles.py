"""A kernel's profile as a formula of single numbers, which the tiles can inline.

A profile may use small arrays on its way, as a sum of Gaussians of several widths does. Those are written out.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from shifr.compiler.errors import Refusal
from shifr.compiler.simplify.graph import PADDED, Node
from shifr.compiler.simplify.windows import Window

_LARGEST = 64  # entries of such an array


def _unrolled(kernel: Node) -> Node:
    """Write out the small arrays in the formula of a node of one entry."""
    graph = kernel.graph

    @functools.cache
    def entry(node: Node, place: int) -> Node:
        """The entry at that place of the flattened node."""
        index = [int(k) for k in np.unravel_index(place, node.shape)]
        if node.op == "view":
            return entry(node.args[0], _place_in(node.data, index))
        if node.op == "distance" or not (node.pairwise or node.shape):
            return node
        if not node.pairwise:
            return graph.stored(node.view(Window((), (), place)))
        if node.size > _LARGEST or node.op not in ("map", "reduce", "concat", "update"):
            raise Refusal(f"a kernel's profile may only use arithmetic, on up to {_LARGEST} numbers for each pair")
        if node.op == "map":
            return graph.elementwise(node.data, [entry(arg, place) for arg in node.args], node.dtype)
        if node.op == "reduce":
            count = node.args[0].size // node.size
            terms = (entry(node.args[0], place * count + k) for k in range(count))
            return functools.reduce(functools.partial(graph.map, node.data), terms)
        if node.op == "update":
            (old, new), window = node.args, node.data
            places = [_place_in(window, list(inner)) for inner in itertools.product(*map(range, window.shape))]
            return entry(new, places.index(place)) if place in places else entry(old, place)
        parts = iter(node.args)
        while index[node.data] >= (part := next(parts)).shape[node.data]:
            index[node.data] -= part.shape[node.data]
        return entry(part, int(np.ravel_multi_index(index, part.shape)))

    return entry(kernel, 0)


def _place_in(window: Window, index: list[int]) -> int:
    return window.offset + sum(map(math.prod, zip(index, window.strides, strict=True)))


def pair_sums(distance: Node, kernels: Sequence[Node], arrays: Sequence[Node]) -> Node:
    """The sums over pairs for the kernels (a, b) and the arrays (values, left, right), with c_ij = (left_i · right_j)
    b_ij.

    The columns are Σ_j a_ij values_j, and then, if `left` has any columns, Σ_j c_ij x_j and Σ_j c_ij.
    """
    graph = distance.graph
    x, (width, rank, _) = distance.args[0], (array.shape[1] for array in arrays)
    kernels, arrays = [_unrolled(kernel.cast(x.dtype)) for kernel in kernels], list(arrays)
    for k, kernel in enumerate(kernels):
        if kernel.pairwise and kernel.data == "mul" and not kernel.args[1].pairwise:
            kernels[k], arrays[k] = kernel.args[0], arrays[k] * kernel.args[1]
    labels = (PADDED, None, PADDED)
    arrays = [graph.stored(a.cast(x.dtype), label) if a.size else x for a, label in zip(arrays, labels, strict=True)]
    shape = (graph.count, width + (x.shape[1] + 1) * bool(rank))
    return graph.add("pairs", [distance, *kernels, *arrays, x], shape, x.dtype, (width, rank), (0,))
