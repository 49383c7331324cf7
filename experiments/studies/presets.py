"""The flow and the settings that each `shifr study` uses where the user gives none."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence

import numpy as np

from shifr import checks
from shifr.checks import Options
from shifr.errors import ArgumentError, BudgetError
from shifr.experiments import studies
from shifr.experiments.runs import Run
from shifr.experiments.studies import Study
from shifr.experiments.studies.common import budget, doubt, labelled
from shifr.experiments.studies.requests import Counts, Names, Numbers, Request, own_object, own_points, single
from shifr.experiments.studies.starts import Starts
from shifr.experiments.tasks import Task, user_files
from shifr.experiments.tasks.problems import SystemTask
from shifr.flow import Flow
from shifr.solvers.steppers import names
from shifr.system import System
from shifr.targets import Gaussian

_SEED_LIMIT = 100_000
_QUICK_BUDGET = 1000  # evaluations in one run
_METHODS = ("BLOB", "WAIG-BLOB", "DPVI-CA-BLOB", "WGAD-DK-BLOB", "WGAD-CA-BLOB", "SVGD")


def _order(
    request: Request,
    particles: Counts = None,
    t1: float = 4.0,
    solver: Names = None,
    dt: Numbers = None,
    seeds: int | None = None,
    workers: int | str = 1,
    strong: bool = False,
) -> list[Study]:
    task = request.problem("gmm").load()
    flows = {"your flow": request.flow(task)}
    if (
        task.flow is None
        and task.energy is None
        and request.parts["bandwidth"] is None
        and not user_files.names_file(request.parts["smoothing"])
    ):
        h = 0.6 * task.target.dim
        flows = {f"h = {h:g}": request.flow(task, bandwidth=h), "nearest-neighbour bandwidth": request.flow(task)}
    dts = dt or ([(t1 - request.t0) / n for n in (20, 40, 80)] if request.quick else None)
    start = request.starts(task, particles, 64)
    rtol = 1e-8 if request.quick else 1e-12
    return [
        studies.order(flows, start, t1, solver, dts, rtol, t0=request.t0, seeds=seeds, workers=workers, strong=strong)
    ]


def _stability(
    request: Request,
    particles: Counts = None,
    t1: float = 200.0,
    solver: Names = None,
    dt: Numbers = None,
    dampings: Numbers = None,
    workers: int | str = 1,
) -> list[Study]:
    flow, start = _settling(request, particles)
    if request.quick and flow.equations.second_order:
        solver, dampings = solver or ("euler", "semi-implicit-euler"), dampings or [1.0, 3.0]
    steps = 100 if request.quick else 1000
    return [
        studies.stability(flow, start, t1, solver, dt, dampings, steps, t0=request.t0, workers=workers),
        *(_energy(request, particles, request.t0 + (t1 - request.t0) / 20) if isinstance(flow, Flow) else ()),
    ]


def _energy(request: Request, particles: Counts = None, t1: float = 10.0, solver: Names = None) -> list[Study]:
    flow, start = _settling(request, particles)
    return [studies.energy(flow, start, t1, single("solver", solver), 20 if request.quick else 60, t0=request.t0)]


def _settling(request: Request, particles: Counts) -> tuple[System, Starts]:
    task = request.problem("sg", 2).load()
    return request.flow(task, bandwidth="nearest" if request.task else 0.5), request.starts(task, particles, 32)


def _work(
    request: Request,
    particles: Counts = None,
    t1: float = 20.0,
    solver: Names = None,
    dt: Numbers = None,
    method: Sequence[str] | None = None,
    seeds: int | None = None,
    reference: str | None = None,
    score: str | None = None,
    workers: int | str = 1,
) -> list[Study]:
    task = request.problem("gmm").load()
    options: Options = request.scoring(task, reference, score) | {"dts": dt, "t0": request.t0, "workers": workers}
    if request.quick:
        options |= {"dts": dt or [(t1 - request.t0) / n for n in (25, 50, 100)], "rtols": (1e-1, 1e-2, 1e-3)}
    results = [studies.work(request.flow(task), request.starts(task, particles, 128), t1, solver, **options)]
    if task.flow is None and task.energy is None:
        named = dataclasses.replace(request, parts={}, t0=0.0)  # the parts were for the solvers' flow
        results += _race(named, particles, method, seeds=seeds, reference=reference, score=score, workers=workers)
    return results


def _race(
    request: Request,
    particles: Counts = None,
    method: Sequence[str] | None = None,
    entries: str | None = None,
    solver: Names = None,
    dt: Numbers = None,
    steps: int | None = None,
    seeds: int | None = None,
    reference: str | None = None,
    score: str | None = None,
    workers: int | str = 1,
) -> list[Study]:
    """The user's entries, named methods at the task's step sizes, and the flow of the flags under each solver."""
    problem = request.problem("gmm")
    task = problem.load()
    if isinstance(task, SystemTask):
        raise ArgumentError("A race sets samplers side by side, so it needs a target. Try the work study.")
    start, field = request.starts(task, particles, 128), {} if entries is None else own_object("entries", entries)
    if not isinstance(field, dict):
        raise ArgumentError(f"{entries} must be a dict of entries under their labels, not {field!r}.")
    field = dict(field)
    if solver or task.flow or any(value is not None for value in request.parts.values()):
        flow = request.flow(task)
        field |= {f"flow, {label}": (flow, one) for label, one in labelled(solver or "euler").items()}
    for name in method or (() if field else _METHODS):
        run = Run.of(problem, name, len(start(0)))
        field[run.method] = run.options
    options: Options = request.scoring(task, reference, score) | {"dt": single("dt", dt) or 0.1, "workers": workers}
    steps = (300 if request.quick else 5000) if steps is None else steps
    seeds = (2 if request.quick else 5) if seeds is None else seeds
    return [studies.race(task.target, start, field, steps, seeds, t0=request.t0, **options)]


def _mean_field(
    request: Request,
    particles: Counts = None,
    t1: float = 3.0,
    solver: Names = None,
    dt: Numbers = None,
    sampling: str = "random",
    unsmoothed: bool = False,
    power: float | None = None,
    reference: str | None = None,
    seeds: int | None = None,
    workers: int | str = 1,
) -> list[Study]:
    """Run the mean-field studies. By default the target is N(1, 1.5) and the start N(−1, 0.5), in each coordinate."""
    if request.task is None:
        eye = _identity(checks.integer("dim", 1 if request.dim is None else request.dim))
        task = Task(Gaussian(eye.sum(0), 1.5 * eye), centre=-1.0, variance=0.5)
    else:
        task = request.problem("").load()
    flow = request.flow(task, smoothing="gfsd", bandwidth=0.5, damping=2.0, rate=0.5)
    eye = _identity(task.target.dim)
    start: Starts = Gaussian(task.centre * eye.sum(0), task.variance * eye)
    if request.own_start is not None:
        start = own_points(request.own_start, task)
    elif isinstance(task, SystemTask) and task.own_start:
        start = task.particles
    counts = particles or ((16, 32, 64, 128) if request.quick else (32, 64, 128, 256, 512, 1024))
    task.admit(max(counts))
    repeats = (6 if request.quick else 32) if seeds is None else seeds
    stepper = single("solver", solver)
    if dt is not None:
        stepper = names.resolve(stepper or "rk4", single("dt", dt))
    return [
        studies.mean_field(
            flow,
            start,
            t1,
            counts,
            repeats,
            sampling,
            stepper,
            unsmoothed,
            request.seed,
            power,
            t0=request.t0,
            workers=workers,
            reference=None if reference is None else own_points(reference, task),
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
    reference: str | None = None,
    score: str | None = None,
    seeds: int | None = None,
    workers: int | str = 1,
) -> list[Study]:
    task, quick = request.problem("gmm").load(), request.quick
    flow, start = request.flow(task), request.starts(task, particles, 64)
    jitters = jitter or ((0.0, 0.1) if quick else (0.0, 0.001, 0.01, 0.1, 0.3, 1.0))
    repeats = (4 if quick else 32) if seeds is None else seeds
    stepper = single("solver", solver) or "semi-implicit-euler"
    options: Options = request.scoring(task, reference, score) | {"t0": request.t0, "workers": workers}
    return [studies.jumps(flow, start, t1, stepper, jitters, repeats, **options)]


STUDIES: dict[str, Callable[..., list[Study]]] = {
    "order": _order,
    "stability": _stability,
    "energy": _energy,
    "work": _work,
    "race": _race,
    "mean-field": _mean_field,
    "jumps": _jumps,
}


def run(name: str, request: Request, settings: Options) -> list[Study]:
    """Run the study of that name. `settings` are named as the flags are, and None where not given."""
    given = {flag: value for flag, value in settings.items() if value is not None}
    for flag in given.keys() - inspect.signature(STUDIES[name]).parameters.keys():
        raise ArgumentError(f"The {name} study does not use --{flag}. Leave it out.")
    if given.get("seeds", 0) > _SEED_LIMIT:
        raise ArgumentError(f"--seeds {given['seeds']:,} is past the limit of {_SEED_LIMIT:,}.")
    if "solver" in given:
        given["solver"] = tuple(map(user_files.part, given["solver"]))
    if "t1" in given:
        checks.number("t1", given["t1"], above=0)
    if not request.quick:
        return STUDIES[name](request, **given)
    with budget(_QUICK_BUDGET * (100 if given.keys() & {"dt", "steps"} else 1)):  # those set the cost themselves
        for _ in range(3):
            try:
                return STUDIES[name](request, **given)
            except BudgetError as error:
                given["t1"] = request.t0 + 0.7 * (error.partial.times[-1] - request.t0)
                doubt(f"This flow needs more evaluations than --quick allows, so it ends at t1 = {given['t1']:.3g}.")
        return STUDIES[name](request, **given)
