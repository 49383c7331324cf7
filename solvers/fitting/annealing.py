"""A population that is cooled from a wide Gaussian to the posterior: sequential Monte Carlo.

It follows β log π + (1 − β) log base, as `Annealed` does. The reaction is exact here: raising β reweights the
particles, and duplicate/kill makes the weights equal again. Between reactions, Metropolis-adjusted moves keep each
tempered density as it is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from shifr.solvers.fitting import hmc
from shifr.solvers.fitting.importance import Evidence, resample
from shifr.solvers.fitting.log_density import LogDensity, Points
from shifr.solvers.fitting.moves import Density, exchange, leap
from shifr.solvers.fitting.variational import Mode, pooled, square_root

#: Parts of the population that share the schedule and the step size, and no particles.
ISLANDS = 4
_EFFECTIVE = 0.8  # the share of the weights that each rise of β keeps
_MOST_STAGES, _LEAPS, _LAST_ROUNDS = 300, 5, 4


class Population(NamedTuple):
    """Equally weighted draws (rounds, islands, size, d). `cooled` says whether β reached 1 in the stages allowed."""

    path: np.ndarray
    evidence: Evidence
    stages: int
    cooled: bool

    @property
    def x(self) -> np.ndarray:
        """The last round."""
        return self.path[-1].reshape(-1, self.path.shape[-1])


def anneal(log_pi: LogDensity, base: Mode, modes: list[Mode], count: int, rng: np.random.Generator) -> Population:
    """The `modes` that are known give the scale of the moves, and at the end exchange particles."""
    size, dim, within = count // ISLANDS, log_pi.dim, pooled(modes)
    x = base.mean + rng.standard_normal((ISLANDS * size, dim)) @ base.root.T
    beta, step, stages, variance, levels = 0.0, 0.5, 0, 0.0, np.zeros(ISLANDS)
    while beta < 1:
        growth = (log_pi.log_prob(x) - base.log_prob(x)).reshape(ISLANDS, size)
        stages, cooled = stages + 1, stages < _MOST_STAGES
        rise = _rise(growth, 1 - beta) if cooled else 1 - beta
        beta = 1.0 if rise == 1 - beta else beta + rise
        levels += special.logsumexp(rise * growth, 1) - math.log(size)
        variance += (1 / _effective_share(rise * growth) - 1) / count
        survivors = [resample(weights, size, rng) for weights in np.nan_to_num(special.softmax(rise * growth, 1))]
        x = x[np.concatenate([island * size + rows for island, rows in enumerate(survivors)])]

        density, root = _tempered(log_pi, base, beta), _root(base, within, beta)
        chains, path = hmc.Chains(density(x), step), []
        for _ in range(2 * _LAST_ROUNDS if beta == 1 else 1):
            chains = _moved(density, chains, root, rng)
            if beta == 1:
                chains = chains._replace(points=exchange(log_pi, chains.points, modes, rng))
            path.append(chains.points.x)
        x, step = chains.points.x, chains.step
    level = float(special.logsumexp(levels) - math.log(ISLANDS))
    # The variance is that of independent particles. Against closed forms, ours scatter twice as widely.
    error = max(2 * math.sqrt(variance), float(levels.std(ddof=1)) / math.sqrt(ISLANDS))
    return Population(np.reshape(path[_LAST_ROUNDS:], (-1, ISLANDS, size, dim)), Evidence(level, error), stages, cooled)


def _effective_share(logs: np.ndarray) -> float:
    return float(1 / np.square(special.softmax(logs)).sum() / logs.size)


def _rise(growth: np.ndarray, most: float) -> float:
    """The rise of β that keeps enough of the weights effective. Points without density are lost at any rise."""
    finite = growth[np.isfinite(growth)]
    if not len(finite) or _effective_share(most * finite) >= _EFFECTIVE:
        return most
    low, high = -700.0, math.log(most)
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if _effective_share(math.exp(middle) * finite) >= _EFFECTIVE else (low, middle)
    return math.exp(low)


def _tempered(log_pi: LogDensity, base: Mode, beta: float) -> Density:
    def density(x: np.ndarray) -> Points:
        here = log_pi(x)
        log_prob = beta * here.log_prob + (1 - beta) * base.log_prob(here.x)
        return Points(here.x, log_prob, beta * here.score + (1 - beta) * base.score(here.x))

    return density


def _root(base: Mode, within: Mode, beta: float) -> np.ndarray:
    """A root of the covariance of one tempered mode."""
    relative = np.linalg.solve(base.root, within.root)
    precision = beta * np.eye(len(relative)) + (1 - beta) * relative.T @ relative
    return np.asarray(within.root @ square_root(np.linalg.inv(precision)))


def _moved(density: Density, chains: hmc.Chains, root: np.ndarray, rng: np.random.Generator) -> hmc.Chains:
    """Hamiltonian moves within the modes, and leaps between them."""
    chains = hmc.advance(density, chains, root, 2, rng, _LEAPS).chains
    for whole in (True, False, False, False):
        chains = chains._replace(points=leap(density, chains.points, whole, rng, ISLANDS))
    return chains
