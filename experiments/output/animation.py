"""An animation of the saved states of a solution."""

import io
from pathlib import Path

import numpy as np

from shifr import checks, style
from shifr.arrays import to_numpy
from shifr.errors import ArgumentError
from shifr.solvers.plotting import marker_areas
from shifr.solvers.solution import Solution
from shifr.solvers.storage.archive import PathLike, replacing

FRAME_LIMIT = 300


def animate(solution: Solution, path: PathLike, coordinates: tuple[int, int] = (0, 1), fps: float = 8) -> None:
    """Write a GIF of two coordinates, with particles sized by weight. In one dimension it shows x and v.

    Of more than 300 saved states, 300 are shown, evenly spread.
    """
    from PIL import Image

    dim = solution.final.x.shape[1]
    if not str(path).lower().endswith(".gif"):
        raise ArgumentError(f"The animation is a GIF, so {Path(path).name} should end in .gif.")
    if dim > 1 and not all(0 <= k < dim for k in coordinates):
        raise ArgumentError(f"The coordinates must be from 0 to {dim - 1}, not {coordinates}.")
    duration = 1000 / checks.number("fps", fps, above=0)
    shown = np.unique(np.linspace(len(solution.states) - 1, 0, FRAME_LIMIT).round()).astype(int)
    states = [solution.states[k] for k in shown]
    points = [
        to_numpy(s.x[:, list(coordinates)]) if dim > 1 else np.hstack([to_numpy(s.x), to_numpy(s.v)]) for s in states
    ]
    figure, ((ax,),) = style.panels(1, 1, 4.5, 4.2)
    dots = ax.scatter(*np.concatenate(points).T, color=style.BLUE, alpha=0.7, lw=0)  # sets limits for all frames
    names = [f"x[{k}]" for k in coordinates] if dim > 1 else ["x", "v"]
    ax.set(xlabel=names[0], ylabel=names[1])
    frames = []
    for k, state, offsets in zip(shown, states, points, strict=True):
        dots.set(offsets=offsets, sizes=marker_areas(state))
        ax.set_title(f"t = {solution.times[k]:.6g}")
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=90)
        figure.set_layout_engine("none")
        frames.append(Image.open(image).convert("RGB"))
    with replacing(path) as file:
        frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0)
