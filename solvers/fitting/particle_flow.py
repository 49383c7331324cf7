"""The SHIFR flow of a fit, in whitened coordinates."""

from dataclasses import dataclass

import numpy as np
import torch

from shifr import arrays
from shifr.bandwidths import silverman_factor
from shifr.checks import Options
from shifr.diagnostics import moments
from shifr.errors import RUN_FAILURES
from shifr.particles import Particles
from shifr.solvers import methods
from shifr.solvers.fitting.log_density import LogDensity
from shifr.solvers.fitting.variational import Mode, balanced_noise, masses, pooled
from shifr.solvers.integration.driver import solve
from shifr.solvers.steppers import names
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.names import Solver
from shifr.targets.base import Density, Target

_END, _BUDGET = 100.0, 1500
_STILL = 0.01  # the change of whitened means and deviations, in a unit of time


class _Whitened(Target):
    """The target of u, where x = mean + root u."""

    def __init__(self, log_pi: LogDensity, frame: Mode) -> None:
        self._log_pi, self._mean, self._root = log_pi, torch.from_numpy(frame.mean), torch.from_numpy(frame.root)
        super().__init__(lambda u: log_pi.target.log_prob(self._mean + u @ self._root.T), log_pi.dim, compile=False)

    def evaluate(self, x: torch.Tensor, curvature: bool = False, checked: bool = True) -> Density:
        points = (self._mean + x @ self._root.T).detach()
        if not curvature:
            log_prob, score = self._log_pi.evaluate(points)
            if arrays.within(log_prob) and arrays.within(score):
                return Density(log_prob, score @ self._root)
        inner, root = self._log_pi.target.evaluate(points, curvature, checked), self._root
        return Density(inner.log_prob, inner.score @ root, lambda u: inner.hessian_product(u @ root.T) @ root)


@dataclass
class _MomentsAtRest:
    """Stops a run once its moments have stood still for two units of time."""

    since: float = 0.0
    last: torch.Tensor | None = None

    def __call__(self, t: float, particles: Particles) -> bool:
        if t < self.since + 2:
            return False
        mean, cov = moments(particles)
        deviations = cov.diagonal().sqrt()
        now = torch.stack([mean, deviations])
        still = self.last is not None and ((now - self.last) / deviations.clamp(min=1)).abs().max() < _STILL * 2
        self.since, self.last = t, now
        return bool(still)


def plan(method: str, solver: Solver | None, target: Target, count: int) -> tuple[methods.Plan, Stepper]:
    """The method's flow at unit scale, with Silverman's bandwidth, and its solver."""
    h = silverman_factor(count, target.dim)
    options: Options = {"eta_pos": 1.0, "eta_vel": 1.0, "gamma": 2.0, "eta_wei": 0.5, "jitter": 0.1}
    if not methods.uses(method, "solver"):  # WNES and WAG are steppers themselves
        own = methods.plan(method, target, 1, 0.1 * min(h, 1), h, solver=solver)
        return own, own.solver
    used = {name: value for name, value in options.items() if methods.uses(method, name)}
    planned = methods.plan(method, target, 1, bandwidth=None if method == "SVGD" else min(h, 1.0), **used)
    return planned, names.resolve(solver, 0.1) if solver is not None else names.resolve(None, rtol=1e-2, atol=1e-3)


def run(
    log_pi: LogDensity,
    method: str,
    solver: Solver | None,
    count: int,
    seed: int,
    rng: np.random.Generator,
    modes: list[Mode],
) -> tuple[Particles, bool]:
    """The particles in the model's coordinates, and whether they settled."""
    frame, shares = pooled(modes), 0.8 * masses(modes) + 0.2 / len(modes)
    homes = np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count)
    noise = 0.7 * balanced_noise(count + 1, log_pi.dim, rng)[:count]
    x = np.array([modes[home].mean + modes[home].root @ row for home, row in zip(homes, noise, strict=True)])
    for _ in range(20):  # a particle outside the support moves towards its mode's centre
        outside = np.isinf(log_pi(x).log_prob)
        if not outside.any():
            break
        x[outside] = (x + np.array([modes[home].mean for home in homes]))[outside] / 2
    planned, stepper = plan(method, solver, _Whitened(log_pi, frame), count)
    options: Options = {"t0": planned.t0, "seed": seed, "max_evaluations": _BUDGET, "gradients": False}
    try:
        solution = solve(planned.flow, frame.whiten(x), _END, stepper, callback=_MomentsAtRest(), **options)
    except RUN_FAILURES as error:
        solution = error.partial
    log_pi.evaluations += solution.stats.evaluations * count
    final = Particles(frame.mean + arrays.to_numpy(solution.final.x) @ frame.root.T, w=solution.final.w)
    return final, solution.status == "stopped"
