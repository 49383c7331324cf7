"""Events: stopping or changing a run where a function of the state changes sign."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shifr import checks, compiler
from shifr.arrays import Scalar
from shifr.errors import ArgumentError
from shifr.particles import Particles, Start, as_particles
from shifr.solvers.integration import validation
from shifr.solvers.integration.control import AcceptedStep
from shifr.solvers.steppers.base import Step, Stepper, take_step
from shifr.solvers.steppers.field import Field


@dataclass(frozen=True)
class Event:
    """Fires where `condition(t, particles)` changes sign.

    Parameters
    ----------
    condition : (t, Particles) -> number or truth value
        It is looked at after each step, so two changes within one step are missed.
    action : (t, Particles) -> Particles, optional
        The state to go on from. Without an action, or if it returns None, the run ends.
    direction : -1, 0 or 1
        Fire only where the condition falls, either way, or only where it rises.
    """

    condition: Callable[[float, Particles], Scalar]
    action: Callable[[float, Particles], Start | None] | None = None
    direction: int = 0

    def __post_init__(self) -> None:
        if not callable(self.condition) or not (self.action is None or callable(self.action)):
            raise ArgumentError(f"condition and action must be functions of (t, particles), not {self!r}.")
        if self.direction not in (-1, 0, 1):
            raise ArgumentError(f"direction must be -1, 0 or 1, not {self.direction!r}.")


class Side(NamedTuple):
    """The `sign` of a condition. At a root it is 0, until the condition has left the `band` of its rounding."""

    sign: float
    band: float = 0.0

    @classmethod
    def of(cls, value: float, band: float = 0.0) -> "Side":
        return cls(math.copysign(1, value)) if abs(value) > band else cls(0, band)


Sides = tuple[Side, ...]


class EventLocator:
    """Finds each root with steps of the run's own solver, so to that solver's accuracy."""

    def __init__(self, events: Event | Iterable[Event] | None, field: Field, stepper: Stepper) -> None:
        self.events = list(events) if isinstance(events, Iterable) else [] if events is None else [events]
        if not all(isinstance(event, Event) for event in self.events):
            raise ArgumentError(f"events must be a list of shifr.Event(condition, action), not {events!r}.")
        self._field, self._stepper = field, stepper

    def value(self, index: int, t: float, y: Tensor) -> float:
        return self.condition(index, t, self._field.decode(y))

    def condition(self, index: int, t: float, particles: Particles) -> float:
        answer = self.events[index].condition(t, particles)
        if isinstance(answer, bool | np.bool_) or (torch.is_tensor(answer) and answer.dtype == torch.bool):
            answer = answer * 2 - 1
        if isinstance(answer, Tensor) and compiler.is_unknown(answer):
            compiler.require(answer.isfinite())
            return answer.reshape(()).double().item()
        when = "" if compiler.is_unknown(t) else f" at t = {t:g}"
        return checks.number(f"The condition of event {index}{when}", answer)

    def sides(self, t: float, y: Tensor) -> Sides:
        return tuple(Side.of(self.value(index, t, y)) for index in range(len(self.events)))

    def shorten(self, t: float, y: Tensor, sides: Sides, accepted: AcceptedStep) -> tuple[AcceptedStep, Sides]:
        """The step up to just past the first root, and the sides that the conditions start it on."""
        eps, steps = torch.finfo(y.dtype).eps, {0.0: Step(y), accepted.dt: accepted.step}

        def value(index: int, dt: float) -> float:
            if dt not in steps:
                steps[dt] = take_step(self._stepper, self._field, t, y, dt)
            return self.value(index, accepted.t if dt == accepted.dt else t + dt, steps[dt].y)

        end, found = accepted.dt, []
        for index, side in enumerate(sides):
            start = 0.0
            if not side.sign:  # see which way it leaves its root
                start = end * eps**0.25
                side = Side.of(value(index, start), side.band)
            if self._crosses(index, side, last := value(index, end)):
                tolerance = max(1e-12, 4 * eps) * accepted.dt + 4 * math.ulp(t)
                span = abs(last) + abs(value(index, start))
                end = _first_past(lambda dt, i=index, s=side.sign: s * value(i, dt), start, end, tolerance)  # type: ignore[misc]
                overshoot = abs(value(index, end))
                side = side._replace(band=4 * overshoot if overshoot < eps**0.25 * span else 0.0)
            found.append(side)
        if end < accepted.dt:
            accepted = AcceptedStep(t + end, end, Step(steps[end].y), accepted.control_state)
        return accepted, tuple(found)

    def _crosses(self, index: int, side: Side, value: float) -> bool:
        return bool(side.sign) and side.sign * value <= 0 and side.sign != self.events[index].direction

    def fire(self, t: float, step: Step, sides: Sides) -> tuple[Step, Sides, list[int], bool]:
        """After a step and its jumps: the new state and sides, the events that fired, and whether one ends the run."""
        values = [self.value(index, t, step.y) for index in range(len(sides))]
        fired = [index for index, side in enumerate(sides) if self._crosses(index, side, values[index])]
        ends = False
        for index in fired:
            action = self.events[index].action
            changed = None if action is None else action(t, self._field.decode(step.y))
            ends |= changed is None
            step = step if changed is None else Step(self._encode(index, changed, step.y))
        if fired:
            values = [self.value(index, t, step.y) for index in range(len(sides))]
        bands = [side.band if index in fired or not side.sign else 0.0 for index, side in enumerate(sides)]
        return step, tuple(map(Side.of, values, bands)), fired, ends

    def _encode(self, index: int, changed: Start, y: Tensor) -> Tensor:
        given, shape = as_particles(changed), tuple(self._field.split(y)[0].shape)
        if given.x.shape != shape:
            raise ArgumentError(f"The action of event {index} gave shape {tuple(given.x.shape)}. Keep it {shape}.")
        packed = self._field.flow.pack(Particles(given.x, given.v, given.w)).detach().to(y)
        validation.check_weights(self._field.flow, packed)
        return self._field.encode(packed, float(y[-1]))


def _first_past(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """For a function that is positive at `low` and not at `high`: a point just past its root, so as to fire once."""
    from scipy.optimize import brentq

    past = [high]

    def watched(point: float) -> float:
        value = function(point)
        if value <= 0:
            past.append(point)
        return value or -1e-300  # it may stay at zero

    brentq(watched, low, high, xtol=tolerance, maxiter=200, disp=False)
    first = min(past)
    return high if high - first <= 2 * tolerance else first
