"""Posteriors whose answers are known. Each density is for one point, with torch or jax.numpy as `xp`."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

from shifr.arrays import Array


class Known(NamedTuple):
    """`error` scores draws (N, dim). N(0, reach² I) covers the mass, for a sampler that must be told."""

    log_density: Callable[[ModuleType, Array], Array]
    dim: int
    reach: float
    error: Callable[[np.ndarray], float]


def _moment_error(x: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> float:
    """The worst error of a mean or a deviation, in deviations."""
    return float((np.maximum(abs(x.mean(0) - mean), abs(x.std(0) - deviation)) / deviation).max())


def regression(rng: np.random.Generator, rows: int = 200, inputs: int = 6) -> Known:
    """Correlated inputs of unlike scales, and flat priors on the coefficients and on log σ, which comes last."""
    table = (rng.standard_normal((rows, inputs)) + 3) * np.geomspace(0.3, 30, inputs)
    y = table @ rng.standard_normal(inputs) + rng.standard_normal(rows)
    (best, (squares,), *_), freedom = np.linalg.lstsq(table, y, rcond=None), rows - inputs
    mean = np.append(best, (np.log(squares / 2) - special.digamma(freedom / 2)) / 2)
    variances = np.diag(np.linalg.inv(table.T @ table)) * squares / (freedom - 2)
    deviation = np.sqrt(np.append(variances, special.polygamma(1, freedom / 2) / 4))

    def log_density(xp: ModuleType, x: Array) -> Array:
        return -rows * x[-1] - ((xp.asarray(y) - xp.asarray(table) @ x[:-1]) ** 2).sum() * xp.exp(-2 * x[-1]) / 2

    return Known(log_density, inputs + 1, 3.0, lambda x: _moment_error(x, mean, deviation))


def skewed(rng: np.random.Generator, dim: int = 20, shape: float = 3.0) -> Known:
    """A linear mixing of the logarithms of Gamma variables."""
    mixing = np.eye(dim) + 0.5 * rng.standard_normal((dim, dim)) / dim**0.5
    mean, inverse = mixing.sum(1) * special.digamma(shape), np.linalg.inv(mixing)
    deviation = np.linalg.norm(mixing, axis=1) * special.polygamma(1, shape) ** 0.5

    def log_density(xp: ModuleType, x: Array) -> Array:
        logs = xp.asarray(inverse) @ x
        return (shape * logs - xp.exp(logs)).sum()

    return Known(log_density, dim, 3.0, lambda x: _moment_error(x, mean, deviation))


def mixture(rng: np.random.Generator, count: int, dim: int, spread: float) -> Known:
    """The error is the total variation of the modes' masses."""
    means, deviations = spread * rng.standard_normal((count, dim)), rng.uniform(0.7, 1.3, count)
    masses = special.softmax(np.log(rng.uniform(1, 5, count)))
    levels = np.log(masses) - dim * np.log(deviations)

    def parts(xp: ModuleType, x: Array) -> Array:
        return xp.asarray(levels) - ((x - xp.asarray(means)) ** 2).sum(-1) / xp.asarray(2 * deviations**2)

    def log_density(xp: ModuleType, x: Array) -> Array:
        terms = parts(xp, x)
        return terms.max() + xp.log(xp.exp(terms - terms.max()).sum())

    def error(x: np.ndarray) -> float:
        return float(abs(special.softmax(parts(np, x[:, None]), 1).mean(0) - masses).sum() / 2)

    return Known(log_density, dim, 1.5 * spread, error)


def wells(dim: int) -> Known:
    """The error is the worst of the coordinates' total variations."""

    def well(x: Array) -> Array:
        return -(x**4) + 6 * x**2 + x / 2

    left, right = (integrate.quad(lambda x: np.exp(well(x)), *ends)[0] for ends in ((-5, 0), (0, 5)))
    return Known(lambda _, x: well(x).sum(), dim, 3.0, lambda x: abs((x > 0).mean(0) - right / (left + right)).max())


PROBLEMS: dict[str, Callable[[np.random.Generator], Known]] = {
    "regression, d = 7": regression,
    "skewed, d = 20": skewed,
    "40 modes, d = 2": lambda rng: mixture(rng, 40, 2, 23.0),
    "5 modes, d = 20": lambda rng: mixture(rng, 5, 20, 4.0),
    "8 double wells": lambda _: wells(8),
}
