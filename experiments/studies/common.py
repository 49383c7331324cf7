"""What the studies share: their result, and runs that may fail."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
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
from shifr.experiments.parallel.jobs import Result
from shifr.experiments.parallel.workers import Workers
from shifr.particles import Particles
from shifr.parts import conform
from shifr.solvers.integration.driver import solve
from shifr.solvers.solution import Solution
from shifr.solvers.steppers import names
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.names import Solver
from shifr.solvers.storage.archive import PathLike
from shifr.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: One solver, several, or several under labels.
Solvers = Solver | list[Solver] | tuple[Solver, ...] | dict[str, Solver]
_LOOSEST = 1e-6  # tolerance of a reference
_budget: ContextVar[int | None] = ContextVar("budget", default=None)
_FAILURES = {DivergenceError: "diverged", StiffnessError: "too stiff", BudgetError: "over budget"}


@dataclass(frozen=True, eq=False)
class Study:
    """A table of measurements, and what was found from them. A failed run is a row whose `status` says so.

    Attributes
    ----------
    name : str
    table : pandas.DataFrame
    findings : dict

    Examples
    --------
    >>> flow = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2), damping=1.0)
    >>> study = studies.order(flow, [1.0], 1.0, "euler", dts=[0.1, 0.05])
    >>> len(study.table)
    2
    >>> study.save("results")
    """

    name: str
    table: pandas.DataFrame
    findings: Findings
    _draw: Callable[[Study], Figure] = dataclasses.field(repr=False)

    def plot(self) -> Figure:
        """A matplotlib figure."""
        return self._draw(self)

    def _repr_html_(self) -> str:
        from shifr import notebook

        table = self.table.to_html(max_rows=12, index=False, float_format=reports.format_cell, na_rep="")
        return notebook.facts(f"Study: {self.name}", self.findings) + str(table)

    def save(self, out: PathLike) -> None:
        """Write NAME.csv, NAME.json, NAME.png and NAME.pdf to the folder."""
        stem, figure = Path(out) / self.name, self.plot()
        reports.write_csv(f"{stem}.csv", self.table)
        reports.write_json(f"{stem}.json", {"findings": self.findings, "table": self.table.to_dict("records")})
        for kind in ("png", "pdf"):
            reports.write_figure(f"{stem}.{kind}", figure)


@contextlib.contextmanager
def budget(evaluations: int | None) -> Iterator[None]:
    """A context in which no run of a study may make more evaluations."""
    token = _budget.set(evaluations)
    try:
        yield
    finally:
        _budget.reset(token)


def allowance(wanted: int | None = None) -> int | None:
    """The lesser of what is `wanted` and the budget."""
    return min(filter(None, (wanted, _budget.get())), default=None)


def run_all(
    label: str, function: Callable[..., Result], cases: Iterable[tuple[Any, ...]], workers: int | str
) -> list[Result]:
    """`function(*case)` for each, on so many `workers`, or on those of the Dask scheduler at that address."""
    evaluations = _budget.get()

    def within_budget(*case: object) -> Result:
        with budget(evaluations):
            return function(*case)

    return (Workers(scheduler=workers) if isinstance(workers, str) else Workers(workers)).map(
        label, within_budget, cases
    )


def attempt(function: Callable[..., Solution], *arguments: Any, **options: Any) -> tuple[Solution | None, str]:
    """The solution of `solve` or `gad_pvi` and "ok", or None and how the run failed."""
    options["max_evaluations"] = allowance(options.get("max_evaluations"))
    try:
        return function(*arguments, progress=False, gradients=False, **options), "ok"
    except ShifrError as error:
        if type(error) not in _FAILURES:
            raise
        return None, _FAILURES[type(error)]


def reference_run(flow: System, start: Particles, t1: float, solver: Stepper, **options: Any) -> Solution:
    """A run that the study cannot do without, so its failure is raised."""
    try:
        return solve(flow, start, t1, solver, gradients=False, max_evaluations=allowance(), **options)
    except tuple(_FAILURES) as error:
        error.add_note("That was the study's reference solution, and none of the runs that it compares.")
        raise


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


def is_random(flow: System, study: str) -> bool:
    if not isinstance(flow, System):
        raise ArgumentError(f"The {study} study takes a shifr.Flow or a shifr.System, not {flow!r}.")
    return flow.equations.random


def require_consistent(stepper: Stepper, what: str) -> None:
    if not conform(stepper, Stepper).consistent:
        raise ArgumentError(
            f"{what} needs a consistent integrator, and {names.name_of(stepper)} is none: it has the flow's fixed "
            "points, but its path does not tend to the flow's as dt falls."
        )


def splits(flow: System) -> bool:
    """Whether `Strang` takes it, once it knows its start."""
    return flow.equations.second_order and "noise" not in flow.equations.functions


def require_smooth(flow: System, study: str, remedy: str = "") -> None:
    if is_random(flow, study):
        raise ArgumentError(
            f"The {study} study needs one exact path, and jumps, noise or minibatches make it random.{remedy}"
        )


def span(t0: float, t1: float) -> float:
    return checks.number("t1", t1, above=checks.number("t0", t0)) - t0


def doubt(message: str) -> None:
    warnings.warn(message, ShifrWarning, stacklevel=3)


def distance(a: Particles, b: Particles) -> float:
    """The root mean square difference of the entries of x, v and M w."""
    parts = [a.x - b.x, a.v - b.v, len(a) * (a.w - b.w)[:, None]]
    return float(torch.cat(parts, 1).square().mean().sqrt())


def spread(particles: Particles) -> torch.Tensor:
    """The deviation of each coordinate. A single particle has none, and then it is 1."""
    return particles.x.std(0) if len(particles) > 1 else torch.ones_like(particles.x[0])


def exact_solution(flow: System, start: Particles, t0: float, t1: float, rtol: float) -> tuple[Particles, float]:
    """dopri8 at the tolerance, and a bound on its error: the distance to dopri5 at ten times the tolerance.

    Where that is past the budget, a looser tolerance is taken.
    """
    solvers = varied("dopri8", rtol), varied("dopri5", 10 * rtol)
    try:
        fine, coarse = (reference_run(flow, start, t1, solver, t0=t0).final for solver in solvers)
    except BudgetError:
        if allowance() is None or rtol >= _LOOSEST:
            raise
        return exact_solution(flow, start, t0, t1, _LOOSEST)
    return fine, distance(fine, coarse)


def slope(x: ArrayLike, y: ArrayLike) -> float:
    """The slope of log y against log x, by least squares over the positive y. NaN with fewer than two."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    return float(np.polyfit(np.log(x[y > 0]), np.log(y[y > 0]), 1)[0]) if (y > 0).sum() > 1 else math.nan


def mark_failures(ax: Axes, x: np.ndarray, colour: str = style.BLACK) -> None:
    """Crosses along the top edge."""
    if len(x):
        ax.plot(x, np.ones(len(x)), "x", color=colour, transform=ax.get_xaxis_transform(), clip_on=False)
        ax.set_title("× failed", loc="right", size="x-small")
