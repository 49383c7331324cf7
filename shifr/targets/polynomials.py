"""The polynomial patches of the Gaussian process."""

import numpy as np

from shifr.irregular import jit


@jit
def locate(points: np.ndarray, half: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The number of each point's patch, and its place there in [−1, 1]², for a grid of 2 reach + 1 patches a side.

    `half` is half of a patch's sides. A point past the grid, or a NaN, goes to the border.
    """
    numbers, places = np.zeros(len(points), np.int64), np.empty(points.shape)
    for i in range(len(points)):
        for axis in range(2):
            cell = np.rint(points[i, axis] / (2 * half[axis]))
            cell = cell if abs(cell) <= reach else reach
            numbers[i] = numbers[i] * (2 * reach + 1) + int(cell) + reach
            places[i, axis] = points[i, axis] / half[axis] - 2 * cell
    return numbers, places


@jit
def evaluate(points: np.ndarray, slots: np.ndarray, coefficients: np.ndarray, order: int) -> np.ndarray:
    """Σ_ab coefficients[slot, a, b] T_a(u) T_b(v), its two first derivatives, and with `order` 2 its three second.

    `points` (M, 2) holds (u, v) in [−1, 1]². A negative slot leaves a row of zeros.
    """
    count, size = len(points), coefficients.shape[1]
    basis, out = np.zeros((2, order + 1, size, count)), np.zeros((count, 3 * order))
    for axis in range(2):  # Chebyshev's recurrence and its derivatives, for all points at once
        t, u = basis[axis], points[:, axis].copy()
        t[0, 0], t[0, 1], t[1, 1] = 1.0, u, 1.0
        for k in range(order + 1):
            for n in range(2, size):
                new, last, before, lower = t[k, n], t[k, n - 1], t[k, n - 2], t[max(0, k - 1), n - 1]
                for i in range(count):
                    new[i] = 2 * u[i] * last[i] - before[i] + 2 * k * lower[i]
    inner = np.empty((order + 1, size))
    for i in range(count):
        if slots[i] < 0:
            continue
        patch = coefficients[slots[i]]
        inner[:] = 0.0
        for k in range(order + 1):
            for a in range(size):
                factor = basis[0, k, a, i]
                for b in range(size):
                    inner[k, b] += factor * patch[a, b]
        for column, (by_u, by_v) in enumerate(((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))):
            if by_u + by_v <= order:
                total = 0.0
                for b in range(size):
                    total += inner[by_u, b] * basis[1, by_v, b, i]
                out[i, column] = total
    return out
