"""Histograms and scatter plots of draws."""

from typing import TYPE_CHECKING

import numpy as np

from shifr import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def pair_plot(columns: dict[str, np.ndarray]) -> "Figure":
    size = len(columns)
    side = max(1.6, 4 / size)
    figure, axes = style.panels(size, size, side, side, sharex="col")
    for i, (row_name, row) in enumerate(columns.items()):
        for j, (name, column) in enumerate(columns.items()):
            ax = axes[i, j]
            ax.set_visible(j <= i)
            if j == i:
                ax.hist(column, 40, color=style.BLUE)
                ax.set_yticks([])
            elif j < i:
                ax.scatter(column, row, 2, style.BLUE, alpha=0.25, lw=0, rasterized=True)
            ax.set(xlabel=style.literal(name), ylabel=style.literal(row_name) if i else "draws")
            ax.label_outer()
    return figure
