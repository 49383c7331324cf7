"""What the studies share: their result, and runs that may fail."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas
import torch

from shifr import checks, style
from shifr.arrays import ArrayLike
from shifr.checks import Findings, Options
from shifr.errors import ArgumentError, BudgetError, DivergenceError, ShifrError, ShifrWarning, StiffnessError
from shifr.experiments.output import reports
from shifr.flow import Flow
from shifr.particles import Particles, Start, as_particles
from shifr.solvers import Torchdiffeq
from shifr.solvers.integration.driver import solve
from shifr.solvers.solution import Solution
from shifr.solvers.steppers import names
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.names import Solver
from shifr.solvers.storage.archive import PathLike
from shifr.targets import Gaussian, GaussianMixture

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: One solver, several, or several under labels.
Solvers = Solver | list[Solver] | tuple[Solver, ...] | dict[str, Solver]
Starts = Start | Callable[[int], Start] | Gaussian | GaussianMixture
_FAILURES = {DivergenceError: "diverged", StiffnessError: "too stiff", BudgetError: "over budget"}


@dataclass(frozen=True, eq=False)
class Study:
    """A table of measurements, and what was found from them. A failed run is a row whose `status` says so."""

    name: str
    table: pandas.DataFrame
    findings: Findings
    _draw: Callable[["Study"], "Figure"] = dataclasses.field(repr=False)

    def plot(self) -> "Figure":
        """A matplotlib figure."""
        return self._draw(self)

    def save(self, out: PathLike) -> None:
        """Write NAME.csv, NAME.json, NAME.png and NAME.pdf to the folder."""
        stem, figure = Path(out) / self.name, self.plot()
        reports.write_csv(f"{stem}.csv", self.table)
        reports.write_json(f"{stem}.json", {"findings": self.findings, "table": self.table.to_dict("records")})
        for kind in ("png", "pdf"):
            reports.write_figure(f"{stem}.{kind}", figure)


def attempt(function: Callable[..., Solution], *arguments: Any, **options: Any) -> tuple[Solution | None, str]:
    """The solution of `solve` or `gad_pvi` and "ok", or None and how the run failed."""
    try:
        return function(*arguments, progress=False, gradients=False, **options), "ok"
    except ShifrError as error:
        if type(error) not in _FAILURES:
            raise
        return None, _FAILURES[type(error)]


def listed(name: str, values: ArrayLike, check: Callable[..., Any] = checks.number, **bounds: Any) -> list[Any]:
    """The distinct values in order, each checked."""
    found = sorted({check(name, value, **bounds) for value in np.atleast_1d(np.array(values)).tolist()})
    if not found:
        raise ArgumentError(f"{name} is empty. Give at least one value.")
    return found


def varied(solver: Solver, setting: float) -> Stepper:
    """The solver with `setting` as its dt, or if it is adaptive as its rtol, with atol a hundredth of that.

    `solver` is a name, a stepper, or a class or function that makes a stepper from dt.
    """
    tolerances: Options = {"rtol": setting, "atol": setting / 100}
    if isinstance(solver, str):
        return names.resolve(solver, **tolerances) if names.is_adaptive(solver) else names.resolve(solver, setting)
    if isinstance(solver, type) or (callable(solver) and not hasattr(solver, "step")):
        return names.resolve(solver(setting))
    stepper = copy.copy(names.resolve(solver))
    checks.settle(stepper, **(tolerances if stepper.dt is None else {"dt": setting}))
    return stepper


def labelled(solvers: Solvers) -> dict[str, Solver]:
    """Solvers under distinct labels: a mapping's own, or their names."""
    if isinstance(solvers, dict):
        return solvers
    found: dict[str, Solver] = {}
    for solver in solvers if isinstance(solvers, list | tuple) else [solvers]:
        label = names.name_of(varied(solver, 0.1))
        found[f"{label} {len(found) + 1}" if label in found else label] = solver
    return found


def require_fixed_steps(solvers: dict[str, Solver], study: str) -> None:
    for label, solver in solvers.items():
        if varied(solver, 0.1).dt is None:
            raise ArgumentError(f"The {study} study varies the step size, which {label} chooses itself. Try work.")


def require_smooth(flow: Flow, study: str, remedy: str = "") -> None:
    if not isinstance(flow, Flow):
        raise ArgumentError(f"The {study} study takes a shifr.Flow, not {flow!r}.")
    if flow.equations.jumps or flow.equations.noisy or flow.target.stochastic:
        raise ArgumentError(
            f"The {study} study needs one exact path, and jumps, noise or minibatches make it random.{remedy}"
        )


def drawn(start: Starts, seed: int = 0) -> Particles:
    """From particles, positions, a function of the seed, or 64 draws of a target that can be sampled."""
    if isinstance(start, Gaussian | GaussianMixture):
        return Particles(start.sample(64, seed))
    return as_particles(start(seed) if callable(start) else start)


def in_double(start: Starts) -> Particles:
    """Studies of error run in float64, or they would measure rounding."""
    particles = drawn(start)
    return Particles(particles.x.detach().double(), particles.v.detach(), particles.w.detach())


def span(t0: float, t1: float) -> float:
    return checks.number("t1", t1, above=checks.number("t0", t0)) - t0


def doubt(message: str) -> None:
    warnings.warn(message, ShifrWarning, stacklevel=3)


def distance(a: Particles, b: Particles) -> float:
    """The root mean square difference of the entries of x, v and M w."""
    parts = [a.x - b.x, a.v - b.v, len(a) * (a.w - b.w)[:, None]]
    return float(torch.cat(parts, 1).square().mean().sqrt())


def exact_solution(flow: Flow, start: Particles, t0: float, t1: float, rtol: float) -> tuple[Particles, float]:
    """dopri8 at the tolerance, and a bound on its error: the distance to dopri5 at ten times the tolerance."""
    try:
        fine, coarse = (
            solve(flow, start, t1, varied(Torchdiffeq(name), tolerance), t0=t0, progress=False, gradients=False).final
            for name, tolerance in (("dopri8", rtol), ("dopri5", 10 * rtol))
        )
    except tuple(_FAILURES) as error:
        error.add_note("That was the study's reference solution, and none of the runs that it compares.")
        raise
    return fine, distance(fine, coarse)


def slope(x: ArrayLike, y: ArrayLike) -> float:
    """Of log y against log x, by least squares over the positive y. NaN with fewer than two."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    return float(np.polyfit(np.log(x[y > 0]), np.log(y[y > 0]), 1)[0]) if (y > 0).sum() > 1 else math.nan


def mark_failures(ax: "Axes", x: np.ndarray, colour: str = style.BLACK) -> None:
    """Crosses along the top edge."""
    if len(x):
        ax.plot(x, np.ones(len(x)), "x", color=colour, transform=ax.get_xaxis_transform(), clip_on=False)
        ax.set_title("× failed", loc="right", size="x-small")
