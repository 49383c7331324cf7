"""The approach to the mean-field limit, with the errors of particles, bandwidth and time step apart."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import pandas

from shifr import checks
from shifr.arrays import ArrayLike
from shifr.checks import Findings
from shifr.errors import ArgumentError
from shifr.experiments.studies import common, limits, mean_field_figure, references, starts
from shifr.experiments.studies.common import Study
from shifr.experiments.studies.limits import Moments
from shifr.experiments.studies.pde import Limit
from shifr.experiments.studies.starts import Starts
from shifr.flow import Flow
from shifr.metrics import Stein
from shifr.particles import Particles
from shifr.smoothings import GFSD, KSDD, Blob, Langevin
from shifr.solvers.integration.driver import solve
from shifr.solvers.steppers import names
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.names import Solver
from shifr.system import System
from shifr.targets import Gaussian

_FEW = 4096  # particles
_ROUNDING = 1e-14
_LARGER = 4  # times the largest count, for a reference run


def mean_field(
    flow: System,
    start: Starts,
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
    workers: int | str = 1,
    reference: references.Given | None = None,
) -> Study:
    """The error in the mean and deviation at t1 against the number of particles, with its fitted rate.

    The reference is the exact Gaussian limit where that holds, else a converged quadrature in one dimension, else
    a run of four times the particles. `findings` says which, and gives a 95% bootstrap interval for the rate.
    The table's `spread` is the particles' root mean square deviation over the reference's.

    Parameters
    ----------
    start : a distribution, a function of the count and the seed, or particles to take random parts of
    sampling : "random", "sobol" for a Gaussian start, or either and "quantile" for a distribution in one dimension
    solver : a stepper of fixed step size, or its name
        By default rk4 with 30 steps, and with jumps the midpoint rule with 120.
    unsmoothed : bool
        Measure against the exact limit at h = 0, whatever the flow's bandwidth. In one dimension any target
        has one, from `pde_limit`, and the table then has `w2` too.
    power : float, optional
        Take the joint limit, with h the flow's bandwidth times M^(−power). That and "silverman" imply `unsmoothed`.
    workers : as in `order`
    reference : optional
        The limit at t1, where you know it: a pair of its mean and covariance, a distribution, or draws or particles.
        It may also be a function of t that gives one of those.

    Examples
    --------
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> flow = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))
    >>> limit = lambda t: (0.0, np.exp(-2 * t))  # the mean and the variance
    >>> study = studies.mean_field(flow, target, 1.0, [8, 512], seeds=4, reference=limit)
    >>> study.findings["rates"]["particles"] < 0
    True
    """
    counts, seeds = common.listed("counts", counts, checks.integer, least=2), checks.integer("seeds", seeds)
    sampling = checks.choice("sampling for this start", sampling, starts.samplings(start))
    random = common.is_random(flow, "mean-field")
    seeds = 1 if sampling == "quantile" and not random else seeds
    solver, steps = (solver or "midpoint", 120) if flow.equations.jumps else (solver or "rk4", 30)
    stepper = names.resolve(solver, common.span(t0, t1) / steps)
    common.require_fixed_steps({names.name_of(stepper): stepper}, "mean-field")
    smoothed = flow.smoothing is not None and (flow.equations.needs_pairs or flow.equations.uses_target)
    joint = power is not None or (smoothed and getattr(flow.smoothing, "bandwidth", None) == "silverman")
    if joint and isinstance(flow.metric, Stein) and flow.metric.bandwidth in (None, "silverman"):
        common.doubt(
            "The Stein metric's bandwidth shrinks too, so the flow slows to a halt as M grows, and there is "
            "no joint limit. Give the metric a bandwidth of its own, as in Stein(bandwidth=1.0)."
        )
    runs = _Runs(flow, start, t0, t1, seed, power, workers)

    unsmoothed = unsmoothed or (joint and references.has_unsmoothed_limit(flow, start))
    findings: Findings = {}
    limit, density = None, None
    if reference is not None:
        limit, density, findings = references.given(reference, t1, starts.drawn(start).x.shape[1])
    elif unsmoothed or not joint:
        limit, density, findings = references.known(flow, start, t0, t1, unsmoothed)
    if limit is None:
        limit, findings = _larger_run(runs, counts[-1], seeds, stepper)

    cases = [_Case(count, index, sampling, stepper) for count in counts for index in range(seeds)]
    ends = runs.all(cases, density)
    rows, errors = [], []
    for place, count in enumerate(counts):
        own = ends[place * seeds : (place + 1) * seeds]
        moments, distances = [end.moments for end in own], [end.w2 for end in own if end.w2 is not None]
        errors.append([_gap(run, limit) for run in moments])
        row = _row("particles", count, moments, limit) | {"spread": _spread(moments, limit)}
        if row["status"] == "ok" and row["error"] < findings.get("reference_error", 0):
            row["status"] = "at the reference's error"
        row |= {"w2": math.sqrt(np.mean(np.square(distances)))} if distances else {}
        rows.append(row | ({} if power is None else {"h": limits.fixed_bandwidth(_narrowed(flow, count, power))}))
    rows += (
        []
        if joint or reference is not None or "larger" in findings["reference"]
        else _bandwidth_rows(flow, start, t0, t1)
    )
    largest = cases[-seeds]  # the stiffest system, since h shrinks as M grows
    rows += _weak_step_rows(runs, largest, limit) if random else _step_rows(runs, largest, moments[0])

    table = pandas.DataFrame(rows)
    _mark_floors(table, stepper.dt or 0, limit)
    resolved = table.status.isin(["ok", "some diverged"])
    rates = {
        source: common.slope(part.value, part.error.where(resolved))
        for source, part in table.groupby("source", sort=False)
    }
    rates |= {"w2": common.slope(table.value, table.w2.where(resolved))} if "w2" in table else {}
    errors = [row if fitted else [math.nan] * seeds for row, fitted in zip(errors, resolved, strict=False)]
    findings |= {"sampling": sampling, "rates": rates, "interval": _bootstrap(counts, np.array(errors))}
    findings |= {} if limit is None else limit._asdict()
    draw = functools.partial(mean_field_figure.draw, density=density, particles=ends[-1].particles)
    return Study("mean-field", table, findings | {"failed": int(table.failed.sum())}, draw)


class _Case(NamedTuple):
    """One run. With `smooth`, reweighting stands in for jumps that have the same limit."""

    size: int
    repeat: int
    sampling: str
    stepper: Stepper
    smooth: bool = False

    def scaled(self, factor: float) -> _Case:
        return self._replace(stepper=common.varied(self.stepper, factor * (self.stepper.dt or 0)))


class _End(NamedTuple):
    """The end of one run, with every field None if the run failed. Only the last run of a batch keeps its particles."""

    moments: Moments | None = None
    w2: float | None = None
    particles: Particles | None = None


@dataclasses.dataclass(frozen=True)
class _Runs:
    flow: System
    start: Starts
    t0: float
    t1: float
    seed: int
    power: float | None
    workers: int | str

    @property
    def most_even(self) -> str:
        return "sobol" if "sobol" in starts.samplings(self.start) else "random"

    def all(self, cases: list[_Case], density: Limit | None = None) -> list[_End]:
        def run(case: _Case, keep: bool) -> _End:
            flow = limits.continuous(self.flow) if case.smooth and not limits.jitters(self.flow) else self.flow
            flow, seed = _narrowed(flow, case.size, self.power), self.seed + case.repeat
            first = starts.population(self.start, case.size, seed, case.sampling)
            solution, _ = common.attempt(solve, flow, first, self.t1, case.stepper, t0=self.t0, seed=seed)
            if solution is None:
                return _End()
            final = solution.final
            return _End(Moments.of(final), density.w2(final) if density else None, final if keep else None)

        workers = self.workers if len(cases) > 3 else 1  # which take longer to start than a few runs
        return common.run_all("mean-field", run, [(case, case is cases[-1]) for case in cases], workers)

    def moments(self, cases: list[_Case]) -> list[Moments | None]:
        return [end.moments for end in self.all(cases)]


def _larger_run(runs: _Runs, count: int, repeat: int, stepper: Stepper) -> tuple[Moments | None, Findings]:
    case = _Case(_LARGER * count, repeat, runs.most_even, stepper, smooth=True)
    label = f"a larger run, of {case.size:,} {case.sampling.replace('sobol', 'Sobol')} particles"
    for finer in (case, case.scaled(1 / 4)):  # a larger system is stiffer
        limit, half = runs.moments([finer, finer._replace(size=case.size // 2)])
        if limit is not None:
            break
    else:
        common.doubt(f"The reference, {label}, diverged. Take a shorter step.")
    return limit, {"reference": label, "reference_error": _gap(limit, half)}


def _step_rows(runs: _Runs, case: _Case, known: Moments | None) -> list[Findings]:
    """The table's rows on the error that the step size causes.

    `known` is the end of the case itself. A very large system gets a single comparison.
    """
    dt = case.stepper.dt or 0
    if case.size > _FEW:
        return [_row("time step", dt, [known], *runs.moments([case.scaled(1 / 2)]))]
    finest = case._replace(stepper=common.varied("rk4", dt / 8))
    coarse, fine, exact = runs.moments([case.scaled(2), case.scaled(1 / 2), finest])
    return [_row("time step", size, [end], exact) for size, end in ((2 * dt, coarse), (dt, known), (dt / 2, fine))]


def _weak_step_rows(runs: _Runs, case: _Case, limit: Moments | None) -> list[Findings]:
    """The table's rows on the step's error in the statistics of the random process itself, with standard errors."""
    dt, case = case.stepper.dt or 0, case._replace(size=min(case.size, 512), sampling=runs.most_even)
    repeats = min(4 if common.allowance() else 32, _FEW // case.size)
    ends = runs.moments([case.scaled(factor)._replace(repeat=k) for factor in (2, 1, 1 / 4) for k in range(repeats)])
    coarse, own, fine = ends[:repeats], ends[repeats:-repeats], ends[-repeats:]
    pairs = ((2 * dt, coarse), (dt, own))
    return [_row("time step", size, found, limit) | limits.weak_error(found, fine) for size, found in pairs]


def _narrowed(flow: System, count: int, power: float | None) -> System:
    if power is None:
        return flow
    h = limits.fixed_bandwidth(flow)
    if h is None or not isinstance(flow, Flow) or not isinstance(flow.smoothing, Blob | GFSD | KSDD | Langevin):
        raise ArgumentError("With power, h is the smoothing's bandwidth times M^(−power). Give it a number.")
    h *= count ** -checks.number("power", power, above=0)
    return dataclasses.replace(flow, smoothing=dataclasses.replace(flow.smoothing, bandwidth=h))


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


def _mark_floors(table: pandas.DataFrame, dt: float, limit: Moments | None) -> None:
    """An error that is mostly another source's says nothing of its own rate."""
    size = 0 if limit is None else abs(limit.mean).max() + math.sqrt(limit.cov.trace())
    table.loc[(table.status == "ok") & (table.error < _ROUNDING * size), "status"] = "at rounding"
    own = table.error[(table.source == "time step") & (table.value == dt) & (table.status == "ok")].max()
    hidden = (table.source == "particles") & (table.status == "ok") & (table.error < 2 * own)
    table.loc[hidden, "status"] = "at the time step's error"
    if hidden.any():
        common.doubt(f"A step of {dt:g} errs by {own:.2g}, which hides the particles' error. Take a shorter one.")


def _bandwidth_rows(flow: System, start: Starts, t0: float, t1: float) -> list[Findings]:
    """The gap between the limits at h and at 0, or where that is not known at h and at h/2."""
    h, smoothing = limits.fixed_bandwidth(flow), flow.smoothing
    gaussian = isinstance(start, Gaussian) and limits.stays_gaussian(flow)
    exact = gaussian and limits.is_exact(flow)
    if h is None or not isinstance(smoothing, Blob | GFSD | KSDD) or not (exact or starts.has_quantiles(start)):
        return []
    assert isinstance(flow, Flow)
    widths = [h / 2**k for k in range(5 if exact else 2 if common.allowance() else 4)]
    flows = [dataclasses.replace(flow, smoothing=dataclasses.replace(smoothing, bandwidth=w)) for w in widths]
    found = [references.known(one, start, t0, t1, False)[0] for one in flows]
    others = [limits.gaussian_limit(flow, start, t1, 0.0, t0=t0)] * len(found) if gaussian else found[1:]
    return [_row("bandwidth", w, [a], b) for w, a, b in zip(widths, found, others, strict=False) if a and b]


def _bootstrap(counts: list[int], errors: np.ndarray) -> list[float]:
    """The runs at each count are resampled apart, as they are independent."""
    rng, squares = np.random.default_rng(0), [row[~np.isnan(row)] ** 2 for row in errors]
    samples = [
        rng.choice(row, (1000, len(row))).mean(1) ** 0.5 if len(row) else np.full(1000, np.nan) for row in squares
    ]
    return np.quantile([common.slope(counts, sample) for sample in np.transpose(samples)], [0.025, 0.975]).tolist()
