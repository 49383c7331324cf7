"""Choosing the next step: along a fixed grid, or by error control."""

import math
from typing import NamedTuple

import numpy as np

from shifr import arrays
from shifr.arrays import Array
from shifr.errors import ArgumentError, DivergenceError, EvaluationError, StiffnessError
from shifr.solvers.integration.field import Field
from shifr.solvers.steppers.base import Step, Stepper, take_step

STEP_LIMIT = 10**9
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
        self._stepper, self._t0, self._t1, self._dt = stepper, t0, t1, float(stepper.dt)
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
        return int((t - self._t0 + self.slack) / self._dt)

    def advance(
        self, field: Field, t: float, y: Array, control_state: tuple[float, ...], longest: float
    ) -> AcceptedStep:
        k = self.index(t) + 1
        end = self._t1 if k >= self.steps else self._t0 + k * self._dt
        dt = self._dt if abs(end - t - self._dt) <= self.slack else end - t
        return AcceptedStep(end, dt, take_step(self._stepper, field, t, y, dt))


class ErrorControl:
    """Proportional-integral control of the local error. A step that meets a NaN is tried again, shorter."""

    def __init__(self, stepper: Stepper, t0: float, t1: float, max_steps: float) -> None:
        self._stepper, self._t1, self._max_steps = stepper, t1, max_steps
        self._longest = stepper.max_step or math.inf
        self.slack = 4 * math.ulp(max(abs(t0), abs(t1)))
        self._shortest = 1e-30 * (t1 - t0)
        self.rejected = 0

    def advance(
        self, field: Field, t: float, y: Array, control_state: tuple[float, ...], longest: float
    ) -> AcceptedStep:
        """`control_state` is the step size to try, the last error, and the count of attempts that were too short."""
        wanted, previous, short_attempts = control_state or (self._first_step(field, t, y), 1.0, 0)
        order, left, growth = self._stepper.order, self._t1 - t, 5.0
        failure = None
        while True:
            dt = min(wanted, longest, self._longest)
            short_attempts = short_attempts + 1 if dt * self._max_steps < left else 0
            if dt <= max(4 * math.ulp(t), self._shortest) or short_attempts > _PATIENCE:
                if failure is not None:
                    raise DivergenceError(f"no step is short enough to stay finite. {failure}") from failure
                raise StiffnessError(f"error control allows steps of only {dt:.2g}, with {left:.6g} to go")
            end, dt = (self._t1, left) if dt >= left - self.slack else (t + dt, dt)
            try:
                step, error = self._attempt(field, t, y, dt)
            except EvaluationError as caught:
                failure, error = caught, math.inf
            if error <= 1:
                break
            self.rejected += 1
            wanted, growth = dt * max(0.2, 0.9 * error ** (-1 / order)), 1.0
        error = max(error, 1e-4)
        proposal = dt * min(growth, 0.9 * error ** (-0.85 / order) * previous ** (0.2 / order))
        # A step that was cut short for another reason says nothing against the size that was wanted.
        return AcceptedStep(end, dt, step, (proposal if dt >= wanted else max(proposal, wanted), error, short_attempts))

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

    def _first_step(self, field: Field, t: float, y: Array) -> float:
        given = self._stepper.first_step
        speed = self._norm(field, field(t, y), y, y)
        if not math.isfinite(speed):
            raise EvaluationError("The flow is not finite at the start.")
        return given or max(min(self._t1 - t, 10 / (speed or 1e-300)), 1000 * math.ulp(t), 1e9 * self._shortest)

    def _norm(self, field: Field, error: Array, before: Array, after: Array) -> float:
        """The error of the worst particle, in tolerances. A mean over particles would hide one bad one.

        Positions are measured against their spread, so that the origin does not matter, velocities against
        their root mean square, and each weight against itself.
        """
        rtol, atol = self._stepper.rtol, self._stepper.atol
        dx, dv, rest = field.split(arrays.to_numpy(error).astype(float))
        (x, v, w), (_, v1, _) = (field.parts(arrays.to_numpy(y)) for y in (before, after))
        speed = np.sqrt(np.maximum(np.square(v, dtype=float).mean(0), np.square(v1, dtype=float).mean(0)))
        dw = rest[: len(w)] * (w if field.log_weights else 1)
        squares = (
            np.square(dx / (atol + rtol * np.std(x, 0, dtype=float))).mean(1),
            np.square(dv / (atol + rtol * speed)).mean(1),
            np.square(dw / (atol / len(w) + rtol * w)),
            np.square(rest[len(w) :] / (atol + rtol)),
        )
        return math.sqrt(np.concatenate(squares).max())
