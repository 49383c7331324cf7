"""The polynomial patches of the Gaussian process."""

import numpy as np

from shifr.irregular import jit


@jit
def polynomial_patches(points: np.ndarray, slots: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Value, two first and three second derivatives of Σ_ab coefficients[slot, a, b] T_a(u) T_b(v).

    `points` (M, 2) holds (u, v) in [−1, 1]². A negative slot leaves a row of zeros.
    """
    size = coefficients.shape[1]
    out, basis, inner = np.zeros((len(points), 6)), np.zeros((2, 3, size)), np.empty((3, size))
    for i in range(len(points)):
        if slots[i] < 0:
            continue
        for axis in range(2):  # Chebyshev's recurrence, and its first two derivatives
            t, u = basis[axis], points[i, axis]
            t[0, 0], t[0, 1], t[1, 1] = 1.0, u, 1.0
            for n in range(2, size):
                t[0, n] = 2 * u * t[0, n - 1] - t[0, n - 2]
                t[1, n] = 2 * u * t[1, n - 1] - t[1, n - 2] + 2 * t[0, n - 1]
                t[2, n] = 2 * u * t[2, n - 1] - t[2, n - 2] + 4 * t[1, n - 1]
        inner[:] = 0.0
        patch = coefficients[slots[i]]
        for a in range(size):
            for b in range(size):
                for n in range(3):
                    inner[n, b] += basis[0, n, a] * patch[a, b]
        for column, (by_u, by_v) in enumerate(((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))):
            total = 0.0
            for b in range(size):
                total += inner[by_u, b] * basis[1, by_v, b]
            out[i, column] = total
    return out
