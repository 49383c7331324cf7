"""Sums of exp(−|x_i − x_j|²) a_j in one to three dimensions, over particles that are sorted into cells.

Lengths are in units of √h. A result has the sum, and then its gradient by x_i.
"""

import math
from typing import NamedTuple

import numpy as np

from shifr.irregular import jit

#: The grid points in a particle's window, and in a cell, along each axis.
WINDOW = 24


class Cells(NamedTuple):
    """`x` (M, d) is in the order of `keys`. The key of a cell is its coordinates times `strides`."""

    x: np.ndarray
    keys: np.ndarray
    strides: np.ndarray


@jit
def neighbour_sums(
    cells: Cells, rows: np.ndarray, reach: int, scale: float, sources: np.ndarray, out: np.ndarray, most: float
) -> None:
    """out (len(rows), columns, 1 + d), over the particles within `reach` cells and the squared distance `most`."""
    x, keys, strides = cells
    dim, side = x.shape[1], 2 * reach + 1
    bounds, gap, last = np.empty((side ** (dim - 1), 2), np.int64), np.empty(dim), -1
    for n, i in enumerate(rows):
        if keys[i] != last:  # cells that follow each other along the last axis are one run of particles
            last = keys[i]
            for run in range(len(bounds)):
                middle = last
                for axis in range(dim - 1):
                    middle += (run // side**axis % side - reach) * strides[axis]
                bounds[run, 0] = np.searchsorted(keys, middle - reach)
                bounds[run, 1] = np.searchsorted(keys, middle + reach + 1)
        for run in range(len(bounds)):
            for j in range(bounds[run, 0], bounds[run, 1]):
                square = 0.0
                for axis in range(dim):
                    gap[axis] = (x[i, axis] - x[j, axis]) * scale
                    square += gap[axis] * gap[axis]
                if square < most:
                    kernel = math.exp(-square)
                    for column in range(sources.shape[1]):
                        term = kernel * sources[j, column]
                        out[n, column, 0] += term
                        for axis in range(dim):
                            out[n, column, 1 + axis] -= 2 * term * gap[axis]


@jit
def _window(
    offset: np.ndarray, spacing: float, bell: np.ndarray, weights: np.ndarray, slopes: np.ndarray, first: np.ndarray
) -> None:
    """g(u) = exp(−2 u²) and its derivative, around a particle that is `offset` grid points into its cell.

    The arrays have three axes. Those that the problem lacks come first, and have one point of weight 1.
    """
    for axis in range(3 - len(offset), 3):
        place = offset[axis - 3 + len(offset)]
        first[axis] = min(int(place), WINDOW - 1)
        u = (place - first[axis] + WINDOW // 2 - 1) * spacing  # to the window's first point
        value, ratio = math.exp(-2 * u * u), math.exp(4 * u * spacing)
        for k in range(WINDOW):
            weights[axis, k] = value * bell[k]
            slopes[axis, k] = -4 * (u - k * spacing) * weights[axis, k]
            value *= ratio


@jit
def spread(offsets: np.ndarray, spacing: float, source: np.ndarray, patch: np.ndarray) -> None:
    """Add Σ_j g(z − x_j) source_j to a cell's patch of the grid, which is two cells wide."""
    weights, slopes, first = np.ones((3, WINDOW)), np.zeros((3, WINDOW)), np.zeros(3, np.int64)
    bell, dim = np.exp(-2 * (np.arange(WINDOW) * spacing) ** 2), offsets.shape[1]
    for j in range(len(source)):
        _window(offsets[j], spacing, bell, weights, slopes, first)
        last = weights[2]
        for a in range(WINDOW if dim > 2 else 1):
            for b in range(WINDOW if dim > 1 else 1):
                factor, row = source[j] * weights[0, a] * weights[1, b], patch[first[0] + a, first[1] + b, first[2] :]
                for c in range(WINDOW):
                    row[c] += factor * last[c]


@jit
def gather(offsets: np.ndarray, spacing: float, patch: np.ndarray, out: np.ndarray) -> None:
    """out (particles, 1 + d) = Σ_z g(x_i − z) patch_z, and its gradient."""
    weights, slopes, first = np.ones((3, WINDOW)), np.zeros((3, WINDOW)), np.zeros(3, np.int64)
    bell, dim = np.exp(-2 * (np.arange(WINDOW) * spacing) ** 2), offsets.shape[1]
    plain, sloped = np.empty(WINDOW), np.empty(WINDOW)
    for i in range(len(offsets)):
        _window(offsets[i], spacing, bell, weights, slopes, first)
        total = by_a = by_b = by_c = 0.0
        for a in range(WINDOW if dim > 2 else 1):
            plain[:], sloped[:] = 0.0, 0.0
            for b in range(WINDOW if dim > 1 else 1):
                weight, slope, row = weights[1, b], slopes[1, b], patch[first[0] + a, first[1] + b, first[2] :]
                for c in range(WINDOW):
                    plain[c] += weight * row[c]
                    sloped[c] += slope * row[c]
            plane = along_b = along_c = 0.0
            for c in range(WINDOW):
                plane += plain[c] * weights[2, c]
                along_b += sloped[c] * weights[2, c]
                along_c += plain[c] * slopes[2, c]
            total += plane * weights[0, a]
            by_a += plane * slopes[0, a]
            by_b += along_b * weights[0, a]
            by_c += along_c * weights[0, a]
        out[i, 0], out[i, dim] = total, by_c
        if dim > 1:
            out[i, dim - 1] = by_b
        if dim > 2:
            out[i, 1] = by_a
