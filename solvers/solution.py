"""What a run returns."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import torch

from shifr import checks
from shifr.arrays import ArrayLike, to_numpy
from shifr.checks import Options
from shifr.compiler import as_tensor
from shifr.energies import Energy
from shifr.errors import ArgumentError, ShifrWarning
from shifr.particles import Particles
from shifr.solvers import animation, plotting
from shifr.solvers.ending import Ending
from shifr.solvers.interpolant import Interpolant, Piece
from shifr.solvers.states import ListOfStates, States
from shifr.solvers.steppers.brownian import BrownianMotion
from shifr.solvers.storage import archive
from shifr.targets.base import Target

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PATH_POINTS, _FRAMES = 200, 60


class Jump(NamedTuple):
    """A jump of duplicate/kill: at `time`, particle `victim` became a copy of particle `source`."""

    time: float
    source: int
    victim: int


class Firing(NamedTuple):
    """A firing of an event: at `time`, the event at this place in `events` fired."""

    time: float
    event: int


@dataclass(frozen=True)
class Stats:
    """Steps accepted and rejected, evaluations of the flow, and seconds."""

    steps: int
    rejected: int
    evaluations: int
    seconds: float


@dataclass(frozen=True, eq=False)
class Solution:
    """What a run returns. `solution(t)` gives the particles at a saved time, or with `dense=True` at any time.

    Attributes
    ----------
    times : list of float
        The times of `save_at` that were reached, and last the time at which the run ended.
    states : list of Particles
        One for each of the `times`, with x and v of shape (M, d) and w of shape (M,).
    x, v, w : tensors
        The same as arrays, of the shapes (T, M, d), (T, M, d) and (T, M) for the T `times`.
    jumps : list of Jump
        The `time`, the `source` and the `victim` of each jump.
    stats : Stats
        The numbers of `steps`, `rejected` steps and `evaluations`, and the `seconds`.
    status : str
        "finished", "steady", "stopped" (by the callback), "event" or "unfinished".
    settings : dict
        The flow, the solver, the span, the seed and the back end, as plain data.
    records : dict of tensors
        Each of `record`, stacked over the times `records["t"]`.
    events : list of Firing
        The `time` of each firing, and the number of its `event`.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> solution = shifr.solve(decay, [1.0], 1.0, shifr.solvers.Euler(0.5), save_at=[0.5])
    >>> solution.times, solution(0.5).x.item(), solution.status
    ([0.5, 1.0], 0.5, 'finished')
    """

    times: list[float]
    states: ListOfStates = ListOfStates()  # noqa: RUF009
    jumps: list[Jump]  # type: ignore[misc]
    stats: Stats  # type: ignore[misc]
    status: str  # type: ignore[misc]
    settings: Options  # type: ignore[misc]
    records: dict[str, torch.Tensor] = dataclasses.field(default_factory=dict)
    events: list[Firing] = dataclasses.field(default_factory=list)
    _interpolant: Interpolant | None = None
    _target: Target | Energy | None = None
    _ending: Ending | None = None
    _event_times: tuple[float | torch.Tensor, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        kept = {name: getattr(self, name) for name in self.__dataclass_fields__}
        ending = self._ending and self._ending._replace(solver=None, tracked=())
        return kept | {"_target": None, "_ending": ending}  # the target and the solver may hold lambdas

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"records": {}, "events": [], **state})

    @property
    def final(self) -> Particles:
        """The particles at the end of the run."""
        states: States | list[Particles] = vars(self)["states"]
        return states.final if isinstance(states, States) else states[-1]

    def _stacked(self, name: str) -> torch.Tensor:
        states = vars(self)["states"]
        with torch.inference_mode(False), torch.enable_grad():
            return states.stacked(name) if isinstance(states, States) else torch.stack([vars(p)[name] for p in states])

    @functools.cached_property
    def x(self) -> torch.Tensor:
        """The positions at the T `times`, (T, M, d)."""
        return self._stacked("x")

    @functools.cached_property
    def v(self) -> torch.Tensor:
        """The velocities at the T `times`, (T, M, d)."""
        return self._stacked("v")

    @functools.cached_property
    def w(self) -> torch.Tensor:
        """The weights at the T `times`, (T, M)."""
        return self._stacked("w")

    def to_xarray(self) -> xarray.Dataset:
        """The saved x, v and w as labelled arrays, with the axes time, particle and dim."""
        import xarray

        axes, (count, dim) = ("time", "particle", "dim"), self.final.x.shape
        arrays = {"x": (axes, to_numpy(self.x)), "v": (axes, to_numpy(self.v)), "w": (axes[:2], to_numpy(self.w))}
        coordinates = {"time": self.times, "particle": np.arange(count), "dim": np.arange(dim)}
        return xarray.Dataset(arrays, coordinates, {"status": self.status})

    def __call__(self, t: ArrayLike) -> Particles | list[Particles]:
        """The particles at the time t, or a list for several times. Between saved times that needs `dense=True`."""
        times = checks.finite("t", t)
        rounding = max(1e-12, 2 * torch.finfo(times.dtype).eps)
        found = [self._at(time, rounding) for time in times.ravel().tolist()]
        return found if times.ndim else found[0]

    @property
    def event_times(self) -> torch.Tensor:
        """The time of each of `events`. In a run that keeps a graph, it is differentiable."""
        times = self._event_times or [firing.time for firing in self.events]
        return torch.stack([as_tensor(time) for time in times]) if times else as_tensor(0.0).new_empty(0)

    def _at(self, t: float, rounding: float = 1e-12) -> Particles:
        start, end = self.settings.get("t0", self.times[0]), self.times[-1]
        slack = rounding * max(abs(start), abs(end))
        sign = math.copysign(1.0, end - start)
        if not min(start, end) - slack <= t <= max(start, end) + slack:
            raise ArgumentError(f"t = {t!r} is outside the run, which went from {start:g} to {end:g}.")
        place = bisect.bisect_left(self.times, sign * t, key=sign.__mul__)
        nearest = min(range(max(0, place - 1), min(place + 1, len(self.times))), key=lambda k: abs(self.times[k] - t))
        if abs(self.times[nearest] - t) <= (slack if self._interpolant is None or abs(t - end) <= slack else 0):
            state = self.states[nearest]
            return Particles.unchecked(state.x.clone(), state.v.clone(), state.w.clone())
        if (
            self._interpolant is None
            or not self._interpolant.pieces
            or sign * (self._interpolant.pieces[0].start - t) > slack
        ):
            raise ArgumentError(f"No state was kept at t = {t:g}. Solve with dense=True, or add it to save_at.")
        return self._interpolant(t, self.final)

    def _history(self, points: int) -> plotting.History:
        """The states at so many even times if there is dense output, and otherwise at the saved times."""
        if self._interpolant is None or not self._interpolant.pieces:
            return plotting.History(self.times, self.states, list(self.jumps))
        count = max(10, min(points, 10**7 // self.final.x.numel()))
        times = np.linspace(self._interpolant.pieces[0].start, self.times[-1], count).tolist()
        return plotting.History(times, list(map(self._at, times)), list(self.jumps))

    def _descended(self, given: Target | Energy | None) -> tuple[Target | None, Energy | None]:
        found, dim = given or self._target, self.final.x.shape[1]
        if found is None or isinstance(found, Energy):
            return None, found
        if not hasattr(found, "at"):
            raise ArgumentError(f"target must be a Target or an energy, not {found!r}.")
        density = found.at(self.times[-1])
        if getattr(density, "dim", dim) != dim:
            message = f"The target is not drawn, because it has {density.dim} dimensions and the particles have {dim}."
            warnings.warn(message, ShifrWarning, stacklevel=3)
            return None, None
        return density, None

    def plot(
        self,
        target: Target | Energy | None = None,
        *,
        coordinates: tuple[int, int] = (0, 1),
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the final particles, sized by weight, with their paths and the target's contours.

        Further panels show the records, the energy against time, and in more than two dimensions each coordinate's
        mean and deviation. A `System` with velocities has arrows. Paths need `dense=True` or `save_at`.

        Parameters
        ----------
        target : Target or an energy, optional
            By default the run's own. A loaded solution has to be given it. In more than two dimensions a target is
            drawn only if it has a method `sample(count, seed)`.
        coordinates : pair of int
            The two to show, counted from 0.
        ax : matplotlib Axes, optional
            Draw the first panel alone, into these axes.
        """
        (density, energy), history = self._descended(target), self._history(_PATH_POINTS)
        shown = plotting.shown_coordinates(coordinates, self.final.x.shape[1])
        arrows = "drift" in self.settings.get("flow", {})
        if ax is None:
            return plotting.plot(history, density, energy, self.records, shown, arrows)
        plotting.draw_state(ax, history, density, shown, arrows)
        return cast("Figure", ax.figure)

    def animate(
        self,
        target: Target | Energy | None = None,
        *,
        coordinates: tuple[int, int] = (0, 1),
        fps: float = 12,
        title: str = "",
    ) -> animation.Animation:
        """Film the run. A notebook plays the result, and its method `save(path)` writes a GIF.

        Particles are sized by weight, and a ring marks each new copy that duplicate/kill has made. There is a frame
        for each saved state, up to 300, or with `dense=True` there are 60. `target` and `coordinates` are as in `plot`.
        """
        (density, _), (times, states, jumps) = self._descended(target), self._history(_FRAMES)
        shown, fps = plotting.shown_coordinates(coordinates, self.final.x.shape[1]), checks.number("fps", fps, above=0)
        kept = np.unique(np.linspace(len(states) - 1, 0, animation.FRAME_LIMIT).round()).astype(int)
        history = plotting.History([times[k] for k in kept], [states[k] for k in kept], jumps)
        return animation.Animation(animation.film(history, density, shown, title), fps)

    def _repr_html_(self) -> str:
        from shifr import notebook

        (count, dim), stats, settings = self.final.x.shape, self.stats, self.settings
        rows = {"particles": f"{count:,} of dimension {dim:,}, with {len(self.times):,} saved state(s)"}
        rows |= {name: settings[name] for name in ("flow", "solver") if name in settings}
        rows["work"] = f"{stats.steps:,} steps, {stats.evaluations:,} evaluations, {stats.seconds:.2g} s"
        extras = {"jumps": len(self.jumps), "events": len(self.events), "records": list(self.records)[1:]}
        shown = rows | {name: value for name, value in extras.items() if value}
        return notebook.facts(f"Solution: {self.status} at t = {self.times[-1]:g}", shown)

    def __repr__(self) -> str:
        return (
            f"Solution({self.status} at t = {self.times[-1]:g}: {self.final!r}, {len(self.times)} saved, "
            f"{self.stats.steps:,} steps, {self.stats.evaluations:,} evaluations, {len(self.jumps):,} jumps)"
        )

    def save(self, path: archive.PathLike) -> None:
        """Write one .npz file, which `shifr.load` reads."""
        archive.write(path, "solution", *self.to_contents())

    def to_contents(self) -> archive.Contents:
        header: archive.Header = {"stats": dataclasses.asdict(self.stats), "status": self.status}
        header |= {"settings": self.settings, "records": list(self.records), "events": self.events}
        arrays = {
            "times": np.array(self.times),
            **{name: to_numpy(self._stacked(name)) for name in "xvw"},
            "jump_times": np.array([jump.time for jump in self.jumps], float),
            "jump_particles": np.array([jump[1:] for jump in self.jumps], np.int64).reshape(-1, 2),
            **{f"record{k}": to_numpy(values) for k, values in enumerate(self.records.values())},
        }
        if self._interpolant is not None:
            pieces, header["dense"] = self._interpolant.pieces, {"log_weights": self._interpolant.log_weights}
            if self._interpolant.paths and pieces:
                header["dense"]["paths"] = list(map(dataclasses.asdict, self._interpolant.paths))
                arrays["diffusions"] = np.array([to_numpy(cast(torch.Tensor, piece.diffusion)) for piece in pieces])
            arrays["spans"] = np.array([piece[:2] for piece in pieces])
            arrays["polynomials"] = np.array([to_numpy(piece.coefficients) for piece in pieces])
        if self._ending is not None:
            header["ending"], more = self._ending.to_contents()
            arrays |= more
        return header, arrays

    @classmethod
    def from_contents(cls, header: archive.Header, arrays: dict[str, np.ndarray]) -> Solution:
        rows = zip(arrays["times"], *(torch.from_numpy(arrays[name]) for name in "xvw"), strict=True)
        jumps = zip(arrays["jump_times"].tolist(), arrays["jump_particles"].tolist(), strict=True)
        spans = zip(arrays.get("spans", ()), arrays.get("polynomials", ()), strict=True)
        pieces = [Piece(float(span[0]), float(span[1]), torch.from_numpy(coefficients)) for span, coefficients in spans]
        diffusions = map(torch.from_numpy, arrays.get("diffusions", ()))
        pieces = [piece._replace(diffusion=next(diffusions, None)) for piece in pieces]
        paths = tuple(BrownianMotion(**path) for path in header.get("dense", {}).get("paths", ()))
        return cls(
            arrays["times"].tolist(),
            [Particles.unchecked(*parts) for _, *parts in rows],
            [Jump(time, *pair) for time, pair in jumps],
            Stats(**header["stats"]),
            header["status"],
            header["settings"],
            {name: torch.from_numpy(arrays[f"record{k}"]) for k, name in enumerate(header.get("records", []))},
            [Firing(*firing) for firing in header.get("events", [])],
            Interpolant(pieces, header["dense"]["log_weights"], paths) if "dense" in header else None,
            _ending=Ending.from_contents(header["ending"], arrays) if "ending" in header else None,
        )
