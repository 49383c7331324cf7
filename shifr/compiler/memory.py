"""The memory of one program in use, and moving numbers between its layout and torch's."""

import ctypes
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from shifr.compiler.native import machine
from shifr.compiler.simplify.graph import Node
from shifr.compiler.write.table import Table, storage_type

#: A Python float is an argument like any other. While it is recorded, it is a tensor with no axes.
Argument = Tensor | float


class Memory:
    """The arrays of one program.

    `words` are the slots of the `table`, filled in for these arrays. Arrays may change places among the slots.
    """

    def __init__(self, table: Table, captured: Sequence[np.ndarray]) -> None:
        words, in_arena, size = table.template
        self._table, self._captured, self._arena = table, captured, machine.aligned(size)
        self._start, self._doubles = self._arena.ctypes.data, self._arena.view(np.float64)
        self.words = words + in_arena * self._start
        for slot, number in table.captured:
            self.words[slot] = captured[number].ctypes.data
        self._numbers: dict[tuple[Node, ...], tuple[list[int], np.ndarray, list[int]]] = {}
        self._views: dict[tuple[int, Node], np.ndarray] = {}

    def view(self, node: Node) -> np.ndarray:
        """A node's array, in place. With a particle axis it has the shape (blocks, lanes, entries)."""
        key = self.words.item(self._table.slots_by_node[node]), node
        if (found := self._views.get(key)) is None:
            memory = (ctypes.c_char * self._table.bytes(node)).from_address(key[0])
            found = self._views[key] = self._shaped(np.frombuffer(memoryview(memory), np.uint8), node, 1)[0, ...]
        return found

    def _shaped(self, memory: np.ndarray, node: Node, copies: int) -> np.ndarray:
        table, numbers = self._table, memory.view(storage_type(node))
        if not node.particles:
            return numbers.reshape(copies, *node.shape)
        return numbers.reshape(copies, table.blocks, node.size // table.count, table.lanes).swapaxes(2, 3)

    def write(self, node: Node, values: Argument) -> None:
        if not node.particles:
            self.view(node)[...] = values.numpy(force=True) if isinstance(values, Tensor) else values
        else:
            self._fill(self.view(node)[None], values.numpy(force=True))  # type: ignore[union-attr]

    def _fill(self, copies: np.ndarray, array: np.ndarray) -> None:
        """Fill arrays with a particle axis. Their spare lanes repeat the last particle."""
        count = self._table.count
        full, rest = divmod(count, copies.shape[2])
        if not rest:
            copies[...] = array.reshape(copies.shape)
            return
        rows = array.reshape(len(copies), count, copies.shape[3])
        copies[:, :full] = rows[:, : count - rest].reshape(copies[:, :full].shape)
        copies[:, full, :rest], copies[:, full, rest:] = rows[:, -rest:], rows[:, -1:]

    def read(self, node: Node) -> Argument:
        view = self.view(node)
        if not node.shape:
            return float(view)
        values = view.astype(node.dtype, order="C")
        if node.particles:
            values = values.reshape(view.shape[0] * view.shape[1], *node.shape[1:])[: node.shape[0]]
        return torch.from_numpy(values)

    def _numbers_among(self, nodes: tuple[Node, ...]) -> tuple[list[int], np.ndarray, list[int]]:
        """The places of the single doubles, where those lie in the arena, and the places of the other nodes."""
        if nodes not in self._numbers:
            places = [k for k, node in enumerate(nodes) if not node.shape and storage_type(node) == np.float64]
            slots = np.array([self._table.slots_by_node[nodes[k]] for k in places], np.intp)
            self._numbers[nodes] = places, slots, sorted(set(range(len(nodes))) - set(places))
        places, slots, others = self._numbers[nodes]
        return places, (self.words[slots] - self._start) >> 3, others

    def write_all(self, nodes: Sequence[Node], values: Sequence[Argument]) -> None:
        """Write the program's own arguments. Single numbers go all at once, which is quicker."""
        places, entries, others = self._numbers_among(tuple(nodes[: len(values)]))
        self._doubles[entries] = [float(values[k]) for k in places]
        for k in others:
            self.write(nodes[k], values[k])

    def read_all(self, nodes: Sequence[Node]) -> list[Argument]:
        """The same for `read`."""
        places, entries, others = self._numbers_among(tuple(nodes))
        found = dict(zip(places, self._doubles[entries].tolist(), strict=True)) | {
            k: self.read(nodes[k]) for k in others
        }
        return list(map(found.__getitem__, range(len(nodes))))

    def laid_out(self, node: Node, rows: np.ndarray) -> np.ndarray:
        """The bytes of each of these values of the node. Rows that are bytes already stay as they are."""
        if rows.dtype == np.uint8:
            return np.ascontiguousarray(rows)
        if not node.particles:
            return np.ascontiguousarray(rows, storage_type(node))
        memory = np.empty((len(rows), self._table.bytes(node)), np.uint8)
        self._fill(self._shaped(memory, node, len(rows)), rows)
        return memory

    def values_in(self, node: Node, memory: np.ndarray) -> Tensor:
        """Undo `laid_out`."""
        table, count = self._table, len(memory)
        rows = self._shaped(memory.ravel(), node, count).astype(node.dtype, order="C")
        if node.particles:
            rows = rows.reshape(count, table.blocks * table.lanes, rows.shape[-1])[:, : table.count]
        return torch.from_numpy(rows.reshape(count, *node.shape))
