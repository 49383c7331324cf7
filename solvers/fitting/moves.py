"""Metropolis moves that go where Hamiltonian ones cannot: to other modes, and along flat tails."""

from collections.abc import Callable

import numpy as np

from shifr.solvers.fitting.importance import nearest_mode
from shifr.solvers.fitting.log_density import LogDensity, Points
from shifr.solvers.fitting.variational import Mode, masses

Density = Callable[[np.ndarray], Points]


def leap(density: Density, here: Points, whole: bool, rng: np.random.Generator, islands: int = 1) -> Points:
    """Differential evolution: add the difference of two others of the island, or one coordinate of that.

    The difference of two modes leads from one to the other, and in a product of wells so does each of its coordinates.
    """
    (count, dim), size = here.x.shape, len(here.x) // islands
    own = np.arange(count)
    a, b = (own - own % size + (own + rng.integers(1, size, count)) % size for _ in range(2))
    chosen = whole | (np.arange(dim) == rng.integers(dim, size=(count, 1)))
    there = density(here.x + chosen * (here.x[a] - here.x[b]))
    return there.where(here.log_prob - there.log_prob < rng.standard_exponential(count), here)


def exchange(log_pi: LogDensity, here: Points, modes: list[Mode], rng: np.random.Generator) -> Points:
    """Propose a move to the same place in another mode.

    That works in any dimension, and refills a narrow mode that cooling lost.
    """
    shares, frames = masses(modes), [mode.triangular for mode in modes]
    homes, goals = nearest_mode(modes, here.x), rng.choice(len(modes), len(here.x), p=shares)
    x = np.empty_like(here.x)
    for k, frame in enumerate(frames):
        x[homes == k] = frame.whiten(here.x[homes == k])
    for k, frame in enumerate(frames):
        x[goals == k] = frame.mean + x[goals == k] @ frame.root.T
    there, levels = log_pi(x), np.log(shares) - [frame.log_volume for frame in frames]
    loss = (here.log_prob - levels[homes]) - (there.log_prob - levels[goals])
    return there.where((nearest_mode(modes, x) == goals) & (loss < rng.standard_exponential(len(x))), here)
