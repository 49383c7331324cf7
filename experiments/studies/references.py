"""What the mean-field study measures against: a limit that is known, or one that the user gives."""

from collections.abc import Callable

import numpy as np

from shifr import arrays, checks
from shifr.arrays import ArrayLike
from shifr.checks import Findings
from shifr.errors import ArgumentError
from shifr.experiments.studies import limits, pde, starts
from shifr.experiments.studies.limits import Moments
from shifr.experiments.studies.pde import Limit
from shifr.experiments.studies.starts import Starts
from shifr.system import System
from shifr.targets import Gaussian

Given = tuple[ArrayLike, ArrayLike] | Starts | Callable[[float], tuple[ArrayLike, ArrayLike] | Starts]
_DRAWS = 10**6


def given(reference: Given, t1: float, dim: int) -> tuple[Moments, Limit | None, Findings]:
    """The limit that the user has given as a reference, in the form in which `known` gives ours."""
    found = reference(t1) if callable(reference) else reference
    density, findings = None, {"reference": "your reference"}
    if isinstance(found, tuple) and len(found) == 2:
        mean, cov = (arrays.to_numpy(checks.finite("The reference", part)) for part in found)
        limit = Moments(np.atleast_1d(mean), np.atleast_2d(cov))
    elif isinstance(found, Gaussian):
        limit = Moments(arrays.to_numpy(found.mean), arrays.to_numpy(found.cov))
        density = pde.of_gaussian(t1, limit) if found.dim == 1 else None
    elif starts.has_quantiles(found):
        density = pde.of_quantiles(t1, starts.quantiles_of(found))
        limit = density.moments
    else:
        limit = Moments.of(starts.in_double(starts.drawn(found, 0, _DRAWS)))
    if limit.mean.shape != (dim,) or limit.cov.shape != (dim, dim):
        raise ArgumentError(
            f"The reference has a mean of shape {limit.mean.shape} and a covariance of shape {limit.cov.shape}, but "
            f"the particles have dimension {dim}."
        )
    return limit, density, findings


def has_unsmoothed_limit(flow: System, start: Starts) -> bool:
    gaussian = isinstance(start, Gaussian) and limits.stays_gaussian(flow)
    return gaussian or (starts.has_quantiles(start) and pde.obstacle(flow, 0.0) is None)


def known(
    flow: System, start: Starts, t0: float, t1: float, unsmoothed: bool
) -> tuple[Moments | None, Limit | None, Findings]:
    """The limit's moments, in one dimension its density too, and what it is."""
    gaussian, line = isinstance(start, Gaussian), starts.has_quantiles(start)
    unsmoothed |= line and flow.equations.noisy and flow.reaction is None and pde.obstacle(flow, 0.0) is None
    words = " at h = 0" if unsmoothed else ""
    exact = limits.stays_gaussian(flow) if unsmoothed else limits.is_exact(flow)
    if (gaussian and exact) or (unsmoothed and flow.equations.dim > 1):
        limit = limits.gaussian_limit(flow, start, t1, 0.0 if unsmoothed else None, t0=t0)
        return (
            limit,
            pde.of_gaussian(t1, limit) if line else None,
            {"reference": f"the exact Gaussian limit{words}"},
        )
    if unsmoothed:
        density = pde.pde_limit(flow, start, t1, 0.0, t0=t0)
        if density.t < t1:
            raise ArgumentError(f"The unsmoothed limit is known only up to t = {density.t:.3g}. Lower t1.")
        return (
            density.moments,
            density,
            {"reference": f"the solution of the PDE{words}", "reference_error": density.error},
        )
    plain = not (flow.equations.noisy or limits.jitters(flow))
    if line and limits.has_fixed_bandwidths(flow) and plain and (found := limits.quadrature_limit(flow, start, t1, t0)):
        return found[0], None, {"reference": "a quadrature", "reference_error": found[1]}
    return None, None, {}
