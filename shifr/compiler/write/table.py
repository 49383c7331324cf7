"""A program's table: 64-bit slots through which its code finds every size, number and array.

So the code does not depend on them, and one piece of it in the cache serves many programs.
"""

import functools
import struct
from typing import NamedTuple

import numpy as np

from shifr.compiler.native import machine, pool
from shifr.compiler.native.llvm import Type
from shifr.compiler.simplify.graph import DOUBLE, SINGLE, Graph, Node

#: The first slots. The addresses of the arguments and then of the results follow.
COUNT, BLOCKS, POOL, DISPATCHER, SCRATCH, PYTHON, STATUS, FIRST_ARGUMENT = range(8)
#: STATUS is 0 while all is well. It is IN_PYTHON during a call to Python, and stays so if that raises.
CHECK_FAILED, IN_PYTHON = 1, 2
#: In place of the number of a call to Python.
POLL = -1


class Buffer(NamedTuple):
    """A request for so many bytes of a run's own memory."""

    size: int


class Captured(NamedTuple):
    """The address of a tensor that the recorded function read."""

    number: int


Contents = int | float | np.ndarray | Buffer | Captured


class Site(NamedTuple):
    """A call. Its `slot` and the next hold the callee's code and table, or 0 while the callee is Python."""

    callee: int | Graph
    slot: int
    args: tuple[Node, ...]
    results: list[Node]


def storage_type(node: Node) -> np.dtype:
    return SINGLE if node.dtype == SINGLE else DOUBLE


class Table:
    """An array with a particle axis is stored as (blocks, its other axes, lanes).

    Spare lanes repeat the last particle.
    """

    def __init__(self, graph: Graph) -> None:
        real = next((storage_type(node) for node in graph.inputs if node.particles), DOUBLE)
        self.count, self.lanes = graph.count, machine.lanes_of(real).lanes
        self.blocks = -(-graph.count // self.lanes)
        self.slots: list[Contents] = [graph.count, self.blocks, *[0] * (FIRST_ARGUMENT - 2)]
        self.sites: list[Site] = []
        self.scratch = 0  # bytes for each thread
        self.threaded = self.polls = False
        self.slots_by_node: dict[Node, int] = {}
        self._bytes: dict[Node, int] = {}
        for node in (*graph.inputs, *graph.outputs):
            self.slot_of(node)

    def add(self, contents: Contents) -> int:
        self.slots.append(contents)
        return len(self.slots) - 1

    def slot_of(self, node: Node) -> int:
        """The slot that holds a node's address, or a constant that is one number."""
        if node not in self.slots_by_node:
            contents: Contents = Buffer(self.bytes(node))
            if node.op == "constant":
                contents = node.data.astype(storage_type(node)) if node.shape else float(node.data)
            self.slots_by_node[node] = self.add(Captured(node.data) if node.op == "captured" else contents)
        return self.slots_by_node[node]

    @functools.cached_property
    def template(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The slots, followed by each thread's scratch; which are offsets into a run's memory; and its size."""
        slots = [*self.slots, *[Buffer(self.scratch)] * pool.size()]
        sizes = np.array([-(-slot.size // 64) * 64 if isinstance(slot, Buffer) else 0 for slot in slots], np.int64)
        in_memory = np.array([isinstance(slot, Buffer) for slot in slots], np.int64)
        words = np.array(list(map(_word, slots)), np.int64) + in_memory * (sizes.cumsum() - sizes)
        return words, in_memory, int(sizes.sum())

    @functools.cached_property
    def captured(self) -> list[tuple[int, int]]:
        """The slot of each tensor that the function read, and its number."""
        return [(slot, contents.number) for slot, contents in enumerate(self.slots) if isinstance(contents, Captured)]

    def type_of(self, node: Node) -> Type:
        """The type of an entry in memory; with a particle axis, of that entry for a block."""
        return Type("float" if node.dtype == SINGLE else "double", self.lanes if node.particles else 0)

    def block_bytes(self, node: Node) -> int:
        return node.size // self.count * self.type_of(node).bytes

    def bytes(self, node: Node) -> int:
        if node not in self._bytes:
            whole = self.blocks * self.block_bytes(node) if node.particles else node.size * self.type_of(node).bytes
            self._bytes[node] = whole
        return self._bytes[node]


def _word(contents: Contents) -> int:
    if isinstance(contents, float):
        return int(struct.unpack("q", struct.pack("d", contents))[0])
    return contents.ctypes.data if isinstance(contents, np.ndarray) else contents if isinstance(contents, int) else 0
