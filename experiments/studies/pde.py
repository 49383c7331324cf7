"""The mean-field equations in one dimension, solved along their characteristics.

The unknowns are functions of a label z, the normal score of a point's rank at the start: its position X, its velocity
V, and the logarithm of the mass m about it. The density is m/X_z. None of the particle systems' code is used.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import integrate, interpolate, sparse, special

from shifr import checks
from shifr.arrays import to_numpy
from shifr.errors import ArgumentError, ShifrError, ShifrWarning
from shifr.experiments.studies.common import allowance
from shifr.experiments.studies.limits import Moments, fixed_bandwidth, jitters
from shifr.experiments.studies.starts import Starts, quantiles_of
from shifr.kernels import RBF
from shifr.metrics import KalmanWasserstein, Stein, Wasserstein
from shifr.particles import Start, as_particles
from shifr.reactions import DuplicateKill, Reweight
from shifr.smoothings import GFSD, Blob, Langevin
from shifr.system import System

_KNOWN_PARTS = (Wasserstein, KalmanWasserstein, Stein, Blob, GFSD, Langevin, Reweight, DuplicateKill)
#: The number of labels, and the largest score, of successive grids. Both grow, so that both errors are seen.
_GRIDS = ((101, 4.6), (201, 5.0), (401, 5.3), (801, 5.6), (1601, 5.9))
_FINE = 40_001  # points at which the solution is interpolated


@dataclass(frozen=True, eq=False)
class Limit:
    """The `density` at the points `x` at the time `t`, with the mass `w` about each.

    `error` is the W2 distance to the solution on a grid of half the size. `t` is short of t1 if the velocity ceased to
    be single-valued there.
    """

    t: float
    x: np.ndarray
    density: np.ndarray
    w: np.ndarray
    error: float = math.nan

    @property
    def moments(self) -> Moments:
        mean = self.w @ self.x
        return Moments(np.array([mean]), np.array([[self.w @ (self.x - mean) ** 2]]))

    def w2(self, particles: Start) -> float:
        """The 2-Wasserstein distance to weighted particles."""
        given = as_particles(particles)
        return self._distance(to_numpy(given.x)[:, 0].astype(float), to_numpy(given.w).astype(float))

    def _distance(self, x: np.ndarray, w: np.ndarray) -> float:
        order = x.argsort()
        ours, theirs = self.w.cumsum(), w[order].cumsum() / w.sum()
        levels = np.sort(np.concatenate([[0.0], ours, theirs]))
        middles = (levels[1:] + levels[:-1]) / 2
        gaps = np.interp(middles, ours - self.w / 2, self.x) - x[order][theirs[:-1].searchsorted(middles)]
        return math.sqrt(np.diff(levels) @ gaps**2)

    def gap(self, other: Limit) -> float:
        levels = other.w.cumsum() - other.w / 2
        return math.sqrt(other.w @ (np.interp(levels, self.w.cumsum() - self.w / 2, self.x) - other.x) ** 2)


def of_quantiles(t: float, quantile: Callable[[np.ndarray], np.ndarray]) -> Limit:
    z = np.linspace(-6, 6, _FINE)
    x, w = quantile(z), special.softmax(-(z**2) / 2)
    return Limit(t, x, w / np.maximum(np.gradient(x), 1e-300), w, 0.0)


def of_gaussian(t: float, moments: Moments) -> Limit:
    z, deviation = np.linspace(-7, 7, _FINE), math.sqrt(moments.cov.item())
    density = np.exp(-(z**2) / 2) / (deviation * math.sqrt(2 * math.pi))
    return Limit(t, moments.mean.item() + deviation * z, density, density / density.sum(), 0.0)


def obstacle(flow: System, h: float | None) -> str | None:
    """Why the solver does not cover the flow at this bandwidth, if it does not."""
    metric, smoothing = flow.metric, flow.smoothing
    kernels = [
        getattr(flow.equations, "kernel", None),
        *([metric.kernel or RBF()] if isinstance(metric, Stein) else []),
    ]
    if flow.equations.functions or flow.equations.dim != 1 or flow.equations.stochastic:
        return "it needs an exact target in one dimension"
    if not all(type(part) in _KNOWN_PARTS for part in (metric, smoothing, flow.reaction) if part is not None):
        return "it knows the built-in parts for the KL divergence"
    if flow.damping is not None and flow.equations.noisy:
        return "it knows the damped flows without noise"
    if isinstance(metric, KalmanWasserstein | Stein) and metric.printed:
        return "it knows the differential equations, not the printed updates"
    if h is None or (isinstance(metric, Stein) and _stein_bandwidth(flow) is None):
        return "it needs a fixed bandwidth, or h=0"
    if jitters(flow, h):
        return "it knows duplicate/kill with jitter=0"
    if isinstance(smoothing, Langevin) and flow.reaction is not None and h > 0:
        return "it knows birth-death Langevin at h=0"
    return None if all(kernel == RBF() for kernel in kernels) else "it knows the RBF kernel"


def _stein_bandwidth(flow: System) -> float | None:
    own = flow.metric.bandwidth if isinstance(flow.metric, Stein) else None
    return fixed_bandwidth(flow) if own is None else own if isinstance(own, float) else None


def pde_limit(
    flow: System,
    start: Starts,
    t1: float,
    h: float | None = None,
    tolerance: float = 1e-4,
    *,
    t0: float = 0.0,
) -> Limit:
    """The density at t1 of infinitely many particles in one dimension, which start at rest.

    It covers all three metrics, in first order and damped. A damped flow has this limit for as long as its velocity is
    single-valued. Where characteristics cross, it stops with a warning. Duplicate/kill without jitter has the limit of
    reweighting. The Stein metric's bandwidth is part of the equation, and `h` does not change it.

    Parameters
    ----------
    start : a Target, or a distribution of torch's or SciPy's
    h : float, optional
        In place of the flow's bandwidth. 0 is the unsmoothed flow.
    tolerance : float
        The grid is doubled until the solution moves by less than this, up to 1,601 points.

    Examples
    --------
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> limit = studies.pde_limit(shifr.Flow(target), shifr.targets.Gaussian([1.0], [[1.0]]), t1=1.0, h=0)
    >>> round(float(limit.moments[0].item()), 3)  # the mean is exp(−t)
    0.368
    """
    t1 = checks.number("t1", t1, above=t0)
    noise_alone = flow.equations.noisy and flow.reaction is None
    h = 0.0 if noise_alone else fixed_bandwidth(flow) if h is None else checks.number("h", h, least=0)
    if (cause := obstacle(flow, h)) is not None or h is None:
        raise ArgumentError(f"The solver of the mean-field equations does not cover this flow: {cause}.")
    quantile, found = quantiles_of(start), None
    for count, extent in _GRIDS[: 2 if allowance() else None]:
        extent += 0 if flow.reaction is None else 1.5  # reweighting can bring mass to labels that had none
        last, found = found, _Equations(flow, h, np.linspace(-extent, extent, count)).solve(quantile, t0, t1)
        if last is not None:
            found = Limit(found.t, found.x, found.density, found.w, last.gap(found))
            if found.error < tolerance or (max(last.t, found.t) < t1 and count > 400):
                break
    assert found is not None
    if found.t < t1:
        message = (
            f"Characteristics cross at t = {found.t:.3g}: the velocity ceases to be single-valued, so the limit is "
            "given there."
        )
        warnings.warn(f"{message} Use more damping, or an earlier t1.", ShifrWarning, stacklevel=2)
    elif not found.error < tolerance:
        warnings.warn(f"The limit is known only to {found.error:.2g} in W2.", ShifrWarning, stacklevel=2)
    return found


class _Equations:
    """The state is (X, V, log m) at the labels z."""

    def __init__(self, flow: System, h: float, z: np.ndarray) -> None:
        self._flow, self._h, self._z, self._dz = flow, h, z, z[1] - z[0]

    def _variation(self, t: float, x: np.ndarray, logs: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U and its derivative by x."""
        log_prob, score = map(to_numpy, self._flow.equations.density(t, torch.tensor(x[:, None]))[:2])
        if self._h == 0:
            stretch = np.log(np.maximum(np.diff(x), 1e-300) / self._dz)  # log X_z between labels, level past the ends
            stretch = np.concatenate([stretch[:1], stretch, stretch[-1:]])
            middle = (stretch[1:] + stretch[:-1]) / 2
            log_density = logs - middle
            slope = (np.gradient(logs, self._dz, edge_order=2) - np.diff(stretch) / self._dz) * np.exp(-middle)
        else:
            kernel, derivative = _kernel(x, self._h)
            smoothed = kernel @ w
            log_density, slope = np.log(smoothed), derivative @ w / smoothed
            if isinstance(self._flow.smoothing, Blob):
                log_density, slope = log_density + kernel @ (w / smoothed), slope + derivative @ (w / smoothed)
        return log_density - to_numpy(log_prob), slope - to_numpy(score)[:, 0]

    def rates(self, t: float, y: np.ndarray) -> np.ndarray:
        flow, (x, v, logs) = self._flow, y.reshape(3, -1)
        w, (damping, rate) = special.softmax(logs), map(float, flow.equations.coefficients(float(t)))
        if flow.smoothing is None:  # SVGD, which is −G U_x integrated by parts
            kernel, derivative = _kernel(x, _stein_bandwidth(flow) or 0)
            score = to_numpy(flow.equations.density(t, torch.tensor(x[:, None])).score)[:, 0]
            return np.concatenate([kernel @ (w * score) - derivative @ w, 0 * v, 0 * logs])
        potential, slope = self._variation(float(t), x, logs, w)
        growth = -rate * (potential - w @ potential)
        if flow.damping is None:
            return np.concatenate([-self._metric(x, slope, w)[0], 0 * v, growth])
        motion, coupling = (term / float(flow.inertia) for term in self._metric(x, v, w))
        return np.concatenate([motion, -damping * v - coupling - slope, growth])

    def _metric(self, x: np.ndarray, v: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G v and c."""
        metric = self._flow.metric
        if isinstance(metric, Stein):
            kernel, derivative = _kernel(x, _stein_bandwidth(self._flow) or 0)
            return kernel @ (w * v), v * (derivative @ (w * v))
        if isinstance(metric, KalmanWasserstein):
            return (w @ (x - w @ x) ** 2 + metric.ridge) * v, (w @ v**2) * (x - w @ x)
        return v, 0 * v

    def _margin(self, t: float, y: np.ndarray) -> float:
        """Positive until paths cross, or without smoothing until a shock forms: a jump in V between two labels."""
        x, v, logs = y.reshape(3, -1)
        if self._h > 0 or isinstance(self._flow.metric, Stein):  # whose kernel smooths the motion
            return float(np.diff(x).min())
        mobility = self._metric(x, np.ones_like(v), special.softmax(logs))[0][0]
        mach = v * math.sqrt(mobility / float(self._flow.inertia))
        scale = max(1.0, np.ptp(v) * math.sqrt(mobility) / 4)
        return float(min(np.diff(x).min(), np.diff(mach).min() + 0.5 * self._dz**0.5 * scale))

    def solve(self, quantile: Callable[[np.ndarray], np.ndarray], t0: float, t1: float) -> Limit:
        z, damped = self._z, self._flow.damping is not None
        options: checks.Options = {"method": "RK45"}
        if self._h == 0 and not damped and not isinstance(self._flow.metric, Stein):  # diffusion is stiff
            band = sparse.diags([1.0] * 5, range(-2, 3), (len(z), len(z)))
            options = {"method": "BDF", "jac_sparsity": sparse.kron(np.ones((3, 3)), band)}

        def crossing(t: float, y: np.ndarray) -> float:
            return self._margin(t, y) if damped else 1.0

        vars(crossing)["terminal"] = True
        start = np.concatenate([quantile(z), 0 * z, -(z**2) / 2])
        with np.errstate(all="ignore"):
            path = integrate.solve_ivp(self.rates, (t0, t1), start, events=crossing, rtol=1e-7, atol=1e-9, **options)
        if not path.success:
            raise ShifrError(f"The mean-field equations could not be solved past t = {path.t[-1]:.4g}: {path.message}")
        (x, _, logs), fine = path.y[:, -1].reshape(3, -1), np.linspace(z[0], z[-1], _FINE)
        position = interpolate.PchipInterpolator(z, np.maximum.accumulate(x))
        w = special.softmax(interpolate.CubicSpline(z, logs)(fine))
        return Limit(
            float(path.t[-1]), position(fine), w / np.maximum(position(fine, 1) * (fine[1] - fine[0]), 1e-300), w
        )


def _kernel(x: np.ndarray, h: float) -> tuple[np.ndarray, np.ndarray]:
    """K(x_i, x_j), and its derivative by x_i."""
    gaps = x[:, None] - x
    kernel = np.exp(-(gaps**2) / h)
    return kernel, kernel * gaps * (-2 / h)
