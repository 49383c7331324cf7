"""From the flags of `shifr study` to a flow, its start and its score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from shifr import checks
from shifr.checks import Options
from shifr.errors import ArgumentError
from shifr.experiments.runs import Cooling
from shifr.experiments.studies.starts import Starts, drawn, population
from shifr.experiments.tasks import Problem, Task, user_files
from shifr.experiments.tasks.point_files import read_points
from shifr.flow import Flow
from shifr.metrics import KalmanWasserstein, Stein, Wasserstein
from shifr.particles import Particles
from shifr.reactions import DuplicateKill, Reaction, Reweight
from shifr.smoothings import GFSD, KSDD, Blob, Langevin
from shifr.solvers.steppers.names import Solver
from shifr.system import System
from shifr.targets import Annealed

#: The values of a flag, if it was given.
Counts = Sequence[int] | None
Numbers = Sequence[float] | None
Names = tuple[Solver, ...] | None
_Value = TypeVar("_Value")
_METRICS = {"wasserstein": Wasserstein, "kalman-wasserstein": KalmanWasserstein, "stein": Stein}
_SMOOTHINGS = {"blob": Blob, "gfsd": GFSD, "ksdd": KSDD, "langevin": Langevin}
_REACTIONS: dict[str, Callable[[float], Reaction | None]] = {
    "reweight": Reweight,
    "duplicate-kill": lambda rate: DuplicateKill(rate, jitter=0.0),
    "none": lambda rate: None,
}
_PARTS = {"metric": "wasserstein", "smoothing": "blob", "bandwidth": "nearest", "damping": 3.0, "inertia": 1.0}
_PARTS |= {"reaction": "reweight", "rate": 0.1, "kernel": "rbf"}
_FOR_ENERGIES = {"smoothing": None, "damping": "none", "reaction": "none"}


@dataclass(frozen=True)
class Request:
    """The task, and the `parts` of the flow, each None where the study may choose."""

    task: str | None
    dim: int | None
    data: str | None
    parts: Options
    seed: int
    quick: bool
    reading: Options = field(default_factory=dict)
    t0: float = 0.0
    #: The user's start: FILE.py:NAME, or a data file.
    own_start: str | None = None

    def problem(self, task: str, dim: int | None = None) -> Problem:
        return Problem(
            self.task or task, self.dim if self.task or self.dim is not None else dim, self.data, **self.reading
        )

    def flow(self, task: Task, **preferred: object) -> System:
        given = {name: value for name, value in self.parts.items() if value is not None}
        if task.flow is not None:
            if given:
                raise ArgumentError(
                    f"{self.task} is a whole Flow or System, so --{next(iter(given))} would not be used."
                )
            return task.flow
        part: Options = _PARTS | (_FOR_ENERGIES if task.energy else preferred) | given
        if task.energy and "anneal" in given:
            raise ArgumentError("--anneal tempers a density, and an energy has none.")

        def made(kind: str, known: dict[str, Any], **settings: object) -> Any:
            if not user_files.names_file(part[kind]):
                return known[checks.choice(kind, part[kind], known)](*settings.values())
            for name in settings.keys() & given.keys():
                raise ArgumentError(f"{part[kind]} is a whole {kind}, so --{name} would not be used.")
            return user_files.part(part[kind])

        cooling = "anneal" in part and Cooling(0.0, checks.number("anneal", part["anneal"], above=0))
        bandwidth, kernel = user_files.part(part["bandwidth"]), user_files.kernel(part["kernel"])
        if part["smoothing"] is None and (unused := given.keys() & {"bandwidth", "kernel"}):
            raise ArgumentError(
                f"An energy has no smoothing without --smoothing, so --{min(unused)} would not be used."
            )
        return Flow(
            task.energy or (Annealed(task.target, cooling) if cooling else task.target),
            made("metric", _METRICS),
            part["smoothing"] and made("smoothing", _SMOOTHINGS, bandwidth=bandwidth, kernel=kernel),
            None if str(part["damping"]).casefold() == "none" else part["damping"],
            part["inertia"],
            made("reaction", _REACTIONS, rate=part["rate"]),
        )

    def starts(self, task: Task, particles: Counts, usual: int) -> Callable[[int], Particles]:
        """A function of the repeat."""
        given = single("particles", particles)
        count = checks.integer("particles", given or (16 if self.quick else usual), 1 if task.flow else 2)
        own = None if self.own_start is None else own_points(self.own_start, task)
        first = checks.integer("seed", self.seed, 0)

        def start(repeat: int) -> Particles:
            if own is None:
                return task.particles(count, first + repeat)
            found = drawn(own, first + repeat, count)
            return found if given in (None, len(found)) else population(found, count, first + repeat)

        return start

    def scoring(self, task: Task, reference: str | None, score: str | None) -> Options:
        """The arguments `reference` and `score` of a study."""
        if reference is not None and score is not None:
            raise ArgumentError("With --score, --reference would not be used. Give one of them.")
        if score is not None:
            return {"score": own_object("score", score)}
        if reference is not None:
            return {"reference": drawn(own_points(reference, task), 0, 500 if self.quick else 5000)}
        return {"reference": task.reference[:500] if self.quick and task.reference is not None else task.reference}


def own_object(flag: str, spec: str) -> Any:
    if not user_files.names_file(spec):
        raise ArgumentError(f"--{flag} takes FILE.py:NAME, not {spec!r}.")
    return user_files.part(spec)


def own_points(spec: str, task: Task) -> Starts:
    points: Starts = user_files.part(spec) if user_files.names_file(spec) else read_points(spec, task.target.dim)
    return points


def single(flag: str, values: Sequence[_Value] | None) -> _Value | None:
    if values is not None and len(values) > 1:
        raise ArgumentError(f"This study takes one value of --{flag}, not {len(values)}.")
    return values[0] if values else None
