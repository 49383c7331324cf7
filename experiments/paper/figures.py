"""The paper's figures, drawn from our runs."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from shifr import style
from shifr.experiments.output.figures import draw_particles
from shifr.experiments.runs import Run
from shifr.experiments.sweeps import Sweep
from shifr.experiments.sweeps.store import Cell

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GROUPS = {
    "curves": {
        "Wasserstein, BLOB": "^(?!KW|SG|SA).*BLOB|SVGD",
        "Wasserstein, GFSD": "^(?!KW|SG|SA).*GFSD|SVGD|ACCEL",
        "Kalman-Wasserstein and Stein, BLOB": "^(KW|SG|SA).*BLOB",
        "Kalman-Wasserstein and Stein, GFSD": "^(KW|SG|SA).*GFSD",
    },
    "ksdd": {"KSDD": "KSDD"},
}


def curves(result: Sweep, table: "pandas.DataFrame") -> Iterator[tuple[str, "Figure"]]:
    """W2 against iteration, as means over the seeds, with the floor."""
    scored: dict[str, list[Cell]] = {}
    for cell in result.cells:
        if cell["settings"]["curve"]:
            scored.setdefault(cell["settings"]["method"], []).append(cell)
    for name, patterns in _GROUPS.items():
        groups = {title: [m for m in scored if re.search(pattern, m)] for title, pattern in patterns.items()}
        groups = {title: methods for title, methods in groups.items() if set(methods) - {"SVGD"}}
        if not groups:
            continue
        figure, axes = style.panels(*((2, 2) if len(groups) == 4 else (1, len(groups))), 5.0, 3.6)
        for ax, (title, methods) in zip(axes.flat, groups.items(), strict=True):
            for method in methods:
                _draw_mean(ax, method, scored[method])
            count = scored[methods[0]][0]["settings"]["particles"]
            ax.axhline(table.floor[table.particles == count].iloc[0], c=style.GREY, lw=0.8, ls="-.", label="k-means")
            ax.set_xscale("symlog", linthresh=100, linscale=0.7)
            ax.set(xlabel="iteration", ylabel="W2", title=f"{title}, M = {count}", xlim=(0, None))
            style.legend(ax, loc="upper right", ncols=2, columnspacing=1)
        yield name, figure


def _draw_mean(ax: "Axes", method: str, cells: list[Cell]) -> None:
    lines = [cell["results"]["curves"] for cell in cells if cell["status"] == "ok"]
    label = method if len(lines) == len(cells) else f"{method} ({len(cells) - len(lines)} of {len(cells)} failed)"
    points = (lines[0]["iteration"], np.mean([line["w2"] for line in lines], 0)) if lines else ([], [])
    ax.plot(*points, label=label, lw=1.2, **style.method_style(method))


def contour_grid(example: Run) -> "Figure":
    """Four methods on the Gaussian process, at five iterations."""
    methods = ("BLOB", "WAIG-BLOB", "DPVI-CA-BLOB", "WGAD-CA-BLOB")
    iterations = np.unique(np.rint(example.steps * np.array([0, 0.01, 0.05, 0.2, 1]))).astype(int)
    task = example.problem.load()
    assert task.reference is not None
    limits = np.quantile(task.reference, [0.0002, 0.9998], axis=0)
    figure, axes = style.panels(len(methods), len(iterations), 2.2, 1.8, sharex=True, sharey=True)
    for row, method in zip(axes, methods, strict=True):
        run = Run.of(example.problem, method, example.particles, example.steps)
        states = run.plan(task).run(task.start(run.particles, 0), iterations).states
        for ax, iteration, state in zip(row, iterations, states, strict=True):
            draw_particles(ax, task, state, style.method_style(method)["color"], limits)
            ax.collections[-1].set_sizes(ax.collections[-1].get_sizes() / 3)
            ax.set_title(f"iteration {iteration:,}" if method == methods[0] else "", size="medium")
            ax.set_ylabel(f"{method}\nφ₂")
            ax.label_outer()
    return figure


def errors(table: "pandas.DataFrame") -> "Figure":
    """The network's test RMSE with its standard error, beside the paper's."""
    groups = list(table.groupby("data", sort=False))
    figure, (axes,) = style.panels(1, len(groups), 3.6, 1.2 + 0.22 * len(groups[0][1]), sharey=True)
    for ax, (data, rows) in zip(axes, groups, strict=True):
        labels = [f"{row.method}, {row.particles}" for row in rows.itertuples()]
        ours, spread, paper = (rows[name].astype(float) for name in ("rmse", "rmse_se", "paper"))
        ax.errorbar(ours, labels, xerr=spread, fmt="o", ms=4, color=style.BLUE, label="ours")
        ax.plot(paper.where(rows.note == ""), labels, "x", color=style.BLACK, label="paper")
        ax.set(xlabel="test RMSE", title=style.literal(data)[-30:])
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return figure
