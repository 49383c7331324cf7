"""Choosing the next step: along a fixed grid, or by error control."""

import math
from typing import NamedTuple, cast

from shifr import arrays
from shifr.arrays import Array, choose, least, most
from shifr.errors import ArgumentError, DivergenceError, EvaluationError, StiffnessError
from shifr.solvers.integration.field import Field
from shifr.solvers.steppers.base import Step, Stepper, take_step

STEP_LIMIT = 10**9
GROWTH = 5.0  # of one step over the last, at most
_PATIENCE = 1000  # attempts in a row with a step too short ever to reach the end


class AcceptedStep(NamedTuple):
    """A step of size `dt` that ends at the time `t`. `control_state` is the control's state for the next one."""

    t: float
    dt: float
    step: Step
    control_state: tuple[float, ...] = ()


class Grid:
    """Steps between the times t0 + k dt, counted in integers. The last one ends at t1."""

    rejected = 0

    def __init__(self, stepper: Stepper, t0: float, t1: float) -> None:
        assert stepper.dt is not None
        self._stepper, self.t0, self._t1, self._dt = stepper, t0, t1, float(stepper.dt)
        #: Times closer than this differ by rounding alone.
        self.slack = 1e-9 * min(self._dt, t1 - t0) + 4 * math.ulp(max(abs(t0), abs(t1)))
        if (t1 - t0) / self._dt > STEP_LIMIT or self._dt < 100 * self.slack:
            raise ArgumentError(
                f"dt={self._dt:g} is too small for the span from {t0:g} to {t1:g}: the limit is {STEP_LIMIT:,} "
                "steps, each well above the rounding of the time."
            )
        self.steps = math.ceil((t1 - t0 - self.slack) / self._dt)

    def index(self, t: float) -> int:
        """The number of the grid's step that goes on from t."""
        return int((t - self.t0 + self.slack) / self._dt)

    def advance(
        self, field: Field, t: float, y: Array, control_state: tuple[float, ...], longest: float
    ) -> AcceptedStep:
        end, dt = grid_step(t, self.index(t), self._dt, self.t0, self._t1, self.steps, self.slack)
        return AcceptedStep(end, dt, take_step(self._stepper, field, t, y, dt))


class ErrorControl:
    """Proportional-integral control of the local error. A step that meets a NaN is tried again, shorter."""

    def __init__(self, stepper: Stepper, t0: float, t1: float, max_steps: float) -> None:
        self._stepper, self.t0, self._t1, self.max_steps = stepper, t0, t1, max_steps
        self._longest = stepper.max_step or math.inf
        self.slack = 4 * math.ulp(max(abs(t0), abs(t1)))
        self._shortest = 1e-30 * (t1 - t0)
        self.rejected = 0

    def advance(
        self, field: Field, t: float, y: Array, control_state: tuple[float, ...], longest: float
    ) -> AcceptedStep:
        """`control_state` is the step size to try, the last error, and the count of attempts that were too short."""
        wanted, previous, short_attempts = control_state or (self.first_step(field, t, y, field(t, y)), 1.0, 0)
        order, left, growth = self._stepper.order, self._t1 - t, GROWTH
        failure = None
        while True:
            dt = min(wanted, longest, self._longest)
            short_attempts = short_attempts + 1 if dt * self.max_steps < left else 0
            if dt <= max(4 * math.ulp(t), self._shortest) or short_attempts > _PATIENCE:
                if failure is not None:
                    raise DivergenceError(f"no step is short enough to stay finite. {failure}") from failure
                raise StiffnessError(f"error control allows steps of only {dt:.2g}, with {left:.6g} to go")
            end, dt = clipped_step(t, dt, self._t1, self.slack)
            try:
                step, error = self._attempt(field, t, y, dt)
            except EvaluationError as caught:
                failure, error = caught, math.inf
            if error <= 1:
                break
            self.rejected += 1
            wanted, growth = after_rejection(order, dt, error), 1.0
        return AcceptedStep(
            end, dt, step, (*after_acceptance(order, dt, wanted, error, previous, growth), short_attempts)
        )

    def _attempt(self, field: Field, t: float, y: Array, dt: float) -> tuple[Step, float]:
        step = take_step(self._stepper, field, t, y, dt)
        if step.error is None:
            raise ArgumentError("A solver without dt must return Step(y, error).")
        error = self._norm(field, step.error, y, step.y)
        if not (math.isfinite(error) and arrays.within(step.y)):
            raise EvaluationError("A stage of the step is not finite.")
        if error <= 1:
            if not arrays.within(field.parts(step.y)[2], 0.0):
                raise EvaluationError("A weight falls below zero.")
            field.terms(step.y, t + dt)  # the next step needs it, and only this one can still be shortened
        return step, error

    def first_step(self, field: Field, t: float, y: Array, slope: Array) -> float:
        given = self._stepper.first_step
        speed = self._norm(field, slope, y, y)
        if not math.isfinite(speed):
            raise EvaluationError("The flow is not finite at the start.")
        return given or max(min(self._t1 - t, 10 / (speed or 1e-300)), 1000 * math.ulp(t), 1e9 * self._shortest)

    def _norm(self, field: Field, error: Array, before: Array, after: Array) -> float:
        error, before, after = (arrays.to_numpy(y).astype(float, copy=False) for y in (error, before, after))
        errors = (*field.equations.split(error), *error[len(error) - field.clocked :])
        return float(error_norm(self._stepper, field.log_weights, errors, field.parts(before), field.split(after)[1]))


# The formulas below serve the compiled loop too, so they have no branch on a number.


def grid_step(
    t: float, index: float, dt: float, t0: float, t1: float, steps: float, slack: float
) -> tuple[float, float]:
    """The end and the size of the step from t, which lies in step `index` of the grid."""
    end = choose(index + 1 >= steps, t1, t0 + (index + 1) * dt)
    return end, choose(abs(end - t - dt) <= slack, dt, end - t)


def clipped_step(t: float, dt: float, t1: float, slack: float) -> tuple[float, float]:
    """The end and the size of a step that does not pass t1."""
    last = dt >= t1 - t - slack
    return choose(last, t1, t + dt), choose(last, t1 - t, dt)


def after_rejection(order: int, dt: float, error: float) -> float:
    return dt * most(0.2, 0.9 * error ** (-1 / order))


def after_acceptance(
    order: int, dt: float, wanted: float, error: float, previous: float, growth: float
) -> tuple[float, float]:
    """The size to try next, and the error to remember."""
    error = most(error, 1e-4)
    proposal = dt * least(growth, 0.9 * error ** (-0.85 / order) * previous ** (0.2 / order))
    # A step that was cut short for another reason says nothing against the size that was wanted.
    return choose(dt >= wanted, proposal, most(proposal, wanted)), error


def error_norm(
    stepper: Stepper, log_weights: bool, errors: tuple[Array, ...], before: tuple[Array, Array, Array], v_after: Array
) -> float:
    """The error of the worst particle, in tolerances. A mean over particles would hide one bad one.

    `errors` are those of x, v, the weights and any clock. Positions are measured against their spread, so that the
    origin does not matter, velocities against their root mean square, and each weight against itself.
    """
    (dx, dv, dw, *clock), (x, v, w) = errors, before
    rtol, atol, maximum = stepper.rtol, stepper.atol, arrays.library(x).maximum
    spread = ((x - x.mean(0)) ** 2).mean(0) ** 0.5
    speed = maximum((v**2).mean(0), (v_after**2).mean(0)) ** 0.5
    worst = maximum(((dx / (atol + rtol * spread)) ** 2).mean(1), ((dv / (atol + rtol * speed)) ** 2).mean(1))
    worst = maximum(worst, ((dw * w if log_weights else dw) / (atol / len(w) + rtol * w)) ** 2).max()
    for reading in clock:
        worst = maximum(worst, (reading / (atol + rtol)) ** 2)
    return cast(float, worst**0.5)
