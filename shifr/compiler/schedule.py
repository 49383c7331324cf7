"""Which nodes are kept in memory, and in what order they are computed.

A node that is kept is a *kernel*: a nest of loops, into which the elementwise work that only it needs is fused.
A kernel with a particle axis works on a block of particles at a time, one to each SIMD lane. Successive kernels of
that kind form a *stage*, which takes one block through all of them before the next. So what the stage alone needs
stays in the cache, and its blocks can be shared among threads.
"""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from shifr.compiler import windows
from shifr.compiler.graph import Graph, needed
from shifr.compiler.nodes import Node

GIVEN = ("input", "captured", "constant", "result")
PASSES = ("nearest", "median", "pairs")
_WHOLE_ARRAYS = ("call", "draws", *PASSES)
_FUSED = ("map", "view", "take", "literal", "distance")
_CHEAP = ("add", "sub", "mul", "neg", "cast")
_DEEPEST = 30  # of the elementwise work that is fused


class Stage(NamedTuple):
    kernels: list[Node]
    by_blocks: bool


def by_blocks(node: Node) -> bool:
    return bool(node.particles) and node.op not in _WHOLE_ARRAYS


class Schedule:
    """`reads` has the arrays in memory that each kernel reads. `local` ones are needed only within their stage."""

    def __init__(self, graph: Graph) -> None:
        nodes = needed(graph)
        self.stored = _to_store(nodes, graph)
        self.reads: dict[Node, list[Node]] = {}
        self.level = {node: -1 for node in nodes if node.op in GIVEN}
        self._leaves: dict[tuple[Node, int | None], set[tuple[Node, bool]]] = {}
        kernels = [node for node in nodes if node in self.stored and node.op not in GIVEN]
        for node in nodes:
            if node.op == "result":
                self.level[node] = self.level[node.args[0]]
            elif node in self.stored and node.op not in GIVEN:
                self._place(node, graph)
        kernels.sort(key=lambda node: (self.level[node], node.op in PASSES, node.number))
        levels = itertools.groupby(kernels, self.level.__getitem__)
        self.stages = [Stage(list(group), level % 2 == 1) for level, group in levels]
        shared = {read for node in kernels for read in self.reads[node] if self.level[read] != self.level[node]}
        self.local = {node for node in kernels if by_blocks(node)} - shared - set(graph.outputs)

    def _place(self, kernel: Node, graph: Graph) -> None:
        """As early as it can be. Odd levels go by blocks."""
        blocks = by_blocks(kernel)
        found = set(self._operands(kernel, kernel.particles[0] if blocks else None))
        self.reads[kernel] = sorted({read for read, _ in found}, key=lambda node: node.number)
        if kernel.op == "call":  # nothing is called on what has failed
            found |= {(effect, True) for effect in graph.effects if effect.number < kernel.number}
        level = 0
        for read, own_lanes in found:
            apart = read.op in PASSES or (by_blocks(read) and read.op not in GIVEN and not own_lanes)
            level = max(level, self.level[read] + apart)
        self.level[kernel] = level + (level % 2 != blocks)

    def _operands(self, node: Node, axis: int | None) -> Iterator[tuple[Node, bool]]:
        """What computing the node reads, with lanes along `axis`; and whether each lane reads only its own."""
        for place, arg in enumerate(node.args):
            theirs = axis
            if axis is not None and node.op == "view":
                images = (k for k in arg.particles if windows.image_of_axis(node.data, arg.shape, k) == axis)
                theirs = next(images, None)
            elif axis is not None and node.op == "update" and place == 1:
                theirs = windows.image_of_axis(node.data, node.shape, axis)
            elif node.op == "take" and place == 0 and axis == node.data:
                theirs = None
            if arg in self.stored:
                yield arg, theirs is not None and arg.particles[:1] == (theirs,)
                continue
            if (arg, theirs) not in self._leaves:
                self._leaves[arg, theirs] = set(self._operands(arg, theirs))
            yield from self._leaves[arg, theirs]

    def work(self, kernel: Node) -> int:
        """Roughly, its operations for all particles."""
        if kernel.op == "routine":
            return kernel.size * (2 if kernel.data.startswith("cum") else kernel.args[0].shape[-2] // 2 + 1)
        size = kernel.args[0].size if kernel.op == "reduce" else kernel.size
        return size * sum(map(self._cost, {kernel, *self._fused(kernel)}))

    def _fused(self, node: Node) -> set[Node]:
        found, waiting = set(), list(node.args)
        while waiting:
            if (arg := waiting.pop()) not in self.stored and arg not in found:
                found.add(arg)
                waiting += arg.args
        return found

    @staticmethod
    def _cost(node: Node) -> int:
        if node.op != "map":
            return node.op not in ("view", "literal", "reduce")
        return 1 if is_cheap(node) else 15


def is_cheap(node: Node) -> bool:
    simple = (*_CHEAP, "where", "lt", "le", "eq", "and", "or", "not", "abs", "min", "max")
    return node.op != "map" or not isinstance(node.data, str) or node.data in simple


def _source(node: Node) -> Node:
    while node.op == "view":
        node = node.args[0]
    return node


def _is_outer(node: Node) -> bool:
    """Like a − bᵀ: one operation on smaller arrays, which costs less to repeat than to store."""
    return node.op == "map" and node.data in _CHEAP and all(_source(arg).size < node.size for arg in node.args)


def _to_store(nodes: list[Node], graph: Graph) -> set[Node]:
    stored = {node for node in nodes if node.op not in _FUSED} | set(graph.outputs)
    uses, depths = Counter[Node](), Counter[Node]()
    for node in reversed(nodes):
        repeated = uses[node] > 1 and not _is_outer(node)
        if node.op in ("map", "take") and not node.pairwise and (repeated or depths[node] > _DEEPEST):
            stored.add(node)
        for place, arg in enumerate(node.args):
            if arg in node.args[:place]:
                continue
            uses[arg] += 1 if node in stored else uses[node]
            depths[arg] = max(depths[arg], 0 if node in stored else depths[node] + 1)
            spread = (node.op == "view" and node.size > arg.size) or (node.op == "take" and place == 0)
            if node.op in _WHOLE_ARRAYS or node.pairwise:
                stored.update([arg] if arg.op in ("map", "take") and not arg.pairwise else [])
            elif spread or (node.particles and not arg.particles):
                uses[arg] += 1
                stored.update([_source(arg)] if _is_outer(_source(arg)) and spread else [])
    return stored
