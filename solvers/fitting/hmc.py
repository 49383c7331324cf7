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


class Run(NamedTuple):
    """The chains after some moves, and their path (moves, N, d).

    `refused` (moves, N) marks the moves that were rejected, but not for leaving the support. `diverged` is the share
    of the later moves whose energy blew up.
    """

    chains: Chains
    path: np.ndarray
    refused: np.ndarray
    diverged: float


def advance(
    density: Callable[[np.ndarray], Points],
    chains: Chains,
    root: np.ndarray,
    moves: int,
    rng: np.random.Generator,
    most_leaps: int = 24,
) -> Run:
    """Move the chains on by so many moves. `root` is a root of the target's covariance, roughly.

    The step follows the acceptance rate over all chains, which no single chain can sway.
    """
    (here, step, longest), path, refused, diverged = chains, [], [], []
    for _ in range(moves):
        # Some short steps among the long ones let a chain into narrow places.
        sizes = step * np.exp(0.3 - rng.exponential(0.5, (len(here.x), 1)))
        momentum, there = rng.standard_normal(here.x.shape), here
        energy = np.square(momentum).sum(1) / 2 - here.log_prob
        for _ in range(min(most_leaps, math.ceil(1.8 / step))):
            momentum = momentum + sizes / 2 * (there.score @ root)
            there = density(there.x + sizes * (momentum @ root.T))
            momentum = momentum + sizes / 2 * (there.score @ root)
        kinetic = np.square(momentum).sum(1) / 2
        error = kinetic - there.log_prob - energy
        accepted = error < rng.standard_exponential(len(error))
        inside = np.isfinite(there.log_prob) | ~(kinetic < 1e4)  # an overflow is no wall
        here = there.where(accepted, here)
        path.append(here.x)
        refused.append(inside & ~accepted)
        diverged.append((inside & ~(error < 100)).mean())
        rate = accepted[inside].mean() - min(0.3, 10 * diverged[-1]) if inside.mean() > 0.3 else 0.5
        step = min(longest, step * math.exp(1.5 * (rate - _ACCEPTANCE)))
    return Run(Chains(here, step, longest), np.array(path), np.array(refused), float(np.mean(diverged[moves // 2 :])))
