"""The back end for many particles in few dimensions. It chooses its sums from the positions and the bandwidth."""

import contextlib
import math
import warnings
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from shifr.arrays import Scalar, like, to_numpy
from shifr.errors import ShifrWarning
from shifr.graphs import is_tracked
from shifr.kernels import RBF, has_closed_form
from shifr.numpy_parts import Shared
from shifr.pairwise.cells import TOLERANCE, Grid, Neighbours
from shifr.pairwise.compiled import CompiledPairs, Workspace
from shifr.pairwise.interface import Factors, Gram

#: Up to so many particles the median is that of all pairs, and past it that of a fixed sample of them.
EXACT_MEDIAN = 20_000
_SAMPLED_PAIRS = 2**21
_SLOW = 50_000  # particles, from which direct sums take seconds


class LinearPairs(Shared):
    """`Pairs` for positions x (M, d) with d ≤ 3. The method is "grid", "neighbours", or "auto" for the cheapest."""

    def __init__(self, x: Tensor, workspace: Workspace) -> None:
        self._x, self._workspace, self._method = to_numpy(x.double()), workspace, workspace.method
        self._direct = CompiledPairs(x, workspace)
        self.centred = self._direct.centred
        self._grids: dict[float, Grid] = {}
        #: For each h, the columns that have been summed, with their sums and gradients.
        self._done: dict[float, list[tuple[np.ndarray, np.ndarray]]] = {}
        self._neighbours: dict[float, Neighbours] = {}

    @cached_property
    def _finite(self) -> bool:
        return bool(abs(self._x).max() < 1e150)

    def nearest(self) -> float:
        from scipy.spatial import KDTree

        if not self._finite:
            return math.nan
        tree = KDTree(self._x, balanced_tree=False, compact_nodes=False)
        distances = tree.query(self._x[tree.indices], [2], workers=torch.get_num_threads())[0]
        return float(np.square(distances).mean())

    def median(self) -> Scalar:
        x, count = self._x, len(self._x)
        if count <= EXACT_MEDIAN:
            return self._direct.median()
        rng = np.random.default_rng(0)
        first = np.arange(max(count, _SAMPLED_PAIRS // count * count)) % count
        second = (first + rng.integers(1, count, len(first))) % count
        return float(np.median(np.square(x[first] - x[second]).sum(1)))

    def sums(self, gram: Gram, order: int, values: Tensor | None, factors: Factors | None) -> tuple[Tensor, Tensor]:
        h = float(gram.h)
        given = [to_numpy(part.double()) for part in (values, factors and factors.right) if part is not None]
        done = self._done.setdefault(h, [])
        columns, which = _distinct([column for column, _ in done], np.hstack(given))
        sources, found = np.ascontiguousarray(columns), None
        gaussian = isinstance(gram.kernel, RBF) and has_closed_form(gram.kernel)
        if not gaussian or order or any(map(is_tracked, (gram.h, values, *(factors or ())))):
            return self._direct.sums(gram, order, values, factors)
        if not sources.size:
            found = np.empty((len(sources), 0, 0))
        elif not (self._finite and np.isfinite(sources).all()):
            found = np.full((*sources.shape, 1 + self._x.shape[1]), math.nan)
        else:
            with contextlib.suppress(OverflowError):
                found = self._linear(h, sources)
        if found is None:
            if len(sources) >= _SLOW or self._method != "auto":
                message = "No sum in linear time can be assured for these particles, so direct sums are used."
                warnings.warn(message, ShifrWarning, stacklevel=1)
            return self._direct.sums(gram, order, values, factors)
        done += [(sources[:, k], found[:, k]) for k in range(sources.shape[1])]
        width = 0 if values is None else values.shape[1]
        gradient = np.zeros_like(self._x)
        for k, column in enumerate(which[width:]):
            assert factors is not None
            gradient += to_numpy(factors.left)[:, k, None] / math.sqrt(h) * done[column][1][:, 1:]
        total = np.array([done[column][1][:, 0] for column in which[:width]]).T
        return like(total, self.centred), like(gradient, self.centred)

    def _linear(self, h: float, sources: np.ndarray) -> np.ndarray | None:
        """The sums in linear time, or None where direct sums are cheaper."""
        sources, checked = _with_magnitudes(sources)
        if h not in self._grids:
            self._grids[h] = Grid(self._x, h)
        grid, (count, dim) = self._grids[h], self._x.shape
        in_cells = np.diff(grid.lattice.starts).astype(float)
        each = 12 * (1.9 * math.sqrt(Neighbours.first_cutoff(count) * h) / grid.lattice.side) ** dim
        costs = {"grid": grid.cost() * sources.shape[1], "neighbours": each * (in_cells @ in_cells), "direct": count**2}
        method = min(costs, key=costs.__getitem__) if self._method == "auto" else self._method
        if method == "direct" or math.isinf(costs[method]):
            return None
        found, rows = np.empty((*sources.shape, 1 + dim)), np.arange(count)
        if method == "grid":
            found, bounds = grid.sums(sources)
            rows = np.flatnonzero((bounds[:, checked] > TOLERANCE * found[:, checked, 0]).any(1))
            if self._method == "auto" and len(rows) * costs["neighbours"] > count**3:  # mending them would cost more
                return None
        if len(rows):
            if h not in self._neighbours:
                self._neighbours[h] = Neighbours(self._x, h)
            found[rows] = self._neighbours[h].sums(sources, checked, rows)
        self._workspace.used.add(method)
        return found


def _distinct(known: list[np.ndarray], columns: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The columns that are new, and the place of each column among the known and the new ones."""
    new: list[int] = []
    which: list[int] = []
    for k, column in enumerate(columns.T):
        which.append(next((j for j, other in enumerate(known) if np.array_equal(column, other)), len(known)))
        if which[-1] == len(known):
            known, new = [*known, column], [*new, k]
    return columns[:, new], which


def _with_magnitudes(sources: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The sources, and the columns to hold errors against. Those with signs share a new one, of their sizes."""
    signed = (sources < 0).any(0)
    checked = np.flatnonzero(~signed).tolist()
    if not signed.any():
        return sources, checked
    return np.column_stack([sources, abs(sources[:, signed]).max(1)]), [*checked, sources.shape[1]]
