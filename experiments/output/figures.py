"""Particles over their target, and the figure of a run."""

from typing import TYPE_CHECKING

import numpy as np

from shifr import style
from shifr.arrays import to_numpy
from shifr.experiments.runs import Outcome, Run
from shifr.experiments.tasks import NetworkTask, ProcessTask, Task
from shifr.experiments.tasks.problems import SystemTask
from shifr.particles import Particles
from shifr.solvers import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SCORES = {"w2": "W2 to the reference draws", "ksd": "kernel Stein discrepancy", "rmse": "RMSE on held-out rows"}
_SCORES |= {"energy": "energy", "spread": "root mean square distance from the mean"}


def draw_particles(ax: "Axes", task: Task, particles: Particles, colour: str, limits: np.ndarray | None = None) -> str:
    """The first two coordinates over the target's contours. Returns what the contours are."""
    x = to_numpy(particles.x).astype(float)
    seen = x[:, :2]
    if task.reference is not None:
        seen = np.vstack([seen, np.quantile(task.reference[:, :2], [0.002, 0.998], axis=0)])
    axes = (
        plotting.grid_over(seen)
        if limits is None
        else [np.linspace(low, high, plotting.SIDE) for low, high in limits.T]
    )
    density, meaning = _density(task, axes, to_numpy(particles.w) @ x)
    plotting.draw_over(ax, particles, axes, density, colour)
    if isinstance(task, ProcessTask):
        ax.set(xlabel="φ₁", ylabel="φ₂")
    return meaning


def _density(task: Task, axes: list[np.ndarray], centre: np.ndarray) -> tuple[np.ndarray, str]:
    if isinstance(task, SystemTask):
        return np.zeros([len(axis) for axis in axes]), ""
    if isinstance(task, ProcessTask):
        log_prob = task.target.log_prob_on_grid(*axes)
        return np.exp(log_prob - log_prob.max()), "the posterior"
    draws = plotting.draws_to_show(task.target, len(centre)) if len(centre) > 2 else None
    if draws is not None:
        return plotting.marginal_on_grid(draws[:, :2], axes), "the target's marginal"
    meaning = "the target" if len(centre) <= 2 else "a slice through their mean"
    return plotting.density_on_grid(task.target, axes, centre), meaning


def run_figure(run: Run, outcome: Outcome) -> "Figure":
    """The last particles, or for the network its predictions, beside the convergence curve."""
    task, final, look = run.problem.load(run.seed), outcome.solution.final, style.method_style(run.method)
    figure, ((left, right),) = style.panels(1, 2, 4.6, 3.8)
    if isinstance(task, NetworkTask):
        assert task.table is not None
        truth, name = task.table.y[task.held_out], style.literal(task.table.target[:40])
        left.axline((truth.mean(), truth.mean()), slope=1, color=style.GREY, lw=0.8)
        left.scatter(truth, task.target.predict(final, task.table.x[task.held_out]), 10, look["color"], alpha=0.7)
        left.set(xlabel=f"observed {name}", ylabel="predicted", title="Held-out rows")
    else:
        contours = draw_particles(left, task, final, look["color"])
        left.set_title(f"Particles by weight{contours and f', over {contours}'}", size="medium")
    curves = outcome.results["curves"]
    score = list(curves)[1]
    right.plot(curves["iteration"], curves[score], **look)
    right.set_xscale("symlog", linthresh=10 if run.steps > 100 else 1, linscale=0.5)
    right.set(xlabel="iteration", ylabel=_SCORES[score])
    right.set_xlim(left=0)
    right.set_ylim(bottom=None if score == "energy" else 0)
    right.set_title(f"{run.method}, {run.particles} particles: {outcome.results[score]:.4g}", size="medium")
    if outcome.results["iteration"] < run.steps:
        right.axvline(outcome.results["iteration"], color=style.GREY, lw=0.8, label="best on validation rows")
        style.legend(right)
    return figure
