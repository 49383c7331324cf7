"""One method on one task: what `shifr run` does, and what a cell of a sweep is."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from shifr import arrays, checks
from shifr.checks import Findings, Options
from shifr.diagnostics import ess
from shifr.errors import ArgumentError
from shifr.experiments.snapshots import Snapshot
from shifr.experiments.tasks import Problem, Readings, Task, published, read_once, user_files
from shifr.flow import Flow
from shifr.particles import Particles
from shifr.solvers import methods
from shifr.solvers.integration import validation
from shifr.solvers.integration.explanation import explain
from shifr.solvers.method_table import TABLE
from shifr.solvers.solution import Solution
from shifr.solvers.steppers import names
from shifr.targets import Annealed

#: The arguments of `gad_pvi` that a run passes on, and the tolerances of an adaptive solver.
OPTIONS = (
    *("eta_pos", "eta_vel", "eta_wei", "gamma", "bandwidth", "ridge", "order", "warmup", "printed"),
    *("jitter", "clock", "alpha", "solver", "rtol", "atol", "kernel", "anneal", "dt"),
)
#: A step that was tuned does not hold with other values of these.
_MOTION = {"eta_pos", "eta_vel", "gamma", "bandwidth", "kernel", "ridge", "order", "printed", "solver"}
_NOT_FLAT = ("problem", "options", "files", "untuned")
# Explicit Euler without a warm-up does not reach the paper's results on the Gaussian process.
_TASK_OPTIONS: dict[str, Options] = {
    "gp": {"order": "velocity-first", "warmup": "dpvi"},
    **{task: {"warmup": "paper"} for task in ("sg", "gmm", "bnn")},
}


class Outcome(NamedTuple):
    """The solution, up to the state that the task chose, and its scores and counts as plain data."""

    solution: Solution
    results: Findings


@dataclass(frozen=True)
class Run:
    """`options` hold every setting once `Run.of` has filled in the task's. `curve` is how many states to score."""

    problem: Problem
    method: str
    particles: int
    steps: int
    seed: int
    dtype: str
    curve: int
    options: Options
    #: The user's files that options name.
    files: dict[str, Snapshot] = dataclasses.field(default_factory=dict)
    #: The same run at the paper's step, if this one has ours.
    untuned: "Run | None" = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: str = "WGAD-CA-BLOB",
        particles: int = 128,
        steps: int | None = None,
        seed: int = 0,
        dtype: str | None = None,
        curve: int = 0,
        read: Readings | None = None,
        step_sizes: str = "tuned",
        **given: Any,
    ) -> "Run":
        """Check the settings, and take those left out from the paper. warmup="none" turns a default off.

        Where we have tuned a step, that replaces the paper's, unless `step_sizes` is "paper" or the motion is changed.
        """
        checks.keys("setting", given, OPTIONS)
        method, network = checks.choice("method", method, TABLE), problem.kind == "bnn"
        particles, seed = checks.integer("particles", particles), checks.integer("seed", seed, 0)
        task, given = problem.load(seed), {name: value for name, value in given.items() if value is not None}
        whole = task.flow is not None or task.energy is not None
        checks.integer("particles", particles, 1 if whole else 2)
        options = _flow_options(problem, method, given) if whole else _options(problem, task, method, particles, given)
        method = "flow" if whole else method
        if "solver" in options and not user_files.names_file(options["solver"]):
            options["solver"] = names.canonical(str(options["solver"]))
        own = {name: spec for name, spec in options.items() if user_files.names_file(spec)}
        read = {} if read is None else read
        files = {name: read_once(spec, read) for name, spec in own.items()}
        steps = checks.integer("steps", (30_000 if network else 10_000) if steps is None else steps, 0)
        dtype = checks.choice("dtype", dtype or ("float32" if network else "float64"), ["float32", "float64"])
        run = cls(problem, method, particles, steps, seed, dtype, checks.integer("curve", curve, 0), options, files)
        if checks.choice("step_sizes", step_sizes, ["tuned", "paper"]) == "tuned" and not given.keys() & _MOTION:
            run = run._tuned(task)
        run.plan(task)
        task.admit(particles)
        state = particles * (2 * task.target.dim + 1) * getattr(torch, dtype).itemsize
        validation.check_history("The curve (--saves)", run.curve, 0)
        validation.check_history("The run", min(run.curve + task.candidates, steps + 1), state)
        return run

    def _tuned(self, task: Task) -> "Run":
        """The weights' step and the jitter stay the paper's."""
        step = published.tuned_step(task.tuned_as, self.method)
        if step is None:
            return self
        jitter = {"jitter": math.sqrt(2 * self.options["eta_pos"])} if methods.uses(self.method, "jitter") else {}
        options = jitter | self.options | {"eta_pos": step * task.step_scale, "order": "velocity-first"}
        return dataclasses.replace(self, options=options, untuned=self)

    def settings(self) -> Findings:
        """All the settings, flat."""
        own = {name: value for name, value in vars(self).items() if name not in _NOT_FLAT}
        return self.problem.settings() | own | self.options

    def identity(self) -> Findings:
        """The settings, in which a user's file counts by its contents and not by where it lies."""
        settings, fingerprint = self.settings(), self.problem.fingerprint()
        settings |= {name: f"{file.digest}:{user_files.split(settings[name])[1]}" for name, file in self.files.items()}
        return settings | ({"data": fingerprint, "task": settings["task"].rpartition(":")[2]} if fingerprint else {})

    def plan(self, task: Task) -> methods.Plan:
        options: Options = {
            name: (user_files.kernel if name == "kernel" else user_files.part)(value, self.files.get(name))
            for name, value in self.options.items()
        }
        tolerances = {name: options.pop(name) for name in ("rtol", "atol") if name in options}
        if tolerances:
            if "solver" in self.files or not names.is_adaptive(options.get("solver", "euler")):
                raise ArgumentError(f"{' and '.join(tolerances)} need an adaptive solver, such as dopri5.")
            options["solver"] = names.resolve(options["solver"], **tolerances)
        flow = task.flow or (None if task.energy is None else Flow(task.energy))
        if flow is not None:
            dt = checks.number("dt", options["dt"], above=0)
            return methods.Plan(flow, names.resolve(options.get("solver", "euler"), dt), 0.0, dt, self.steps)
        share = options.pop("anneal", None)
        plan = methods.plan(self.method, task.target, self.steps, **options)
        if share is None:
            return plan
        beta = Cooling(plan.t0, checks.number("anneal", share, above=0) * max(self.steps, 1) * plan.dt)
        return plan._replace(flow=dataclasses.replace(cast(Flow, plan.flow), target=Annealed(task.target, beta)))

    def _prepared(self) -> tuple[Task, methods.Plan, Particles]:
        task = self.problem.load(self.seed)
        start = task.particles(self.particles, self.seed)
        even = bool((start.w == start.w[0]).all())
        return (
            task,
            self.plan(task),
            Particles(start.x.to(getattr(torch, self.dtype)), start.v, None if even else start.w),
        )

    def explain(self) -> str:
        _, plan, start = self._prepared()
        with torch.no_grad():
            return explain(plan.flow, start, plan.solver, t0=plan.t0)

    def execute(self, **options: Any) -> Outcome:
        """Solve and score. `options` go to `solve`."""
        task, plan, start = self._prepared()
        # The curve's points are closer together early on, where the particles move most.
        shown = set(np.rint(self.steps * np.linspace(0, 1, self.curve) ** 2.5).tolist()) | {self.steps}
        candidates = set(np.rint(np.linspace(0, self.steps, task.candidates + 1)[1:]).tolist())
        solution = plan.run(start, sorted(shown | candidates), seed=self.seed, gradients=False, **options)
        iterations, best = [plan.iteration(t) for t in solution.times], task.choose(solution.states)
        drawn = [k for k, iteration in enumerate(iterations) if k == best or (self.curve and iteration in shown)]
        scores = {k: task.score(solution.states[k]) for k in drawn}

        stats = dataclasses.asdict(solution.stats)
        results: Findings = scores[best] | {"ess": ess(solution.states[best]), "iteration": iterations[best]}
        results |= {"jumps": len(solution.jumps), "solver_steps": stats.pop("steps"), **stats}
        if self.curve:
            curves = {name: [scores[k][name] for k in drawn] for name in scores[best]}
            results["curves"] = {"iteration": [iterations[k] for k in drawn], **curves}
        kept = [k for k in drawn if k <= best]
        times, states = [solution.times[k] for k in kept], [solution.states[k] for k in kept]
        return Outcome(dataclasses.replace(solution, times=times, states=states), results)


@dataclass(frozen=True)
class Cooling:
    """β, which rises geometrically from 0.01 to 1 over the `span` from t0."""

    t0: float
    span: float

    def __call__(self, t: float) -> arrays.Scalar:
        return arrays.exp(math.log(0.01) * arrays.larger(0.0, 1 - (t - self.t0) / self.span))


def _options(problem: Problem, task: Task, method: str, particles: int, given: Options) -> Options:
    if "dt" in given:
        raise ArgumentError("dt is the step of a whole Flow. A named method takes eta_pos.")
    defaults = published.step_sizes(task.tuned_as, method, particles)
    defaults["eta_pos"] *= task.step_scale
    ratio = defaults.pop("weight_ratio", None)
    if ratio is not None:
        defaults["eta_wei"] = ratio * checks.number("eta_pos", given.get("eta_pos", defaults["eta_pos"]), above=0)
    for name, value in _TASK_OPTIONS.get(problem.kind, {}).items():
        if methods.uses(method, name) and not (name == "order" and "solver" in given):
            defaults[name] = value
    return {name: value for name, value in (defaults | given).items() if (name, value) != ("warmup", "none")}


def _flow_options(problem: Problem, method: str, given: Options) -> Options:
    if "dt" not in given or method != "WGAD-CA-BLOB" or given.keys() - {"dt", "solver", "rtol", "atol"}:
        raise ArgumentError(
            f"{problem.task} is a Flow, a System or an energy. To run it as it is, give --dt, and no method or "
            "settings of one. To run a method, name its target."
        )
    return dict(given)
