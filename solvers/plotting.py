"""The figure of a solution: particles over their target, with their paths and records."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from shifr import checks, style
from shifr.arrays import to_numpy
from shifr.energies import Energy
from shifr.errors import ArgumentError, ShifrError
from shifr.particles import Particles
from shifr.targets.base import Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIDE = 70  # points of the contour grid
_MOST_LINES, _MOST_MARKERS, _MOST_COORDINATES = 200, 5000, 50
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


class History(NamedTuple):
    """States at increasing times, and the time, the source and the victim of each jump."""

    times: list[float]
    states: list[Particles]
    jumps: list[tuple[float, int, int]]

    @property
    def line_spacing(self) -> int:
        """One particle in so many has its path drawn."""
        return -(-len(self.states[-1]) // _MOST_LINES)

    def paths(self, coordinates: tuple[int, ...], every: int) -> np.ndarray:
        """(times, particles, coordinates)."""
        return np.stack([to_numpy(state.x[::every, list(coordinates)]) for state in self.states])

    def victims(self) -> np.ndarray:
        """(times, particles): whether each has been overwritten since the time before."""
        found = np.zeros((len(self.times), len(self.states[-1])), bool)
        for time, _, victim in self.jumps:
            if self.times[0] < time <= self.times[-1]:
                found[np.searchsorted(self.times, time), victim] = True
        return found


def shown_coordinates(coordinates: tuple[int, int], dim: int) -> tuple[int, ...]:
    """The two that were asked for, or the only one."""
    if dim == 1:
        return (0,)
    if np.shape(coordinates) != (2,):
        raise ArgumentError(f"coordinates must be a pair, such as (0, 1), not {coordinates!r}.")
    pair = tuple(checks.integer("A coordinate", k, 0) for k in coordinates)
    if max(pair) >= dim:
        raise ArgumentError(f"The coordinates must be from 0 to {dim - 1}, not {coordinates}.")
    return pair


def label(coordinate: int) -> str:
    return f"x{coordinate + 1}".translate(_SUBSCRIPTS)


def marker_spacing(particles: Particles) -> int:
    """One particle in so many is drawn."""
    return -(-len(particles) // _MOST_MARKERS)


def marker_areas(particles: Particles, every: int = 1) -> np.ndarray:
    """The areas of the markers, in proportion to the weights."""
    return to_numpy(particles.w[::every]) * len(particles) * min(30.0, 2500 * every / len(particles))


def lines(paths: np.ndarray, victims: np.ndarray) -> np.ndarray:
    """The paths (times, particles, 2) as the points of one line, with NaN between particles and across jumps."""
    pieces = np.stack([paths[:-1], paths[1:], np.full_like(paths[1:], np.nan)], 2)
    return pieces[~victims[1:]].reshape(-1, 2)


def grid_over(points: np.ndarray) -> list[np.ndarray]:
    """Axes that cover the first two coordinates of the points, with a margin."""
    seen = points[:, :2].astype(float)
    margin = np.where(np.ptp(seen, axis=0) > 0, 0.15 * np.ptp(seen, axis=0), 1 + 1e-6 * abs(seen[0]))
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


def marginal_on_grid(draws: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """A smoothed histogram of draws (N, 2)."""
    from scipy.ndimage import gaussian_filter

    edges = [np.append(axis, 2 * axis[-1] - axis[-2]) - (axis[1] - axis[0]) / 2 for axis in axes]
    return np.asarray(gaussian_filter(np.histogramdd(draws, edges)[0], 1.2))


def draws_to_show(target: Target | None, dim: int) -> np.ndarray | None:
    """Enough for a smooth marginal, if the target has a method `sample(count, seed)`."""
    if target is None or not hasattr(target, "sample"):
        return None
    try:
        draws = checks.result("sample", target.sample, max(2, min(200_000, 4_000_000 // dim)), 1)
    except ShifrError:  # a method of that name may well have other arguments
        return None
    return to_numpy(draws) if draws.shape[1:] == (dim,) else None


def backdrop(target: Target | None, dim: int, axes: list[np.ndarray], coordinates: tuple[int, ...]) -> np.ndarray:
    """The target's density in these coordinates. Past two dimensions it is zero, unless the target can be sampled."""
    if len(set(coordinates)) < len(coordinates):  # a coordinate against itself has no density
        target = None
    if target is not None and dim <= 2:
        order = np.argsort(coordinates)
        return density_on_grid(target, [axes[k] for k in order], np.zeros(dim)).transpose(order)
    draws = draws_to_show(target, dim)
    return np.zeros([SIDE] * len(axes)) if draws is None else marginal_on_grid(draws[:, coordinates], axes)


def draw_contours(ax: "Axes", axes: list[np.ndarray], density: np.ndarray) -> None:
    if np.ptp(density) > 0:
        levels = density.max() * np.array([0.02, 0.1, 0.3, 0.55, 0.8])
        ax.contour(*axes, density.T, levels, colors=style.GREY, linewidths=0.7)


def draw_over(
    ax: "Axes",
    particles: Particles,
    axes: list[np.ndarray],
    density: np.ndarray,
    colour: str,
    coordinates: tuple[int, ...] = (0, 1),
) -> None:
    """Draw two coordinates, by weight, over the contours of the density.

    One dimension has a histogram and the graph.
    """
    every = marker_spacing(particles)
    x, areas = to_numpy(particles.x), marker_areas(particles, every)
    if x.shape[1] == 1:
        low, high = grid_over(x)[0][[0, -1]]
        bins = np.linspace(low, high, int(np.clip(2.5 * len(x) ** 0.5, 8, 100)))
        ax.hist(x[:, 0], bins.tolist(), weights=to_numpy(particles.w), density=True, color=colour, alpha=0.3)
        if density.any():
            ax.plot(axes[0], density / (density.mean() * np.ptp(axes[0])), color=style.GREY)
        ax.scatter(x[::every, 0], np.zeros(len(areas)), areas, colour, alpha=0.5, lw=0, clip_on=False)
        ax.set(xlabel="x", ylabel="density")
        return
    draw_contours(ax, axes, density)
    ax.scatter(x[::every, coordinates[0]], x[::every, coordinates[1]], areas, colour, alpha=0.7, lw=0, zorder=2)
    ax.set(xlabel=label(coordinates[0]), ylabel=label(coordinates[1]), xlim=axes[0][[0, -1]], ylim=axes[1][[0, -1]])


def draw_state(ax: "Axes", history: History, target: Target | None, coordinates: tuple[int, ...], arrows: bool) -> None:
    """The last particles with their paths, and with `arrows` their velocities."""
    final, every = history.states[-1], history.line_spacing
    paths = history.paths(coordinates, every)
    axes = grid_over(np.vstack([to_numpy(final.x[:, list(coordinates)]), *paths]))
    draw_over(ax, final, axes, backdrop(target, final.x.shape[1], axes, coordinates), style.BLUE, coordinates)
    ax.set_title(f"Particles by weight at t = {history.times[-1]:.4g}", size="medium")
    if len(coordinates) == 1:
        return
    if len(paths) > 1:
        ax.plot(*lines(paths, history.victims()[:, ::every]).T, color=style.SKY, lw=0.5, alpha=0.6, zorder=1)
    velocities = to_numpy(final.v[::every, list(coordinates)])
    if arrows and velocities.any():
        ax.quiver(*paths[-1].T, *velocities.T, angles="xy", color=style.RED, width=0.004, zorder=3)
    if target is None and 0.2 < np.ptp(axes[0]) / np.ptp(axes[1]) < 5:  # so that a disc looks round
        ax.set_aspect("equal")


def _draw_paths(ax: "Axes", history: History) -> None:
    """Draw the paths of one dimension, against time."""
    paths = history.paths((0,), history.line_spacing)
    timed = np.dstack([np.broadcast_to(np.array(history.times)[:, None, None], paths.shape), paths])
    ax.plot(*lines(timed, history.victims()[:, :: history.line_spacing]).T, color=style.BLUE, lw=0.5, alpha=0.6)
    ax.set(xlabel="t", ylabel="x")


def _draw_marginals(ax: "Axes", particles: Particles, target: Target | None) -> None:
    """The mean and the deviation of each coordinate, beside the target's if it can be sampled."""
    x, w = to_numpy(particles.x[:, :_MOST_COORDINATES]), to_numpy(particles.w)
    numbers, draws = np.arange(1, x.shape[1] + 1), draws_to_show(target, particles.x.shape[1])
    if draws is not None:
        mean, deviation = (found(draws[:, :_MOST_COORDINATES], 0) for found in (np.mean, np.std))
        ax.errorbar(numbers + 0.15, mean, deviation, fmt="_", color=style.GREY, label="target")
    ax.errorbar(numbers, w @ x, np.sqrt(w @ (x - w @ x) ** 2), fmt="o", ms=3, color=style.BLUE, label="particles")
    whole = x.shape[1] == particles.x.shape[1]
    ax.set(xlabel="coordinate" if whole else f"coordinate, of {particles.x.shape[1]:,}", ylabel="mean ± deviation")
    ax.locator_params("x", integer=True)
    ax.margins(y=0.2)
    style.legend(ax, ncols=2, loc="upper right")


def _draw_energy(ax: "Axes", history: History, energy: Energy) -> None:
    """Draw the energy of the particles that are drawn, since an interaction costs the square of their number."""
    every = marker_spacing(history.states[-1])
    with torch.no_grad():
        values = [float(energy(Particles(state.x[::every], w=state.w[::every]))) for state in history.states]
    ax.plot(history.times, values, color=style.BLUE, lw=1.2, marker="o" if len(values) < 20 else None, ms=3)
    ax.set(xlabel="t", ylabel="energy" if every == 1 else f"energy of one particle in {every:,}")


def _draw_record(ax: "Axes", times: torch.Tensor, name: str, values: torch.Tensor) -> None:
    ax.set_prop_cycle(color=style.PALETTE)
    ax.plot(to_numpy(times), to_numpy(values).reshape(len(values), -1)[:, :_MOST_LINES], lw=1.2)
    ax.set(xlabel="t", ylabel=style.literal(name))


def plot(
    history: History,
    target: Target | None,
    energy: Energy | None,
    records: dict[str, torch.Tensor],
    coordinates: tuple[int, ...],
    arrows: bool,
) -> "Figure":
    """A panel for the particles, and one for each other thing that the run can show."""
    final, has_past = history.states[-1], len(history.states) > 1
    drawings: list[Callable[[Axes], None]] = [lambda ax: draw_state(ax, history, target, coordinates, arrows)]
    if final.x.shape[1] == 1 and has_past:
        drawings.append(lambda ax: _draw_paths(ax, history))
    if final.x.shape[1] > 2:
        drawings.append(lambda ax: _draw_marginals(ax, final, target))
    if energy is not None and has_past and "energy" not in records:
        drawings.append(lambda ax: _draw_energy(ax, history, energy))
    for name in (name for name in records if name != "t"):
        drawings.append(functools.partial(_draw_record, times=records["t"], name=name, values=records[name]))
    figure, panels = style.panels(-(-len(drawings) // 3), min(len(drawings), 3), 4.2, 3.6)
    for ax, draw in zip(panels.flat, drawings, strict=False):
        draw(ax)
    for ax in panels.flat[len(drawings) :]:
        ax.set_visible(False)
    return figure
