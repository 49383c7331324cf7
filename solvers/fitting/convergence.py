"""Checking the weighted draws, and mending them where they fail.

Importance weights cannot show mass that the mixture never visits. Markov chains that start from the draws can:
if the draws are right, the chains go nowhere.
"""

import math
from typing import NamedTuple

import numpy as np

from shifr.solvers.fitting import hmc
from shifr.solvers.fitting.importance import Sample, nearest_mode, resample
from shifr.solvers.fitting.log_density import LogDensity
from shifr.solvers.fitting.moves import exchange, leap
from shifr.solvers.fitting.variational import Mode, pooled, square_root

_FIRST_MOVES = 8
#: The moves of each round, and the correlation with its start that it may keep. Below one half, the error that is
#: left is less than the round's change.
_ROUNDS = {16: 0.2, 32: 0.3, 64: 0.5, 128: 0.5}
_DIVERGED = 0.005  # of the moves
#: The standard error of a deviation: that which chains run on for, and the most that weighted draws may have.
_PRECISION, _WEIGHTED_PRECISION = 0.015, 0.03
_STUCK = 0.5  # of the moves from the outer hundredth of a coordinate


class Draws(NamedTuple):
    """Draws (N, d), their weights, "importance", "chains" or "annealing" for where they come from, and any doubts."""

    x: np.ndarray
    weights: np.ndarray
    source: str
    doubts: list[str]


def _moments(x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    mean = np.average(x, 0, weights)
    return np.array([mean, np.sqrt(np.average(np.square(x - mean), 0, weights))])


def _leeway(chains: int) -> float:
    """The bounds are for 512 chains. Fewer are noisier, by this factor."""
    return max(1.0, math.sqrt(512 / chains))


def _differ(a: np.ndarray, b: np.ndarray, chains: int) -> np.ndarray:
    """The coordinates whose means or deviations differ by more than a fit may be off, or than noise explains."""
    return np.asarray(~(abs(a - b) < _leeway(chains) * np.array([[0.13], [0.1]]) * b[1]).all(0))


def verify(log_pi: LogDensity, modes: list[Mode], sample: Sample, count: int, rng: np.random.Generator) -> Draws:
    """Keep the draws if they are sound and precise, and `count` chains agree. Otherwise let the chains mix."""
    x, weights = sample.x, sample.weights
    starts = x[resample(weights if sample.is_sound else np.minimum(weights, len(x) ** -0.5), count, rng)]
    run = hmc.advance(log_pi, _started(log_pi, starts), pooled(modes).root, _FIRST_MOVES, rng)
    moved = _moments(np.concatenate(run.path[_FIRST_MOVES // 2 :]))
    agreed = run.diverged < _DIVERGED and not _differ(_moments(x, weights), moved, count).any()
    # The long tail of a logarithm or a logit is a short one of the parameter.
    errors = deviation_errors(x[None], weights[None])[log_pi.free]
    if sample.is_sound and agreed and (errors < _WEIGHTED_PRECISION * _leeway(count)).all():
        return Draws(x, weights, "importance", [])
    return mix(log_pi, modes, run.chains.points.x, rng)


def mix(log_pi: LogDensity, modes: list[Mode], x: np.ndarray, rng: np.random.Generator) -> Draws:
    """Run a chain from each row of x, in longer and longer rounds, until they mix and their draws are precise."""
    chains, root, count, doubts = _started(log_pi, x), pooled(modes).root, len(x), []
    mixed: list[np.ndarray] = []  # the paths of the latest rounds that forgot their starts
    for moves, memory in _ROUNDS.items():
        start = chains.points.x
        if count > 5 * log_pi.dim:
            root = square_root(0.9 * _scatter_within(modes, start) + 0.1 * root @ root.T)
        chains, path, stuck = _round(log_pi, modes, chains, root, moves, rng)
        early, late = (_moments(np.concatenate(part)) for part in (path[: moves // 8], path[moves // 2 :]))
        unmixed = _differ(early, late, count) | _remembers(start, chains.points.x, memory)
        if unmixed.any():
            mixed = []
            continue
        mixed.append(path)
        path = np.concatenate(mixed)
        if deviation_errors(path).max() < _PRECISION * _leeway(count):
            break
    narrow = stuck > _STUCK
    if unmixed.any():
        path = path[moves // 2 :]
        doubts.append(
            f"The draws of {log_pi.parameters_of(unmixed)} did not converge: the posterior may be improper, "
            "heavy-tailed or strongly curved. Do not trust them."
        )
    elif narrow.any():  # Shorter steps open a tail that is merely curved. In a funnel, they stick further in.
        step = chains.step / 3
        _, path, stuck = _round(log_pi, modes, chains._replace(step=step, longest=step), root, max(48, moves), rng)
        path, narrow = path[16:], stuck > _STUCK / 3
    if narrow.any():
        doubts.append(
            f"A tail of {log_pi.parameters_of(narrow)} is narrow, as in a funnel, and the draws may miss part of it. "
            "Try a non-centred form of the model, or NUTS."
        )
    draws = np.concatenate(path)
    return Draws(draws, np.full(len(draws), 1 / len(draws)), "chains", doubts)


def deviation_errors(path: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The relative standard error of each coordinate's deviation, from the independent chains of a path (n, N, d)."""
    weights = np.full(path.shape[:2], 1 / path[..., 0].size) if weights is None else weights
    squares = np.square(path - np.tensordot(weights, path, 2))
    variances = np.tensordot(weights, squares, 2)
    parts = (weights[..., None] * (squares - variances)).sum(0)
    return np.asarray(np.sqrt(np.square(parts).sum(0)) / variances / 2)


def _started(log_pi: LogDensity, x: np.ndarray) -> hmc.Chains:
    """A chain without a density or a gradient would accept any move, so another's start stands in for its own."""
    points = log_pi(x)
    good = np.flatnonzero(np.isfinite(points.log_prob))
    return hmc.Chains(points.rows(np.resize(good, len(x))) if len(good) else points)


def _round(
    log_pi: LogDensity, modes: list[Mode], chains: hmc.Chains, root: np.ndarray, moves: int, rng: np.random.Generator
) -> tuple[hmc.Chains, np.ndarray, np.ndarray]:
    """Hamiltonian moves, each with a leap, and with an exchange if there are several modes.

    Returns the chains, their path, and for each coordinate the share of refused moves in the worse of its tails.
    """
    path, refused = [chains.points.x], []
    for _ in range(moves):
        run = hmc.advance(log_pi, chains, root, 1, rng)
        points = leap(log_pi, run.chains.points, False, rng)
        chains = run.chains._replace(points=exchange(log_pi, points, modes, rng) if len(modes) > 1 else points)
        path.append(chains.points.x)
        refused.append(run.refused[0])
    ranked = np.concatenate(refused[moves // 4 :])[np.concatenate(path[moves // 4 : -1]).argsort(0)]
    tail = max(len(ranked) // 100, 40)
    return chains, np.array(path[1:]), np.maximum(ranked[:tail].mean(0), ranked[-tail:].mean(0))


def _scatter_within(modes: list[Mode], x: np.ndarray) -> np.ndarray:
    homes, offsets = nearest_mode(modes, x), x.copy()
    for home in np.unique(homes):
        offsets[homes == home] -= x[homes == home].mean(0)
    return np.asarray(offsets.T @ offsets / len(x))


def _remembers(start: np.ndarray, end: np.ndarray, most: float) -> np.ndarray:
    """The coordinates in which the chains' ends are correlated with their starts."""
    covariance = ((start - start.mean(0)) * (end - end.mean(0))).mean(0)
    return np.asarray(abs(covariance) > max(most, 4.5 / len(start) ** 0.5) * start.std(0) * end.std(0))
