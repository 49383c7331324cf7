"""The order of convergence of solvers on a flow."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import pandas

from shifr import checks, style
from shifr.arrays import ArrayLike
from shifr.checks import Findings
from shifr.errors import ArgumentError
from shifr.experiments.studies import common, limits
from shifr.experiments.studies.common import Solvers, Study
from shifr.experiments.studies.limits import Moments
from shifr.experiments.studies.starts import Starts, in_double
from shifr.flow import Flow
from shifr.particles import Particles
from shifr.solvers.integration.driver import solve
from shifr.solvers.steppers.names import Solver
from shifr.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOLVERS = ("euler", "semi-implicit-euler", "strang", "midpoint", "heun3", "rk4")
_FEWEST_PATHS, _MOST_PATHS, _SAMPLE = 4, 32, 1024  # for the strong order: as many as give so many coordinates
_FITTED = 4  # the smallest usable steps


def order(
    flow: System | dict[str, System],
    start: Starts,
    t1: float,
    solvers: Solvers | None = None,
    dts: ArrayLike | None = None,
    rtol: float = 1e-12,
    *,
    t0: float = 0.0,
    seeds: int | None = None,
    workers: int | str = 1,
    strong: bool = False,
) -> Study:
    """The error at t1 against the step size, with fitted slopes. It runs in float64.

    A slope is fitted to the four smallest steps whose error is well above rounding and the reference's own, and
    below the size of the state. The other rows are marked.

    Parameters
    ----------
    flow : a Flow or a System, or a dict of them to set side by side
    solvers : names, steppers, or functions from dt to a stepper
    dts : step sizes, by default from a 20th to a 640th of the span
    rtol : the tolerance of the reference solution
    seeds : int, optional
        Measure the weak order, as jumps and noise need: the error in the expected mean and deviation, with its
        standard error, against the same solver at a quarter of the smallest step.
    workers : a number of local processes, or the address of a Dask scheduler
    strong : bool
        Under noise or random batches, measure the strong order, which is also the default without `seeds`: the root
        mean square error over the seeds, against the same solver on the same Brownian path at an eighth of the smallest
        step, with no batches. Each step must be a whole multiple of that one.

    Examples
    --------
    >>> flow = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2), damping=1.0)
    >>> study = studies.order(flow, [1.0], 1.0, "strang", dts=[0.1, 0.05])
    >>> round(study.table.error.max() / study.table.error.min())  # order 2
    4
    """
    given, length, first = flow if isinstance(flow, dict) else {"flow": flow}, common.span(t0, t1), in_double(start)
    random = [one for one in given.values() if common.is_random(one, "order")]
    flows = {name: one.for_start(first, t0) for name, one in given.items()}
    weak, pathwise = seeds is not None and not strong, bool(random) and (strong or seeds is None)
    usual = [length / (5 * 2**k) for k in range(4)] if weak else [length / (20 * 2**k) for k in range(6 - 2 * pathwise)]
    steps = common.listed("dts", usual if dts is None else dts, above=0)
    steppers = {name: _steppers(one, solvers, weak or pathwise) for name, one in flows.items()}
    paths = min(max(_SAMPLE // first.x.numel(), _FEWEST_PATHS), _MOST_PATHS)
    count = paths if seeds is None else checks.integer("seeds", seeds, 1 + weak)
    repeats, finest = range(count if weak or pathwise else 1), steps[0] / (8 if pathwise else 4)
    whole = {name: _without_batches(one) if pathwise else one for name, one in flows.items()}
    exact = (
        {} if weak or pathwise else {name: common.exact_solution(flows[name], first, t0, t1, rtol) for name in flows}
    )

    def run(name: str, label: str, dt: float, seed: int) -> Findings | Moments | Particles | None:
        stepper, one = common.varied(steppers[name][label], dt), (whole if dt == finest else flows)[name]
        path = finest if pathwise and one.equations.noisy else None
        solution, status = common.attempt(solve, one, first, t1, stepper, t0=t0, seed=seed, brownian_step=path)
        final = None if solution is None else solution.final
        if exact:
            return _error(final, status, *exact[name], length / dt)
        return Moments.of(final) if weak and final is not None else final

    pairs = [(name, label) for name in flows for label in steppers[name]]
    cases = [(*pair, dt, seed) for pair in pairs for dt in steps + [finest] * (not exact) for seed in repeats]
    ends: dict[tuple[str, str, float, int], Any] = dict(
        zip(cases, common.run_all("order", run, cases, workers), strict=True)
    )

    def measure(name: str, label: str, dt: float) -> Findings:
        if exact:
            return dict(ends[name, label, dt, 0])
        runs, references = ([ends[name, label, size, seed] for seed in repeats] for size in (dt, finest))
        return limits.weak_error(runs, references) if weak else _strong_error(runs, references, length / dt)

    rows: list[Findings] = []
    findings: Findings = {name: {"reference_error": exact[name][1] if exact else 0.0, "slopes": {}} for name in flows}
    for name, label in pairs:
        measured = [{"flow": name, "solver": label, "dt": dt, **measure(name, label, dt)} for dt in steps]
        usable = [row for row in measured if row["status"] == "ok"][:_FITTED]
        fitted = common.slope([row["dt"] for row in usable], [row["error"] for row in usable])
        findings[name]["slopes"][label] = fitted
        rows += [row | {"slope": fitted} for row in measured]
    return Study("order", pandas.DataFrame(rows), findings, _draw)


def _steppers(flow: System, solvers: Solvers | None, random: bool) -> dict[str, Solver]:
    suited = tuple(s for s in _SOLVERS[: 3 if random else None] if common.splits(flow) or s != "strang")
    steppers = common.labelled(solvers or suited)
    common.require_fixed_steps(steppers, "order")
    for solver in steppers.values():
        common.require_consistent(common.varied(solver, 0.1), "The order study")
    return steppers


def _without_batches(flow: System) -> System:
    energy = flow.equations.energy
    if flow.equations.jumps or (flow.equations.stochastic and energy is None):
        raise ArgumentError(
            "The strong order needs one path for all step sizes, and jumps or minibatches make it random. Give seeds, "
            "for the weak order."
        )
    return dataclasses.replace(flow, target=energy.without_batches()) if energy and isinstance(flow, Flow) else flow


def _strong_error(runs: list[Particles | None], references: list[Particles | None], steps: float) -> Findings:
    """The root mean square over the paths."""
    rows: list[Findings] = [
        {"error": math.nan, "status": "no reference"}
        if exact is None
        else _error(end, "ok" if end else "diverged", exact, 0, steps)
        for end, exact in zip(runs, references, strict=True)
    ]
    status = next((row["status"] for row in rows if row["status"] != "ok"), "ok")
    return {"error": math.sqrt(sum(row["error"] ** 2 for row in rows) / len(rows)), "status": status}


def _error(final: Particles | None, status: str, exact: Particles, doubt: float, steps: float) -> Findings:
    error = math.nan if final is None else common.distance(final, exact)
    if error < 10 * doubt:
        status = "at the reference's error"
    elif error < 1e-15 * math.sqrt(steps) * (1 + exact.x.abs().max().item()):
        status = "at rounding"
    elif error > 1 + common.spread(exact).max().item() + exact.v.abs().max().item():
        status = "unstable"
    return {"error": error, "status": status}


def _draw(study: Study) -> Figure:
    figure, (axes,) = style.panels(1, len(study.findings), 5.0, 4.4, sharey=True)
    for ax, (name, found) in zip(axes, study.findings.items(), strict=True):
        table = study.table[study.table.flow == name]
        for label, rows in table.groupby("solver", sort=False):
            look, fitted = style.solver_style(str(label)), found["slopes"][label]
            ax.plot(rows.dt, rows.error, label=f"{style.literal(label)}: {fitted:.2f}", **look)
            if "error_se" in rows:
                ax.errorbar(rows.dt, rows.error, rows.error_se, fmt="none", color=look["color"])
            common.mark_failures(ax, rows.dt[rows.error.isna()], look["color"])
        powers = table.slope.round().where(table.slope > 0.75, 0.5)
        for power, rows in table[table.slope > 0.25].groupby(powers):
            style.reference_slope(ax, rows.dt, rows.error, power)
        weak = "error_se" in table
        if found["reference_error"]:
            ax.axhline(
                max(found["reference_error"], 1e-16), color=style.GREY, ls="-.", lw=0.8, label="reference's error"
            )
        ax.set(
            xlabel="step size dt",
            ylabel="error in expected mean and deviation" if weak else "error in (x, v, M w)",
            yscale="log",
            title=style.literal(name),
        )
        style.log_axis(ax, "x", table.dt)
        style.legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    return figure
