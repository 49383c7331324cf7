"""The figure of the mean-field study."""

import math
from typing import TYPE_CHECKING

import numpy as np

from shifr import arrays, style
from shifr.experiments.studies import common
from shifr.experiments.studies.common import Study
from shifr.experiments.studies.pde import Limit
from shifr.particles import Particles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SOURCES = {"particles": "particles M", "bandwidth": "bandwidth h", "time step": "step size dt"}


def draw(study: Study, density: Limit | None, particles: Particles | None) -> "Figure":
    groups, found = list(study.table.groupby("source", sort=False)), study.findings
    groups = [(source, rows) for source, rows in groups if len(rows) > 1 or source == "particles"]
    figure, (axes,) = style.panels(1, len(groups) + bool(density and particles), 3.8, 3.6)
    if density and particles:
        _draw_densities(axes[-1], density, particles)
    for ax, (source, rows) in zip(axes, groups, strict=False):
        rate = found["rates"][source]
        title = f"{source}: {f'slope {rate:.2f}' if math.isfinite(rate) else rows.status.iloc[-1]}".capitalize()
        if source == "particles" and rows.runs.max() > 1 and math.isfinite(rate):
            title += " ({:.2f} to {:.2f})".format(*found["interval"])
        ax.plot(rows.value, rows.error, "o-", color=style.BLUE, ms=4, label="mean and deviation")
        if "error_se" in rows:
            ax.errorbar(rows.value, rows.error, rows.error_se, fmt="none", color=style.BLUE)
        if source == "particles" and "w2" in rows:
            ax.plot(rows.value, rows.w2, "s-", color=style.ORANGE, ms=4, label=f"W2: slope {found['rates']['w2']:.2f}")
            style.legend(ax)
        common.mark_failures(ax, rows.value[rows.failed > 0])
        if math.isfinite(rate):
            style.reference_slope(ax, rows.value, rows.error, -0.5 if source == "particles" else round(rate))
            ax.set_yscale("log")
        ax.set(xlabel=_SOURCES[str(source)], ylabel="error")
        ax.set_title(title, size="medium", loc="left")
        style.log_axis(ax, "x", rows.value)
    figure.suptitle(f"{found['sampling'].capitalize()} starts, against {found['reference']}", size="medium")
    return figure


def _draw_densities(ax: "Axes", limit: Limit, particles: Particles) -> None:
    ends = np.interp([1e-4, 1 - 1e-4], limit.w.cumsum(), limit.x)
    bins = np.linspace(ends[0], ends[1], min(120, 2 + math.isqrt(len(particles)))).tolist()
    x, w = arrays.to_numpy(particles.x)[:, 0], arrays.to_numpy(particles.w)
    ax.hist(x, bins, weights=w / (bins[1] - bins[0]), color=style.SKY, label=f"{len(particles):,} particles")
    ax.plot(limit.x[::40], limit.density[::40], color=style.BLACK, lw=1, label="the limit")
    ax.set(xlabel="x", ylabel="density", xlim=ends)
    style.legend(ax)
