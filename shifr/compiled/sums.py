"""Distances and kernel sums over all pairs of particles.

A block of particles i, one to a lane, meets the particles j a tile at a time, so the work stays in the
first-level cache. `table` holds a panel of M rows for each block. It holds squared distances first and is
then overwritten by the kernel; when it is empty, each tile is computed anew.
"""

import math
from typing import Any

import numba
import numpy as np

from shifr.compiled.lanes import (
    clear,
    exp2,
    fma,
    full,
    if_less,
    load,
    loop,
    new_panel,
    pack,
    routine,
    sqrt,
    store,
    unpack,
)
from shifr.compiled.products import multiply, squared_distances
from shifr.compiled.threads import threaded

_TILE = 48


@routine
def mean(values: np.ndarray) -> float:
    """A call of NumPy's costs three times as much."""
    return values.sum(dtype=np.float64) / len(values)


@routine
def centre(x: np.ndarray) -> np.ndarray:
    """x minus its plain mean."""
    count, dim = x.shape
    middle, out = np.zeros(dim, x.dtype), np.empty_like(x)
    for i in range(count):
        for k in range(dim):
            middle[k] += x[i, k]
    middle /= count
    for i in range(count):
        for k in range(dim):
            out[i, k] = x[i, k] - middle[k]
    return out


@loop
def _distances_of_block(
    block: int, x: np.ndarray, table: np.ndarray, own: np.ndarray, spare: np.ndarray, nearest: np.ndarray
) -> None:
    count, width = len(x), own.shape[1]
    first = block * width
    pack(x, first, own)
    least = full(x, np.inf)
    for low in range(0, count, _TILE):
        high = min(low + _TILE, count)
        tile = table[block * count + low :] if len(table) else spare
        squared_distances(x[low:high], own, tile)
        for i in range(max(low, first), min(high, first + width)):
            tile[i - low, i - first] = np.inf  # a particle is not its own neighbour
        for j in range(high - low):
            r2 = load(tile, j)
            least = if_less(r2, least, r2, least)
        for i in range(max(low, first), min(high, first + width)):
            tile[i - low, i - first] = 0.0
    store(spare, 0, least)
    for i in range(first, min(first + width, count)):
        nearest[i] = spare[0, i - first]


@routine
def distances(first: int, last: int, x: np.ndarray, table: np.ndarray, nearest: np.ndarray) -> None:
    """Fill `table` with |x_i − x_j|², and `nearest` with its least value over j ≠ i."""
    own, spare = new_panel(x.shape[1], x), new_panel(_TILE, x)
    for block in range(first, last):
        _distances_of_block(block, x, table, own, spare, nearest)


@threaded
def distances_threaded(workers: int, blocks: int, args: tuple[Any, ...]) -> None:
    for k in numba.prange(workers):
        distances(np.int64(k) * blocks // workers, (np.int64(k) + 1) * blocks // workers, *args)


@routine
def distinct_pairs(
    first: int, last: int, x: np.ndarray, table: np.ndarray, least: float, most: float
) -> tuple[np.ndarray, int]:
    """Of |x_i − x_j|² for j < i, with i in the given blocks: those from `least` to `most`, and how many are less."""
    count, width = len(x), table.shape[1]
    low, high = first * width, min(last * width, count)
    out = np.empty((high * (high - 1) - low * (low - 1)) // 2 + 1, x.dtype)
    own, spare = new_panel(x.shape[1], x), new_panel(0 if len(table) else high, x)
    filled, below = np.uint64(0), 0
    for block in range(first, last):
        start = block * width
        lanes = min(width, count - start)
        strip = table[block * count :] if len(table) else spare
        if not len(table):
            pack(x, start, own)
            squared_distances(x[: start + lanes], own, strip)
        for j in range(start + lanes):
            for k in range(np.uint64(max(0, j - start + 1)), np.uint64(lanes)):
                value = out[filled] = strip[j, k]  # written always and kept sometimes: no branch to mispredict
                below += value < least
                filled += np.uint64(not ((value < least) | (value > most)))
    return out[:filled], below


@routine
def sample_pairs(table: np.ndarray, count: int, size: int) -> np.ndarray:
    """Entries of a table of `count` particles, scattered evenly over the pairs i ≠ j."""
    out, width = np.empty(size, table.dtype), table.shape[1]
    for n in range(size):
        i = n % count
        j = i + 1 + int((n * 0.6180339887498949 - int(n * 0.6180339887498949)) * (count - 1))
        out[n] = table[i // width * count + (j - count if j >= count else j), i % width]
    return out


@loop
def _apply_kernel(tile: np.ndarray, rows: int, h: float, rational: bool) -> None:
    """Turn squared distances into the RBF kernel, or the IMQ kernel if `rational`."""
    if rational:
        for j in range(rows):
            store(tile, j, 1.0 / sqrt(fma(load(tile, j), 1.0 / h, 1.0)))
    else:
        scale = full(tile, -1.0 / (h * math.log(2.0)))
        for j in range(rows):
            store(tile, j, exp2(load(tile, j) * scale))


@loop
def _raised(value: Any, extra: int) -> Any:
    """value^(1 + extra), for an even `extra`."""
    square = value * value
    for _ in range(extra // 2):
        value = value * square
    return value


@loop
def _sums_of_block(block: int, args: tuple[Any, ...], panels: tuple[np.ndarray, ...]) -> None:
    x, table, fresh, h, climb, order, factor, slope, values, left, right, sums, gradient = args
    own, own_left, own_sums, own_gradient, spare, work = panels
    count, first = len(x), block * own.shape[1]
    pack(left, first, own_left)
    if not len(table):
        pack(x, first, own)
    clear(own_sums)
    clear(own_gradient)
    total = full(x, 0.0)
    for low in range(0, count, _TILE):
        high = min(low + _TILE, count)
        tile = table[block * count + low :] if len(table) else spare
        if not len(table):
            squared_distances(x[low:high], own, tile)
        if fresh:
            _apply_kernel(tile, high - low, h, climb > 0)
        if sums.size:
            if climb * order:
                for j in range(high - low):
                    store(work, j, _raised(load(tile, j), climb * order))
            multiply(values[low:high].T, work if climb * order else tile, own_sums, True)
        if gradient.size:
            multiply(right[low:high], own_left, work, False)
            for j in range(high - low):
                weight = load(work, j) * _raised(load(tile, j), climb * (order + 1))
                total = total + weight
                store(work, j, weight)
            multiply(x[low:high].T, work, own_gradient, True)
    for k in range(len(own_sums)):
        store(own_sums, k, load(own_sums, k) * factor)
    unpack(own_sums, sums, first)
    # Σ_j c_ij (x_i − x_j) = x_i Σ_j c_ij − Σ_j c_ij x_j
    unpack(own_gradient, gradient, first)
    store(work, 0, total)
    for i in range(first, min(first + own.shape[1], len(gradient))):
        row, position, weights = gradient[i], x[i], work[0, i - first]
        for k in range(len(row)):
            row[k] = slope * (weights * position[k] - row[k])


@routine
def kernel_sums(first: int, last: int, *args: Any) -> None:
    """The sums of `shifr.pairwise.Gram.sums` for a range of blocks.

    `args` is (x, table, fresh, h, climb, order, factor, slope, values, left, right, sums, gradient), where
    `fresh` says that the kernel is yet to be applied, and `factor` and `slope` scale the last two, which are
    the outputs. An output without entries is not wanted.
    """
    x, left, sums = args[0], args[9], args[11]
    dim, rank, width = x.shape[1], left.shape[1], sums.shape[1]
    memory = new_panel(2 * _TILE + 2 * dim + rank + width, x)
    tiles, own, rest = memory[: 2 * _TILE], memory[2 * _TILE : 2 * _TILE + dim], memory[2 * _TILE + dim :]
    own_gradient = rest[rank + width : rank + width + args[12].shape[1]]
    panels = (own, rest[:rank], rest[rank : rank + width], own_gradient, tiles[:_TILE], tiles[_TILE:])
    for block in range(first, last):
        _sums_of_block(block, args, panels)


@threaded
def kernel_sums_threaded(workers: int, blocks: int, args: tuple[Any, ...]) -> None:
    for k in numba.prange(workers):
        kernel_sums(np.int64(k) * blocks // workers, (np.int64(k) + 1) * blocks // workers, *args)
