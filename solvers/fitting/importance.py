"""From particles, which are too narrow, to a mixture with the right spread."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from shifr import arrays
from shifr.particles import Particles
from shifr.solvers.fitting.log_density import LogDensity
from shifr.solvers.fitting.variational import Mode, balanced_noise, masses

_DEFENSIVE, _FREEDOM = 0.25, 3  # the share and the degrees of freedom of the heavy tails
_ENOUGH = 1000  # effective draws
_FEW = 16  # particles, which tell less of a mode's shape than its Gaussian does
_LEAST_SPREAD = 0.3  # of a mode's variance


class Evidence(NamedTuple):
    """The logarithm of the density's integral, and the standard error of that."""

    value: float
    error: float


class Mixture(NamedTuple):
    """Gaussians around `centres` (K, d) with one `root`, or with `heavy` Student's t."""

    centres: np.ndarray
    weights: np.ndarray
    root: np.ndarray
    heavy: bool = False

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        frame, dim = Mode(self.centres[0], self.root), len(self.root)
        squares = cdist(frame.whiten(self.centres), frame.whiten(x), "sqeuclidean")
        terms = -squares / 2 - dim / 2 * math.log(2 * math.pi)
        if self.heavy:
            level = (
                math.lgamma((_FREEDOM + dim) / 2) - math.lgamma(_FREEDOM / 2) - dim / 2 * math.log(_FREEDOM * math.pi)
            )
            terms = level - (_FREEDOM + dim) / 2 * np.log1p(squares / _FREEDOM)
        return np.asarray(_log_sum(terms + np.log(self.weights)[:, None]) - frame.log_volume)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((count, len(self.root)))
        if self.heavy:
            noise /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return np.asarray(self.centres[resample(self.weights, count, rng)] + noise @ self.root.T)


def _log_sum(terms: np.ndarray) -> np.ndarray:
    """The logarithm of a sum of exponentials, over the first axis, of finite terms.

    SciPy's takes several times as long.
    """
    top = terms.max(0)
    return np.asarray(top if len(terms) == 1 else top + np.log(np.exp(np.maximum(terms - top, -700)).sum(0)))


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices in proportion to the weights, with the least noise, in random order."""
    marks = (rng.random() + np.arange(count)) / max(count, 1) * weights.sum()
    return rng.permutation(np.searchsorted(weights.cumsum()[:-1], marks, side="right"))


def nearest_mode(modes: list[Mode], x: np.ndarray) -> np.ndarray:
    fits = [r.bound + Mixture(r.mean[None], np.ones(1), r.root, heavy=True).log_prob(x) for r in modes]
    return np.asarray(np.argmax(fits, 0))


def proposal(log_pi: LogDensity, modes: list[Mode], particles: Particles, rng: np.random.Generator) -> list[Mixture]:
    """A Gaussian around each particle, and a heavy-tailed one over each mode, so that nothing is left out."""
    x, w = arrays.to_numpy(particles.x), np.maximum(arrays.to_numpy(particles.w), 1e-300)
    homes, clusters = nearest_mode(modes, x), []
    for index, (mode, mass) in enumerate(zip(modes, masses(modes), strict=True)):
        own = (homes == index) & (mode.squares(x) < 100 * log_pi.dim)  # a failed run can throw some far
        if own.sum() >= min(_FEW, len(x)):
            root = _stein_root(log_pi, mode, x[own], w[own], rng)
            clusters.append(Mixture(x[own], (1 - _DEFENSIVE) * mass * w[own] / w[own].sum(), root))
        else:
            clusters.append(Mixture(mode.mean[None], np.array([(1 - _DEFENSIVE) * mass]), mode.root))
        share = _DEFENSIVE * (mass + 1 / len(modes)) / 2
        clusters.append(Mixture(mode.mean[None], np.array([share]), 1.2 * mode.root, heavy=True))
    return clusters


def _stein_root(log_pi: LogDensity, mode: Mode, x: np.ndarray, w: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Widen the particles until the mixture meets Stein's identity E[(x − m) sᵀ] = −I."""
    u, w = mode.whiten(x), w / w.sum()
    deviations = u - w @ u
    within, total = (deviations.T * w) @ deviations, np.eye(log_pi.dim)
    noise = balanced_noise(1024, log_pi.dim, rng)
    centres = np.tile(u[resample(w, len(noise) // 2, rng)], (2, 1))
    for remaining in (2, 1, 0):
        values, vectors = np.linalg.eigh(total - within)
        root = vectors * np.sqrt(np.clip(values, _LEAST_SPREAD, 4))
        if remaining:
            draws = centres + noise @ root.T
            scores = log_pi(mode.mean + draws @ mode.root.T).score @ mode.root
            draws = draws - draws.mean(0)
            stein = np.nan_to_num(-draws.T @ scores / len(draws))
            values, vectors = np.linalg.eigh((stein + stein.T) / 2)
            turn = (vectors / np.sqrt(np.clip(values, 0.7, 1.4))) @ vectors.T
            total = turn @ (draws.T @ draws / len(draws)) @ turn
    return np.asarray(mode.root @ root)


@dataclass(frozen=True)
class Sample:
    """Draws x (N, d) from the `clusters`, and the logarithms of π over their density."""

    clusters: list[Mixture]
    x: np.ndarray
    log_ratios: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return np.asarray(special.softmax(self.log_ratios))

    @functools.cached_property
    def pareto_k(self) -> float:
        return pareto_k(self.weights)

    @property
    def is_sound(self) -> bool:
        """Whether the weights can be trusted.

        Where no weight is ten times the mean, there is no tail for Pareto's k to tell of.
        """
        effective, even = 1 / np.square(self.weights).sum(), self.weights.max() * len(self.x) < 10
        return bool((even or self.pareto_k < 0.7) and effective > min(_ENOUGH, len(self.x) / 10))

    @property
    def evidence(self) -> Evidence:
        count = len(self.x)
        error = math.sqrt(max(np.square(self.weights).sum() - 1 / count, 0))
        return Evidence(float(special.logsumexp(self.log_ratios) - math.log(count)), error)

    def unseen(self, log_pi: LogDensity, x: np.ndarray) -> float:
        """The share of the posterior's draws x that lie where the sample could not have weighed them well."""
        ratios = _log_ratios(log_pi, self.clusters, x) - self.evidence.value
        return float((ratios > math.log(len(self.x) / 100)).mean())

    def bridged(self, log_pi: LogDensity, x: np.ndarray, effective: int) -> Evidence:
        """Meng and Wong's bridge to the posterior's draws x. It needs no light tails of the weights."""
        theirs, ours = _log_ratios(log_pi, self.clusters, x), self.log_ratios
        level, odds = float(np.median(theirs)), math.log(effective / len(ours))
        for _ in range(100):
            up, down = special.expit(ours - level + odds), special.expit(level - theirs - odds)
            level += float(np.log(up.mean() / down.mean())) - odds
        variance = up.var() / up.mean() ** 2 / len(up) + down.var() / down.mean() ** 2 / effective
        return Evidence(level, float(np.sqrt(variance)))


def sample(log_pi: LogDensity, clusters: list[Mixture], count: int, rng: np.random.Generator) -> Sample:
    shares = np.array([cluster.weights.sum() for cluster in clusters])
    counts = np.bincount(resample(shares, count, rng), minlength=len(clusters))
    x = np.concatenate([cluster.draw(n, rng) for cluster, n in zip(clusters, counts, strict=True)])
    return Sample(clusters, x, _log_ratios(log_pi, clusters, x))


def _log_ratios(log_pi: LogDensity, clusters: list[Mixture], x: np.ndarray) -> np.ndarray:
    parts = np.array_split(x, 1 + len(x) // 2000)
    return np.asarray(
        log_pi.log_prob(x)
        - np.concatenate([_log_sum(np.array([c.log_prob(part) for c in clusters])) for part in parts])
    )


def pareto_k(weights: np.ndarray) -> float:
    """The shape of the weights' tail (Vehtari et al., Pareto smoothed importance sampling). Above 0.7 is bad."""
    from scipy.stats import genpareto

    largest = np.sort(weights)[-int(3 * math.sqrt(len(weights))) - 1 :]
    excess = largest[1:] - largest[0]
    if not np.median(excess) > 0:
        return math.inf
    return float(genpareto.fit(excess / np.median(excess), 0.3, floc=0)[0])
