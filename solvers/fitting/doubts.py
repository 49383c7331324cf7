"""Reasons to doubt a fit's draws, in words."""

import numpy as np
from torch import Tensor

from shifr.solvers.fitting.annealing import Population
from shifr.solvers.fitting.convergence import deviation_errors
from shifr.solvers.fitting.importance import resample
from shifr.solvers.fitting.log_density import LogDensity
from shifr.solvers.fitting.variational import Mode, pooled

_TRIED = 2048  # draws
_UNSURE = 0.075  # the standard error of a deviation


def of_draws(
    log_pi: LogDensity, modes: list[Mode], x: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> list[str]:
    """Draws of impossibly low density, and draws that press on a region where the density cannot be computed."""
    x, doubts = x[resample(weights, _TRIED, rng)], []
    levels = log_pi.log_prob(x)
    low, middle = np.quantile(levels, [0.05, 0.5], method="nearest")
    if not levels.min() > middle - 50 - 10 * (middle - low):
        doubts.append(
            f"Some draws have an impossibly low log density ({levels.min():.4g}, where {middle:.4g} is usual), so "
            "they are not from the posterior. Do not trust the tails."
        )
    moves = 0.05 * rng.standard_normal(x.shape) @ pooled(modes).root.T
    beside = log_pi.raw(x + moves)
    failed = (beside.log_prob != -np.inf) & ~np.isfinite(beside.log_prob + beside.score.sum(1))
    if failed.mean() > 0.004:
        offsets = abs((x + moves)[failed].mean(0) - x.mean(0)) / x.std(0)
        doubts.append(
            f"The draws of {log_pi.parameters_of(offsets >= offsets.max() / 2)} press on a boundary, past which the "
            "log density is NaN or fails. Any mass there is missing. If the boundary is meant, declare it as a support."
        )
    return doubts


def of_population(log_pi: LogDensity, population: Population, base: Mode) -> list[str]:
    """The warnings for a population that is itself the result."""
    halves = [half.reshape(-1, log_pi.dim) for half in np.split(population.path, 2, 1)]
    (means, deviations), x = (np.array([part(half, 0) for half in halves]) for part in (np.mean, np.std)), population.x
    spread, doubts = x.std(0), []
    apart = (np.ptp(means, axis=0) > 0.3 * spread) | (np.ptp(deviations, axis=0) > 0.3 * spread)
    if (wide := spread > 0.95 * base.deviations).any():
        doubts.append(
            f"The modes of {log_pi.parameters_of(wide)} go on past where the search reached. The density may be "
            "periodic or improper: give an angle the support interval(-π, π)."
        )
    if apart.any() or not population.cooled:
        doubts.append(
            f"Two halves of the population disagree on {log_pi.parameters_of(apart | ~apart.any())}, so the masses of "
            "the modes may be wrong."
        )
    return doubts


def of_gradient(log_pi: LogDensity, mode: Mode, rng: np.random.Generator) -> list[str]:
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


def of_tails(pool: dict[str, Tensor], weights: np.ndarray, independent: int) -> list[str]:
    """A deviation is unsure if a handful of draws, or of the `independent` chains, make up much of it."""
    unsure = []
    for name, values in pool.items():
        columns = values.double().numpy().reshape(len(weights), -1)
        errors = deviation_errors(columns.reshape(-1, independent, columns.shape[1]), weights.reshape(-1, independent))
        varies = np.ptp(columns, axis=0) > 1e-12 * abs(columns).max(0)
        if not (errors[varies] < _UNSURE * max(1, np.sqrt(256 / independent))).all():
            unsure.append(repr(name))
    if not unsure:
        return []
    return [f"The tails of {', '.join(unsure)} are so heavy that means and deviations are unreliable. Use quantiles."]
