"""Diagnostics: numbers that score a set of weighted particles."""

import math
import warnings
from typing import Any

import numpy as np
import torch

from shifr import arrays, checks
from shifr.cloud import Cloud
from shifr.errors import ArgumentError, ShifrError
from shifr.kernels import IMQ, Bandwidth, Kernel
from shifr.particles import Particles, as_particles
from shifr.smoothings import KSDD
from shifr.targets.base import Target

#: The most pairs in a transport problem; the network simplex needs about 40 bytes for each.
TRANSPORT_LIMIT = 50_000_000
_SIMPLEX_ITERATIONS = 2_000_000_000


def _checked(value: Any) -> Particles:
    """Finite positions and non-negative weights, even if `value` came unchecked from `Flow.unpack`."""
    particles = as_particles(value)
    return Particles(particles.x.detach(), w=particles.w.detach())


def w2(particles: Any, reference: Any, *, subsample: int | None = None, seed: int = 0) -> float:
    """The exact 2-Wasserstein distance between two weighted sets of points.

    Parameters
    ----------
    particles, reference : Particles or (N, d)
    subsample : int, optional
        First replace a set with more points than this by that many draws from it, made with `seed`.
    """
    rng = np.random.default_rng(checks.integer("seed", seed, 0))
    (x, a), (y, b) = (_measure(_checked(side), subsample, rng) for side in (particles, reference))
    if x.shape[1] != y.shape[1]:
        raise ArgumentError(f"The particles have dimension {x.shape[1]}, but the reference has {y.shape[1]}.")
    if len(x) * len(y) > TRANSPORT_LIMIT:
        raise ArgumentError(
            f"A transport problem of {len(x):,} x {len(y):,} points is past the limit of {TRANSPORT_LIMIT:,} "
            "pairs. Pass subsample=5000."
        )
    import ot
    from scipy.spatial.distance import cdist

    cost = cdist(x, y, "sqeuclidean")
    scale = float(cost.max())
    if not math.isfinite(scale):
        raise ArgumentError("Squared distances between the particles and the reference overflow.")
    if scale == 0:
        return 0.0
    cost /= scale  # the simplex has an absolute tolerance
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # POT reports failure by a warning; the result code is checked below
        squared, log = ot.emd2(a, b, cost, numItermax=_SIMPLEX_ITERATIONS, log=True)
    if log["result_code"] != 1:
        raise ShifrError(f"The transport problem was not solved ({log['warning']}). Try subsample=.")
    return math.sqrt(scale * float(squared))


def _measure(particles: Particles, subsample: int | None, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    x, w = (part.cpu().double().numpy() for part in (particles.x, particles.w))
    if subsample is not None and len(x) > checks.integer("subsample", subsample):
        weighted = bool(np.ptp(w) > 0)
        x, w = x[rng.choice(len(x), subsample, replace=weighted, p=w / w.sum())], np.ones(subsample)
    return x[w > 0], w[w > 0] / w.sum()


def ksd(particles: Any, target: Target, *, kernel: Kernel | None = None, bandwidth: Bandwidth = 1.0) -> float:
    """The kernel Stein discrepancy √(Σ_ij w_i w_j k_π(x_i, x_j)), which needs no reference draws.

    The default kernel is IMQ(), whose heavy tails notice particles that are far from the target.
    """
    checks.provides("target", target, ["evaluate"], "shifr.Target(log_prob, dim)")
    checked, smoothing = _checked(particles), KSDD(bandwidth, kernel or IMQ())
    target.check_dimension(checked.x)
    x, w = (arrays.to_numpy(part) if arrays.compilable(part) else part for part in (checked.x, checked.w))
    with torch.no_grad():
        # The Hessian enters ∇U alone, which is not used here.
        density = target.evaluate(x)._replace(hessian_product=lambda u: u)
        potential, _ = smoothing.variation(Cloud(x, w, density, smoothing.kernel, smoothing.bandwidth))
    return math.sqrt(max(float((w * potential).sum()), 0.0))


def ess(particles: Any) -> float:
    """The effective sample size 1/Σ w², from 1 to M."""
    return float(1 / _checked(particles).w.square().sum())


def moments(particles: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """The weighted mean (d,) and covariance (d, d), without a correction for bias."""
    particles = as_particles(particles)
    w = particles.w / particles.w.sum()
    mean = w @ particles.x
    deviations = particles.x - mean
    return mean, (deviations.T * w) @ deviations
