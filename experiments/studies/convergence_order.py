"""The order of convergence of solvers on a flow."""

import math
from typing import TYPE_CHECKING, Any

import pandas

from shifr import checks, style
from shifr.arrays import ArrayLike
from shifr.checks import Findings
from shifr.experiments.studies import common, limits
from shifr.experiments.studies.common import Solvers, Study
from shifr.experiments.studies.limits import Moments
from shifr.experiments.studies.starts import Starts, in_double
from shifr.flow import Flow
from shifr.particles import Particles
from shifr.solvers.integration.driver import solve
from shifr.solvers.steppers.names import Solver

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOLVERS = ("euler", "semi-implicit-euler", "strang", "midpoint", "heun3", "rk4")
_FITTED = 4  # the smallest usable steps


def order(
    flow: Flow | dict[str, Flow],
    start: Starts,
    t1: float,
    solvers: Solvers | None = None,
    dts: ArrayLike | None = None,
    rtol: float = 1e-12,
    *,
    t0: float = 0.0,
    seeds: int | None = None,
    workers: int | str = 1,
) -> Study:
    """The error at t1 against the step size, with fitted slopes. It runs in float64.

    A slope is fitted to the four smallest steps whose error is well above rounding and the reference's own, and
    below the size of the state. The other rows are marked.

    Parameters
    ----------
    flow : Flow, or a dict of them to set side by side
    solvers : names, steppers, or functions from dt to a stepper
    dts : step sizes, by default from a 20th to a 640th of the span
    rtol : the tolerance of the reference solution
    seeds : int, optional
        Measure the weak order, as jumps and noise need: the error in the expected mean and deviation, with its
        standard error, against the same solver at a quarter of the smallest step.
    workers : a number of local processes, or the address of a Dask scheduler
    """
    flows, length = flow if isinstance(flow, dict) else {"flow": flow}, common.span(t0, t1)
    usual = [length / (20 * 2**k) for k in range(6)] if seeds is None else [length / (5 * 2**k) for k in range(4)]
    steps = common.listed("dts", usual if dts is None else dts, above=0)
    steppers = {name: _steppers(one, solvers, seeds) for name, one in flows.items()}
    repeats, first = range(1 if seeds is None else checks.integer("seeds", seeds, 2)), in_double(start)
    exact = {} if seeds else {name: common.exact_solution(one, first, t0, t1, rtol) for name, one in flows.items()}

    def run(name: str, label: str, dt: float, seed: int) -> Findings | Moments | None:
        stepper = common.varied(steppers[name][label], dt)
        solution, status = common.attempt(solve, flows[name], first, t1, stepper, t0=t0, seed=seed)
        final = None if solution is None else solution.final
        if seeds:
            return None if final is None else Moments.of(final)
        return _strong_error(final, status, *exact[name], length / dt)

    pairs, finest = [(name, label) for name in flows for label in steppers[name]], steps[0] / 4
    cases = [(*pair, dt, seed) for pair in pairs for dt in steps + [finest] * bool(seeds) for seed in repeats]
    ends: dict[tuple[str, str, float, int], Any] = dict(
        zip(cases, common.run_all("order", run, cases, workers), strict=True)
    )

    def measure(name: str, label: str, dt: float) -> Findings:
        if not seeds:
            return dict(ends[name, label, dt, 0])
        return limits.weak_error(*([ends[name, label, size, seed] for seed in repeats] for size in (dt, finest)))

    rows: list[Findings] = []
    findings: Findings = {name: {"reference_error": 0.0 if seeds else exact[name][1], "slopes": {}} for name in flows}
    for name, label in pairs:
        measured = [{"flow": name, "solver": label, "dt": dt, **measure(name, label, dt)} for dt in steps]
        usable = [row for row in measured if row["status"] == "ok"][:_FITTED]
        fitted = common.slope([row["dt"] for row in usable], [row["error"] for row in usable])
        findings[name]["slopes"][label] = fitted
        rows += [row | {"slope": fitted} for row in measured]
    return Study("order", pandas.DataFrame(rows), findings, _draw)


def _steppers(flow: Flow, solvers: Solvers | None, seeds: int | None) -> dict[str, Solver]:
    if seeds is None:
        common.require_smooth(flow, "order", " Give seeds, for the weak order.")
    suited = tuple(s for s in _SOLVERS[: 3 if seeds else None] if flow.damping is not None or s != "strang")
    steppers = common.labelled(solvers or suited)
    common.require_fixed_steps(steppers, "order")
    return steppers


def _strong_error(final: Particles | None, status: str, exact: Particles, doubt: float, steps: float) -> Findings:
    error = math.nan if final is None else common.distance(final, exact)
    if error < 10 * doubt:
        status = "at the reference's error"
    elif error < 1e-15 * math.sqrt(steps) * (1 + exact.x.abs().max().item()):
        status = "at rounding"
    elif error > 1 + exact.x.std(0).max().item() + exact.v.abs().max().item():
        status = "unstable"
    return {"error": error, "status": status}


def _draw(study: Study) -> "Figure":
    figure, (axes,) = style.panels(1, len(study.findings), 5.0, 4.4, sharey=True)
    for ax, (name, found) in zip(axes, study.findings.items(), strict=True):
        table = study.table[study.table.flow == name]
        for label, rows in table.groupby("solver", sort=False):
            look, fitted = style.solver_style(str(label)), found["slopes"][label]
            ax.plot(rows.dt, rows.error, label=f"{style.literal(label)}: {fitted:.2f}", **look)
            if "error_se" in rows:
                ax.errorbar(rows.dt, rows.error, rows.error_se, fmt="none", color=look["color"])
            common.mark_failures(ax, rows.dt[rows.error.isna()], look["color"])
        for power, rows in table[table.slope > 0.5].groupby(table.slope.round()):
            style.reference_slope(ax, rows.dt, rows.error, power)
        weak = "error_se" in table
        if not weak:
            floor = max(found["reference_error"], 1e-16)
            ax.axhline(floor, color=style.GREY, ls="-.", lw=0.8, label="reference's error")
        ax.set(
            xlabel="step size dt",
            ylabel="error in expected mean and deviation" if weak else "error in (x, v, M w)",
            yscale="log",
            title=style.literal(name),
        )
        style.log_axis(ax, "x", table.dt)
        style.legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    return figure
