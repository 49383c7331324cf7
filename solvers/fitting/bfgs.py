"""BFGS from many starts at once, since a batch costs little more than a point."""

import numpy as np

from shifr.solvers.fitting.log_density import LogDensity, Points

_PATIENCE = 25  # calls without a gain


def maximise(log_pi: LogDensity, here: Points, cov: np.ndarray, calls: int) -> tuple[Points, np.ndarray]:
    """The highest points reached, and the inverse Hessians (N, d, d), which start as `cov`.

    Each call tries one step of each start's own line search, which bisects for the weak Wolfe conditions.
    """
    count = len(here.x)
    inverse, idle = np.tile(cov, (count, 1, 1)), np.zeros(count, int)
    low, high, gains = np.zeros(count), np.full(count, np.inf), np.full(count, np.inf)
    step = 1 / np.maximum(1, np.sqrt(np.einsum("ni,ij,nj->n", here.score, cov, here.score)))
    for call in range(calls):
        direction = np.einsum("nij,nj->ni", inverse, here.score)
        slope = (direction * here.score).sum(1)
        active = (idle < _PATIENCE) & (slope > 0) & (np.maximum(gains, slope) > 1e-9)
        if not active.any() or (active.mean() < 0.3 and call > calls / 3):
            break
        trial = Points(*map(np.copy, here))
        for part, values in zip(trial, log_pi((here.x + step[:, None] * direction)[active]), strict=True):
            part[active] = values
        gain = trial.log_prob - here.log_prob
        too_long = ~(gain >= 1e-4 * step * slope)
        too_short = ~too_long & ((direction * trial.score).sum(1) > 0.9 * slope)
        taken = active & ~too_long & (~too_short | (idle > 12))
        curved = taken & ~too_short
        inverse[curved] = _update(inverse[curved], (trial.x - here.x)[curved], (here.score - trial.score)[curved])
        here, gains = trial.where(taken, here), np.where(taken, gain, gains)
        idle = np.where(taken & (gain > 1e-9), 0, idle + 1)
        low, high = np.where(too_short, step, low), np.where(too_long, step, high)
        step = np.where(np.isinf(high), 8 * step, np.where(low > 0, np.sqrt(low * high), high / 8))
        step[taken], low[taken], high[taken] = 1.0, 0.0, np.inf
    return here, inverse


def _update(inverse: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    scaled, pulled = move / (move * change).sum(1, keepdims=True), np.einsum("nij,nj->ni", inverse, change)
    half = scaled * (change * pulled).sum(1, keepdims=True) / 2 + move / 2 - pulled
    outer = scaled[:, :, None] * half[:, None, :]
    return np.asarray(inverse + outer + outer.transpose(0, 2, 1))
