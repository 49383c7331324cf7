"""Many steps in one call of machine code.

The loop repeats the control's `attempt`, with the records and the events' conditions, for as long as nothing happens
but steps. It hands back the last one with its start, for Python to save, jump or act on. Where a check fails it hands
back no step: Python then attempts that one, and raises what it always does.
"""

import enum
import functools
import itertools
import math
import operator
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from shifr import compiler
from shifr.arrays import Scalar
from shifr.errors import EvaluationError
from shifr.parts import original
from shifr.solvers.integration import failure, roots
from shifr.solvers.integration.callbacks import Callback
from shifr.solvers.integration.clocks import clock_for
from shifr.solvers.integration.control import GROWTH, AcceptedStep, Control, ErrorControl
from shifr.solvers.integration.events import Sides
from shifr.solvers.integration.minibatches import Minibatches
from shifr.solvers.integration.rows import Rows
from shifr.solvers.integration.watches import Watches
from shifr.solvers.steppers.base import Step, Stepper
from shifr.solvers.steppers.field import Field, Rates
from shifr.solvers.steppers.span import Leg

_LARGEST = 2**18  # coordinates. Past this Python costs nothing beside a step, and the loop's arrays much memory.
_FIRST_WORK = 10**9  # operations of a burst, before their speed is known
_FIRST_WITH_PYTHON = 8  # steps of such a burst, if the user's Python looks at each


class _Calls(enum.IntFlag):
    """What an attempt calls, beside the field."""

    RECORDS = enum.auto()
    RECORDS_IN_PYTHON = enum.auto()
    CALLBACK = enum.auto()


class Position(NamedTuple):
    """Where a run stands after `steps` in all."""

    t: float
    y: Tensor
    steps: int
    control_state: tuple[float, ...]
    memory: tuple[Tensor, ...]


class Burst(NamedTuple):
    """The `rows` of the steps up to `position`. Then the step from there and its `row`, or the `error` met in it."""

    position: Position
    rows: Rows
    accepted: AcceptedStep | None = None
    row: Rows | None = None
    error: BaseException | None = None


class _Counters(NamedTuple):
    """`prepaid` says that the evaluation at the start has been counted, and `evaluated` that the attempt made it."""

    t: float
    steps: float
    evaluations: float
    rejected: float
    prepaid: float
    growth: float = GROWTH
    dt: float = 0.0
    evaluated: float = 0.0
    accepted: float = 0.0


class _Limits(NamedTuple):
    """A burst ends with the step that reaches `until` or `last_step`."""

    until: float
    last_step: float
    budget: float
    bound: float
    leg: Leg

    def flat(self) -> list[float]:
        return [*self[:-1], *self.leg]

    @classmethod
    def take(cls, values: Iterator[float]) -> "_Limits":
        return cls(*itertools.islice(values, 4), Leg(*itertools.islice(values, 3)))  # type: ignore[call-arg, arg-type]


class _State(NamedTuple):
    """What one attempt hands to the next. Only error control carries the `rates`. A condition at a root is zero."""

    counters: _Counters
    control_state: tuple[float, ...]
    y: Tensor
    memory: tuple[Tensor, ...]
    rates: Rates | None
    conditions: tuple[Tensor, ...]


class Loop:
    """`function` is one attempt. With `logs_times`, a burst has rows even without records."""

    def __init__(
        self,
        field: Field,
        stepper: Stepper,
        control: Control,
        watches: Watches,
        y: Tensor,
        minibatches: Minibatches,
        logs_times: bool = False,
    ) -> None:
        self.field, self._stepper, self._control, self.watches = field, stepper, control, watches
        self._adaptive, self._minibatches, self._logs_times = isinstance(control, ErrorControl), minibatches, logs_times
        self.callback, self._length = Callback(field.log_weights), 0
        self.holds: Callable[[], bool]  # whether all machine code is still right
        self._check = compiler.Function(compiler.Method(self, "_checked"), _one_number, record=False)
        self._like: _State
        self._growing: set[int] = set()  # the sizes of memory that a step changes
        x, own = field.split(y)[0], original(stepper)
        path = field.brownian if field.equations.random else None  # or else all seeds share one recording
        limits = (control.t0, field.span.t1, path, control.slack, getattr(control, "max_steps", None), logs_times)
        in_python = [watches.rows.in_python, self.callback.function, self._check, minibatches.function]
        self.function = compiler.Function(
            compiler.Method(self, "_attempt"),
            roots=[own, *field.parts_of_flow],
            key=(field.key, own, watches.shapes, watches.events.looks, field.equations.target.stochastic, *limits),
            calls=[field.function, *watches.functions, *in_python, *field.callees],
            recordings=field.equations.recordings,
            record=field.function.record and x.numel() <= _LARGEST,
        )

    @property
    def usable(self) -> bool:
        return self.function.record and self.function.refusal is None and self.field.workspace is not None

    @property
    def is_waiting(self) -> bool:
        """For the stepper's memory to stop growing."""
        return self.usable and bool(self._growing) and len(self._like.memory) in self._growing

    @property
    def _calls(self) -> _Calls:
        records = _Calls.RECORDS if self.watches.are_compiled else _Calls.RECORDS_IN_PYTHON
        return _Calls(records * self.watches.suit_the_loop + _Calls.CALLBACK * bool(self.callback))

    def _flatten(self, state: _State) -> list[Scalar]:
        pieces = self.field.pieces([state.y, *state.memory])
        rates = state.rates.present() if state.rates else ()
        return [*state.counters, *state.control_state, *pieces, *rates, *state.conditions]

    def _unflatten(self, values: Iterator[Any]) -> _State:
        """A state like the one that the burst began with."""
        like = self._like

        def take(count: int) -> list[Any]:
            return [next(values) for _ in range(count)]

        counters, control_state = _Counters(*take(len(_Counters._fields))), tuple(take(len(like.control_state)))
        y, *memory = self.field.joined(values, [like.y, *like.memory])
        rates = like.rates and Rates(*take(len(like.rates.present())))
        return _State(counters, control_state, y, tuple(memory), rates, tuple(take(len(like.conditions))))

    def _attempt(self, *args: Tensor) -> list[Tensor]:
        """Whether to go on, the next state, and for the records whether there was a step, its time and their values."""
        values = iter(cast(Sequence[Any], args))
        now, control_state, y, memory, rates, conditions = self._unflatten(values)
        limits, calls = _Limits.take(values), _Calls(len(list(values)))
        field = self.field.snapshot()
        field.leg = limits.leg
        self._minibatches.draw(now.t)
        field.pinned, field.memory = (y,), memory
        if rates is not None:
            field.learn(y, now.t, rates)
        clock = clock_for(field, self._stepper)
        with compiler.watched(None, original(self._stepper)):
            attempt = self._control.attempt(field, now.t, y, control_state, clock.longest_step(now.t, y), now.growth)
        step, accepted = attempt.step, attempt.accepted
        if [array.shape for array in step.step.memory] != [array.shape for array in memory]:
            self._growing.add(len(memory))
            raise compiler.Refusal("its memory changes in size")

        def chosen(new: Any, old: Any) -> Any:
            return compiler.select(accepted, new, old)

        end = _State(
            now,
            step.control_state,
            chosen(step.step.y, y),
            tuple(map(chosen, step.step.memory, memory)),
            None,
            conditions,
        )
        if rates is not None:
            found = field.rates(step.step.y, now.t + step.dt)
            end = end._replace(rates=Rates(*map(chosen, found.present(), rates.present())))
        stops: Tensor | bool = (field.span.direction * (step.t - limits.until) >= 0) | (
            now.steps + 1 >= limits.last_step
        )
        stops = stops | clock.may_fire(now.t, y, step, cast(int, now.steps))
        failure.check_state(field, end.y, limits.bound)
        failure.check_meeting(field, y, end.y)
        if conditions:
            calm, found_conditions = self._look(field, now.t, y, step, conditions)
            stops, end = stops | ~calm, end._replace(conditions=tuple(map(chosen, found_conditions, conditions)))

        evaluated = float(field.knows(y, now.t))
        evaluations = now.evaluations + field.evaluations - evaluated * now.prepaid
        compiler.require(evaluations <= limits.budget)
        steps, rejected = chosen(now.steps + 1, now.steps), chosen(now.rejected, now.rejected + 1)
        counters = _Counters(
            chosen(step.t, now.t),
            steps,
            evaluations,
            rejected,
            0.0,
            attempt.growth,
            step.dt,
            evaluated,
            chosen(1.0, 0.0),
        )
        go_on = ~(stops & accepted)
        # The user's Python must see each step once. So it comes last of all, and not where the driver may yet act.
        final = compiler.select(stops, 0.0, counters.accepted) if calls & ~_Calls.RECORDS else 0.0
        has_row, row = counters.accepted, cast(Sequence[Scalar], ())
        if _Calls.RECORDS in calls and self.watches.records.record:
            row = self.watches.records(step.t, *field.parts(end.y))
        elif _Calls.RECORDS_IN_PYTHON in calls:
            has_row, row = final, self.watches.rows.in_python(final, step.t, *field.equations.split(end.y))
        if _Calls.CALLBACK in calls:
            go_on = go_on & (self.callback.function(final, steps, step.t, *field.equations.split(end.y))[0] > 0)
        elif _Calls.RECORDS_IN_PYTHON in calls:
            go_on = go_on & (self._check(final)[0] > 0)
        logs = [has_row, step.t, *row] if row or self._logs_times else []
        return [compiler.as_tensor(value) for value in (go_on, *self._flatten(end._replace(counters=counters)), *logs)]

    def _checked(self, wanted: float) -> list[float]:
        return [float(not wanted or self.holds())]

    def _look(
        self, field: Field, t: float, y: Tensor, step: AcceptedStep, before: tuple[Tensor, ...]
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """Whether the step is sure to hold no root of a condition, and the conditions at its end."""
        events = self.watches.events

        def conditions(t: float, y: Tensor) -> Sequence[Tensor]:
            return cast(Sequence[Tensor], self.watches.conditions(t, *field.parts(y)))

        after = conditions(step.t, step.step.y)
        calm = [(start * end > 0) & (end.abs() < math.inf) for start, end in zip(before, after, strict=True)]
        if events.looks:
            between = events.interpolant(field, t, y, step)
            for share in events.looks:
                inside = conditions(t + share * step.dt, between(share))
                calm += [roots.is_calm(*values, share) for values in zip(before, after, inside, strict=True)]
        return functools.reduce(operator.and_, (each.all() for each in calm)), after

    def _begin(self, now: Position, sides: Sides, limits: _Limits) -> tuple[_State, list[float]]:
        field, control = self.field, self._control
        field.pinned = (now.y,)
        control_state = now.control_state or control.start(field, now.t, now.y)
        rates = field.rates(now.y, now.t) if self._adaptive else None
        prepaid = not self._adaptive and field.knows(now.y, now.t)
        watched = self.watches.suit_the_loop
        conditions = (
            torch.from_numpy(sides.sign * abs(sides.value)).split(self.watches.events.sizes)
            if watched and len(sides.sign)
            else ()
        )
        counters = _Counters(now.t, now.steps, field.evaluations, control.rejected, prepaid)
        marks = [0.0] * self._calls  # by their count, each kind of attempt has a signature of its own
        return _State(counters, control_state, now.y, now.memory, rates, conditions), [*limits.flat(), *marks]

    def compile(self, now: Position, sides: Sides) -> bool:
        """Without taking a step. Returns whether there is machine code."""
        self._like, constants = self._begin(now, sides, _Limits(0, 0, 0, 0, self.field.leg))
        return self._is_ready([*self._flatten(self._like), *constants])

    def _is_ready(self, args: list[Scalar]) -> bool:
        if len(self._like.memory) in self._growing:
            return False
        executable = self.function.executable(*args)
        if not self._length:
            most = _FIRST_WITH_PYTHON if self._calls & ~_Calls.RECORDS else _FIRST_WORK
            self._length = max(1, min(most, _FIRST_WORK // (self.function.work + 10**5)))
        if len(self._like.memory) in self._growing:
            self.function.refusal = None  # a later step may keep its size
        return executable is not None

    def advance(
        self,
        now: Position,
        sides: Sides,
        until: float,
        last_step: float,
        bound: float,
        seconds: float,
        length: int | None = None,
    ) -> Burst:
        """From `now`, up to the step that reaches `until` or `last_step`, for about `seconds`; with 0, one step.

        A `length` takes the place of the number of steps that fit into the seconds.
        """
        field, self._length = self.field, length or self._length
        seconds = 0.0 if self.watches.owners and not self.watches.suit_the_loop else seconds
        last_step = min(last_step, now.steps + (max(1, self._length) if seconds > 0 else 1))
        state, constants = self._begin(now, sides, _Limits(until, last_step, field.budget, bound, field.leg))
        self._like, flat = state, self._flatten(state)
        if not self._is_ready([*flat, *constants]):
            return Burst(now, [])
        field.expect_repeat(not self._adaptive and field.has_asked(now.y, now.t))
        began, logs = time.perf_counter(), []
        while True:
            found = self.function.repeat(flat, constants, 2 * self._length + 100)
            logs.append(found.logs)
            before = state if found.count == 1 else self._unflatten(iter(found.before))
            last = None if found.last is None else self._unflatten(iter(found.last))
            if last is None or last.counters.accepted:
                break
            state, flat = last, self._flatten(last)
        if last is not None and seconds > 0 and last.counters.steps == now.steps + self._length:
            wanted = self._length * max(seconds, 0.02) / (time.perf_counter() - began)
            self._length = max(1, min(64 * self._length, int(wanted)))
        return self._hand_back(now, before, last, _rows(logs), found.error)

    def _hand_back(
        self, start: Position, before: _State, last: _State | None, rows: Rows, error: BaseException | None
    ) -> Burst:
        field, counters = self.field, before.counters
        moved = counters.steps > start.steps
        y = before.y if moved else start.y
        position = Position(counters.t, y, int(counters.steps), _plain(before.control_state), before.memory)
        reached = (last or before).counters
        field.evaluations, self._control.rejected = int(reached.evaluations), int(reached.rejected)
        if moved:
            field.forget()
        if (self._adaptive or (last is not None and last.counters.evaluated)) and not field.knows(y, counters.t):
            field.learn(y, counters.t, before.rates)
        if last is None:
            retried = self._adaptive and isinstance(error, EvaluationError) and error is not self.watches.rows.error
            return Burst(position, rows, error=None if retried else error)
        if self._adaptive:
            field.learn(last.y, last.counters.t, last.rates)
        step = Step(last.y, memory=last.memory)
        accepted = AcceptedStep(last.counters.t, last.counters.dt, step, _plain(last.control_state))
        count = position.steps - start.steps
        earlier = [column[:count] for column in rows] if count else []
        return Burst(position, earlier, accepted, [column[count:] for column in rows if len(column) > count])


def _one_number(wanted: Tensor) -> list[Tensor]:
    return [wanted]


def _plain(control_state: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(map(float, control_state))


def _rows(logs: list[list[Any]]) -> Rows:
    """Of the attempts that have one."""
    if not logs[0]:
        return []
    has_row, *columns = (torch.cat(list(map(torch.from_numpy, parts))) for parts in zip(*logs, strict=True))
    return [column[has_row > 0] for column in columns]
