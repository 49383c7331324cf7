"""Sums of the RBF kernel in linear time, in one to three dimensions: on a grid, or over neighbours.

Both give (M, columns, 1 + d): Σ_j K_ij a_j and its gradient by x_i, in units of √h.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from shifr.compiler.native import pool
from shifr.pairwise.short_range import WINDOW, Cells, gather, neighbour_sums, spread

#: The error allowed in a sum, beside Σ_j K_ij |a_j|.
TOLERANCE = 2e-9
_SPACING = 0.32  # of the grid, in √h. The trapezoid rule then errs by 7e-11 for each dimension.
_WINDOW_ERROR = 3e-14  # what the windows can cut off, for each dimension, of a source of 1 at any distance
_UNDERFLOW = 745.0  # exp(−q) is zero past this
_FARTHEST = 16  # cells. Wider gaps are closed to this.
_CHUNK = 8192  # particles


class Lattice:
    """The particles sorted into cubes of one `side`. Only occupied ones exist, so a far outlier costs one cube."""

    def __init__(self, x: np.ndarray, side: float) -> None:
        corners = np.floor(x / side)
        coordinates, sizes = [], []
        for column in corners.T:
            if np.ptp(column) > 2**19:
                distinct, inverse = np.unique(column, return_inverse=True)
                column = np.append(0, np.minimum(np.diff(distinct), _FARTHEST).cumsum())[inverse]
            coordinates.append((column - column.min()).astype(np.int64) + _FARTHEST)
            sizes.append(int(coordinates[-1].max()) + _FARTHEST + 1)
        if math.prod(sizes) >= 2**62:
            raise OverflowError("the particles are too scattered")
        strides = np.array([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))])
        keys = sum(column * stride for column, stride in zip(coordinates, strides, strict=True))
        self.order = np.argsort(keys, kind="stable")
        self.cells = Cells(x[self.order], np.asarray(keys)[self.order], strides)
        self.starts = np.flatnonzero(np.diff(self.cells.keys, prepend=-1, append=-1))
        self.side = side

    def unsorted(self, rows: np.ndarray) -> np.ndarray:
        result = np.empty_like(rows)
        result[self.order] = rows
        return result


class Grid:
    """K(a, b) = (4/(π h))^(d/2) ∫ g(a − z) g(z − b) dz, for g(u) = exp(−2 |u|²/h), by the trapezoid rule.

    All terms have the sign of their source, so the rule's error is relative, in the tails too.
    """

    def __init__(self, x: np.ndarray, h: float) -> None:
        mantissa, exponent = math.frexp(_SPACING * math.sqrt(h))
        self._step = math.ldexp(math.ceil(mantissa * 256) / 256, exponent)  # few bits, so that corners are exact
        self._spacing, self._dim = self._step / math.sqrt(h), x.shape[1]
        self.lattice = Lattice(x, WINDOW * self._step)

    def cost(self) -> float:
        """Roughly, in nanoseconds for each column; infinite if its memory is too much."""
        patches = len(self.lattice.starts) * (2 * WINDOW) ** self._dim
        work = len(self.lattice.order) * (WINDOW**self._dim + 400) + 10 * patches
        return math.inf if patches > 8e7 else work + 1e4 * 3**self._dim * len(self.lattice.starts)

    def sums(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums, and a bound (M, columns) on what the windows have cut off."""
        lattice, dim = self.lattice, self._dim
        (x, keys, strides), starts = lattice.cells, lattice.starts
        offsets = ((x - np.floor(x / lattice.side) * lattice.side) / self._step).clip(0, WINDOW)
        chunks = [
            (cell, slice(low, min(low + _CHUNK, high)))
            for cell, (first, high) in enumerate(itertools.pairwise(starts.tolist()))
            for low in range(first, high, _CHUNK)
        ]
        number_of = {int(key): cell for cell, key in enumerate(keys[starts[:-1]])}
        shifts = list(itertools.product((-1, 0, 1), repeat=dim))
        around = [
            [
                (shift, number_of[near])
                for shift in shifts
                if (near := number + int(np.dot(shift, strides))) in number_of
            ]
            for number in number_of
        ]
        ordered = sources[lattice.order]
        sums = np.stack(
            [self._column(offsets, np.ascontiguousarray(column), chunks, around) for column in ordered.T], 1
        )
        masses = np.add.reduceat(abs(ordered), starts[:-1])
        nearby = np.array([masses[[cell for _, cell in near]].sum(0) for near in around])
        bounds = _WINDOW_ERROR * dim * nearby + math.exp(-((WINDOW * self._spacing) ** 2)) * masses.sum(0)
        sums *= (2 * self._spacing / math.sqrt(math.pi)) ** dim
        return lattice.unsorted(sums), lattice.unsorted(np.repeat(bounds, np.diff(starts), 0))

    def _column(
        self,
        offsets: np.ndarray,
        source: np.ndarray,
        chunks: list[tuple[int, slice]],
        around: list[list[tuple[tuple[int, ...], int]]],
    ) -> np.ndarray:
        shape = (1,) * (3 - self._dim) + (2 * WINDOW,) * self._dim
        halves = {-1: slice(0, WINDOW), 0: slice(None), 1: slice(WINDOW, None)}
        out = np.empty((len(source), 1 + self._dim))

        def spread_chunk(chunk: tuple[int, slice]) -> np.ndarray:
            spread(offsets[chunk[1]], self._spacing, source[chunk[1]], patch := np.zeros(shape))
            return patch

        patches: dict[int, np.ndarray] = {}
        for (cell, _), patch in zip(chunks, pool.share(spread_chunk, chunks), strict=True):
            patches[cell] = patches[cell] + patch if cell in patches else patch

        def gather_chunk(chunk: tuple[int, slice]) -> None:
            whole = np.zeros(shape)
            for shift, cell in around[chunk[0]]:  # the patches of adjacent cells overlap by half
                ours, theirs = (tuple(halves[sign * k] for k in (0, 0, *shift)[-3:]) for sign in (1, -1))
                whole[ours] += patches[cell][theirs]
            gather(offsets[chunk[1]], self._spacing, whole, out[chunk[1]])

        pool.share(gather_chunk, chunks)
        return out


class Neighbours:
    """Sums over the particles within a radius. It grows for any particle that may owe its sum to farther ones."""

    def __init__(self, x: np.ndarray, h: float) -> None:
        self._scale, self._first = 1 / math.sqrt(h), self.first_cutoff(len(x))
        self.lattice = Lattice(x, math.sqrt(self._first * h) / 2)

    @staticmethod
    def first_cutoff(count: int) -> float:
        """The squared radius, in h, that is enough for equal weights."""
        return math.log(count / TOLERANCE) + 1

    def sums(self, sources: np.ndarray, checked: Iterable[int], rows: np.ndarray) -> np.ndarray:
        """The sums for these particles. The `checked` columns, which are not negative, decide the radius."""
        lattice, checked = self.lattice, list(checked)
        ordered, totals = sources[lattice.order], sources[:, checked].sum(0)
        places = lattice.unsorted(np.arange(len(sources)))[rows]
        out = np.empty((len(rows), sources.shape[1], 1 + lattice.cells.x.shape[1]))
        waiting, reach = np.argsort(places), 2
        while len(waiting):
            most = min(self._first * (reach / 2) ** 2, _UNDERFLOW)
            out[waiting] = self._within(ordered, places[waiting], reach, most)
            unsure = (math.exp(-most) * totals > TOLERANCE * out[waiting][:, checked, 0]).any(1)
            waiting, reach = waiting[unsure & (most < _UNDERFLOW)], reach + (reach + 1) // 2
        return out

    def _within(self, sources: np.ndarray, rows: np.ndarray, reach: int, most: float) -> np.ndarray:
        out = np.zeros((len(rows), sources.shape[1], 1 + self.lattice.cells.x.shape[1]))
        size = max(1, min(_CHUNK, len(rows) // 8))
        pool.share(
            lambda part: neighbour_sums(self.lattice.cells, rows[part], reach, self._scale, sources, out[part], most),
            [slice(low, low + size) for low in range(0, len(rows), size)],
        )
        return out
