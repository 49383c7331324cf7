"""A kernel's profile as a formula of single numbers, which the tiles can inline.

A profile may use small arrays on its way, as a sum of Gaussians of several widths does. Those are written out.
"""

import functools
import itertools
import math

import numpy as np

from shifr.compiler.errors import Refusal
from shifr.compiler.simplify.nodes import Node
from shifr.compiler.simplify.windows import Window

_LARGEST = 64  # entries of such an array


def unrolled(kernel: Node) -> Node:
    """For a node of one entry."""
    graph = kernel.graph

    @functools.cache
    def entry(node: Node, place: int) -> Node:
        """At that place of the flattened node."""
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
