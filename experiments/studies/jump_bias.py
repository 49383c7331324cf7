"""Continuous reweighting against duplicate/kill, on both clocks."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas

from shifr import checks, style
from shifr.arrays import ArrayLike
from shifr.errors import ArgumentError
from shifr.experiments.studies import common, limits
from shifr.experiments.studies.common import Study
from shifr.experiments.studies.starts import Starts, drawn
from shifr.experiments.studies.work_precision import scorer
from shifr.flow import Flow
from shifr.particles import Particles, Start
from shifr.reactions import DuplicateKill
from shifr.solvers.integration.driver import solve
from shifr.solvers.steppers import names
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.names import Solver
from shifr.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def jumps(
    flow: System,
    start: Starts,
    t1: float,
    solver: Solver = "semi-implicit-euler",
    jitters: ArrayLike = (0.0, 0.001, 0.01, 0.1, 0.3),
    seeds: int = 16,
    reference: Start | None = None,
    *,
    t0: float = 0.0,
    score: Callable[[Particles], float] | None = None,
    workers: int | str = 1,
) -> Study:
    """Bias, variance and the effect of jitter, at the rate of the flow's reaction.

    All runs share the start, so only the jumps are random. `bias` is the mean over seeds of the particles'
    mean first coordinate, less that under continuous reweighting, and `variance` is its variance over seeds.
    `distinct` counts different positions at t1. A named solver of fixed step size takes 200 steps, or more if
    halving them changes the run under reweighting. `workers` is as in `order`.

    Examples
    --------
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> flow = shifr.Flow(target, reaction=shifr.Reweight(1.0))
    >>> study = studies.jumps(flow, [-2.0, 0.0, 3.0], 1.0, shifr.solvers.Euler(0.01), jitters=[0.1], seeds=2)
    >>> len(study.table)  # reweighting, and the two clocks
    3
    """
    if getattr(flow, "reaction", None) is None:
        raise ArgumentError("The jumps study takes its rate from the flow's reaction. Give it Reweight(rate).")
    assert isinstance(flow, Flow) and flow.reaction is not None
    first, (name, measure) = drawn(start), scorer(flow.target, reference, score)
    stepper, sound = _checked_step(limits.continuous(flow), first, t0, t1, solver)
    variants = [("reweighting", math.nan, limits.continuous(flow), 1)]
    for clock in ("step", "exact"):
        for jitter in common.listed("jitters", jitters, least=0):
            jumping = dataclasses.replace(flow, reaction=DuplicateKill(flow.reaction.rate, jitter, clock))
            variants.append((f"{clock} clock", jitter, jumping, checks.integer("seeds", seeds, 2)))

    def run(index: int, seed: int) -> tuple[float, ...] | str:
        solution, status = common.attempt(solve, variants[index][2], first, t1, stepper, t0=t0, seed=seed)
        if solution is None:
            return status
        final = solution.final
        return float(final.w @ final.x[:, 0]), measure(final), len(solution.jumps), len(final.x.unique(dim=0))

    cases = [(index, seed) for index, variant in enumerate(variants) for seed in range(variant[3])]
    results, rows = iter(common.run_all("jumps", run, cases, workers)), []
    for label, jitter, _, repeats in variants:
        runs = list(itertools.islice(results, repeats))
        failures = [end for end in runs if isinstance(end, str)]
        good = [end for end in runs if not isinstance(end, str)]
        ended = pandas.DataFrame(good, columns=["mean", name, "jumps", "distinct"], dtype=float)
        row = {"reaction": label, "jitter": jitter, **ended.mean().to_dict(), f"{name}_se": ended[name].sem()}
        row |= {"variance": 0.0 if repeats == 1 else ended["mean"].var(), "bias_se": ended["mean"].sem()}
        rows.append(row | {"failed": len(failures), "status": [*failures, "ok" if sound else "step too long"][0]})
    table = pandas.DataFrame(rows)
    table.insert(table.columns.get_loc("bias_se"), "bias", table["mean"] - table["mean"][0])
    findings = {"score": name, "dt": stepper.dt, "reweighting": table[name][0], "failed": int(table.failed.sum())}
    return Study("jumps", table, findings, _draw)


def _checked_step(flow: System, start: Particles, t0: float, t1: float, solver: Solver) -> tuple[Stepper, bool]:
    """The stepper, and whether a step half as long gives the same mean and deviation."""
    stepper = names.resolve(solver, common.span(t0, t1) / 200)
    if stepper.dt is None or flow.equations.noisy or flow.equations.stochastic:
        return stepper, True
    for halvings in range(1 if not isinstance(solver, str) else 2 if common.allowance() else 6):
        pair = [common.varied(stepper, stepper.dt / 2**k) for k in (halvings, halvings + 1)]
        ends = [common.attempt(solve, flow, start, t1, one, t0=t0)[0] for one in pair]
        coarse, fine = (end and limits.Moments.of(end.final) for end in ends)
        if coarse and fine and coarse.gap(fine) < 0.01 * fine.cov.trace() ** 0.5:
            return pair[0], True
    common.doubt(f"A step of {pair[0].dt:g} is too long for this flow, so the table shows the solver's error too.")
    return pair[0], False


def _draw(study: Study) -> Figure:
    table, score = study.table, study.findings["score"]
    figure, (axes,) = style.panels(1, 3, 3.8, 3.4)
    labels = {"bias": "bias of the mean of x₁", "variance": "its variance over seeds", score: score.upper()}
    for ax, (column, label) in zip(axes, labels.items(), strict=True):
        ax.axhline(table[column][0], color=style.BLACK, ls="-.", lw=0.8, label="reweighting")
        for shift, (clock, colour) in enumerate((("step clock", style.ORANGE), ("exact clock", style.BLUE))):
            rows = table[table.reaction == clock]
            x = np.arange(len(rows)) + 0.08 * shift
            ax.errorbar(x, rows[column], rows.get(f"{column}_se"), fmt="o-", ms=4, color=colour, label=clock)
            common.mark_failures(ax, x[rows.failed > 0], colour)
        ax.set_xticks(range(len(rows)), [f"{jitter:g}" for jitter in rows.jitter])
        ax.set(xlabel="jitter", ylabel=label)
    style.legend(axes[-1])
    return figure
