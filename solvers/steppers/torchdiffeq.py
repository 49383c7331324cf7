"""torchdiffeq's methods, one step at a time.

`torchdiffeq.odeint` interpolates linearly between fixed steps, evaluates past the end, gives up at the first
NaN, and forgets its step size and its Adams history between calls. So the driver keeps time and controls the
error, and only the fixed steps and the adaptive methods' tableaus are torchdiffeq's.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from shifr import checks, compiler
from shifr.checks import Options
from shifr.errors import ArgumentError, EvaluationError
from shifr.solvers.steppers.adjoint import with_adjoint
from shifr.solvers.steppers.base import Step, Stepper
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.runge_kutta import Tableau, runge_kutta_step
from shifr.system import System

ADAPTIVE = ("adaptive_heun", "fehlberg2", "bosh3", "dopri5", "dopri8")
_TOLERANCES = {"rtol": 1e-4, "atol": 1e-6}
_CORRECTOR = {**_TOLERANCES, "max_order": 5, "max_iters": 25}

#: The options of each method, with their defaults.
METHODS: dict[str, Options] = {
    **{name: {} for name in ("euler", "midpoint", "heun2", "heun3", "rk4")},
    "explicit_adams": {"max_order": 5},  # torchdiffeq's 12 is stable only for minute steps
    "implicit_adams": _CORRECTOR,
    "fixed_adams": _CORRECTOR,
    **{name: {**_TOLERANCES, "first_step": None, "max_step": None} for name in ADAPTIVE},
}


@dataclass(frozen=True, init=False)
class Torchdiffeq(Stepper):
    """A Runge-Kutta or Adams method of torchdiffeq's, on log-weights.

    Parameters
    ----------
    method : str
        Fixed, with `dt`: "euler" (order 1, one evaluation a step), "midpoint" and "heun2" (2, two), "heun3"
        (3, three), "rk4" (the 3/8 rule: 4, four), "explicit_adams" (4, one), "implicit_adams" or "fixed_adams"
        (5, a few; no stiff solver). Adaptive: "adaptive_heun" and "fehlberg2" (2), "bosh3" (3), "dopri5" (5),
        "dopri8" (8).
    dt : float, optional
    adjoint : bool
        Find gradients by the adjoint equation, which keeps one state a step in place of its graph.
    rtol, atol, first_step, max_step : float, optional
        For the adaptive methods. The tolerances, 1e-4 and 1e-6, also end the iteration of "implicit_adams".
    max_order, max_iters : int, optional
        For the Adams methods: 5 (from 4 to 12) and 25.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> round(shifr.solve(decay, [1.0], 1.0, shifr.solvers.Torchdiffeq("dopri5")).final.x.item(), 3)  # exp(−1) is 0.368
    0.368
    """

    method: str
    dt: float | None
    adjoint: bool
    options: tuple[tuple[str, float | None], ...]
    log_weights = True

    def __init__(self, method: str, dt: float | None = None, *, adjoint: bool = False, **options: Any) -> None:
        if str(method).casefold() == "scipy_solver":
            raise ArgumentError(
                "scipy_solver ignores failure and builds a dense Jacobian. For a stiff flow use ImplicitEuler."
            )
        method = checks.choice("torchdiffeq method", method, METHODS)
        if method in ADAPTIVE and dt is not None:
            raise ArgumentError(f"{method} chooses its own steps, so dt={dt!r} is not used. Give rtol or max_step.")
        if method not in ADAPTIVE:
            if dt is None:
                raise ArgumentError(f'{method} needs a step size, as in Torchdiffeq("{method}", dt=0.1).')
            dt = checks.number("dt", dt, above=0)
        if options and not METHODS[method]:
            raise ArgumentError(f"{method} takes dt alone, so {', '.join(options)} would not be used.")
        checks.keys(f"option of {method}", options, METHODS[method])
        settings = METHODS[method] | {name: _check_option(name, value) for name, value in options.items()}
        checks.settle(self, method=method, dt=dt, adjoint=bool(adjoint), options=tuple(settings.items()))
        checks.settle(self, order=3 if method == "bosh3" else _solver(method).order, **settings)
        checks.settle(self, _curves=method in ADAPTIVE and not adjoint and bool(self.tableau().middle))

    def tableau(self) -> Tableau:
        return _tableau(self.method)

    def check(self, flow: System) -> None:
        if flow.equations.noisy and "adams" in self.method:
            raise ArgumentError(f"{self.method} extrapolates from earlier steps, which noise makes rough. Use Euler.")
        if flow.equations.stochastic and "adams" in self.method:
            raise ArgumentError(
                f"{self.method} extrapolates from earlier steps, which saw other minibatches of this stochastic "
                "target. Use a one-step method, such as Euler or rk4."
            )

    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Step:
        if not (self.adjoint and torch.is_grad_enabled()):
            return self._step(field, t, y, dt)
        with torch.no_grad():
            step = self._step(field, t, y, dt)
        return step._replace(y=with_adjoint(field, t, y, dt, step.y, self.method, dict(self.options)))

    def _step(self, field: Field, t: float, y: Tensor, dt: float) -> Step:
        if self.method in ADAPTIVE:
            return runge_kutta_step(self.tableau(), field, t, y, field(t, y), dt)
        rounded = dt if compiler.is_unknown(dt) else y.new_tensor(dt).item()

        def func(elapsed: float | Tensor, state: Tensor, perturb: object = None) -> Tensor:
            # Times from the step's start keep their digits in float32, and its end is the next step's start exactly.
            if not compiler.is_unknown(elapsed) and not elapsed:
                return field(t, state)
            if compiler.is_unknown(dt):
                return field(t + elapsed, state)  # type: ignore[arg-type]
            return field(t + (dt if float(elapsed) == rounded else float(elapsed)), state)

        solver = _solver(self.method)(func, y, **{"atol": 0.0, **dict(self.options)})
        if "adams" not in self.method:
            return Step(y + solver._step_func(func, 0.0, dt, dt, y)[0])
        return _adams_step(solver, func, y, dt, None if compiler.is_unknown(dt) or abs(dt) != self.dt else field.memory)


@functools.cache
def _tableau(method: str) -> Tableau:
    if method == "bosh3":  # the default, which should not wait half a second for torchdiffeq to import SciPy
        third, second = [2 / 9, 1 / 3, 4 / 9, 0.0], [7 / 24, 1 / 4, 1 / 3, 1 / 8]
        error = [a - b for a, b in zip(third, second, strict=True)]
        return Tableau([[1 / 2], [0.0, 3 / 4], third[:3]], third, [1 / 2, 3 / 4, 1.0], error).with_middle(3)
    nodes, rows, weights, error = _solver(method).tableau
    tableau = Tableau([row.tolist() for row in rows], weights.tolist(), nodes.tolist(), error.tolist())
    return tableau.with_middle(max(3, _solver(method).order - 1))


def _solver(method: str) -> Any:
    from torchdiffeq._impl.odeint import SOLVERS

    return SOLVERS[method]


def _adams_step(
    solver: Any, func: Callable[..., Tensor], y: Tensor, dt: float, history: tuple[Tensor, ...] | None
) -> Step:
    """A step off the grid has no `history`, and is one of rk4, as the first steps are."""
    solver.prev_f.extend(history or ())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Functional iteration did not converge")
        try:
            change, _ = solver._step_func(func, 0.0, dt, dt, y)
        except UserWarning as warning:
            raise EvaluationError("The Adams corrector did not converge.") from warning
    return Step(y + change, memory=() if history is None else tuple(solver.prev_f))


def _check_option(name: str, value: object) -> float:
    if name == "max_order" and checks.integer(name, value, 4) > 12:
        raise ArgumentError(f"max_order must be from 4 to 12, not {value}.")
    if name in ("max_order", "max_iters"):
        return checks.integer(name, value)
    return checks.number(name, value, above=0)
