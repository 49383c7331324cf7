"""Events: stopping or changing a run where a function of the state changes sign."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from shifr import checks, compiler
from shifr.arrays import ArrayLike, Scalar
from shifr.errors import ArgumentError, ShifrError
from shifr.particles import Particles, Start, as_particles
from shifr.solvers.carry import NO_SIDES, Sides
from shifr.solvers.integration import roots, validation
from shifr.solvers.integration.control import AcceptedStep
from shifr.solvers.steppers.base import Step, Stepper, take_step
from shifr.solvers.steppers.field import Field

#: The shares of a step at which conditions are looked at, beside its end: up to order 1, and above.
_LOOKS = (0.447,), (0.237, 0.519, 0.786)
_LEAVING = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2)


@dataclass(frozen=True)
class Event:
    """Fires where `condition(t, particles)` changes sign.

    Parameters
    ----------
    condition : (t, Particles) -> a number or a truth value, or an array of them
        An array fires where any one of its entries changes sign.
    action : (t, Particles) -> Particles, optional
        The state to go on from. Without an action, or if it returns None, the run ends.
    direction : -1, 0 or 1
        Fire only where the condition falls, either way, or only where it rises, as the run goes on.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> halved = shifr.Event(lambda t, p: p.x - 0.5)
    >>> round(shifr.solve(decay, [1.0], 9.0, events=halved).times[-1], 2)  # log 2
    0.69
    """

    condition: Callable[[float, Particles], ArrayLike]
    action: Callable[[float, Particles], Start | None] | None = None
    direction: int = 0

    def __post_init__(self) -> None:
        if not callable(self.condition) or not (self.action is None or callable(self.action)):
            raise ArgumentError(f"condition and action must be functions of (t, particles), not {self!r}.")
        if self.direction not in (-1, 0, 1):
            raise ArgumentError(f"direction must be -1, 0 or 1, not {self.direction!r}.")


class EventLocator:
    """Looks for roots along an interpolant, and finds each with steps of the run's own solver, to its accuracy."""

    def __init__(self, events: Event | Iterable[Event] | None, field: Field, stepper: Stepper) -> None:
        self.events = list(events) if isinstance(events, Iterable) else [] if events is None else [events]
        if not all(isinstance(event, Event) for event in self.events):
            raise ArgumentError(f"events must be a list of shifr.Event(condition, action), not {events!r}.")
        self._field, self._stepper = field, stepper
        #: A Brownian path has roots beside each of its roots, so only the end of a step counts on it.
        self.looks = () if field.equations.noisy else _LOOKS[stepper.order > 1]
        self.sizes: list[int] = []
        self._firings: dict[int, list[float]] = {}

    def condition(self, index: int, t: float, particles: Particles) -> Tensor:
        """A vector, in double precision."""
        answer = compiler.plain(self.events[index].condition(compiler.for_user(t), particles))
        kind = answer.dtype if isinstance(answer, Tensor) else np.asarray(answer).dtype
        if answer is None or isinstance(answer, str):
            raise ArgumentError(f"The condition of event {index} must give a number, not {answer!r}.")
        values = checks.tensor(f"The condition of event {index}", answer).cpu().double().ravel()
        if self.sizes and len(values) != self.sizes[index]:
            raise ArgumentError(
                f"The condition of event {index} gave {self.sizes[index]} numbers, and now {len(values)}."
            )
        return 2 * values - 1 if kind is torch.bool or kind == np.bool_ else values

    def values(self, t: float, y: Tensor, finite: bool = True) -> np.ndarray:
        with torch.no_grad():
            found = [
                self.condition(index, t, self._field.decode(y)).detach().numpy() for index in range(len(self.events))
            ]
        for index, values in enumerate(found if finite else ()):
            checks.finite(f"The condition of event {index} at t = {t:g}", values.squeeze())
        self.sizes = list(map(len, found))
        return np.concatenate([np.empty(0), *found])

    def sides(self, t: float, y: Tensor) -> Sides:
        if not self.events:
            return NO_SIDES
        values = self.values(t, y)
        return Sides.of(values, 0 * values)

    def owners(self, entries: np.ndarray) -> list[int]:
        """The events that the marked entries belong to."""
        return sorted(set(np.repeat(range(len(self.sizes)), self.sizes)[entries].tolist()))

    def forget_firings(self) -> None:
        """The run goes back to an earlier time."""
        self._firings = {}

    def interpolant(self, field: Field, t: float, y: Tensor, accepted: AcceptedStep) -> Callable[[float], Tensor]:
        """The state at each share of the step, from the slopes that the step has found anyway."""
        change = accepted.step.y - y
        if self._stepper.order <= 1:
            return lambda share: y + share * change
        first = accepted.dt * field(t, y) - change
        last = first if self._stepper.dt is not None else change - accepted.dt * field(t + accepted.dt, accepted.step.y)
        return lambda share: y + share * change + share * (1 - share) ** 2 * first + share**2 * (1 - share) * last

    def _fires(self, sign: np.ndarray, values: np.ndarray) -> np.ndarray:
        directions = np.repeat([event.direction for event in self.events], self.sizes)
        return np.asarray((sign != 0) & (sign * values <= 0) & (sign != directions))

    def shorten(self, t: float, y: Tensor, sides: Sides, accepted: AcceptedStep) -> tuple[AcceptedStep, Sides]:
        """The step up to just past the first root, and the sides that the conditions are on before it."""
        eps, dt = torch.finfo(y.dtype).eps, accepted.dt
        with torch.no_grad():
            search = _Search(self, t, y, accepted)
            share, sides = search.first_root(sides, max(1e-12, 4 * eps) + 4 * math.ulp(t) / abs(dt) if dt else 1.0)
        if share < 1:
            end = (
                take_step(self._stepper, self._field, t, y, share * dt)
                if torch.is_grad_enabled()
                else search.step(share)
            )
            accepted = accepted.cut(t + share * dt, share * dt, end)
        return accepted, sides

    def firing(self, t: float, y: Tensor, sides: Sides) -> tuple[np.ndarray, Sides]:
        """Which entries fire after a step and its jumps, and the new sides."""
        if not self.events:
            return sides.sign != 0, sides
        values = self.values(t, y)
        fires = self._fires(sides.sign, values)
        if not self._field.equations.noisy:
            for entry in np.flatnonzero(fires).tolist():
                self._count(entry, t, math.sqrt(torch.finfo(y.dtype).eps))
        return fires, Sides.of(values, sides.band * (fires | (sides.sign == 0)))

    def _count(self, entry: int, t: float, precision: float) -> None:
        """Raise before the firings come so close together that rounding would lose one."""
        times, when, t = self._firings.setdefault(entry, []), t, self._field.span.direction * t
        if len(times) > 1 and t - times[-1] > max(times[-1] - times[-2], 1e-9 * abs(t)):
            del times[:-1]
        times.append(t)
        if len(times) > 3 and t - times[-2] <= max(30 * precision * (times[1] - times[0]), 1e3 * math.ulp(t)):
            (index,) = self.owners(np.arange(sum(self.sizes)) == entry)
            raise ShifrError(
                f"Events accumulate at t = {when:.6g}: event {index} has fired {len(times)} times, ever sooner, "
                f"and last after {t - times[-2]:.2g}. "
                "Let its action end the run, or bring the state to rest, when they come that close."
            )
        del times[2:-2]

    def act(self, index: int, t: Scalar, y: Tensor) -> Tensor | None:
        """The state to go on from, or None to end the run."""
        action = self.events[index].action
        changed = None if action is None else action(compiler.for_user(t), self._field.decode(y))
        if changed is None:
            return None
        given, shape = as_particles(changed), tuple(self._field.split(y)[0].shape)
        if given.x.shape != shape:
            raise ArgumentError(f"The action of event {index} gave shape {tuple(given.x.shape)}. Keep it {shape}.")
        packed = self._field.flow.pack(Particles(given.x, given.v, given.w)).to(y)
        validation.check_weights(self._field.flow, packed)
        return self._field.encode(packed, y[-1].item())


class _Search:
    """The search for a root within one step. Places within it are given as shares of it."""

    def __init__(self, locator: EventLocator, t: float, y: Tensor, accepted: AcceptedStep) -> None:
        self._locator, self._t, self._y, self._accepted = locator, t, y, accepted
        self._steps = {0.0: Step(y), 1.0: accepted.step}
        self._true: dict[float, np.ndarray] = {}
        self._rough: dict[float, np.ndarray] = {}

    def _time(self, share: float) -> float:
        return self._accepted.t if share == 1 else self._t + share * self._accepted.dt

    def step(self, share: float) -> Step:
        if share not in self._steps:
            stepper, field = self._locator._stepper, self._locator._field
            self._steps[share] = take_step(stepper, field, self._t, self._y, share * self._accepted.dt)
        return self._steps[share]

    def true(self, share: float) -> np.ndarray:
        if share not in self._true:
            self._true[share] = self._locator.values(self._time(share), self.step(share).y)
        return self._true[share]

    @functools.cached_property
    def _interpolant(self) -> Callable[[float], Tensor]:
        return self._locator.interpolant(self._locator._field, self._t, self._y, self._accepted)

    def rough(self, share: float) -> np.ndarray:
        if share in self._steps:
            return self.true(share)
        if share not in self._rough:
            self._rough[share] = self._locator.values(self._time(share), self._interpolant(share), finite=False)
        return self._rough[share]

    def first_root(self, sides: Sides, tolerance: float) -> tuple[float, Sides]:
        """The share of the step at which the first root lies, or 1, and the sides before it."""
        locator, (sign, band, start) = self._locator, sides
        end, looks = self.true(1.0), locator.looks
        if (sign * end > 0).all() and all(roots.is_calm(start, end, self.rough(share), share).all() for share in looks):
            return 1.0, sides
        last, sign = 0.0, sides.sign
        for share in self._shares(sides, tolerance):
            if (
                locator._fires(sign, self.rough(share)).any()
                and (fires := locator._fires(sign, self.true(share))).any()
            ):
                return self._root(Sides(sign, band, start), fires, last, share, tolerance)
            sign, last = np.where(abs(self.rough(share)) > band, np.sign(self.rough(share)), sign), share
        return 1.0, Sides(sign, band, end)

    def _shares(self, sides: Sides, tolerance: float) -> Iterator[float]:
        """Where to look, in order. True steps first show which way each entry leaves a root that it starts at."""
        looks, first, waiting = self._locator.looks, 0.0, sides.sign == 0
        for share in _LEAVING if looks else _LEAVING[-2:-1]:
            if waiting.any() and share > 10 * tolerance:
                first, waiting = share, waiting & ~(abs(self.true(share)) > sides.band)
                yield share
        yield from roots.points_to_look_at(self.rough, [first, *looks, 1.0], 1e-4) if looks else [1.0]

    def _root(self, sides: Sides, fires: np.ndarray, low: float, high: float, tolerance: float) -> tuple[float, Sides]:
        def least(share: float) -> float:
            return float((sides.sign * self.true(share))[fires].min())

        if not least(low) > 0:  # the interpolant was a little late
            low, high = max([0.0, *(share for share in self._true if share < low and least(share) > 0)]), low
        share = roots.first_past(least, low, high, tolerance)
        overshoot, span = abs(self.true(share)), abs(self.true(low)) + abs(self.true(high))
        continuous = overshoot < torch.finfo(self._y.dtype).eps ** 0.25 * span + 1e-12
        return share, sides._replace(band=np.where(fires & continuous, 4 * overshoot, sides.band * (sides.sign == 0)))
