"""Log densities and scores of the small built-in targets."""

import math

import numpy as np

from shifr.compiled.jit import jit
from shifr.compiled.lanes import routine


@jit(error_model="numpy", fastmath={"reassoc", "contract"})  # NaN is kept
def mixture(x: np.ndarray, means: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """log π, the score and the responsibilities (M, components) of unit Gaussians around `means`."""
    count, dim = x.shape
    log_prob, score, shares = (np.empty(count, x.dtype), np.empty_like(x), np.empty((count, len(means)), x.dtype))
    for i in range(count):
        best = 0
        for c in range(len(means)):
            square = x.dtype.type(0)
            for k in range(dim):
                gap = x[i, k] - means[c, k]
                square += gap * gap
            shares[i, c] = log_weights[c] - 0.5 * square
            if shares[i, c] > shares[i, best]:
                best = c
        peak, total = shares[i, best], 0.0
        for c in range(len(means)):
            shares[i, c] = 1.0 if c == best else math.exp(shares[i, c] - peak)
            total += shares[i, c]
        log_prob[i] = peak + math.log(total)
        for k in range(dim):
            score[i, k] = 0
        for c in range(len(means)):
            shares[i, c] /= total
            share = shares[i, c]
            for k in range(dim):
                score[i, k] += share * (means[c, k] - x[i, k])
    return log_prob, score, shares


@routine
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
