"""Draws to measure particles against, and the best that M points can do."""

import warnings

import numpy as np

from shifr.errors import ShifrError, ShifrWarning
from shifr.particles import Particles
from shifr.solvers.fitting import hmc
from shifr.solvers.fitting.log_density import LogDensity
from shifr.targets import GaussianProcess
from shifr.targets.base import Target

_NEGLIGIBLE = 16.0  # below the peak of the log density


def quadrature(target: GaussianProcess, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The axes (400,) and (200,) of a grid that covers the posterior, and the mass of each cell."""
    axes = [centre[0] + np.linspace(-20, 20, 81), centre[1] + np.linspace(-20, 20, 81)]
    coarse = target.log_prob_on_grid(*axes)
    kept = np.nonzero(coarse > np.nanmax(coarse) - _NEGLIGIBLE)
    ends = [(axis[index.min()] - 0.5, axis[index.max()] + 0.5) for axis, index in zip(axes, kept, strict=True)]
    first, second = (np.linspace(*end, count) for end, count in zip(ends, (400, 200), strict=True))
    log_prob = target.log_prob_on_grid(first, second)
    mass = np.exp(log_prob - log_prob.max())
    mass /= mass.sum()
    if 1 - mass[2:-2, 1:-1].sum() > 1e-4:
        message = "The posterior reaches past the quadrature's grid, so the reference draws miss some of its tail."
        warnings.warn(message, ShifrWarning, stacklevel=2)
    return first, second, mass


def quadrature_draws(target: GaussianProcess, centre: np.ndarray, count: int, seed: int = 0) -> np.ndarray:
    """Independent draws: a cell by its mass, and then a point in it."""
    first, second, mass = quadrature(target, centre)
    rng = np.random.default_rng(seed)
    i, j = np.unravel_index(rng.choice(mass.size, count, p=mass.ravel()), mass.shape)
    sides = np.array([first[1] - first[0], second[1] - second[0]])
    return np.column_stack([first[i], second[j]]) + sides * rng.uniform(-0.5, 0.5, (count, 2))


def hmc_draws(target: Target, start: np.ndarray, count: int, seed: int = 0) -> np.ndarray:
    """Hamiltonian Monte Carlo with a chain from each row of `start`: 100 moves of warm-up, then every fifth."""
    rng, log_pi, root = np.random.default_rng(seed), LogDensity(target), np.eye(target.dim)
    chains = hmc.Chains(log_pi(start), 0.05)
    path = hmc.advance(log_pi, chains, root, 100 + 5 * -(-count // len(start)), rng)[1]
    return np.asarray(path[104::5].reshape(-1, target.dim)[:count])


def check_against_quadrature(draws: np.ndarray, target: GaussianProcess, centre: np.ndarray) -> None:
    """Means and deviations must agree within 0.06 deviations: six standard errors for 10,000 free draws."""
    first, second, mass = quadrature(target, centre)
    for k, (axis, marginal) in enumerate(((first, mass.sum(1)), (second, mass.sum(0)))):
        mean = marginal @ axis
        deviation = np.sqrt(marginal @ (axis - mean) ** 2)
        found = draws[:, k].mean(), draws[:, k].std()
        if not np.allclose(found, (mean, deviation), rtol=0, atol=0.06 * deviation):
            raise ShifrError(
                f"HMC gives φ{k + 1} = {found[0]:.3f} ± {found[1]:.3f}, but the quadrature gives {mean:.3f} ± "
                f'{deviation:.3f}. Use reference = "quadrature".'
            )


def k_means(draws: np.ndarray, count: int, seed: int = 0) -> Particles:
    """Weighted centres. With many draws, their W2 is a floor for any method with `count` particles."""
    from scipy.cluster.vq import kmeans2

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster just gets no weight
        centres, labels = kmeans2(draws, count, iter=60, minit="++", seed=np.random.default_rng(seed))
    return Particles(centres, w=np.bincount(labels, minlength=count))
