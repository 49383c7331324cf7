"""Hamiltonian Monte Carlo for many chains at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shifr.solvers.fitting.log_density import Points

_ACCEPTANCE = 0.88


class Chains(NamedTuple):
    """Where the chains stand, the step size that has been tuned so far, and the most that it may grow to."""

    points: Points
    step: float = 0.5
    longest: float = 1.0


def advance(
    density: Callable[[np.ndarray], Points],
    chains: Chains,
    root: np.ndarray,
    moves: int,
    rng: np.random.Generator,
    most_leaps: int = 24,
) -> tuple[Chains, np.ndarray, float]:
    """The chains after `moves`, their path (moves, N, d), and the share of the later moves that diverged.

    `root` is a root of the target's covariance, roughly. The step follows the acceptance rate over all chains,
    which no single chain can sway.
    """
    (here, step, longest), path, diverged = chains, [], []
    for _ in range(moves):
        # Some short steps among the long ones let a chain into narrow places.
        sizes = step * np.exp(0.3 - rng.exponential(0.5, (len(here.x), 1)))
        momentum, there = rng.standard_normal(here.x.shape), here
        energy = np.square(momentum).sum(1) / 2 - here.log_prob
        for _ in range(min(most_leaps, math.ceil(1.8 / step))):
            momentum = momentum + sizes / 2 * (there.score @ root)
            there = density(there.x + sizes * (momentum @ root.T))
            momentum = momentum + sizes / 2 * (there.score @ root)
        error = np.square(momentum).sum(1) / 2 - there.log_prob - energy
        accepted = error < rng.standard_exponential(len(error))
        here, inside = there.where(accepted, here), np.isfinite(there.log_prob)
        path.append(here.x)
        diverged.append((inside & ~(error < 100)).mean())
        rate = accepted[inside].mean() - min(0.3, 10 * diverged[-1]) if inside.mean() > 0.3 else 0.5
        step = min(longest, step * math.exp(1.5 * (rate - _ACCEPTANCE)))
    return Chains(here, step, longest), np.array(path), float(np.mean(diverged[moves // 2 :]))
