"""The order of convergence of solvers on a flow."""

import math
from typing import TYPE_CHECKING

import pandas

from shifr import style
from shifr.arrays import ArrayLike
from shifr.checks import Findings
from shifr.experiments.studies import common
from shifr.experiments.studies.common import Solvers, Study
from shifr.flow import Flow
from shifr.particles import Start
from shifr.solvers.integration.driver import solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOLVERS = ("euler", "semi-implicit-euler", "strang", "midpoint", "heun3", "rk4")
_FITTED = 4  # the smallest usable steps


def order(
    flow: Flow | dict[str, Flow],
    start: Start,
    t1: float,
    solvers: Solvers | None = None,
    dts: ArrayLike | None = None,
    rtol: float = 1e-12,
) -> Study:
    """The error at t1 against the step size, with fitted slopes.

    A slope is fitted to the four smallest steps whose error is at least ten times the reference's own.

    Parameters
    ----------
    flow : Flow, or a dict of them to set side by side
    solvers : names, steppers, or functions from dt to a stepper
    dts : step sizes, by default t1/20 to t1/640
    rtol : the tolerance of the reference solution
    """
    flows = flow if isinstance(flow, dict) else {"flow": flow}
    dts = common.listed("dts", [t1 / (20 * 2**k) for k in range(6)] if dts is None else dts, above=0)
    rows: list[Findings] = []
    findings: Findings = {}
    for name, one in flows.items():
        common.require_smooth(one, "order")
        steppers = common.labelled(solvers or [s for s in _SOLVERS if one.damping is not None or s != "strang"])
        common.require_fixed_steps(steppers, "order")
        exact, doubt = common.exact_solution(one, start, t1, rtol)
        findings[name] = {"reference_error": doubt, "slopes": {}}
        for label, solver in steppers.items():
            measured = []
            for dt in dts:
                solution, status = common.attempt(solve, one, start, t1, common.varied(solver, dt))
                error = math.nan if solution is None else common.distance(solution.final, exact)
                status = "at the reference's error" if error < 10 * doubt else status
                measured.append({"flow": name, "solver": label, "dt": dt, "error": error, "status": status})
            usable = [row for row in measured if row["status"] == "ok"][:_FITTED]
            fitted = common.slope([row["dt"] for row in usable], [row["error"] for row in usable])
            findings[name]["slopes"][label] = fitted
            rows += [row | {"slope": fitted} for row in measured]
    return Study("order", pandas.DataFrame(rows), findings, _draw)


def _draw(study: Study) -> "Figure":
    figure, (axes,) = style.panels(1, len(study.findings), 5.0, 4.4, sharey=True)
    for ax, (name, found) in zip(axes, study.findings.items(), strict=True):
        table = study.table[study.table.flow == name]
        for label, rows in table.groupby("solver", sort=False):
            look, fitted = style.solver_style(str(label)), found["slopes"][label]
            ax.plot(rows.dt, rows.error, label=f"{style.literal(label)}: {fitted:.2f}", **look)
            common.mark_failures(ax, rows.dt[rows.error.isna()], look["color"])
        for power, rows in table[table.slope > 0.5].groupby(table.slope.round()):
            style.reference_slope(ax, rows.dt, rows.error, power)
        ax.axhline(max(found["reference_error"], 1e-16), color=style.GREY, ls="-.", lw=0.8, label="reference's error")
        ax.set(xlabel="step size dt", ylabel="error in (x, v, M w)", yscale="log", title=style.literal(name))
        style.log_axis(ax, "x", table.dt)
        style.legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    return figure
