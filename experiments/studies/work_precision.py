"""What accuracy costs: solvers on one flow, and named methods on one target."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas

from shifr import checks, style
from shifr.arrays import ArrayLike
from shifr.checks import Options
from shifr.diagnostics import ksd, w2
from shifr.experiments.studies import common
from shifr.experiments.studies.common import Solvers, Study
from shifr.flow import Flow
from shifr.particles import Particles, Start
from shifr.solvers.integration.driver import solve
from shifr.solvers.methods import gad_pvi
from shifr.targets.base import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOLVERS = ("euler", "semi-implicit-euler", "strang", "rk4", "bosh3", "dopri5")


def scorer(target: Target, reference: ArrayLike | None) -> tuple[str, Callable[[Particles], float]]:
    """W2 to the reference draws, or without them the KSD."""
    if reference is None:
        return "ksd", lambda particles: ksd(particles, target)
    return "w2", lambda particles: w2(particles, reference)


def work(
    flow: Flow,
    start: Start,
    t1: float,
    solvers: Solvers | None = None,
    dts: ArrayLike | None = None,
    rtols: ArrayLike = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6),
    reference: ArrayLike | None = None,
) -> Study:
    """The error at t1, and W2 to the `reference` draws, against evaluations and seconds.

    Fixed solvers run at each of `dts` (by default t1/25 to t1/800), and adaptive ones at each of `rtols`.
    """
    common.require_smooth(flow, "work")
    dts = common.listed("dts", [t1 / (25 * 2**k) for k in range(6)] if dts is None else dts, above=0)
    rtols, (name, score) = common.listed("rtols", rtols, above=0), scorer(flow.target, reference)
    steppers = common.labelled(solvers or [s for s in _SOLVERS if flow.damping is not None or s != "strang"])
    exact, doubt = common.exact_solution(flow, start, t1, max(rtols[0] / 1000, 1e-13))
    rows = []
    for label, solver in steppers.items():
        adaptive = common.varied(solver, 0.1).dt is None
        common.attempt(solve, flow, start, dts[0], common.varied(solver, dts[0]))  # imports and compiles
        for setting in (rtols if adaptive else dts)[::-1]:
            solution, status = common.attempt(solve, flow, start, t1, common.varied(solver, setting))
            row = {"solver": label, "dt": math.nan, "rtol": math.nan, "rtol" if adaptive else "dt": setting}
            values = [math.nan] * 4
            if solution is not None:
                stats, final = solution.stats, solution.final
                values = [stats.evaluations, stats.seconds, common.distance(final, exact), score(final)]
            measured = dict(zip(("evaluations", "seconds", "error", name), values, strict=True))
            rows.append(row | measured | {"status": status})
    findings = {"score": name, "exact": score(exact), "reference_error": doubt}
    return Study("work", pandas.DataFrame(rows), findings, _draw_work)


def _draw_work(study: Study) -> "Figure":
    score = study.findings["score"]
    figure, axes = style.panels(2, 2, 4.6, 3.3, sharex="col", sharey="row")
    for row, measure, floor in zip(axes, ("error", score), ("reference_error", "exact"), strict=True):
        for ax, cost in zip(row, ("evaluations", "seconds"), strict=True):
            for label, rows in study.table.groupby("solver", sort=False):
                failed = (rows.status != "ok").sum()
                text = style.literal(label) + (f" ({failed} failed)" if failed else "")
                ax.plot(rows[cost], rows[measure], label=text, **style.solver_style(str(label)))
            ax.axhline(study.findings[floor] or 1e-16, color=style.GREY, ls="-.", lw=0.8, label="reference solution")
            ax.set(xlabel=cost, xscale="log", ylabel=score.upper())
            if measure == "error":
                ax.set(ylabel="error in (x, v, M w)", yscale="log")
            ax.label_outer()
    style.legend(axes[1, 1])
    return figure


def race(
    target: Target,
    start: Callable[[int], Start],
    methods: dict[str, Options],
    steps: int,
    seeds: int = 5,
    reference: ArrayLike | None = None,
) -> Study:
    """W2 against iterations and seconds for named methods, with bands over seeds.

    Parameters
    ----------
    start : seed -> positions
    methods : each method's name, and its arguments for `gad_pvi`
    """
    name, score = scorer(target, reference)
    iterations = np.unique(np.rint(np.geomspace(max(1, checks.integer("steps", steps) / 300), steps, 10))).astype(int)
    rows = []
    for method, options in methods.items():
        common.attempt(gad_pvi, method, target, start(0), 2, **options)  # compiles
        for seed in range(checks.integer("seeds", seeds)):
            solution, status = common.attempt(
                gad_pvi, method, target, start(seed), steps, save_steps=iterations, seed=seed, **options
            )
            for k, iteration in enumerate(iterations):
                row = {"method": method, "seed": seed, "iteration": iteration, "seconds": math.nan, name: math.nan}
                if solution is not None:
                    row |= {"seconds": solution.stats.seconds * iteration / steps, name: score(solution.states[k])}
                rows.append(row | {"status": status})
    table = pandas.DataFrame(rows)
    last = table[table.iteration == steps].groupby("method", sort=False)[name]
    ends = {method: {"mean": values.mean(), "failed": int(values.isna().sum())} for method, values in last}
    return Study("race", table, {"score": name, "final": ends}, _draw_race)


def _draw_race(study: Study) -> "Figure":
    score = study.findings["score"]
    figure, (axes,) = style.panels(1, 2, 4.6, 3.6, sharey=True)
    for method, rows in study.table.groupby("method", sort=False):
        groups, look = rows.groupby("iteration"), style.method_style(str(method).upper())
        failed = study.findings["final"][method]["failed"]
        for ax, x in zip(axes, (list(groups.groups), groups.seconds.median()), strict=True):
            ax.plot(x, groups[score].mean(), label=f"{method} ({failed} failed)" if failed else method, **look)
            ax.fill_between(x, groups[score].min(), groups[score].max(), color=look["color"], alpha=0.15, lw=0)
    axes[0].set(xlabel="iteration", xscale="log", ylabel=f"{score.upper()}: mean and range over seeds")
    axes[1].set(xlabel="seconds", xscale="log" if study.table.seconds.notna().any() else "linear")
    style.legend(axes[1])
    return figure
