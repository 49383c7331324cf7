"""The approach to the mean-field limit, with the errors of particles, bandwidth and time step apart."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np
import pandas

from shifr import arrays, checks, style
from shifr.arrays import ArrayLike
from shifr.checks import Findings
from shifr.errors import ArgumentError
from shifr.experiments.studies import common, limits
from shifr.experiments.studies.common import Study
from shifr.experiments.studies.limits import Moments
from shifr.flow import Flow
from shifr.reactions import DuplicateKill
from shifr.smoothings import GFSD, KSDD, Blob
from shifr.solvers.integration.driver import solve
from shifr.solvers.integration.randomness import Stream, generator
from shifr.solvers.steppers import names
from shifr.solvers.steppers.names import Solver
from shifr.targets import Gaussian

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGER = 4  # times the largest count, for a reference run
_SOURCES = {"particles": "particles M", "bandwidth": "bandwidth h", "time step": "step size dt"}


def mean_field(
    flow: Flow,
    start: Gaussian,
    t1: float,
    counts: ArrayLike = (32, 64, 128, 256, 512, 1024),
    seeds: int = 32,
    sampling: str = "random",
    solver: Solver | None = None,
    unsmoothed: bool = False,
    seed: int = 0,
) -> Study:
    """The error in the mean and deviation at t1 against the number of particles, with its fitted rate.

    The reference is the exact Gaussian limit where that holds, else a converged quadrature in one dimension, else
    a run of four times the particles. `findings` says which, and gives a 95% bootstrap interval for the rate.
    The table's `spread` is the particles' root mean square deviation over the reference's.

    Parameters
    ----------
    start : Gaussian
        The distribution that the particles start from, at rest.
    sampling : "random" or "sobol"
    solver : a stepper of fixed step size, or its name
        By default rk4 with 30 steps, and with jumps the midpoint rule with 120.
    unsmoothed : bool
        Measure against the exact limit at h = 0, whatever the flow's bandwidth.
    """
    if not isinstance(start, Gaussian):
        raise ArgumentError(f"start must be a shifr.targets.Gaussian to draw particles from, not {start!r}.")
    counts, seeds = common.listed("counts", counts, checks.integer, least=2), checks.integer("seeds", seeds)
    sampling = checks.choice("sampling", sampling, ["random", "sobol"])
    jumping = isinstance(flow.reaction, DuplicateKill)
    stepper = names.resolve(solver or ("midpoint" if jumping else "rk4"), t1 / (120 if jumping else 30))
    common.require_fixed_steps({names.name_of(stepper): stepper}, "mean-field")

    def moments(flow: Flow, count: int, index: int, sampling: str, stepper: Solver) -> Moments | None:
        x0 = _draw_start(start, count, sampling, generator(seed + index, Stream.START, count))
        solution, _ = common.attempt(solve, flow, x0, t1, stepper, seed=seed + index)
        return None if solution is None else Moments.of(solution.final)

    smooth = limits.continuous(flow)
    limit, findings = _reference(flow, start, t1, unsmoothed)
    if limit is None:
        limit, half = (moments(smooth, k * counts[-1], seeds, "sobol", stepper) for k in (_LARGER, _LARGER // 2))
        label = f"a larger run, of {_LARGER * counts[-1]:,} Sobol particles"
        findings = {"reference": label, "reference_error": _gap(limit, half)}
    runs = [[moments(flow, count, k, sampling, stepper) for k in range(seeds)] for count in counts]
    errors = np.array([[_gap(run, limit) for run in row] for row in runs])
    rows = [
        _row("particles", count, values) | {"spread": _spread(row, limit)}
        for count, values, row in zip(counts, errors, runs, strict=True)
    ]
    rows += _bandwidth_rows(flow, start, t1)
    dts = [(stepper.dt or 0) * factor for factor in (2, 1, 0.5)]
    # The largest system is the stiffest, since a bandwidth rule shrinks h as M grows.
    exact = moments(smooth, counts[-1], 0, sampling, common.varied("rk4", dts[-1] / 4))
    for dt in [] if flow.equations.noisy else dts:  # noise would swamp it
        found = moments(smooth, counts[-1], 0, sampling, common.varied(stepper, dt))
        rows.append(_row("time step", dt, [_gap(found, exact)]))

    table = pandas.DataFrame(rows)
    rates = {source: common.slope(part.value, part.error) for source, part in table.groupby("source", sort=False)}
    findings |= {"sampling": sampling, "rates": rates, "interval": _bootstrap(counts, errors)}
    if limit is not None:
        findings |= limit._asdict()
    return Study("mean-field", table, findings | {"failed": int(table.failed.sum())}, _draw)


def _draw_start(start: Gaussian, count: int, sampling: str, rng: np.random.Generator) -> np.ndarray:
    from scipy import special, stats

    if sampling == "sobol":
        points = stats.qmc.Sobol(start.dim, seed=rng).random_base2(math.ceil(math.log2(count)))[:count]
        noise = special.ndtri(points + 2.0**-31)
    else:
        noise = rng.standard_normal((count, start.dim))
    return np.asarray(arrays.to_numpy(start.mean) + noise @ np.linalg.cholesky(arrays.to_numpy(start.cov)).T)


def _reference(flow: Flow, start: Gaussian, t1: float, unsmoothed: bool) -> tuple[Moments | None, Findings]:
    if unsmoothed or limits.is_exact(flow):
        label = "the exact Gaussian limit" + (" at h = 0" if unsmoothed else "")
        return limits.gaussian_limit(flow, start, t1, 0.0 if unsmoothed else None), {"reference": label}
    if flow.target.dim == 1 and limits.fixed_bandwidth(flow) is not None and not flow.equations.noisy:
        limit, change = limits.quadrature_limit(flow, start, t1)
        return limit, {"reference": "a quadrature", "reference_error": change}
    return None, {}


def _gap(a: Moments | None, b: Moments | None) -> float:
    return math.nan if a is None or b is None else a.gap(b)


def _spread(runs: list[Moments | None], limit: Moments | None) -> float:
    variances = [run.cov.trace() for run in runs if run is not None]
    return math.sqrt(np.mean(variances) / limit.cov.trace()) if variances and limit is not None else math.nan


def _row(source: str, value: float, errors: list[float]) -> Findings:
    """The root mean square over the runs that ended, beside the number that did not."""
    good = [error for error in errors if not math.isnan(error)]
    error = math.sqrt(np.mean(np.square(good))) if good else math.nan
    failed = len(errors) - len(good)
    status = "ok" if not failed else "some diverged" if good else "diverged"
    return {"source": source, "value": value, "error": error, "runs": len(errors), "failed": failed, "status": status}


def _bandwidth_rows(flow: Flow, start: Gaussian, t1: float) -> list[Findings]:
    """The gap between the limits at h and at 0, or where that is not known at h and at h/2."""
    h, smoothing = limits.fixed_bandwidth(flow), flow.smoothing
    if (
        h is None
        or not isinstance(smoothing, Blob | GFSD | KSDD)
        or not (limits.is_exact(flow) or flow.target.dim == 1)
    ):
        return []
    widths = [h / 2**k for k in range(5 if limits.is_exact(flow) else 4)]
    flows = [dataclasses.replace(flow, smoothing=dataclasses.replace(smoothing, bandwidth=w)) for w in widths]
    found = [_reference(one, start, t1, False)[0] for one in flows]
    others = [limits.gaussian_limit(flow, start, t1, 0.0)] * len(found) if limits.stays_gaussian(flow) else found[1:]
    return [_row("bandwidth", w, [_gap(a, b)]) for w, a, b in zip(widths, found, others, strict=False)]


def _bootstrap(counts: list[int], errors: np.ndarray) -> list[float]:
    """The runs at each count are resampled apart, as they are independent."""
    rng, squares = np.random.default_rng(0), [row[~np.isnan(row)] ** 2 for row in errors]
    samples = [
        rng.choice(row, (1000, len(row))).mean(1) ** 0.5 if len(row) else np.full(1000, np.nan) for row in squares
    ]
    return np.quantile([common.slope(counts, sample) for sample in np.transpose(samples)], [0.025, 0.975]).tolist()


def _draw(study: Study) -> "Figure":
    groups, found = list(study.table.groupby("source", sort=False)), study.findings
    figure, (axes,) = style.panels(1, len(groups), 3.8, 3.6)
    for ax, (source, rows) in zip(axes, groups, strict=True):
        rate = found["rates"][source]
        title = f"{source}: slope {rate:.2f}".capitalize()
        if source == "particles":
            title += " ({:.2f} to {:.2f})".format(*found["interval"])
        ax.plot(rows.value, rows.error, "o-", color=style.BLUE, ms=4)
        common.mark_failures(ax, rows.value[rows.failed > 0])
        if not math.isnan(rate):
            style.reference_slope(ax, rows.value, rows.error, -0.5 if source == "particles" else round(rate))
            ax.set_yscale("log")
        ax.set(xlabel=_SOURCES[str(source)], ylabel="error in mean and deviation")
        ax.set_title(title, size="medium", loc="left")
        style.log_axis(ax, "x", rows.value)
    figure.suptitle(f"{found['sampling'].capitalize()} starts, against {found['reference']}", size="medium")
    return figure
