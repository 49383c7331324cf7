"""The approach to the mean-field limit, with the errors of particles, bandwidth and time step apart."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from shifr import arrays, checks, style
from shifr.arrays import ArrayLike
from shifr.checks import Findings
from shifr.errors import ArgumentError
from shifr.experiments.studies import common, limits, pde
from shifr.experiments.studies.common import Study
from shifr.experiments.studies.limits import Moments
from shifr.experiments.studies.pde import Limit
from shifr.flow import Flow
from shifr.particles import Particles
from shifr.smoothings import GFSD, KSDD, Blob, Langevin
from shifr.solvers.integration.driver import solve
from shifr.solvers.integration.randomness import Stream, generator
from shifr.solvers.steppers import names
from shifr.solvers.steppers.names import Solver
from shifr.targets import Gaussian

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEW = 4096  # particles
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
    power: float | None = None,
    *,
    t0: float = 0.0,
) -> Study:
    """The error in the mean and deviation at t1 against the number of particles, with its fitted rate.

    The reference is the exact Gaussian limit where that holds, else a converged quadrature in one dimension, else
    a run of four times the particles. `findings` says which, and gives a 95% bootstrap interval for the rate.
    The table's `spread` is the particles' root mean square deviation over the reference's.

    Parameters
    ----------
    start : Gaussian
        The distribution that the particles start from, at rest.
    sampling : "random", "sobol", or in one dimension "quantile"
    solver : a stepper of fixed step size, or its name
        By default rk4 with 30 steps, and with jumps the midpoint rule with 120.
    unsmoothed : bool
        Measure against the exact limit at h = 0, whatever the flow's bandwidth. In one dimension any target
        has one, from `pde_limit`, and the table then has `w2` too.
    power : float, optional
        Take the joint limit, with h the flow's bandwidth times M^(−power). That and "silverman" imply `unsmoothed`.
    """
    if not isinstance(start, Gaussian):
        raise ArgumentError(f"start must be a shifr.targets.Gaussian to draw particles from, not {start!r}.")
    counts, seeds = common.listed("counts", counts, checks.integer, least=2), checks.integer("seeds", seeds)
    sampling = checks.choice("sampling", sampling, ["random", "sobol", *["quantile"] * (start.dim == 1)])
    jumping, noisy = flow.equations.jumps, flow.equations.noisy
    seeds = 1 if sampling == "quantile" and not (jumping or noisy) else seeds
    stepper = names.resolve(
        solver or ("midpoint" if jumping else "rk4"), common.span(t0, t1) / (120 if jumping else 30)
    )
    common.require_fixed_steps({names.name_of(stepper): stepper}, "mean-field")
    joint = power is not None or (flow.smoothing is not None and flow.equations.bandwidth == "silverman")

    def final(flow: Flow, count: int, index: int, sampling: str, stepper: Solver) -> Particles | None:
        x0 = _draw_start(start, count, sampling, generator(seed + index, Stream.START, count))
        solution, _ = common.attempt(solve, _narrowed(flow, count, power), x0, t1, stepper, t0=t0, seed=seed + index)
        return None if solution is None else solution.final

    def moments(*arguments: Any) -> Moments | None:
        return _moments(final(*arguments))

    smooth = flow if limits.jitters(flow) else limits.continuous(flow)
    unsmoothed = unsmoothed or (joint and _has_unsmoothed_limit(flow))
    limit, density, findings = (
        _reference(flow, start, t0, t1, unsmoothed) if unsmoothed or not joint else (None, None, {})
    )
    for shorter in (1, 4) if limit is None else ():  # a larger system is stiffer
        finer = common.varied(stepper, (stepper.dt or 0) / shorter)
        limit, half = (moments(smooth, k * counts[-1], seeds, "sobol", finer) for k in (_LARGER, _LARGER // 2))
        label = f"a larger run, of {_LARGER * counts[-1]:,} Sobol particles"
        findings = {"reference": label, "reference_error": _gap(limit, half)}
        if limit is not None:
            break
    if limit is None:
        common.doubt(f"The reference, {findings['reference']}, diverged. Take a shorter step.")

    rows, errors = [], []
    for count in counts:
        runs, distances = [], []
        for index in range(seeds):  # one cloud at a time is kept
            particles = final(flow, count, index, sampling, stepper)
            runs.append(_moments(particles))
            distances += [density.w2(particles)] if density and particles else []
        errors.append([_gap(run, limit) for run in runs])
        row = _row("particles", count, runs, limit) | {"spread": _spread(runs, limit)}
        row |= {"w2": math.sqrt(np.mean(np.square(distances)))} if distances else {}
        rows.append(row | ({} if power is None else {"h": limits.fixed_bandwidth(_narrowed(flow, count, power))}))
    rows += [] if joint or "larger" in findings["reference"] else _bandwidth_rows(flow, start, t0, t1)

    # The largest system is the stiffest, since h shrinks as M grows. A very large one gets a single comparison.
    dt, few = stepper.dt or 0, counts[-1] <= _FEW
    if jumping or noisy:
        count = min(counts[-1], 512)
        repeats = range(min(32, _FEW // count))
        coarse, own, fine = (
            [moments(flow, count, k, "sobol", common.varied(stepper, dt * factor)) for k in repeats]
            for factor in (2, 1, 1 / 4)
        )
        for size, found_at in ((2 * dt, coarse), (dt, own)):
            rows.append(_row("time step", size, found_at, limit) | limits.weak_error(found_at, fine))
    else:
        finest = common.varied("rk4", dt / 8) if few else common.varied(stepper, dt / 2)
        exact = moments(smooth, counts[-1], 0, sampling, finest)
        for size in (2 * dt, dt, dt / 2) if few else [dt]:
            known = size == dt
            found = runs[0] if known else moments(smooth, counts[-1], 0, sampling, common.varied(stepper, size))
            rows.append(_row("time step", size, [found], exact))

    table = pandas.DataFrame(rows)
    rates = {source: common.slope(part.value, part.error) for source, part in table.groupby("source", sort=False)}
    rates |= {"w2": common.slope(table.value, table.w2)} if "w2" in table else {}
    findings |= {"sampling": sampling, "rates": rates, "interval": _bootstrap(counts, np.array(errors))}
    findings |= {} if limit is None else limit._asdict()
    draw = functools.partial(_draw, density=density, particles=particles)
    return Study("mean-field", table, findings | {"failed": int(table.failed.sum())}, draw)


def _moments(particles: Particles | None) -> Moments | None:
    return None if particles is None else Moments.of(particles)


def _narrowed(flow: Flow, count: int, power: float | None) -> Flow:
    if power is None:
        return flow
    h = limits.fixed_bandwidth(flow)
    if h is None or not isinstance(flow.smoothing, Blob | GFSD | KSDD | Langevin):
        raise ArgumentError("With power, h is the smoothing's bandwidth times M^(−power). Give it a number.")
    h *= count ** -checks.number("power", power, above=0)
    return dataclasses.replace(flow, smoothing=dataclasses.replace(flow.smoothing, bandwidth=h))


def _has_unsmoothed_limit(flow: Flow) -> bool:
    return limits.stays_gaussian(flow) or pde.obstacle(flow, 0.0) is None


def _draw_start(start: Gaussian, count: int, sampling: str, rng: np.random.Generator) -> np.ndarray:
    from scipy import special, stats

    if sampling == "quantile":
        noise = special.ndtri((np.arange(count)[:, None] + 0.5) / count)
    elif sampling == "sobol":
        points = stats.qmc.Sobol(start.dim, seed=rng).random_base2(math.ceil(math.log2(count)))[:count]
        noise = special.ndtri(points + 2.0**-31)
    else:
        noise = rng.standard_normal((count, start.dim))
    return np.asarray(arrays.to_numpy(start.mean) + noise @ np.linalg.cholesky(arrays.to_numpy(start.cov)).T)


def _reference(
    flow: Flow, start: Gaussian, t0: float, t1: float, unsmoothed: bool
) -> tuple[Moments | None, Limit | None, Findings]:
    """The limit's moments, in one dimension its density too, and what it is."""
    unsmoothed |= flow.equations.noisy and flow.reaction is None and pde.obstacle(flow, 0.0) is None
    words = " at h = 0" if unsmoothed else ""
    if (unsmoothed and (limits.stays_gaussian(flow) or flow.target.dim > 1)) or limits.is_exact(flow):
        limit = limits.gaussian_limit(flow, start, t1, 0.0 if unsmoothed else None, t0=t0)
        return (
            limit,
            pde.of_gaussian(t1, limit) if start.dim == 1 else None,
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
    if (
        flow.target.dim == 1
        and limits.has_fixed_bandwidths(flow)
        and plain
        and (found := limits.quadrature_limit(flow, start, t1, t0))
    ):
        return found[0], None, {"reference": "a quadrature", "reference_error": found[1]}
    return None, None, {}


def _gap(a: Moments | None, b: Moments | None) -> float:
    return math.nan if a is None or b is None else a.gap(b)


def _spread(runs: list[Moments | None], limit: Moments | None) -> float:
    variances = [run.cov.trace() for run in runs if run is not None]
    return math.sqrt(np.mean(variances) / limit.cov.trace()) if variances and limit is not None else math.nan


def _row(source: str, value: float, runs: list[Moments | None], reference: Moments | None) -> Findings:
    """The root mean square error of the runs that ended, beside the number that did not."""
    good = [_gap(run, reference) for run in runs if run is not None]
    error, failed = math.sqrt(np.mean(np.square(good))) if good else math.nan, len(runs) - len(good)
    status = "diverged" if not good else "some diverged" if failed else "no reference" if reference is None else "ok"
    return {"source": source, "value": value, "error": error, "runs": len(runs), "failed": failed, "status": status}


def _bandwidth_rows(flow: Flow, start: Gaussian, t0: float, t1: float) -> list[Findings]:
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
    found = [_reference(one, start, t0, t1, False)[0] for one in flows]
    others = (
        [limits.gaussian_limit(flow, start, t1, 0.0, t0=t0)] * len(found) if limits.stays_gaussian(flow) else found[1:]
    )
    return [_row("bandwidth", w, [a], b) for w, a, b in zip(widths, found, others, strict=False) if a and b]


def _bootstrap(counts: list[int], errors: np.ndarray) -> list[float]:
    """The runs at each count are resampled apart, as they are independent."""
    rng, squares = np.random.default_rng(0), [row[~np.isnan(row)] ** 2 for row in errors]
    samples = [
        rng.choice(row, (1000, len(row))).mean(1) ** 0.5 if len(row) else np.full(1000, np.nan) for row in squares
    ]
    return np.quantile([common.slope(counts, sample) for sample in np.transpose(samples)], [0.025, 0.975]).tolist()


def _draw(study: Study, density: Limit | None, particles: Particles | None) -> "Figure":
    groups, found = list(study.table.groupby("source", sort=False)), study.findings
    groups = [(source, rows) for source, rows in groups if len(rows) > 1 or source == "particles"]
    figure, (axes,) = style.panels(1, len(groups) + bool(density and particles), 3.8, 3.6)
    if density and particles:
        _draw_densities(axes[-1], density, particles)
    for ax, (source, rows) in zip(axes, groups, strict=False):
        rate = found["rates"][source]
        title = f"{source}: slope {rate:.2f}".capitalize()
        if source == "particles" and rows.runs.max() > 1:
            title += " ({:.2f} to {:.2f})".format(*found["interval"])
        ax.plot(rows.value, rows.error, "o-", color=style.BLUE, ms=4, label="mean and deviation")
        if source == "particles" and "w2" in rows:
            ax.plot(rows.value, rows.w2, "s-", color=style.ORANGE, ms=4, label=f"W2: slope {found['rates']['w2']:.2f}")
            style.legend(ax)
        common.mark_failures(ax, rows.value[rows.failed > 0])
        if math.isfinite(rate):
            style.reference_slope(ax, rows.value, rows.error, -0.5 if source == "particles" else round(rate))
            ax.set_yscale("log")
        ax.set(xlabel=_SOURCES[str(source)], ylabel="error")
        ax.set_title(title, size="medium", loc="left")
        style.log_axis(ax, "x", rows.value)
    figure.suptitle(f"{found['sampling'].capitalize()} starts, against {found['reference']}", size="medium")
    return figure


def _draw_densities(ax: "Axes", limit: Limit, particles: Particles) -> None:
    ends = np.interp([1e-4, 1 - 1e-4], limit.w.cumsum(), limit.x)
    bins = np.linspace(ends[0], ends[1], min(120, 2 + math.isqrt(len(particles)))).tolist()
    x, w = arrays.to_numpy(particles.x)[:, 0], arrays.to_numpy(particles.w)
    ax.hist(x, bins, weights=w / (bins[1] - bins[0]), color=style.SKY, label=f"{len(particles):,} particles")
    ax.plot(limit.x[::40], limit.density[::40], color=style.BLACK, lw=1, label="the limit")
    ax.set(xlabel="x", ylabel="density", xlim=ends)
    style.legend(ax)
