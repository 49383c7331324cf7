"""One method on one task: what `shifr run` does, and what a cell of a sweep is."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from shifr import checks
from shifr.diagnostics import ess
from shifr.errors import ArgumentError
from shifr.experiments.paper import published
from shifr.experiments.tasks import Problem, Task
from shifr.solvers import methods
from shifr.solvers.integration import validation
from shifr.solvers.solution import Solution
from shifr.solvers.steppers import names

#: The arguments of `gad_pvi` that a run passes on, and the tolerances of an adaptive solver.
OPTIONS = (
    *("eta_pos", "eta_vel", "eta_wei", "gamma", "bandwidth", "ridge", "order", "warmup", "printed"),
    *("jitter", "clock", "alpha", "solver", "rtol", "atol"),
)
# Explicit Euler without a warm-up does not reach the paper's results on the Gaussian process.
_TASK_OPTIONS: dict[str, dict[str, Any]] = {
    "gp": {"order": "velocity-first", "warmup": "dpvi"},
    **{task: {"warmup": "paper"} for task in ("sg", "gmm", "bnn")},
}


class Outcome(NamedTuple):
    """The solution, up to the state that the task chose, and its scores and counts as plain data."""

    solution: Solution
    results: dict[str, Any]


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
    options: dict[str, Any]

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
        **given: Any,
    ) -> "Run":
        """Check the settings, and take those left out from the paper. warmup="none" turns a default off."""
        checks.keys("setting", given, OPTIONS)
        method, network = checks.choice("method", method, methods.METHODS), problem.kind == "bnn"
        particles, seed = checks.integer("particles", particles, 2), checks.integer("seed", seed, 0)
        task, given = problem.load(seed), {name: value for name, value in given.items() if value is not None}
        if task.flow is not None:
            raise ArgumentError(f"{problem.task} is a Flow, but the method makes the flow here. Name its target.")
        defaults = published.step_sizes(task.tuned_as, method, particles)
        defaults["eta_pos"] *= task.step_scale
        ratio = defaults.pop("weight_ratio", None)
        if ratio is not None:
            defaults["eta_wei"] = ratio * checks.number("eta_pos", given.get("eta_pos", defaults["eta_pos"]), above=0)
        for name, value in _TASK_OPTIONS.get(problem.kind, {}).items():
            if methods.uses(method, name) and not (name == "order" and "solver" in given):
                defaults[name] = value
        options = {name: value for name, value in (defaults | given).items() if (name, value) != ("warmup", "none")}
        if "solver" in options:
            options["solver"] = names.canonical(str(options["solver"]))
        steps = checks.integer("steps", (30_000 if network else 10_000) if steps is None else steps, 0)
        dtype = checks.choice("dtype", dtype or ("float32" if network else "float64"), ["float32", "float64"])
        run = cls(problem, method, particles, steps, seed, dtype, checks.integer("curve", curve, 0), options)
        run.plan(task)
        task.admit(particles)
        state = particles * (2 * task.target.dim + 1) * getattr(torch, dtype).itemsize
        validation.check_history("The curve (--saves)", run.curve, 0)
        validation.check_history("The run", min(run.curve + task.candidates, steps + 1), state)
        return run

    def settings(self) -> dict[str, Any]:
        """All the settings, flat."""
        own = {name: value for name, value in vars(self).items() if name not in ("problem", "options")}
        return self.problem.settings() | own | self.options

    def identity(self) -> dict[str, Any]:
        """The settings, in which a user's file counts by its contents and not by where it lies."""
        settings, fingerprint = self.settings(), self.problem.fingerprint()
        return settings | ({"data": fingerprint, "task": settings["task"].rpartition(":")[2]} if fingerprint else {})

    def plan(self, task: Task) -> methods.Plan:
        options = dict(self.options)
        tolerances = {name: options.pop(name) for name in ("rtol", "atol") if name in options}
        if tolerances:
            if not names.is_adaptive(options.get("solver", "euler")):
                raise ArgumentError(f"{' and '.join(tolerances)} need an adaptive solver, such as dopri5.")
            options["solver"] = names.resolve(options["solver"], **tolerances)
        return methods.plan(self.method, task.target, self.steps, **options)

    def execute(self, **options: Any) -> Outcome:
        """Solve and score. `options` go to `solve`."""
        task = self.problem.load(self.seed)
        plan, start = self.plan(task), task.start(self.particles, self.seed).to(getattr(torch, self.dtype))
        # The curve's points are closer together early on, where the particles move most.
        shown = set(np.rint(self.steps * np.linspace(0, 1, self.curve) ** 2.5).tolist()) | {self.steps}
        candidates = set(np.rint(np.linspace(0, self.steps, task.candidates + 1)[1:]).tolist())
        solution = plan.run(start, sorted(shown | candidates), seed=self.seed, gradients=False, **options)
        iterations, best = [plan.iteration(t) for t in solution.times], task.choose(solution.states)
        drawn = [k for k, iteration in enumerate(iterations) if k == best or (self.curve and iteration in shown)]
        scores = {k: task.score(solution.states[k]) for k in drawn}

        stats = dataclasses.asdict(solution.stats)
        results: dict[str, Any] = scores[best] | {"ess": ess(solution.states[best]), "iteration": iterations[best]}
        results |= {"jumps": len(solution.jumps), "solver_steps": stats.pop("steps"), **stats}
        if self.curve:
            curves = {name: [scores[k][name] for k in drawn] for name in scores[best]}
            results["curves"] = {"iteration": [iterations[k] for k in drawn], **curves}
        kept = [k for k in drawn if k <= best]
        times, states = [solution.times[k] for k in kept], [solution.states[k] for k in kept]
        return Outcome(dataclasses.replace(solution, times=times, states=states), results)
