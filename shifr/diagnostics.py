"""Diagnostics: numbers that score a set of weighted particles."""

from __future__ import annotations

import math

import numpy as np
import torch

from shifr import arrays, checks
from shifr.arrays import Scalar
from shifr.bandwidths import Bandwidth
from shifr.cloud import Cloud, Setting
from shifr.errors import ArgumentError
from shifr.graphs import asks_for_graph, is_tracked, leaves
from shifr.kernels import IMQ, Kernel
from shifr.pairwise import Workspace
from shifr.particles import Particles, Start, as_particles
from shifr.smoothings import KSDD
from shifr.targets.base import Target
from shifr.threads import in_forks_too
from shifr.transport import transport_cost


def _checked(value: Start) -> Particles:
    """Finite positions and non-negative weights, even if `value` came unchecked from `Flow.unpack`."""
    particles = as_particles(value)
    return Particles(particles.x.detach(), w=particles.w.detach())


def w2(particles: Start, reference: Start, *, subsample: int | None = None, seed: int = 0) -> float:
    """The exact 2-Wasserstein distance between two weighted sets of points.

        W2² = min Σ_ij P_ij |x_i − y_j|², over the plans P that carry one set's weights to the other's

    In one dimension it is a sort. In more, the plan is checked against a lower bound, to one part in a million.

    Parameters
    ----------
    particles, reference : Particles or (N, d)
    subsample : int, optional
        First replace a set with more points than this by that many draws from it, made with `seed`.

    Examples
    --------
    >>> shifr.w2([0.0, 1.0], [3.0, 4.0])
    3.0
    """
    rng = np.random.default_rng(checks.integer("seed", seed, 0))
    (x, a), (y, b) = (_measure(_checked(side), subsample, rng) for side in (particles, reference))
    if x.shape[1] != y.shape[1]:
        raise ArgumentError(f"The particles have dimension {x.shape[1]}, but the reference has {y.shape[1]}.")
    return math.sqrt(transport_cost(x, a, y, b))


def _measure(particles: Particles, subsample: int | None, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    x, w = (part.cpu().double().numpy() for part in (particles.x, particles.w))
    if subsample is not None and len(x) > checks.integer("subsample", subsample):
        weighted = bool(np.ptp(w) > 0)
        x, w = x[rng.choice(len(x), subsample, replace=weighted, p=w / w.sum())], np.ones(subsample)
    return x[w > 0], w[w > 0]


@in_forks_too
def ksd(particles: Start, target: Target, *, kernel: Kernel | None = None, bandwidth: Bandwidth = 1.0) -> Scalar:
    """The kernel Stein discrepancy √(Σ_ij w_i w_j k_π(x_i, x_j)), which needs no reference draws.

    `particles` are `Particles` or positions (M, d), and k_π is the Stein kernel of `KSDD`.

    The default kernel is IMQ(), whose heavy tails notice particles that are far from the target. It is a float, or a
    tensor if the particles, the bandwidth or the target require a gradient.

    Examples
    --------
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> shifr.ksd([-0.7, 0.7], target) < shifr.ksd([1.0, 2.0], target)
    True
    """
    checks.provides("target", target, ["evaluate"], "shifr.Target(log_prob, dim)")
    checked, smoothing = _checked(particles), KSDD(bandwidth, kernel or IMQ())
    target.check_dimension(checked.x)
    given = as_particles(particles)
    x, w = (given.x, given.w / given.w.sum()) if is_tracked(given.x) or is_tracked(given.w) else (checked.x, checked.w)
    # The Hessian enters ∇U alone, which is not used here.
    density = target.evaluate(x)._replace(hessian_product=lambda u: u)
    sources = leaves(x, w, density.score, smoothing.bandwidth) if torch.is_grad_enabled() else []
    tracked = is_tracked(x) or asks_for_graph(sources)
    workspace = Workspace() if arrays.compilable(x) and not tracked else None
    with torch.set_grad_enabled(tracked):
        setting = Setting(lambda *_: density, smoothing.kernel, smoothing.bandwidth, workspace=workspace)
        discrepancy = (w @ smoothing.variation(Cloud(0.0, x, w, setting))[0]).clamp(min=0).sqrt()
    return discrepancy if tracked else discrepancy.item()


def ess(particles: Start) -> float:
    """The effective sample size 1/Σ_i w_i² of `Particles`, which lies between 1 and their number M.

    Examples
    --------
    >>> shifr.ess(shifr.Particles([0.0, 1.0, 2.0], w=[2, 1, 1]))
    2.6666666666666665
    """
    return (1 / _checked(particles).w.square().sum()).item()


def moments(particles: Start) -> tuple[torch.Tensor, torch.Tensor]:
    """The weighted mean (d,) and covariance (d, d) of `Particles` or of positions (M, d).

        m = Σ_i w_i x_i        C = Σ_i w_i (x_i − m)(x_i − m)ᵀ

    Examples
    --------
    >>> mean, cov = shifr.moments([0.0, 4.0])
    >>> mean.tolist(), cov.tolist()
    ([2.0], [[4.0]])
    """
    particles = as_particles(particles)
    checks.memory("The covariance", particles.x.shape[1] ** 2, "Pass fewer coordinates.")
    w = particles.w / particles.w.sum()
    mean = w @ particles.x
    deviations = particles.x - mean
    return mean, (deviations.T * w) @ deviations


def spread(particles: Start) -> float:
    """The root mean square distance of the particles from their mean."""
    return moments(particles)[1].trace().sqrt().item()
