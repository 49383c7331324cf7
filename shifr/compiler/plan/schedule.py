"""Which nodes are kept in memory, and in what order they are computed.

A node that is kept is a *kernel*: a nest of loops, into which the elementwise work that only it needs is fused.
A kernel with a particle axis works on a block of particles at a time, one to each SIMD lane. Successive kernels of
that kind form a *stage*, which takes one block through all of them before the next. So what the stage alone needs
stays in the cache, and its blocks can be shared among threads.

A large array with many entries for each particle, such as one over all pairs, is computed again by each stage that
needs it. So it never exists whole.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from shifr.compiler.simplify import windows
from shifr.compiler.simplify.graph import PASSES, Graph, Node, is_outer, needed, source_of
from shifr.compiler.simplify.windows import Shape

GIVEN = ("input", "captured", "constant", "result")
_WHOLE_ARRAYS = ("call", "draws", "sample", *PASSES)
_FUSED = ("map", "view", "take", "literal", "distance")
_CHEAP = ("add", "sub", "mul", "neg", "cast")
_DEEPEST = 30  # of the elementwise work that is fused
_WORTH_REPEATING = 2**18  # entries


class Stage(NamedTuple):
    kernels: list[Node]
    by_blocks: bool


def extent_of(kernel: Node) -> Shape:
    """The sizes of its loops."""
    return kernel.args[0].shape if kernel.op in ("reduce", "subtotals") else kernel.shape


def lanes_in(kernel: Node) -> int | None:
    """The axis of its loops along which the lanes lie."""
    particles = kernel.args[0].particles if kernel.op == "subtotals" else kernel.particles
    return particles[0] if particles else None


def by_blocks(node: Node) -> bool:
    return lanes_in(node) is not None and node.op not in _WHOLE_ARRAYS


class Schedule:
    """The order in which a graph's kernels run.

    `reads` has the arrays in memory that each kernel reads. `local` ones are needed only within a stage.
    """

    def __init__(self, graph: Graph) -> None:
        nodes = needed(graph)
        self.stored = _to_store(nodes, graph)
        self.reads: dict[Node, list[Node]] = {}
        self.level = {node: -1 for node in nodes if node.op in GIVEN}
        self._leaves: dict[tuple[Node, int | None], set[tuple[Node, int | None]]] = {}
        self._read_across: set[Node] = set(graph.outputs)  # by more than each particle's own lane
        kernels = [node for node in nodes if node in self.stored and node.op not in GIVEN]
        for node in nodes:
            if node.op == "result":
                self.level[node] = self.level[node.args[0]]
            elif node in self.stored and node.op not in GIVEN:
                self._place(node, graph)
        large = {node for node in kernels if node.size > _WORTH_REPEATING and graph.is_wide(node) and by_blocks(node)}
        repeated = large - self._read_across
        kernels = sorted((node for node in kernels if node not in repeated), key=self.level.__getitem__)
        levels = itertools.groupby(kernels, self.level.__getitem__)
        self.stages = [self._stage(list(group), repeated, level % 2 == 1) for level, group in levels]
        reads = [({read for node in stage.kernels for read in self.reads[node]}, stage) for stage in self.stages]
        shared = {node for found, stage in reads for node in found.difference(stage.kernels)}
        self.local = {node for node in kernels if by_blocks(node)} - shared - set(graph.outputs) | repeated

    def _stage(self, kernels: list[Node], repeated: set[Node], blocks: bool) -> Stage:
        for kernel in kernels:
            kernels += [read for read in self.reads[kernel] if read in repeated and read not in kernels]
        return Stage(sorted(kernels, key=lambda node: (node.op in PASSES, node.number)), blocks)

    def _place(self, kernel: Node, graph: Graph) -> None:
        """Schedule a kernel as early as it can be. Odd levels go by blocks."""
        blocks = by_blocks(kernel)
        found = self.images(kernel, lanes_in(kernel) if blocks else None)
        self.reads[kernel] = sorted(found, key=lambda node: node.number)
        across = {read for read, axes in found.items() if not read.particles or axes != {read.particles[0]}}
        self._read_across |= across
        earlier = list(found)
        if kernel.op == "call":  # nothing is called on what has failed
            earlier += [effect for effect in graph.effects if effect.number < kernel.number]
        level = 0
        for read in earlier:
            apart = read.op in PASSES or (by_blocks(read) and read.op not in GIVEN and read in across)
            level = max(level, self.level[read] + apart)
        self.level[kernel] = level + (level % 2 != blocks)

    def images(self, kernel: Node, axis: int | None) -> dict[Node, set[int | None]]:
        """Each array that the kernel reads, and its axes that run with that `axis` of the loops. None is for none."""
        found: dict[Node, set[int | None]] = {}
        for read, image in self._operands(kernel, axis):
            found.setdefault(read, set()).add(image)
        return found

    def _operands(self, node: Node, axis: int | None) -> Iterator[tuple[Node, int | None]]:
        for place, arg in enumerate(node.args):
            theirs = axis
            if axis is not None and node.op == "view":
                theirs = windows.source_of_axis(node.data, arg.shape, axis)
            elif axis is not None and node.op == "update" and place == 1:
                theirs = windows.image_of_axis(node.data, node.shape, axis)
            elif node.op == "take" and place == 0 and axis == node.data:
                theirs = None
            if arg in self.stored:
                yield arg, theirs
                continue
            if (arg, theirs) not in self._leaves:
                self._leaves[arg, theirs] = set(self._operands(arg, theirs))
            yield from self._leaves[arg, theirs]

    def work(self, kernel: Node) -> int:
        """Roughly, its operations for all particles."""
        if kernel.op == "routine":
            return kernel.size * (2 if kernel.data.startswith("cum") else kernel.args[0].shape[-2] // 2 + 1)
        return math.prod(extent_of(kernel)) * sum(map(self._cost, {kernel, *self._fused(kernel)}))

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
            return node.op not in ("view", "literal", "reduce", "subtotals")
        return 1 if is_cheap(node) else 15


def is_cheap(node: Node) -> bool:
    simple = (*_CHEAP, "where", "lt", "le", "eq", "and", "or", "not", "abs", "min", "max")
    return node.op != "map" or not isinstance(node.data, str) or node.data in simple


def _is_outer(node: Node) -> bool:
    """Whether a node costs less to repeat than to store."""
    return is_outer(node) and node.data in _CHEAP


def _to_store(nodes: list[Node], graph: Graph) -> set[Node]:
    stored = {node for node in nodes if node.op not in _FUSED} | set(graph.outputs)
    uses, depths = Counter[Node](), Counter[Node]()
    # These are multiplied and added in one rounding. A formula and its transpose must agree to the bit, or the gradient
    # of a maximum would not find its place, so that must not depend on what else uses them.
    terms = {node.args[0] for node in nodes if node.op == "reduce" and node.data == "add"}
    products = {term for term in terms if term.op == "map" and term.data == "mul"}
    for node in reversed(nodes):
        repeated = uses[node] > 1 and not _is_outer(node)
        if (
            node.op in ("map", "take")
            and not (node.pairwise or node in products)
            and (repeated or depths[node] > _DEEPEST)
        ):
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
                stored.update([source_of(arg)] if _is_outer(source_of(arg)) and spread else [])
    return stored
