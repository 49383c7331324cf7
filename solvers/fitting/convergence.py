"""Checking the weighted draws, and mending them where they fail.

Importance weights cannot show mass that the mixture never visits. Markov chains that start from the draws can:
if the draws are right, the chains go nowhere.
"""

from typing import NamedTuple

import numpy as np

from shifr.solvers.fitting import hmc
from shifr.solvers.fitting.importance import Sample, resample
from shifr.solvers.fitting.log_density import LogDensity
from shifr.solvers.fitting.variational import Mode, square_root

_ROUNDS = (8, 16, 32, 64)  # moves
_DIVERGED = 0.005  # of the moves


class Draws(NamedTuple):
    """Draws (N, d), their weights, "importance", "chains" or "annealing" for where they come from, and any doubts."""

    x: np.ndarray
    weights: np.ndarray
    source: str
    doubts: list[str]


def _moments(x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    mean = np.average(x, 0, weights)
    return np.array([mean, np.sqrt(np.average(np.square(x - mean), 0, weights))])


def _differ(a: np.ndarray, b: np.ndarray, chains: int) -> np.ndarray:
    """The coordinates whose means or deviations differ by more than a fit may be off, or than noise explains."""
    return np.asarray(~(abs(a - b) < max(1, np.sqrt(512 / chains)) * np.array([[0.13], [0.1]]) * b[1]).all(0))


def verify(log_pi: LogDensity, mode: Mode, sample: Sample, count: int, rng: np.random.Generator) -> Draws:
    """Keep the draws if their weights are sound and `count` chains agree. Otherwise run the chains until they mix."""
    x, weights, sound = sample.x, sample.weights, sample.is_sound
    starts = log_pi(x[resample(weights if sound else np.minimum(weights, len(x) ** -0.5), count, rng)])
    chains, root = hmc.Chains(starts), mode.root
    before, doubts = _moments(x, weights), []
    for moves in _ROUNDS:
        start = chains.points.x - chains.points.x.mean(0)
        chains, path, diverged = hmc.advance(log_pi, chains, root, moves, rng)
        draws = path[moves // 2 :].reshape(-1, log_pi.dim)
        moving = _differ(before, _moments(draws), count)
        if moves == _ROUNDS[0] and sound and not moving.any() and diverged < _DIVERGED:
            return Draws(x, weights, "importance", [])
        end = path[-1] - path[-1].mean(0)
        stuck = abs((start * end).mean(0)) > max(0.2, 4.5 / count**0.5) * start.std(0) * end.std(0)
        if moves > _ROUNDS[0] and not (moving | stuck).any():
            break
        before = _moments(draws)
        if count > 5 * log_pi.dim:
            root = square_root(0.9 * end.T @ end / count + 0.1 * root @ root.T)
    else:
        doubts.append(
            f"The draws of {log_pi.parameters_of(moving | stuck)} did not converge (Pareto k = {sample.pareto_k:.2f}): "
            "the posterior may be improper, heavy-tailed or strongly curved. Do not trust them."
        )
    if diverged >= _DIVERGED:
        doubts.append(
            f"The posterior has a narrow part, such as a funnel, that the draws may miss ({diverged:.1%} of the "
            "moves there diverged). Try a non-centred form of the model, or NUTS."
        )
    return Draws(draws, np.full(len(draws), 1 / len(draws)), "chains", doubts)
