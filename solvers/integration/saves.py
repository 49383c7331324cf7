"""The states at the times of `save_at`. Saving never changes the run's own steps."""

import bisect
import enum
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from shifr.solvers.integration.control import AcceptedStep, Control, Grid
from shifr.solvers.integration.curves import Curves
from shifr.solvers.integration.rows import END, START, Columns, one_row
from shifr.solvers.states import Block
from shifr.solvers.steppers.base import Curve, Stepper, curve_of, take_step
from shifr.solvers.steppers.field import Field, weights_of


class Way(enum.Enum):
    """How the states at saved times are found."""

    AT_ENDS = enum.auto()  # each is the end of a step
    BY_SIDE_STEPS = enum.auto()  # one within a step comes from a shorter step, which the run does not follow
    BY_CURVES = enum.auto()  # all those within a step lie on the stepper's own curve


class Saves:
    """The `times` to save at, in the run's order. The `way` is the compiled loop's, and None if nothing is saved."""

    def __init__(self, times: list[float], field: Field, stepper: Stepper, control: Control) -> None:
        self._stepper, self._log_weights = stepper, field.log_weights
        self._sign, self._slack, self._t1 = field.span.direction, control.slack, field.span.t1
        self._curves = Curves()
        self.set_times(times)
        between = self._before_t1[self._before_t1[:1] == [field.span.t0] :]
        self.way: Way | None = Way.BY_CURVES if stepper._curves else Way.BY_SIDE_STEPS
        if not between:
            self.way = None
        elif isinstance(control, Grid) and (field.equations.noisy or control.holds(between)):
            self.way = Way.AT_ENDS

    def set_times(self, times: list[float]) -> None:
        """The state at t1 needs no saving, since it is the run's last."""
        self.times, self._before_t1 = times, times[:-1] if times[-1:] == [self._t1] else times
        self._padded = np.array([*self._before_t1, self._sign * math.inf, self._sign * math.inf])

    def upcoming(self, saved: int) -> tuple[np.ndarray, np.ndarray]:
        """Feeds for the loop, after so many states have been saved: the next time to save at, and the one after it."""
        saved = min(saved, len(self._before_t1))
        return self._padded[saved:-1], self._padded[saved + 1 :]

    def is_due(self, time: float, end: float) -> bool:
        """Whether a step that ends at `end` has reached that time."""
        return self._sign * (time - end) <= self._slack

    def is_inside(self, time: float, end: float) -> bool:
        """Whether it has gone past it."""
        return self._sign * (end - time) > self._slack

    def reached(self, end: float) -> int:
        """How many of the times are due at `end`."""
        return bisect.bisect_left(self._before_t1, True, key=lambda time: not self.is_due(time, end))

    def row(self, field: Field, t: float, y: Tensor, step: AcceptedStep, end: Tensor, time: float, way: Way) -> Columns:
        """The x, v and w of the state at a time that is due in the step from (t, y), or those of its whole curve.

        `end` is the state after the step's jumps and events.
        """
        if way is Way.BY_CURVES:
            curve = curve_of(step.step)
            assert curve is not None
            return [torch.stack(parts, 1) for parts in zip(*map(field.equations.split, (end, *curve())), strict=True)]
        if way is Way.BY_SIDE_STEPS:
            inside = self.is_inside(time, step.t)
            (end,) = field.when(inside, lambda: [take_step(self._stepper, field, t, y, time - t).y], end)
        return field.equations.split(end)

    def rows(self, field: Field, t: float, y: Tensor, step: AcceptedStep, end: Tensor, saved: int) -> list[Columns]:
        """The rows of a step that Python has finished, after so many states have been saved."""
        due = self.times[saved : self.reached(step.t)]
        curved = bool(due) and curve_of(step.step) is not None and self.is_inside(due[0], step.t)
        way, times = (Way.BY_CURVES, due[:1]) if curved else (Way.BY_SIDE_STEPS, due)
        rows = ((time, self.row(field, t, y, step, end, time, way)) for time in times)
        return [one_row((t, step.t, time), [part.clone() for part in row]) for time, row in rows]

    def states(self, rows: Columns, saved: int, like: Sequence[Tensor]) -> Block:
        """The states that these rows hold, after so many have been saved. Their x, v and w are `like` these."""
        spans, *parts = rows
        if parts[2].dtype == torch.uint8 or parts[2].ndim > 2:
            steps, weights = self._places_on_curves(spans.numpy(), saved)
            parts = self._curves.at(parts, steps, weights, like)
        return Block(parts[0], parts[1], weights_of(parts[2], self._log_weights))

    def _places_on_curves(self, spans: np.ndarray, saved: int) -> tuple[np.ndarray, np.ndarray]:
        """Find which of these steps holds each time that is due, and the weights of that step's six arrays."""
        times = self._padded[saved : self.reached(spans[-1, END])]
        steps = np.searchsorted(self._sign * spans[:, END] + self._slack, self._sign * times).clip(max=len(spans) - 1)
        start, end = spans[steps, START], spans[steps, END]
        inside = self._sign * (end - times) > self._slack
        weights = Curve.weights((times - start) / (end - start))
        return steps, np.stack([~inside, *(inside * each for each in weights)], 1)
