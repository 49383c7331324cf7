"""Checking the weighted draws, and mending them where they fail.

Importance weights cannot show mass that the mixture never visits. Markov chains that start from the draws can:
if the draws are right, the chains go nowhere.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from shifr.solvers.fitting import hmc
from shifr.solvers.fitting.importance import nearest_mode, resample
from shifr.solvers.fitting.log_density import LogDensity
from shifr.solvers.fitting.particle_flow import pooled
from shifr.solvers.fitting.variational import Mode, square_root

_ROUNDS = (8, 16, 32, 64)  # moves
_DIVERGED = 0.005  # of the moves
_ENOUGH = 1000  # effective draws


class Draws(NamedTuple):
    """Draws (N, d), their weights, "importance" or "chains" for where they come from, and any doubts."""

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


def verify(
    log_pi: LogDensity,
    modes: list[Mode],
    x: np.ndarray,
    weights: np.ndarray,
    k: float,
    count: int,
    rng: np.random.Generator,
) -> Draws:
    """Keep the draws if their weights are sound and `count` chains agree. Otherwise run the chains until they mix."""
    effective = 1 / np.square(weights).sum()
    sound = k < 0.7 and effective > min(_ENOUGH, len(x) / 10)
    starts = log_pi(x[resample(weights if sound else np.minimum(weights, len(x) ** -0.5), count, rng)])
    chains, root = hmc.Chains(starts), pooled(modes).root
    before, doubts = _moments(x, weights), []
    for moves in _ROUNDS:
        first = chains.points.x
        chains, path, diverged = hmc.advance(log_pi, chains, root, moves, rng)
        draws = path[moves // 2 :].reshape(-1, log_pi.dim)
        moving = _differ(before, _moments(draws), count)
        if moves == _ROUNDS[0] and sound and not moving.any() and diverged < _DIVERGED:
            return Draws(x, weights, "importance", [])
        homes = nearest_mode(modes, first)
        start, end = (_within_modes(part, homes) for part in (first, path[-1]))
        stuck = abs((start * end).mean(0)) > max(0.2, 4.5 / count**0.5) * start.std(0) * end.std(0)
        if moves > _ROUNDS[0] and not (moving | stuck).any():
            break
        before = _moments(draws)
        if count > 5 * log_pi.dim:
            root = square_root(0.9 * end.T @ end / count + 0.1 * root @ root.T)
    else:
        doubts.append(
            f"The draws of {log_pi.parameters_of(moving | stuck)} did not converge (Pareto k = {k:.2f}): the posterior "
            "may be improper, heavy-tailed or strongly curved. Do not trust them."
        )
    if diverged >= _DIVERGED:
        doubts.append(
            f"The posterior has a narrow part, such as a funnel, that the draws may miss ({diverged:.1%} of the "
            "moves there diverged). Try a non-centred form of the model, or NUTS."
        )
    if len(modes) > 1 and effective < 200:
        doubts.append(
            f"The masses of the {len(modes)} modes rest on {effective:.0f} effective draws, and may be wrong."
        )
    return Draws(draws, np.full(len(draws), 1 / len(draws)), "chains", doubts)


def _within_modes(x: np.ndarray, homes: np.ndarray) -> np.ndarray:
    centres = {home: x[homes == home].mean(0) for home in np.unique(homes)}
    return np.asarray(x - np.array([centres[home] for home in homes]))


def gradient_doubts(log_pi: LogDensity, mode: Mode, rng: np.random.Generator) -> list[str]:
    """Compare the score with differences, along eight random directions of the mode's own scale."""
    x, moves = (rng.standard_normal((8, log_pi.dim)) @ mode.root.T for _ in range(2))
    points = log_pi(mode.mean + x)
    found = (log_pi.log_prob(points.x + 0.02 * moves) - log_pi.log_prob(points.x - 0.02 * moves)) / 0.04
    expected = (points.score * moves).sum(1)
    if (np.isfinite(found) & (abs(found - expected) > 0.02 + 0.1 * abs(expected))).sum() <= 4:
        return []
    return [
        "The log density is not differentiable as written: its gradient does not match its changes. Look for "
        "detach, .item(), rounding, NumPy or random numbers."
    ]


def tail_doubts(pool: dict[str, Tensor], weights: np.ndarray, independent: int) -> list[str]:
    """A deviation is unsure if a handful of draws, or of the `independent` chains, make up much of it."""
    unsure = []
    for name, values in pool.items():
        columns = values.double().numpy().reshape(len(weights), -1)
        parts = weights[:, None] * np.square(columns - weights @ columns)
        parts = parts.reshape(-1, independent, parts.shape[1]).sum(0)
        varies = np.ptp(columns, axis=0) > 1e-12 * abs(columns).max(0)
        if not (np.square(parts / parts.sum(0)).sum(0)[varies] < 0.15**2).all():
            unsure.append(repr(name))
    if not unsure:
        return []
    return [f"The tails of {', '.join(unsure)} are so heavy that means and deviations are unreliable. Use quantiles."]
