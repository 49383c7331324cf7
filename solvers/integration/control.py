"""Choosing the next step: along a fixed grid, or by error control.

Python calls `attempt` with floats. The compiler records the same method with tensors for them, and its loop repeats
it. So `select` and `require` stand where an `if` would.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from shifr import arrays, compiler
from shifr.arrays import larger, smaller
from shifr.compiler import select
from shifr.errors import ArgumentError, DivergenceError, EvaluationError, StiffnessError
from shifr.solvers.steppers.base import Step, Stepper, take_step
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.span import Leg
from shifr.solvers.steppers.tolerances import error_norm

STEP_LIMIT = 10**9
GROWTH = 5.0  # of one step over the last, at most
_FAR = 1e3  # past which t1 says nothing about the scale of the steps
_ENDLESS = 1e100


class AcceptedStep(NamedTuple):
    """A step of size `dt` that ends at the time `t`, and that took so many `rejected` attempts.

    `control_state` is the control's state for the next step.
    """

    t: float
    dt: float
    step: Step
    control_state: tuple[float, ...] = ()
    rejected: int = 0

    def cut(self, t: float, dt: float, shorter: Step) -> "AcceptedStep":
        """The `shorter` step that ends at a jump or an event in its place. It leaves the stepper no memory."""
        return self._replace(t=t, dt=dt, step=shorter._replace(memory=()) if shorter.memory else shorter)


class Attempt(NamedTuple):
    """One try at a step.

    `growth` bounds the next step over this one. `failure` is why a step that was not `accepted` has no result.
    """

    step: AcceptedStep
    accepted: bool = True
    growth: float = GROWTH
    failure: EvaluationError | None = None


class Grid:
    """Steps between the times t0 + k dt, counted in integers. A stop or t1 ends a step early.

    `dt` is negative in a run that goes backwards.
    """

    _any_size = False

    def __init__(self, stepper: Stepper, t0: float, t1: float, may_end_early: bool = False) -> None:
        assert stepper.dt is not None
        size, length, self._sign = float(stepper.dt), abs(t1 - t0), math.copysign(1.0, t1 - t0)
        self._stepper, self.t0, self.dt = stepper, t0, self._sign * size
        far = may_end_early and length / size > STEP_LIMIT
        horizon = t0 + STEP_LIMIT * self.dt if far else t1
        #: Times closer than this differ by rounding alone.
        self.slack = 1e-9 * min(size, length) + 4 * math.ulp(max(abs(t0), abs(horizon)))
        if (not far and length / size > STEP_LIMIT) or size < 100 * self.slack:
            raise ArgumentError(
                f"dt={size:g} is too small for the span from {t0:g} to {t1:g}: the limit is {STEP_LIMIT:,} "
                "steps, each well above the rounding of the time."
            )
        self.steps = math.inf if far else math.ceil((length - self.slack) / size)

    def index(self, t: float) -> int:
        """The number of the grid's step that goes on from t."""
        return compiler.floor((t - self.t0 + self._sign * self.slack) / self.dt)  # type: ignore[return-value]

    def _end(self, t: float, leg: Leg) -> float:
        end = self.t0 + (self.index(t) + 1) * self.dt
        return select(self._sign * (leg.end - end) <= self.slack, leg.end, end)

    def is_whole(self, t: float, leg: Leg) -> bool:
        """Whether the step from t has the full size."""
        return abs(self._end(t, leg) - t - self.dt) <= self.slack

    def holds(self, times: Sequence[float]) -> bool:
        """Whether all these times are points of the grid."""
        gaps = np.subtract(times, self.t0)
        return bool((abs(gaps - np.round(gaps / self.dt) * self.dt) <= self.slack).all())

    def of_any_size(self) -> "Grid":
        """The same grid, for recording a step that is not whole."""
        other = copy.copy(self)
        other._any_size = True
        return other

    def start(self, field: Field, t: float, y: Tensor) -> tuple[float, ...]:
        return ()

    def attempt(
        self, field: Field, t: float, y: Tensor, state: tuple[float, ...], longest: float, growth: float
    ) -> Attempt:
        """Take the grid's next step.

        Unless it is `of_any_size`, machine code takes only whole steps, and its stepper has a float for dt.
        """
        end = self._end(t, field.leg)
        is_whole = abs(end - t - self.dt) <= self.slack
        dt = select(is_whole if self._any_size else compiler.require(is_whole), self.dt, end - t)
        return Attempt(AcceptedStep(end, dt, take_step(self._stepper, field, t, y, dt)))

    def retry_for(self, field: Field, y: Tensor, cut: AcceptedStep) -> tuple[float, ...] | None:
        return None

    def require_accurate(self, field: Field, y: Tensor, cut: AcceptedStep, whole: AcceptedStep) -> None:
        """Nothing checks the steps of a grid."""


class ErrorControl:
    """Proportional-integral control of the local error. A step that meets a NaN is tried again, shorter."""

    def __init__(self, stepper: Stepper, t0: float, t1: float, max_steps: float) -> None:
        self._stepper, self.t0, self._t1, self.max_steps = stepper, t0, t1, max_steps
        self._longest = stepper.max_step or math.inf
        self._sign = math.copysign(1.0, t1 - t0)
        self.slack = 4 * math.ulp(max(abs(t0), min(abs(t1), _FAR)))
        self._shortest = 1e-30 * min(abs(t1 - t0), _FAR)

    def start(self, field: Field, t: float, y: Tensor) -> tuple[float, ...]:
        """The control's state: the step size to try, the last error, and the count of attempts that were too short.

        Too short is what would not reach t1 in `max_steps`.
        """
        speed = error_norm(self._stepper, field, field(t, y), y, y)
        if not math.isfinite(speed):
            raise EvaluationError("The flow is not finite at the start.")
        change = 10.0  # tolerances, in the first step
        if not (field.equations.is_flow or field.equations.jumps):  # a seed's jumps depend on the steps
            size = error_norm(self._stepper, field, arrays.join(*field.split(y)[:2], 0 * field.split(y)[2]), y, y)
            change = max(change, size * self._stepper.rtol ** (1 / self._stepper.order))
        guess = max(
            min(abs(self._t1 - t), change / speed if speed else math.inf, 1.0 if math.isinf(self._t1) else math.inf),
            1000 * math.ulp(t),
            1e9 * self._shortest,
        )
        return self._stepper.first_step or guess, 1.0, 0

    def attempt(
        self, field: Field, t: float, y: Tensor, state: tuple[float, ...], longest: float, growth: float
    ) -> Attempt:
        (wanted, previous, short_attempts), order, left = state, self._stepper.order, abs(self._t1 - t)
        dt = smaller(wanted, smaller(longest, self._longest))
        short_attempts = select(dt * self.max_steps < left, short_attempts + 1, 0)
        if math.isinf(self._t1) and not compiler.require(abs(t) < _ENDLESS):
            raise ArgumentError("The run to t1=inf has passed t = 1e100, and nothing has ended it. Give a finite t1.")
        if not compiler.require(dt > 2**-50 * abs(t) + self._shortest):
            raise StiffnessError(f"error control allows steps of only {dt:.2g}, with {left:.6g} to go")
        stop, sign = field.leg.end, self._sign
        last = dt + 2**-50 * abs(t + sign * dt) >= abs(stop - t)
        end, dt = select(last, stop, t + sign * dt), select(last, abs(stop - t), dt)
        try:
            step, error, failure = *self._step(field, t, y, sign * dt), None
        except EvaluationError as caught:
            if compiler.is_recording():
                raise
            step, error, failure = Step(y), math.inf, caught

        accepted, error = error <= 1, larger(error, 1e-4)
        proposal = dt * smaller(growth, 0.9 * error ** (-0.85 / order) * previous ** (0.2 / order))
        # A step that was cut short for another reason says nothing against the size that was wanted.
        proposal = select(dt >= wanted, proposal, larger(proposal, wanted))
        state = (
            select(accepted, proposal, self._shortened(dt, error)),
            select(accepted, error, previous),
            short_attempts,
        )
        return Attempt(AcceptedStep(end, sign * dt, step, state), accepted, select(accepted, GROWTH, 1.0), failure)

    def retry_for(self, field: Field, y: Tensor, cut: AcceptedStep) -> tuple[float, ...] | None:
        """The control's state to try again with, if a step that a jump or an event has `cut` is not accurate enough."""
        if cut.step.error is None or (error := error_norm(self._stepper, field, cut.step.error, y, cut.step.y)) <= 1:
            return None
        return self._shortened(abs(cut.dt), error if error < math.inf else math.inf), *cut.control_state[1:]

    def require_accurate(self, field: Field, y: Tensor, cut: AcceptedStep, whole: AcceptedStep) -> None:
        """Machine code leaves a step to Python if `retry_for` would reject the part of it that a jump has `cut`."""
        assert cut.step.error is not None
        compiler.require((error_norm(self._stepper, field, cut.step.error, y, cut.step.y) <= 1) | (cut.dt == whole.dt))

    def _shortened(self, dt: float, error: float) -> float:
        return dt * larger(0.2, 0.9 * error ** (-1 / self._stepper.order))

    def _step(self, field: Field, t: float, y: Tensor, dt: float) -> tuple[Step, float]:
        step = take_step(self._stepper, field, t, y, dt)
        if step.error is None:
            raise ArgumentError("A solver without dt must return Step(y, error).")
        error = error_norm(self._stepper, field, step.error, y, step.y)
        if not (compiler.require(error < math.inf) and all(map(arrays.within, field.split(step.y)))):
            raise EvaluationError("A stage of the step is not finite.")
        if not (field.log_weights or compiler.require((field.parts(step.y)[2] >= 0) | (error > 1))):
            raise EvaluationError("A weight falls below zero.")
        if compiler.is_unknown(error) or error <= 1:
            field.prepare(step.y, t + dt)  # the next step needs it, and only this one can still be shortened
        return step, error


Control = Grid | ErrorControl


def accept(
    control: Control, field: Field, t: float, y: Tensor, state: tuple[float, ...], longest: float
) -> AcceptedStep:
    """Make attempts in Python until one is accepted."""
    state, growth, failure = state or control.start(field, t, y), GROWTH, None
    for rejected in itertools.count():
        try:
            attempt = control.attempt(field, t, y, state, longest, growth)
        except StiffnessError:
            if failure is None:
                raise
            raise DivergenceError(f"no step is short enough to stay finite. {failure}") from failure
        if attempt.accepted:
            return attempt.step._replace(rejected=rejected)
        state, growth, failure = attempt.step.control_state, attempt.growth, attempt.failure or failure
    raise AssertionError
