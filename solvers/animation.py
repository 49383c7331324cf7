"""A run as a film."""

import base64
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from shifr import style
from shifr.arrays import to_numpy
from shifr.errors import ArgumentError
from shifr.solvers import plotting
from shifr.solvers.plotting import History
from shifr.solvers.storage.archive import PathLike, replacing
from shifr.targets.base import Target

if TYPE_CHECKING:
    from PIL.Image import Image

FRAME_LIMIT = 300
_TAIL = 4  # frames for which a path, or the mark of a jump, stays in view
_COLOURS = 48  # few enough for a small file


@dataclass(frozen=True, eq=False)
class Animation:
    """The `frames` of a run, as Pillow images. A notebook plays them, and `save` writes them to a file."""

    frames: list["Image"] = field(repr=False)
    fps: float

    def save(self, path: PathLike) -> None:
        """Write a GIF."""
        check_name(path)
        with replacing(path) as file:
            file.write(self._gif())

    def _gif(self) -> bytes:
        """The frames as a GIF. All frames share one palette, so that the file holds only what moves."""
        from PIL import Image

        sample = Image.fromarray(np.vstack([np.asarray(frame) for frame in self.frames[:: -(-len(self.frames) // 16)]]))
        palette = sample.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)
        first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in self.frames)
        file = io.BytesIO()
        first.save(file, "GIF", save_all=True, append_images=others, duration=1000 / self.fps, loop=0)
        return file.getvalue()

    def _repr_html_(self) -> str:
        return (
            f'<img alt="The particles of a run" src="data:image/gif;base64,{base64.b64encode(self._gif()).decode()}">'
        )


def check_name(path: PathLike) -> None:
    if not str(path).lower().endswith(".gif"):
        raise ArgumentError(f"The animation is a GIF, so {Path(path).name} should end in .gif.")


def film(history: History, target: Target | None, coordinates: tuple[int, ...], title: str) -> list["Image"]:
    """A frame for each state. One dimension is shown against the velocity, or if that stays zero against the weight."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    every = plotting.marker_spacing(history.states[-1])
    points, tails = (history.paths(coordinates, spacing) for spacing in (every, history.line_spacing))
    labels = list(map(plotting.label, coordinates))
    if len(coordinates) == 1:
        moving = any(state.v.any() for state in history.states)
        heights = np.stack([to_numpy(state.v[:, 0] if moving else state.w) for state in history.states])[..., None]
        points, tails = (
            np.dstack([points, heights[:, ::every]]),
            np.dstack([tails, heights[:, :: history.line_spacing]]),
        )
        labels, target = ["x", "v" if moving else "weight"], None

    figure, ((ax,),) = style.panels(1, 1, 4.0, 3.8)
    canvas, axes = FigureCanvasAgg(figure), plotting.grid_over(points.reshape(-1, 2))
    plotting.draw_contours(ax, axes, plotting.backdrop(target, history.states[-1].x.shape[1], axes, coordinates))
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=axes[0][[0, -1]], ylim=axes[1][[0, -1]])
    ax.set_title(style.literal(title), loc="left", size="medium")
    (streaks,) = ax.plot([], [], color=style.SKY, lw=0.8, zorder=1)
    dots = ax.scatter([], [], color=style.BLUE, alpha=0.8, lw=0, zorder=2)
    rings = ax.scatter([], [], 110, "none", edgecolors=style.RED, lw=1.5, zorder=3)
    victims, frames = history.victims(), []
    for k, (t, state) in enumerate(zip(history.times, history.states, strict=True)):
        recent = slice(max(0, k + 1 - _TAIL), k + 1)
        streaks.set_data(*plotting.lines(tails[recent], victims[recent, :: history.line_spacing]).T)
        dots.set(offsets=points[k], sizes=plotting.marker_areas(state, every))
        rings.set_offsets(points[k][victims[recent, ::every].any(0)])
        ax.set_title(f"t = {t:.4g}", loc="right", size="medium")
        canvas.draw()
        figure.set_layout_engine("none")
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    return frames
