"""The order of convergence of solvers on a flow."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas

from shifr import checks, style
from shifr.arrays import ArrayLike
from shifr.checks import Findings
from shifr.experiments.studies import common, limits
from shifr.experiments.studies.common import Solvers, Starts, Study
from shifr.experiments.studies.limits import Moments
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
    """
    flows, first, length = (
        flow if isinstance(flow, dict) else {"flow": flow},
        common.in_double(start),
        common.span(t0, t1),
    )
    usual = [length / (20 * 2**k) for k in range(6)] if seeds is None else [length / (5 * 2**k) for k in range(4)]
    steps = common.listed("dts", usual if dts is None else dts, above=0)
    rows: list[Findings] = []
    findings: Findings = {}
    for name, one in flows.items():
        if seeds is None:
            common.require_smooth(one, "order", " Give seeds, for the weak order.")
        suited = tuple(s for s in _SOLVERS[: 3 if seeds else None] if one.damping is not None or s != "strang")
        steppers = common.labelled(solvers or suited)
        common.require_fixed_steps(steppers, "order")
        exact, doubt = (None, 0.0) if seeds else common.exact_solution(one, first, t0, t1, rtol)
        findings[name] = {"reference_error": doubt, "slopes": {}}
        for label, solver in steppers.items():
            run = functools.partial(_final, one, first, t0, t1, solver)
            if exact is None:
                measured = _weak_errors(run, steps, checks.integer("seeds", seeds, 2))
            else:
                measured = [_strong_error(*run(dt, 0), exact, doubt, length / dt) | {"dt": dt} for dt in steps]
            usable = [row for row in measured if row["status"] == "ok"][:_FITTED]
            fitted = common.slope([row["dt"] for row in usable], [row["error"] for row in usable])
            findings[name]["slopes"][label] = fitted
            rows += [{"flow": name, "solver": label, "dt": row["dt"], **row, "slope": fitted} for row in measured]
    return Study("order", pandas.DataFrame(rows), findings, _draw)


def _final(
    flow: Flow, start: Particles, t0: float, t1: float, solver: Solver, dt: float, seed: int
) -> tuple[Particles | None, str]:
    solution, status = common.attempt(solve, flow, start, t1, common.varied(solver, dt), t0=t0, seed=seed)
    return None if solution is None else solution.final, status


def _strong_error(final: Particles | None, status: str, exact: Particles, doubt: float, steps: float) -> Findings:
    error = math.nan if final is None else common.distance(final, exact)
    if error < 10 * doubt:
        status = "at the reference's error"
    elif error < 1e-15 * math.sqrt(steps) * (1 + exact.x.abs().max().item()):
        status = "at rounding"
    elif error > 1 + exact.x.std(0).max().item() + exact.v.abs().max().item():
        status = "unstable"
    return {"error": error, "status": status}


def _weak_errors(
    run: Callable[[float, int], tuple[Particles | None, str]], steps: list[float], seeds: int
) -> list[Findings]:
    def moments(dt: float) -> list[Moments | None]:
        return [None if final is None else Moments.of(final) for final, _ in (run(dt, seed) for seed in range(seeds))]

    reference = moments(steps[0] / 4)
    return [{"dt": dt, **limits.weak_error(moments(dt), reference)} for dt in steps]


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
