"""Where the mass of a mode is, and at what scale: a Gaussian for it.

A peak can lie far from the bulk, as in hierarchical models. So it only starts a Gaussian variational fit, which
moves to where the mass is.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from shifr.errors import ArgumentError
from shifr.solvers.fitting import hmc
from shifr.solvers.fitting.log_density import LogDensity

_UNBOUNDED = 1e15


@dataclass(frozen=True, eq=False)
class Mode:
    """N(mean, root rootᵀ), and its evidence lower bound, which stands for the logarithm of its mass."""

    mean: np.ndarray
    root: np.ndarray
    bound: float = -math.inf
    converged: bool = False

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.root)

    @functools.cached_property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return np.asarray((x - self.mean) @ self._inverse.T)

    def squares(self, x: np.ndarray) -> np.ndarray:
        """The squares of the whitened distances from the mean."""
        u = self.whiten(x)
        return np.asarray(np.einsum("...k,...k", u, u))

    def overlaps(self, other: "Mode") -> bool:
        """Whether each mode has the other's mean within three deviations."""
        return bool(self.squares(other.mean) < 9 and other.squares(self.mean) < 9)

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        level = self.log_volume + len(self.mean) / 2 * math.log(2 * math.pi)
        return np.asarray(-self.squares(x) / 2 - level)

    def score(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(-self.whiten(x) @ self._inverse)

    @functools.cached_property
    def triangular(self) -> "Mode":
        """The same, with Cholesky's root, which is alike for modes of like shape."""
        upper = np.linalg.qr(self.root.T)[1]
        return replace(self, root=upper.T * np.sign(upper.diagonal()))

    @property
    def cov(self) -> np.ndarray:
        return np.asarray(self.root @ self.root.T)

    @property
    def deviations(self) -> np.ndarray:
        return np.asarray(np.hypot.reduce(self.root, axis=1))


def square_root(cov: np.ndarray) -> np.ndarray:
    """A root of a covariance that may be very badly scaled, or not quite positive."""
    scale = np.sqrt(abs(np.diag(cov)))
    if not (np.isfinite(cov).all() and scale.all()):
        return np.eye(len(cov))
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(abs(values), 1e-15)))


def balanced_noise(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Normal draws with mean 0 and covariance I exactly, so that a Gaussian is fitted without error."""
    half = rng.standard_normal((max(count, 4 * dim) // 2, dim))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate([half, -half])


def masses(modes: list[Mode]) -> np.ndarray:
    shares = np.exp([mode.bound - modes[0].bound for mode in modes])
    return np.asarray(shares / shares.sum())


def pooled(modes: list[Mode]) -> Mode:
    """The scale within the modes. The distance between them does not belong in it."""
    if len(modes) == 1:
        return modes[0]
    cov = sum(mass * mode.cov for mass, mode in zip(masses(modes), modes, strict=True))
    return Mode(modes[0].mean, square_root(np.asarray(cov)))


def fit(log_pi: LogDensity, peak: Mode, noise: np.ndarray, rng: np.random.Generator, known: list[Mode]) -> Mode:
    """The Gaussian that `peak` leads to. The ascent is given up where it meets a better one that is `known`."""
    mode = _gaussian(log_pi, peak, noise, known)
    if mode.converged or _repeats(mode, known) or max(abs(mode.mean).max(), abs(mode.root).max()) > _UNBOUNDED:
        return mode
    centre = (mode if math.isfinite(mode.bound) else peak).mean
    # A Gaussian whose peak is on a wall shrinks to nothing, and then the peak's own scale is the better one.
    wide = Mode(centre, max(mode, peak, key=lambda one: one.log_volume).root)
    beside = centre + 3 * noise @ wide.root.T
    walled = np.isinf(log_pi.log_prob(beside)).mean() > 0.05 and np.isfinite(log_pi.log_prob(centre[None])).all()
    return _by_chains(log_pi, wide, noise, rng) if walled else mode


def _by_chains(log_pi: LogDensity, mode: Mode, noise: np.ndarray, rng: np.random.Generator) -> Mode:
    """Fit a mode by Markov chains.

    Beside a wall, past which there is no density, every Gaussian has the bound −inf. So chains give the moments.
    """
    chains = hmc.Chains(log_pi(np.tile(mode.mean, (len(noise), 1))))
    for _ in range(12):
        chains, path = hmc.advance(log_pi, chains, mode.root, 4, rng, 6)[:2]
        x, last = path[2:].reshape(-1, log_pi.dim), mode
        mode = Mode(x.mean(0), square_root(np.atleast_2d(np.cov(x.T)) + 1e-4 * mode.cov))
        if abs(np.log(np.linalg.svd(np.linalg.solve(last.root, mode.root))[1]).mean()) < 0.1 and chains.step > 0.1:
            break
    x = mode.mean + noise @ mode.root.T
    mass = special.logsumexp(log_pi.log_prob(x) - mode.log_prob(x)) - math.log(len(x))
    return replace(mode, bound=float(mass), converged=math.isfinite(mass))


def _repeats(mode: Mode, known: list[Mode]) -> bool:
    return any(other.converged and -math.inf < mode.bound < other.bound and other.overlaps(mode) for other in known)


def _gaussian(log_pi: LogDensity, mode: Mode, noise: np.ndarray, known: list[Mode]) -> Mode:
    """Natural-gradient ascent of the bound. At its top, E[s] = 0 and E[(x − m) sᵀ] = −I."""

    def measure(mean: np.ndarray, root: np.ndarray) -> tuple[Mode, np.ndarray]:
        points = log_pi(mean + noise @ root.T)
        bound = points.log_prob.mean() + np.linalg.slogdet(root)[1] + len(mean) * math.log(2 * math.pi * math.e) / 2
        return Mode(mean, root, float(bound)), points.score @ root

    mode, scores = measure(mode.mean, mode.root)
    rate = 1.0
    for _ in range(100):
        if max(abs(mode.mean).max(), abs(mode.root).max()) > _UNBOUNDED or rate < 1e-4 or _repeats(mode, known):
            break
        pull, hessian = scores.mean(0), -scores.T @ noise / len(noise)
        if not (math.isfinite(mode.bound) and np.isfinite(hessian).all()):
            mode, scores = measure(mode.mean, mode.root / 4)
            continue
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        precision = np.clip(values, 1 / 16, 1e4) ** rate
        shift = rate * vectors @ (pull @ vectors / np.maximum(np.maximum(precision, values), 1))
        turn = (vectors / np.sqrt(precision)) @ vectors.T
        if max(abs(pull).max(), abs(values - 1).max()) < 0.05:
            return Mode(mode.mean + mode.root @ shift, mode.root @ turn, mode.bound, True)
        trial, trial_scores = measure(mode.mean + mode.root @ shift, mode.root @ turn)
        if trial.bound > mode.bound:
            mode, scores, rate = trial, trial_scores, min(1.0, 1.5 * rate)
        else:
            rate /= 3
    return mode


def require_proper(log_pi: LogDensity, mode: Mode) -> None:
    if abs(mode.mean).max() < _UNBOUNDED and not math.isfinite(mode.bound):
        raise ArgumentError(
            "The log density is NaN or infinite right beside its highest points. It may be improper, or a "
            "constrained parameter may lack its support."
        )
    deviations = mode.deviations
    # A constrained parameter is a logarithm or a logit, whose value overflows long before.
    unbounded = ~(np.maximum(deviations, abs(mode.mean)) < np.where(log_pi.free, _UNBOUNDED, 300.0))
    if not unbounded.any():
        vectors, values, _ = np.linalg.svd(mode.root / deviations[:, None])
        unbounded = (abs(vectors[:, -1]) > 0.1) & (values[-1] < 1e-7)
    if unbounded.any():
        raise ArgumentError(
            f"The density seems to be improper: it does not fall off along {log_pi.parameters_of(unbounded)}, so it "
            "cannot be normalised. Add a proper prior."
        )
