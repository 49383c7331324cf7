"""The figure of a solution: particles over their target, with their paths and records."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from shifr import style
from shifr.arrays import to_numpy
from shifr.errors import ShifrError
from shifr.particles import Particles
from shifr.targets.base import Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIDE = 70  # points of the contour grid
_MOST_LINES, _MOST_MARKERS = 200, 5000


def marker_areas(particles: Particles) -> np.ndarray:
    """In proportion to the weights."""
    return to_numpy(particles.w) * len(particles) * min(30.0, 2500 / len(particles))


def grid_over(points: np.ndarray) -> list[np.ndarray]:
    """Axes that cover the first two coordinates of the points, with a margin."""
    seen = points[:, :2].astype(float)
    margin = np.where(np.ptp(seen, axis=0) > 0, 0.15 * np.ptp(seen, axis=0), 1.0)
    return [np.linspace(*ends, SIDE) for ends in zip(seen.min(0) - margin, seen.max(0) + margin, strict=True)]


def density_on_grid(target: Target, axes: list[np.ndarray], centre: np.ndarray) -> np.ndarray:
    """π over its largest value there, with the other coordinates at `centre`. Zero where it cannot be had."""
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    plane = grid.reshape(-1, len(axes))

    def log_prob(piece: np.ndarray) -> np.ndarray:
        points = torch.from_numpy(np.hstack([piece, np.tile(centre[len(axes) :], (len(piece), 1))]))
        for dtype in (torch.float64, torch.float32):  # the target's data may have either
            try:
                return to_numpy(target.log_prob(points.to(dtype)))
            except ShifrError:  # the grid reaches outside the density's support
                continue
        return np.full(len(piece), -np.inf)

    with torch.no_grad(), np.errstate(invalid="ignore"):
        values = np.concatenate(
            [log_prob(piece) for piece in np.array_split(plane, SIDE + len(centre) // 1000) if len(piece)]
        )
        values = np.where(np.isfinite(values), values, -np.inf)
        return np.asarray(np.nan_to_num(np.exp(values - values.max())).reshape(grid.shape[:-1]))


def draw_over(ax: "Axes", particles: Particles, axes: list[np.ndarray], density: np.ndarray, colour: str) -> None:
    """The first two coordinates, by weight, over the contours of the density; in one dimension, under its graph."""
    every = -(-len(particles) // _MOST_MARKERS)
    if every > 1:
        particles = Particles(particles.x[::every].detach(), w=particles.w[::every].detach())
    x = to_numpy(particles.x)
    if x.shape[1] == 1:
        if density.any():
            ax.plot(axes[0], density / (density.mean() * np.ptp(axes[0])), color=style.GREY)
        ax.scatter(x[:, 0], np.zeros(len(x)), marker_areas(particles), colour, alpha=0.5, lw=0)
        ax.set(xlabel="x", ylabel="density")
        return
    if np.ptp(density) > 0:
        levels = density.max() * np.array([0.02, 0.1, 0.3, 0.55, 0.8])
        ax.contour(*axes, density.T, levels, colors=style.GREY, linewidths=0.7)
    ax.scatter(x[:, 0], x[:, 1], marker_areas(particles), colour, alpha=0.7, lw=0, zorder=2)
    ax.set(xlabel="x₁", ylabel="x₂", xlim=axes[0][[0, -1]], ylim=axes[1][[0, -1]])


def plot(
    times: list[float], states: list[Particles], target: Target | None, records: dict[str, torch.Tensor]
) -> "Figure":
    final, names = states[-1], [name for name in records if name != "t"]
    dim, every = final.x.shape[1], -(-len(final) // _MOST_LINES)
    paths = np.stack([to_numpy(state.x[::every, :2]) for state in states])
    count = 1 + (dim == 1 and len(states) > 1) + len(names)
    figure, panels = style.panels(-(-count // 3), min(count, 3), 4.2, 3.6)
    main, *others = panels.flat

    axes = grid_over(np.vstack([to_numpy(final.x[:, :2]), *paths]))
    density = np.zeros([SIDE] * len(axes))
    if target is not None and dim <= 2:
        density = density_on_grid(target, axes, np.zeros(dim))
    draw_over(main, final, axes, density, style.BLUE)
    main.set_title(f"Particles by weight at t = {times[-1]:.4g}", size="medium")
    if len(states) > 1 and dim > 1:
        main.plot(paths[..., 0], paths[..., 1], color=style.SKY, lw=0.5, alpha=0.6, zorder=1)
    elif len(states) > 1:
        others[0].plot(times, paths[..., 0], color=style.BLUE, lw=0.5, alpha=0.6)
        others.pop(0).set(xlabel="t", ylabel="x")

    for ax, name in zip(others, names, strict=False):
        values = to_numpy(records[name]).reshape(len(records[name]), -1)
        ax.set_prop_cycle(color=style.PALETTE)
        ax.plot(to_numpy(records["t"]), values[:, :_MOST_LINES], lw=1.2)
        ax.set(xlabel="t", ylabel=style.literal(name))
    for ax in others[len(names) :]:
        ax.set_visible(False)
    return figure
