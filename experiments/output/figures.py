"""Particles over their target, and the figure of a run."""

from typing import Any

import numpy as np
import torch

from shifr import style
from shifr.arrays import to_numpy
from shifr.errors import ShifrError
from shifr.experiments.runs import Outcome, Run
from shifr.experiments.tasks import NetworkTask, ProcessTask, Task
from shifr.particles import Particles

_SCORES = {"w2": "W2 to the reference draws", "ksd": "kernel Stein discrepancy", "rmse": "RMSE on held-out rows"}
_SIDE = 70  # points of the contour grid


def marker_areas(particles: Particles) -> np.ndarray:
    """In proportion to the weights."""
    return to_numpy(particles.w) * len(particles) * min(30.0, 2500 / len(particles))


def draw_particles(ax: Any, task: Task, particles: Particles, colour: str, limits: Any = None) -> str:
    """The first two coordinates over the target's contours. Returns what the contours are."""
    x = to_numpy(particles.x).astype(float)
    seen = x[:, :2]
    if task.reference is not None:
        seen = np.vstack([seen, np.quantile(task.reference[:, :2], [0.002, 0.998], axis=0)])
    margin = 0.15 * np.ptp(seen, axis=0)
    low, high = (seen.min(0) - margin, seen.max(0) + margin) if limits is None else limits
    axes = [np.linspace(*ends, _SIDE) for ends in zip(low, high, strict=True)]
    density, meaning = _density(task, axes, to_numpy(particles.w) @ x)
    if x.shape[1] == 1:
        ax.plot(axes[0], density / (density.mean() * np.ptp(axes[0])), color=style.GREY)
        ax.scatter(x[:, 0], np.zeros(len(x)), marker_areas(particles), colour, alpha=0.5, lw=0)
        ax.set(xlabel="x", ylabel="density")
        return meaning
    if np.ptp(density) > 0:
        ax.contour(
            *axes, density.T, density.max() * np.array([0.02, 0.1, 0.3, 0.55, 0.8]), colors=style.GREY, linewidths=0.7
        )
    ax.scatter(x[:, 0], x[:, 1], marker_areas(particles), colour, alpha=0.7, lw=0, zorder=2)
    names = ("φ₁", "φ₂") if isinstance(task, ProcessTask) else ("x₁", "x₂")
    ax.set(xlabel=names[0], ylabel=names[1], xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return meaning


def _density(task: Task, axes: list[np.ndarray], centre: np.ndarray) -> tuple[np.ndarray, str]:
    if isinstance(task, ProcessTask):
        log_prob = task.target.log_prob_on_grid(*axes)
        return np.exp(log_prob - log_prob.max()), "the posterior"
    draws = task.draws(min(200_000, 4_000_000 // len(centre)), 1) if len(centre) > 2 else None
    if draws is not None:
        from scipy.ndimage import gaussian_filter

        edges = [np.append(axis, 2 * axis[-1] - axis[-2]) - (axis[1] - axis[0]) / 2 for axis in axes]
        return gaussian_filter(np.histogramdd(draws[:, :2], edges)[0], 1.2), "the target's marginal"
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    plane = grid.reshape(-1, len(axes))
    pieces = np.array_split(plane, min(len(plane), 10 + len(centre) // 1000))
    points = (np.hstack([piece, np.tile(centre[len(axes) :], (len(piece), 1))]) for piece in pieces)
    try:
        with torch.no_grad():
            log_prob = to_numpy(torch.cat([task.target.log_prob(part) for part in points]))
    except ShifrError:  # the grid reaches outside the density's support
        log_prob = np.zeros(len(plane))
    log_prob = np.nan_to_num(log_prob, nan=-np.inf).reshape(grid.shape[:-1])
    return np.exp(log_prob - log_prob.max()), "the target" if len(centre) <= 2 else "a slice through their mean"


def run_figure(run: Run, outcome: Outcome) -> Any:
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
        left.set_title(f"Particles by weight, over {draw_particles(left, task, final, look['color'])}", size="medium")
    curves = outcome.results["curves"]
    score = list(curves)[1]
    right.plot(curves["iteration"], curves[score], **look)
    right.set_xscale("symlog", linthresh=10 if run.steps > 100 else 1, linscale=0.5)
    right.set(xlabel="iteration", ylabel=_SCORES[score])
    right.set_xlim(left=0)
    right.set_ylim(bottom=0)
    right.set_title(f"{run.method}, {run.particles} particles: {outcome.results[score]:.4g}", size="medium")
    if outcome.results["iteration"] < run.steps:
        right.axvline(outcome.results["iteration"], color=style.GREY, lw=0.8, label="best on validation rows")
        style.legend(right)
    return figure
