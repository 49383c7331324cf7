"""What a particle system tends to as the number of particles grows."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from shifr import arrays, checks
from shifr.checks import Findings
from shifr.diagnostics import moments
from shifr.errors import ArgumentError, ShifrError
from shifr.experiments.studies import common
from shifr.experiments.studies.starts import Starts, quantiles_of
from shifr.flow import Flow
from shifr.kernels import RBF
from shifr.metrics import KalmanWasserstein, Stein, Wasserstein
from shifr.particles import Particles
from shifr.reactions import DuplicateKill, Reweight
from shifr.smoothings import GFSD, Blob
from shifr.solvers import Torchdiffeq
from shifr.solvers.integration.driver import solve
from shifr.system import System
from shifr.targets import Gaussian

_QUADRATURE_BUDGET = 4000  # evaluations


class Moments(NamedTuple):
    """A mean (d,) and a covariance (d, d)."""

    mean: np.ndarray
    cov: np.ndarray

    @classmethod
    def of(cls, particles: Particles) -> Moments:
        return cls(*(arrays.to_numpy(part) for part in moments(particles)))

    def gap(self, other: Moments) -> float:
        """The error in the mean and in the square root of the covariance, as one Euclidean norm."""
        roots = [
            (vectors * np.sqrt(abs(values))) @ vectors.T
            for values, vectors in map(np.linalg.eigh, (self.cov, other.cov))
        ]
        return float(np.sqrt(np.sum((self.mean - other.mean) ** 2) + np.sum((roots[0] - roots[1]) ** 2)))


def stays_gaussian(flow: System) -> bool:
    """Whether the flow without smoothing keeps a Gaussian Gaussian."""
    metric = isinstance(flow.metric, Wasserstein | KalmanWasserstein) and not getattr(flow.metric, "printed", False)
    metric &= type(flow.reaction) in (type(None), Reweight, DuplicateKill)
    return (
        metric
        and not jitters(flow, 0.0)
        and isinstance(flow.target, Gaussian)
        and isinstance(flow.smoothing, Blob | GFSD)
    )


def fixed_bandwidth(flow: System) -> float | None:
    h = getattr(flow.smoothing or flow.metric, "bandwidth", None)
    return h if isinstance(h, float) else None


def jitters(flow: System, h: float | None = None) -> bool:
    """Whether copies get noise that lasts in the limit, which then differs from that of reweighting."""
    if not isinstance(flow.reaction, DuplicateKill):
        return False
    return h != 0 and not flow.equations.noisy if flow.reaction.jitter is None else flow.reaction.jitter > 0


def has_fixed_bandwidths(flow: System) -> bool:
    """A rule would measure a quadrature's nodes, and not the particles."""
    own = flow.metric.bandwidth if isinstance(flow.metric, Stein) else None
    return fixed_bandwidth(flow) is not None and isinstance(own, float | None)


def is_exact(flow: System) -> bool:
    """Whether the same holds with its smoothing."""
    smoothed = isinstance(flow.smoothing, GFSD) and flow.smoothing.kernel == RBF()
    return stays_gaussian(flow) and smoothed and not jitters(flow) and fixed_bandwidth(flow) is not None


def gaussian_limit(flow: System, start: Starts, t1: float, h: float | None = None, *, t0: float = 0.0) -> Moments:
    """The exact mean and covariance at t1 of infinitely many particles that start at rest.

    For the target N(m*, P⁻¹) and GFSD at a fixed bandwidth, the particles stay N(m, Σ), with the velocity field
    b + B (x − m). With g = P (m − m*) and H = P − (Σ + h/2)⁻¹:

        m′ = A b − λ Σ g                  Σ′ = A B Σ + Σ Bᵀ A − λ Σ H Σ
        b′ = B (m′ − A b) − γ b − g       B′ = −B A B − γ B − H − E

    A = I/μ and E = 0 for Wasserstein; A = (Σ + ridge)/μ and E = (b bᵀ + B Σ Bᵀ)/μ for Kalman-Wasserstein. A
    first-order flow has b = −g and B = −H. `h` replaces the flow's bandwidth, and h = 0 is the unsmoothed flow.

    Examples
    --------
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> flow, start = shifr.Flow(target, smoothing=shifr.GFSD(1.0)), shifr.targets.Gaussian([3.0], [[2.0]])
    >>> mean, cov = studies.gaussian_limit(flow, start, t1=30.0)
    >>> round(cov.item(), 3)  # the kernel supplies h/2 of the variance
    0.5
    """
    from scipy.integrate import solve_ivp

    if not (stays_gaussian(flow) if h == 0 else is_exact(flow)) or not isinstance(start, Gaussian):
        raise ArgumentError(
            "The limit is Gaussian only for a Gaussian target and start, the Wasserstein or Kalman-Wasserstein "
            "metric, and GFSD with the RBF kernel at a fixed bandwidth (or h=0). Duplicate/kill needs jitter=0."
        )
    target = flow.target
    assert isinstance(target, Gaussian)
    width = checks.number("h", fixed_bandwidth(flow) if h is None else h, least=0)
    centre, precision, mean, cov = map(arrays.to_numpy, (target.mean, target.precision, start.mean, start.cov))
    dim, ridge = target.dim, getattr(flow.metric, "ridge", None)
    target.check_dimension(start.mean[None])
    eye = np.eye(dim)

    def split(y: np.ndarray) -> tuple[np.ndarray, ...]:
        return y[:dim], y[dim : 2 * dim], *y[2 * dim :].reshape(2, dim, dim)

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        (m, b, sigma, slope), (damping, rate) = split(y), map(float, flow.equations.coefficients(float(t)))
        g, hessian = precision @ (m - centre), precision - np.linalg.inv(sigma + width / 2 * eye)
        if flow.damping is None:
            b, slope = -g, -hessian
        a = (eye if ridge is None else sigma + ridge * eye) / flow.inertia
        coupling = 0 if ridge is None else (np.outer(b, b) + slope @ sigma @ slope.T) / flow.inertia
        dm = a @ b - rate * sigma @ g
        dsigma = a @ slope @ sigma + sigma @ slope.T @ a - rate * sigma @ hessian @ sigma
        db = slope @ (dm - a @ b) - damping * b - g
        return np.concatenate([dm, db, dsigma, -slope @ a @ slope - damping * slope - hessian - coupling], axis=None)

    path = solve_ivp(
        rates, (t0, t1), np.concatenate([mean, 0 * mean, cov, 0 * cov], None), "DOP853", rtol=1e-11, atol=1e-13
    )
    if not path.success:
        raise ShifrError(
            f"The Gaussian limit ends at t = {path.t[-1]:.4g}, where paths cross and the velocity field "
            "ceases to exist. Use more damping, or an earlier t1."
        )
    m, _, sigma, _ = split(path.y[:, -1])
    return Moments(m, sigma)


def continuous(flow: System) -> System:
    """Duplicate/kill has the limit of continuous reweighting at its rate."""
    jumping = type(flow.reaction) is DuplicateKill
    return (
        dataclasses.replace(flow, reaction=Reweight(flow.reaction.rate))
        if jumping and isinstance(flow, Flow) and flow.reaction
        else flow
    )


def quadrature_limit(flow: System, start: Starts, t1: float, t0: float = 0.0) -> tuple[Moments, float] | None:
    """Find the mean-field limit in one dimension: weighted particles on an even grid, doubled until the moments stop
    changing.

    Returns the moments and their last change, or None if two grids cannot be solved within the budget.
    """
    solver, left, found = Torchdiffeq("dopri5", rtol=1e-6, atol=1e-7), common.allowance(_QUADRATURE_BUDGET) or 0, []
    quantiles = quantiles_of(start)
    for count in (100, 200, 400, 800, 1600):
        z = 6.5 * (2 * np.arange(count) + 1 - count) / count
        nodes = Particles(quantiles(z), w=np.exp(-(z**2) / 2))
        solution, _ = common.attempt(solve, continuous(flow), nodes, t1, solver, t0=t0, max_evaluations=max(1, left))
        if solution is None:
            break
        found.append(Moments.of(solution.final))
        left -= solution.stats.evaluations
        if len(found) > 1 and found[-1].gap(found[-2]) < 1e-5:
            break
    return (found[-1], found[-1].gap(found[-2])) if len(found) > 1 else None


def weak_error(runs: list[Moments | None], reference: list[Moments | None]) -> Findings:
    """The difference between the expected means and deviations of two sets of random runs, with its standard error."""
    samples = [np.array([np.append(m.mean, m.cov.diagonal() ** 0.5) for m in side if m]) for side in (runs, reference)]
    if len(samples[0]) < len(runs) or len(samples[1]) < len(reference):
        status = "diverged" if len(samples[0]) < len(runs) else "no reference"
        return {"error": math.nan, "error_se": math.nan, "status": status}
    error = float(np.linalg.norm(samples[0].mean(0) - samples[1].mean(0)))
    noise = math.sqrt(sum(sample.var(0, ddof=1).sum() / len(sample) for sample in samples))
    return {"error": error, "error_se": noise, "status": "ok" if error > 2 * noise else "within noise"}
