"""The flow and the settings that each `shifr study` uses where the user gives none."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from shifr import checks
from shifr.checks import Options
from shifr.errors import ArgumentError
from shifr.experiments import studies
from shifr.experiments.runs import Cooling, Run
from shifr.experiments.studies import Study
from shifr.experiments.tasks import Problem, Task, user_files
from shifr.flow import Flow
from shifr.metrics import KalmanWasserstein, Stein, Wasserstein
from shifr.reactions import DuplicateKill, Reaction, Reweight
from shifr.smoothings import GFSD, KSDD, Blob, Langevin
from shifr.solvers.steppers import names
from shifr.solvers.steppers.names import Solver
from shifr.targets import Annealed, Gaussian

#: The values of a flag, if it was given.
Counts = Sequence[int] | None
Numbers = Sequence[float] | None
Names = tuple[Solver, ...] | None
_Value = TypeVar("_Value")
_SEED_LIMIT = 100_000
_METRICS = {"wasserstein": Wasserstein, "kalman-wasserstein": KalmanWasserstein, "stein": Stein}
_SMOOTHINGS = {"blob": Blob, "gfsd": GFSD, "ksdd": KSDD, "langevin": Langevin}
_REACTIONS: dict[str, Callable[[float], Reaction | None]] = {
    "reweight": Reweight,
    "duplicate-kill": lambda rate: DuplicateKill(rate, jitter=0.0),
    "none": lambda rate: None,
}
_PARTS = {"metric": "wasserstein", "smoothing": "blob", "bandwidth": "nearest", "damping": 3.0, "inertia": 1.0}
_PARTS |= {"reaction": "reweight", "rate": 0.1, "kernel": "rbf"}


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

    def problem(self, task: str, dim: int | None = None) -> Problem:
        return Problem(
            self.task or task, self.dim if self.task or self.dim is not None else dim, self.data, **self.reading
        )

    def flow(self, task: Task, **preferred: object) -> Flow:
        given = {name: value for name, value in self.parts.items() if value is not None}
        if task.flow is not None:
            if given:
                raise ArgumentError(f"{self.task} is a whole Flow, so --{next(iter(given))} would not be used.")
            return task.flow
        part: Options = _PARTS | preferred | given

        def made(kind: str, known: dict[str, Any], **settings: object) -> Any:
            if not user_files.names_file(part[kind]):
                return known[checks.choice(kind, part[kind], known)](*settings.values())
            for name in settings.keys() & given.keys():
                raise ArgumentError(f"{part[kind]} is a whole {kind}, so --{name} would not be used.")
            return user_files.part(part[kind])

        cooling = "anneal" in part and Cooling(0.0, checks.number("anneal", part["anneal"], above=0))
        bandwidth, kernel = user_files.part(part["bandwidth"]), user_files.kernel(part["kernel"])
        return Flow(
            Annealed(task.target, cooling) if cooling else task.target,
            made("metric", _METRICS),
            made("smoothing", _SMOOTHINGS, bandwidth=bandwidth, kernel=kernel),
            None if str(part["damping"]).casefold() == "none" else part["damping"],
            part["inertia"],
            made("reaction", _REACTIONS, rate=part["rate"]),
        )

    def start(self, task: Task, particles: Counts, usual: int) -> Tensor:
        count = _single("particles", particles) or (16 if self.quick else usual)
        return task.start(checks.integer("particles", count, 2), checks.integer("seed", self.seed, 0))

    def reference(self, task: Task) -> np.ndarray | None:
        return task.reference[:500] if self.quick and task.reference is not None else task.reference


def _single(flag: str, values: Sequence[_Value] | None) -> _Value | None:
    if values is not None and len(values) > 1:
        raise ArgumentError(f"This study takes one value of --{flag}, not {len(values)}.")
    return values[0] if values else None


def _order(
    request: Request,
    particles: Counts = None,
    t1: float = 4.0,
    solver: Names = None,
    dt: Numbers = None,
    seeds: int | None = None,
) -> list[Study]:
    task = request.problem("gmm").load()
    flows = {"your flow": request.flow(task)}
    if (
        task.flow is None
        and request.parts["bandwidth"] is None
        and not user_files.names_file(request.parts["smoothing"])
    ):
        h = 0.6 * task.target.dim
        flows = {f"h = {h:g}": request.flow(task, bandwidth=h), "nearest-neighbour bandwidth": request.flow(task)}
    dts = dt or ([t1 / 20, t1 / 40, t1 / 80] if request.quick else None)
    rtol = 1e-8 if request.quick else 1e-12
    return [studies.order(flows, request.start(task, particles, 64), t1, solver, dts, rtol, t0=request.t0, seeds=seeds)]


def _stability(
    request: Request,
    particles: Counts = None,
    t1: float = 200.0,
    solver: Names = None,
    dt: Numbers = None,
    dampings: Numbers = None,
) -> list[Study]:
    task = request.problem("sg", 2).load()
    flow, start = (request.flow(task, bandwidth="nearest" if request.task else 0.5), request.start(task, particles, 32))
    if request.quick and flow.damping is not None:
        solver, dampings = solver or ("euler", "semi-implicit-euler"), dampings or [1.0, 3.0]
    return [
        studies.stability(flow, start, t1, solver, dt, dampings, 200 if request.quick else 1000, t0=request.t0),
        studies.energy(
            flow, start, request.t0 + (t1 - request.t0) / 20, t0=request.t0, points=20 if request.quick else 60
        ),
    ]


def _work(
    request: Request,
    particles: Counts = None,
    t1: float = 20.0,
    solver: Names = None,
    dt: Numbers = None,
    method: Sequence[str] = ("BLOB", "WAIG-BLOB", "DPVI-CA-BLOB", "WGAD-DK-BLOB", "WGAD-CA-BLOB", "SVGD"),
    seeds: int | None = None,
) -> list[Study]:
    problem, quick = request.problem("gmm"), request.quick
    task = problem.load()
    start, reference = request.start(task, particles, 128), request.reference(task)
    sizes: Options = {"dts": dt or [t1 / 50, t1 / 100, t1 / 200], "rtols": (1e-1, 1e-2, 1e-3)} if quick else {"dts": dt}
    results = [studies.work(request.flow(task), start, t1, solver, reference=reference, t0=request.t0, **sizes)]
    if task.flow is None:
        methods = {run.method: run.options for run in (Run.of(problem, name, len(start)) for name in method)}
        repeats = (2 if quick else 5) if seeds is None else seeds

        def starts(seed: int) -> Tensor:
            return task.start(len(start), request.seed + seed)

        results.append(studies.race(task.target, starts, methods, 300 if quick else 5000, repeats, reference))
    return results


def _mean_field(
    request: Request,
    particles: Counts = None,
    t1: float = 3.0,
    solver: Names = None,
    dt: Numbers = None,
    sampling: str = "random",
    unsmoothed: bool = False,
    power: float | None = None,
    seeds: int | None = None,
) -> list[Study]:
    """By default the target is N(1, 1.5) and the start N(−1, 0.5), in each coordinate."""
    if request.task is None:
        eye = _identity(checks.integer("dim", 1 if request.dim is None else request.dim))
        task = Task(Gaussian(eye.sum(0), 1.5 * eye), centre=-1.0, variance=0.5)
    else:
        task = request.problem("").load()
    flow = request.flow(task, smoothing="gfsd", bandwidth=0.5, damping=2.0, rate=0.5)
    eye = _identity(task.target.dim)
    start = Gaussian(task.centre * eye.sum(0), task.variance * eye)
    counts = particles or ((16, 32, 64, 128) if request.quick else (32, 64, 128, 256, 512, 1024))
    task.admit(max(counts))
    repeats = (6 if request.quick else 32) if seeds is None else seeds
    stepper = _single("solver", solver)
    if dt is not None:
        stepper = names.resolve(stepper or "rk4", _single("dt", dt))
    return [
        studies.mean_field(
            flow, start, t1, counts, repeats, sampling, stepper, unsmoothed, request.seed, power, t0=request.t0
        )
    ]


def _identity(dim: int) -> np.ndarray:
    checks.memory(f"The ten {dim:,} x {dim:,} matrices of the start and the target", 10 * dim**2, "Lower --dim.")
    return np.eye(dim)


def _jumps(
    request: Request,
    particles: Counts = None,
    t1: float = 40.0,
    solver: Names = None,
    jitter: Numbers = None,
    seeds: int | None = None,
) -> list[Study]:
    task, quick = request.problem("gmm").load(), request.quick
    flow, start = request.flow(task), request.start(task, particles, 64)
    jitters = jitter or ((0.0, 0.1) if quick else (0.0, 0.001, 0.01, 0.1, 0.3, 1.0))
    repeats = (4 if quick else 32) if seeds is None else seeds
    stepper = _single("solver", solver) or "semi-implicit-euler"
    return [studies.jumps(flow, start, t1, stepper, jitters, repeats, request.reference(task), t0=request.t0)]


STUDIES: dict[str, Callable[..., list[Study]]] = {
    "order": _order,
    "stability": _stability,
    "work": _work,
    "mean-field": _mean_field,
    "jumps": _jumps,
}


def run(name: str, request: Request, settings: Options) -> list[Study]:
    """`settings` are named as the flags are, and None where not given."""
    given = {flag: value for flag, value in settings.items() if value is not None}
    for flag in given.keys() - inspect.signature(STUDIES[name]).parameters.keys():
        raise ArgumentError(f"The {name} study does not use --{flag}. Leave it out.")
    if given.get("seeds", 0) > _SEED_LIMIT:
        raise ArgumentError(f"--seeds {given['seeds']:,} is past the limit of {_SEED_LIMIT:,}.")
    if "solver" in given:
        given["solver"] = tuple(map(user_files.part, given["solver"]))
    if "t1" in given:
        checks.number("t1", given["t1"], above=0)
    return STUDIES[name](request, **given)
