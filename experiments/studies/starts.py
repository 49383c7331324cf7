"""Where a study's particles start."""

import inspect
import math
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Distribution

from shifr import arrays
from shifr.errors import ArgumentError
from shifr.particles import Particles, Start, as_particles
from shifr.solvers.steppers.randomness import Stream, generator
from shifr.targets import Gaussian
from shifr.targets.base import Target
from shifr.targets.programs import seeded
from shifr.targets.supports import Guard


@runtime_checkable
class Frozen(Protocol):
    """A distribution of SciPy's."""

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray: ...


@runtime_checkable
class Univariate(Protocol):
    def ppf(self, q: np.ndarray) -> np.ndarray: ...

    def isf(self, q: np.ndarray) -> np.ndarray: ...


#: Particles or positions; a function of the seed, or of the count and the seed; or a distribution: one of torch's or
#: SciPy's, a target that can be sampled, or any target in one dimension.
Starts = Start | Callable[..., Start] | Target | Distribution | Frozen | Univariate
Quantiles = Callable[[np.ndarray], np.ndarray]
_USUAL_COUNT = 64
_FINE = 40_001  # points at which a density is tabulated


def drawn(start: Starts, seed: int = 0, count: int = _USUAL_COUNT) -> Particles:
    """The particles for a seed. `count` is for a start that has none of its own."""
    if isinstance(start, Distribution):
        with seeded(seed):
            return Particles(start.sample(torch.Size([count])).reshape(count, -1))
    if isinstance(start, Target) and hasattr(start, "sample"):
        return Particles(start.sample(count, seed))
    if isinstance(start, Frozen):
        return Particles(np.reshape(start.rvs(count, random_state=generator(seed, Stream.START)), (count, -1)))
    if isinstance(start, Target | Univariate):
        if not has_quantiles(start):
            raise ArgumentError(
                f"{start!r} cannot be sampled. Give positions, or a function of the seed, as the start."
            )
        return Particles(quantiles_of(start)(generator(seed, Stream.START).standard_normal(count)))
    if callable(start):
        return as_particles(start(count, seed) if _takes_count(start) else start(seed))
    return as_particles(start)


def in_double(start: Starts) -> Particles:
    """Studies of error run in float64, or they would measure rounding."""
    particles = drawn(start)
    return Particles(particles.x.detach().double(), particles.v.detach(), particles.w.detach())


def _takes_count(function: Callable[..., Start]) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) > 1


def has_quantiles(start: Starts) -> bool:
    """Whether it is a distribution in one dimension."""
    if isinstance(start, Distribution):
        return (start.batch_shape + start.event_shape).numel() == 1 and not getattr(start.support, "is_discrete", True)
    return start.dim == 1 if isinstance(start, Target) else isinstance(start, Univariate)


def samplings(start: Starts) -> list[str]:
    """The ways in which `population` can draw from it."""
    return ["random", "sobol", "quantile"][: 3 if has_quantiles(start) else 1 + isinstance(start, Gaussian)]


def population(start: Starts, count: int, seed: int, sampling: str = "random") -> Particles:
    """Exactly `count` particles, in float64. Of a start that has more, a random part is taken."""
    rng = generator(seed, Stream.START, count)
    if isinstance(start, Gaussian):
        root = np.linalg.cholesky(arrays.to_numpy(start.cov))
        return Particles(arrays.to_numpy(start.mean) + _normal_scores(count, start.dim, sampling, rng) @ root.T)
    if sampling != "random":
        return Particles(quantiles_of(start)(_normal_scores(count, 1, sampling, rng)))
    pool = in_double(drawn(start, int(rng.integers(2**31)), count))
    if len(pool) < count:
        raise ArgumentError(
            f"The start has {len(pool):,} particles, and the study needs {count:,}. Give more, a distribution, or a "
            "function of the count and the seed."
        )
    rows = rng.permutation(len(pool))[:count]
    return Particles(pool.x[rows], pool.v[rows], pool.w[rows])


def _normal_scores(count: int, dim: int, sampling: str, rng: np.random.Generator) -> np.ndarray:
    if sampling == "quantile":
        return np.asarray(special.ndtri((np.arange(count)[:, None] + 0.5) / count))
    if sampling == "sobol":
        points = stats.qmc.Sobol(dim, seed=rng).random_base2(math.ceil(math.log2(count)))[:count]
        return np.asarray(special.ndtri(points + 2.0**-31))
    return rng.standard_normal((count, dim))


def quantiles_of(start: Starts) -> Quantiles:
    """The start's quantile function, from normal scores to positions."""
    if not has_quantiles(start):
        raise ArgumentError(
            f"start must be a distribution in one dimension, such as a shifr.Target or scipy.stats.norm(): {start!r}."
        )
    if isinstance(start, Gaussian):
        return lambda z: start.mean.item() + start.cov.item() ** 0.5 * z
    if isinstance(start, Distribution):
        onto = torch.distributions.biject_to(start.support)
        shape = start.batch_shape + start.event_shape

        def log_prob(u: torch.Tensor) -> torch.Tensor:
            u = u.reshape(-1, *shape)
            with Guard() as guard:
                return guard.total(start.log_prob(onto(u)).ravel() + onto.log_abs_det_jacobian(u, onto(u)).ravel())

        free = quantiles_of(Target(log_prob, 1))
        return lambda z: onto(torch.from_numpy(free(z)).reshape(-1, *shape)).numpy().reshape(z.shape)
    if isinstance(start, Univariate):
        return lambda z: np.where(z < 0, start.ppf(special.ndtr(z)), start.isf(special.ndtr(-z)))
    assert isinstance(start, Target)
    x = np.sinh(np.linspace(-14, 14, _FINE))
    for _ in range(3):  # close in on where the mass is
        logs = np.nan_to_num(arrays.to_numpy(start.log_prob(x[:, None])), nan=-np.inf)
        inside = np.flatnonzero(logs > logs.max() - 40)
        grid, x = x, np.linspace(x[max(inside[0] - 1, 0)], x[min(inside[-1] + 1, _FINE - 1)], _FINE)
    mass = np.exp(logs - logs.max())
    below, above = mass.cumsum() - mass / 2, mass[::-1].cumsum()[::-1] - mass / 2
    scores = np.where(below < above, special.ndtri(below / mass.sum()), -special.ndtri(above / mass.sum()))
    return lambda z: np.interp(z, scores, grid)
