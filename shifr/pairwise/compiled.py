"""The compiled back end, for NumPy arrays."""

import functools
from collections.abc import Iterator

import numpy as np

from shifr.arrays import Array
from shifr.compiled import sums
from shifr.compiled.lanes import BYTES, new_panel
from shifr.compiled.threads import count_blocks, spread
from shifr.pairwise import interface, selection
from shifr.pairwise.interface import Factors, Gram

_NOTHING = {np.dtype(kind): np.empty((0, 0), kind) for kind in (np.float32, np.float64)}
_EXP_COST = 20  # multiply-adds

# glibc hands freed memory back to the system, to be faulted in again by the next step, until it has once freed a
# block larger than a step's temporaries. This block is never touched. In high dimensions it saves up to a third.
np.empty(30 * 2**20, np.uint8)


class Workspace:
    """The memory for one table of pairs, which the evaluations of a run use in turn.

    Fresh memory for each would cost more in page faults than the sums do. `holds` identifies what is in it.
    """

    def __init__(self) -> None:
        self.table: np.ndarray | None = None
        self.holds: tuple[object, ...] = ()


class CompiledPairs:
    """`Pairs` for positions x (M, d)."""

    def __init__(self, x: np.ndarray, workspace: Workspace) -> None:
        self.centred = sums.centre(x)
        self._blocks = count_blocks(x)
        self._pairs = len(x) ** 2
        self._identity = object()
        self._workspace = workspace
        if workspace.table is None:
            kept = self._pairs <= interface.TABLE_LIMIT
            workspace.table = new_panel(self._blocks * len(x) if kept else 0, self.centred)
        self._table = workspace.table

    def nearest(self) -> float:
        """This also puts the squared distances in the table."""
        x = self.centred
        nearest = np.empty(len(x), x.dtype)
        work = self._pairs * x.shape[1]
        spread(sums.distances, sums.distances_threaded, self._blocks, work, (x, self._table, nearest))
        self._workspace.holds = (self._identity,)
        return sums.mean(nearest)

    def _need_distances(self) -> None:
        if len(self._table) and self._workspace.holds != (self._identity,):
            self.nearest()

    def median(self) -> float:
        self._need_distances()
        x, table = self.centred, self._table
        count = len(x) * (len(x) - 1) // 2
        if len(table):
            sample = sums.sample_pairs(table, len(x), int(count**0.65))
            between = functools.partial(sums.distinct_pairs, 0, self._blocks, x, table)
            return sum(selection.middle(between, count, sample)) / 2
        stride = max(1, 2**22 // (len(x) * BYTES))

        def pieces() -> Iterator[np.ndarray]:
            for block in range(0, self._blocks, stride):
                yield sums.distinct_pairs(block, min(block + stride, self._blocks), x, table, 0.0, np.inf)[0]

        return sum(selection.middle_of_pieces(pieces, count, x.dtype)) / 2

    def sums(
        self, gram: Gram, order: int, values: Array | None, factors: Factors | None
    ) -> tuple[np.ndarray, np.ndarray]:
        x, climb, h = self.centred, gram.power, float(gram.h)
        left, right = factors or (None, None)
        wanted = (self._identity, climb, h)
        fresh = self._workspace.holds != wanted or not len(self._table)
        cost = 0
        if fresh:
            self._need_distances()
            self._workspace.holds = ()
            cost += _EXP_COST
        total = gradient = nothing = _NOTHING[x.dtype]
        if values is None:
            values = nothing
        else:
            values, total = np.ascontiguousarray(values), np.empty(values.shape, x.dtype)
            cost += values.shape[1]
        if left is None:
            left = right = nothing
        else:
            left, right, gradient = np.ascontiguousarray(left), np.ascontiguousarray(right), np.empty_like(x)
            cost += left.shape[1] + x.shape[1]
        factor, slope = gram.scales(order)
        args = (
            x,
            self._table,
            fresh,
            h,
            climb,
            order,
            float(factor),
            float(slope),
            values,
            left,
            right,
            total,
            gradient,
        )
        spread(sums.kernel_sums, sums.kernel_sums_threaded, self._blocks, self._pairs * cost, args)
        self._workspace.holds = wanted
        return total, gradient
