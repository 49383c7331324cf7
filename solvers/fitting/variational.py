"""Where the mass is, and at what scale: a Gaussian for each separate mode.

A mode can lie far from the bulk, as in hierarchical models. So it only starts a Gaussian variational fit, which
moves to where the mass is.
"""

import math
from typing import NamedTuple

import numpy as np
from torch.distributions import constraints

from shifr.errors import ArgumentError
from shifr.solvers.fitting.bfgs import maximise
from shifr.solvers.fitting.log_density import LogDensity, Points
from shifr.targets.model import Model
from shifr.targets.supports import elementwise

_STARTS, _PROBES, _FITS = 32, 256, 8
_NEGLIGIBLE = 12.0  # in log mass
_UNBOUNDED = 1e15


class Mode(NamedTuple):
    """N(mean, root rootᵀ), and its evidence lower bound, which stands for the logarithm of its mass."""

    mean: np.ndarray
    root: np.ndarray
    bound: float = -math.inf
    converged: bool = False

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.solve(self.root, (x - self.mean).T).T)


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


def find(log_pi: LogDensity, rng: np.random.Generator) -> tuple[list[Mode], bool]:
    """The modes that hold mass, the heaviest first, and whether high modes were left unexplored."""
    dim, noise = log_pi.dim, balanced_noise(128, log_pi.dim, rng)
    fits: list[Mode] = []
    peaks: list[Mode] = []

    def explore(starts: Points, cov: np.ndarray, calls: int) -> bool:
        ends, covs = maximise(log_pi, starts, cov, calls)
        for k in np.argsort(-ends.log_prob):
            known = any(np.square(peak.whiten(ends.x[k])).sum() < 0.25 for peak in peaks)
            level = ends.log_prob[k] + np.linalg.slogdet(square_root(covs[k]))[1] + dim / 2
            if known or any(fit.converged and level < fit.bound - 4 * _NEGLIGIBLE for fit in fits):
                continue
            if len(fits) >= _FITS:
                return all(fit.converged for fit in fits) and len(_distinct(fits)) > _FITS / 2
            fits.append(_gaussian(log_pi, Mode(ends.x[k], square_root(covs[k])), noise))
            peaks.extend([fits[-1], fits[-1]._replace(mean=ends.x[k])])
        return False

    crowded = explore(log_pi.starts(_STARTS, rng), np.eye(dim), 300 + 10 * dim)
    if not any(fit.converged for fit in fits):
        fits.append(_gaussian(log_pi, Mode(np.zeros(dim), np.eye(dim)), noise))
    best = max(fits, key=lambda fit: fit.bound)
    _require_proper(log_pi, best)
    nearby = log_pi(_outlying_starts(log_pi, best, rng))
    if np.isfinite(nearby.log_prob).any():
        crowded |= explore(nearby.rows(np.isfinite(nearby.log_prob)), best.root @ best.root.T, 90)
    modes = _distinct(fits)
    _require_proper(log_pi, modes[0])
    return modes, crowded


def _outlying_starts(log_pi: LogDensity, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """Starts for other modes: at each of many distances, the point whose density the mode explains worst."""
    scales = np.geomspace(2, 60, _STARTS)[:, None, None]
    u = scales * rng.standard_normal((_STARTS, _PROBES, log_pi.dim))
    x = mode.mean + u @ mode.root.T
    excess = log_pi.log_prob(x.reshape(-1, log_pi.dim)).reshape(_STARTS, -1) + np.square(u).sum(2) / 2
    return np.asarray(x[np.arange(_STARTS), excess.argmax(1)])


def _distinct(fits: list[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for fit in sorted(fits, key=lambda fit: -fit.bound):
        alike = (max(np.square(a.whiten(b.mean)).sum() for a, b in ((fit, k), (k, fit))) < 1 for k in kept)
        if not kept or (fit.converged and fit.bound > kept[0].bound - _NEGLIGIBLE and not any(alike)):
            kept.append(fit)
    return kept


def _gaussian(log_pi: LogDensity, mode: Mode, noise: np.ndarray) -> Mode:
    """Natural-gradient ascent of the bound. At its top, E[s] = 0 and E[(x − m) sᵀ] = −I."""

    def measure(mean: np.ndarray, root: np.ndarray) -> tuple[Mode, np.ndarray]:
        points = log_pi(mean + noise @ root.T)
        bound = points.log_prob.mean() + np.linalg.slogdet(root)[1] + len(mean) * math.log(2 * math.pi * math.e) / 2
        return Mode(mean, root, float(bound)), points.score @ root

    mode, scores = measure(mode.mean, mode.root)
    rate = 1.0
    for _ in range(100):
        if max(abs(mode.mean).max(), abs(mode.root).max()) > _UNBOUNDED or rate < 1e-4:
            break
        pull, hessian = scores.mean(0), -scores.T @ noise / len(noise)
        if not (math.isfinite(mode.bound) and np.isfinite(hessian).all()):
            mode, scores = measure(mode.mean, mode.root / 4)
            continue
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        if max(abs(pull).max(), abs(values - 1).max()) < 0.05:
            return mode._replace(converged=True)
        precision = np.clip(values, 1 / 16, 1e4) ** rate
        shift = rate * vectors @ (pull @ vectors / np.maximum(np.maximum(precision, values), 1))
        turn = (vectors / np.sqrt(precision)) @ vectors.T
        trial, trial_scores = measure(mode.mean + mode.root @ shift, mode.root @ turn)
        if trial.bound > mode.bound:
            mode, scores, rate = trial, trial_scores, min(1.0, 1.5 * rate)
        else:
            rate /= 3
    return mode


def _require_proper(log_pi: LogDensity, mode: Mode) -> None:
    if abs(mode.mean).max() < _UNBOUNDED and not math.isfinite(mode.bound):
        raise ArgumentError(
            "The log density is NaN or infinite right beside its highest points. It may be improper, or a "
            "constrained parameter may lack its support."
        )
    deviations = np.hypot.reduce(mode.root, axis=1)
    params = log_pi.target.params if isinstance(log_pi.target, Model) else {}
    supports = [params[name].support if name in params else constraints.real for name in log_pi.names]
    free = np.array([isinstance(elementwise(support), type(constraints.real)) for support in supports])
    # A constrained parameter is a logarithm or a logit, whose value overflows long before.
    unbounded = ~(np.maximum(deviations, abs(mode.mean)) < np.where(free, _UNBOUNDED, 100.0))
    if not unbounded.any():
        vectors, values, _ = np.linalg.svd(mode.root / deviations[:, None])
        unbounded = (abs(vectors[:, -1]) > 0.1) & (values[-1] < 1e-7)
    if unbounded.any():
        raise ArgumentError(
            f"The density seems to be improper: it does not fall off along {log_pi.parameters_of(unbounded)}, so it "
            "cannot be normalised. Add a proper prior."
        )
