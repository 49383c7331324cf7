"""One round of the compiled loop: an attempt at a step, with its jumps and the rows that it leaves.

It is `advance` for recording. `select` and `when` stand where an `if` would, and it calls the same control, clock,
saves and dense output. What it cannot do, such as locating an event, ends the loop and is left to `advance`.
"""

import enum
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from shifr import compiler
from shifr.arrays import Scalar
from shifr.parts import original
from shifr.solvers.carry import Carry, Lengths
from shifr.solvers.integration import dense, failure, roots
from shifr.solvers.integration.callbacks import Callback
from shifr.solvers.integration.clocks import clock_for
from shifr.solvers.integration.control import GROWTH, AcceptedStep, Control, Grid
from shifr.solvers.integration.minibatches import Minibatches
from shifr.solvers.integration.saves import Saves, Way
from shifr.solvers.integration.watches import Watches
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.field import Field, Rates
from shifr.solvers.steppers.span import Leg


class Does(enum.IntFlag):
    """What a round does beside its step. Each combination has machine code of its own."""

    RECORDS = enum.auto()
    RECORDS_IN_PYTHON = enum.auto()
    CALLBACK = enum.auto()
    SAVES = enum.auto()
    PIECES = enum.auto()
    JUMPS = enum.auto()
    STEADY = enum.auto()  # it ends the loop where the run may have come to rest
    STARTS = enum.auto()  # it logs the times of each step and the state before it, for a gradient
    ANY_SIZE = enum.auto()  # its step need not be a whole one of the grid

    PYTHON = RECORDS_IN_PYTHON | CALLBACK

    @functools.cached_property
    def mark(self) -> Tensor:
        """An argument whose size says what a round does, so that each kind of round has a signature of its own."""
        with torch.inference_mode(False):
            return torch.zeros(1 + self, dtype=torch.float64, device="cpu")


class Notes(NamedTuple):
    """What one round tells the next, and Python, beside the carry.

    `prepaid` says that the evaluation at the start has been counted, and `evaluated` that the round made it.
    """

    prepaid: float = 0.0
    growth: float = GROWTH
    dt: float = 0.0
    evaluated: float = 0.0
    accepted: float = 0.0
    jumped: float = 0.0


class State(NamedTuple):
    """What the loop carries: the `carry`, and what can be worked out from it.

    That is the `rates` at y, if a step evaluates them at its end, and the events' `conditions`, which are zero at a
    root. If the loop makes jumps, `unjumped` holds y as it was before them.
    """

    carry: Carry
    notes: Notes
    rates: Rates | None
    conditions: tuple[Tensor, ...]
    unjumped: tuple[Tensor, ...]

    def flat(self, field: Field) -> list[Scalar]:
        now = self.carry
        numbers = now.t, now.kept.jumps, now.steps, now.rejected, now.evaluations, *self.notes, *now.control_state
        pieces = field.pieces([now.y, *self.unjumped, *now.memory])
        return [*numbers, *pieces, *(self.rates.present() if self.rates else ()), *self.conditions]

    def refilled(self, field: Field, values: Iterator[Any]) -> "State":
        """A state like this one, from what `flat` gives."""
        like = self.carry

        def take(count: int) -> tuple[Any, ...]:
            return tuple(itertools.islice(values, count))

        (t, jumps, *counts), notes, control_state = (
            take(5),
            Notes(*take(len(self.notes))),
            take(len(like.control_state)),
        )
        y, *others = field.joined(values, [like.y, *self.unjumped, *like.memory])
        unjumped, memory = tuple(others[: len(self.unjumped)]), tuple(others[len(self.unjumped) :])
        rates = self.rates and Rates(*take(len(self.rates.present())))
        carry = Carry(t, y, memory, control_state, *counts, like.sides, Lengths(jumps=jumps))  # type: ignore[call-arg]
        return State(carry, notes, rates, take(len(self.conditions)), unjumped)


class Limits(NamedTuple):
    """The loop ends with the step that reaches the time `until` or the number `last_step`."""

    until: float
    last_step: float
    budget: float
    bound: float
    steady: float


class Attempt:
    """The function that the loop repeats. `like` is a state with the shapes that it is to be recorded for."""

    def __init__(
        self, field: Field, stepper: Stepper, control: Control, watches: Watches, saves: Saves, minibatches: Minibatches
    ) -> None:
        self.field, self.stepper, self.control, self.watches = field, stepper, control, watches
        self.saves, self.minibatches, self.callback = saves, minibatches, Callback(field.log_weights)
        self.like: State
        self.growing: set[int] = set()  # the sizes of memory that a step changes
        self.holds: Callable[[], bool]  # whether all machine code is still right
        self.check = compiler.Function(compiler.Method(self, "_checked"), compiler.first_argument, record=False)

    def _checked(self, wanted: float) -> list[float]:
        return [float(not wanted or self.holds())]

    def round(self, *args: Tensor) -> list[Tensor]:
        """Make one round.

        It takes a state, `Limits`, a `Leg`, the seed, a mark of `Does`, and the next two times to save at.

        It gives whether to go on, the next state, and for each table of `Rows` that it fills a flag and a row.
        """
        values = iter(cast(Sequence[Any], args))
        state, field = self.like.refilled(self.field, values), self.field.snapshot()
        limits, field.leg = Limits(*itertools.islice(values, 5)), Leg(*itertools.islice(values, 3))
        field.brownian = field.brownian.for_machine_code((next(values), next(values)))
        does, upcoming = Does(len(next(values)) - 1), list(values)
        now, rates = state.carry, self._begin(field, state)
        t, y, clock = now.t, now.y, clock_for(field, self.stepper)

        control = cast(Grid, self.control).of_any_size() if Does.ANY_SIZE in does else self.control
        with compiler.watched(None, original(self.stepper)):
            attempt = control.attempt(field, t, y, now.control_state, clock.longest_step(t, y), state.notes.growth)
        step, accepted = attempt.step, attempt.accepted
        if [array.shape for array in step.step.memory] != [array.shape for array in now.memory]:
            self.growing.add(len(now.memory))
            raise compiler.Refusal("its memory changes in size")

        def chosen(new: Any, old: Any) -> Any:
            return compiler.select(accepted, new, old)

        whole = step
        if Does.JUMPS in does and field.clocked:
            failure.check_state(field, chosen(whole.step.y, y), limits.bound)
            step = clock.shorten(t, y, whole, accepted)
            self.control.require_accurate(field, y, step, whole)
        is_steady: bool | Tensor = False
        if rates is not None:
            found = self._rates_at_end(field, now, step, whole)
            rates = Rates(*map(chosen, found.present(), rates.present()))
            if Does.STEADY in does:  # with a margin, since `advance` decides
                is_steady = found.residual(field.parts(step.step.y)[2]) <= 1.001 * limits.steady
        unjumped = end = chosen(step.step.y, y)
        failure.check_state(field, end, limits.bound)
        failure.check_meeting(field, y, end)

        # A step is settled unless Python may have to cut it short or act on it.
        jumped, log = compiler.as_tensor(0.0), None
        if Does.JUMPS in does:
            after, jumped, log = clock.fire_in_loop(now, step, accepted)
            end, settled = chosen(after, y), torch.tensor(True, device="cpu")
        else:
            settled = ~torch.as_tensor(clock.may_fire(t, y, step, now.steps), device="cpu")
        conditions = state.conditions
        if conditions:
            calm, found_conditions = self._look(field, now, step, conditions, end, jumped)
            settled, conditions = settled & calm, tuple(map(chosen, found_conditions, conditions))
        stops = (
            ~settled
            | is_steady
            | (field.span.direction * (step.t - limits.until) >= 0)
            | (now.steps + 1 >= limits.last_step)
        )

        tables: list[Scalar] = []
        times = torch.stack([compiler.as_tensor(time) for time in (t, step.t, step.t)])
        if Does.SAVES in does:
            saved, is_left, time = self._what_to_save(step, settled, *upcoming)
            times, stops = torch.cat([times[:2], chosen(time, step.t)[None]]), stops | is_left
            row = self.saves.row(field, t, y, step, end, cast(float, times[2]), cast(Way, self.saves.way))
            tables += [saved & accepted, times, *row]
        if Does.PIECES in does:
            tables += [settled & accepted, times, *self._piece(field, now, step, settled & accepted)]
        if log is not None:
            tables += [jumped, times, log]
        if Does.STARTS in does:
            tables += [chosen(1.0, 0.0), *field.pieces([y, *now.memory])]

        evaluated = float(field.knows(y, t))
        evaluations = now.evaluations + field.evaluations - evaluated * state.notes.prepaid
        compiler.require(evaluations <= limits.budget)
        counts = chosen(now.steps + 1, now.steps), chosen(now.rejected, now.rejected + 1), cast(int, evaluations)
        memory = tuple(map(chosen, step.step.memory, now.memory))
        carry = Carry(
            chosen(step.t, t),
            end,
            memory,
            step.control_state,
            *counts,
            kept=Lengths(jumps=now.kept.jumps + cast(int, jumped)),
        )
        notes = Notes(0.0, attempt.growth, step.dt, evaluated, chosen(1.0, 0.0), cast(float, jumped))
        go_on, records = self._watch(field, does, carry, notes.accepted, ~(stops & accepted), times)
        after_round = State(carry, notes, rates, conditions, (unjumped,) * len(state.unjumped))
        return list(map(compiler.as_tensor, (go_on, *after_round.flat(field), *records, *tables)))

    def _begin(self, field: Field, state: State) -> Rates | None:
        """Tell the field where the round starts. Returns the rates there, if they are carried."""
        now, rates = state.carry, state.rates
        self.minibatches.draw(now.t)
        field.pinned, field.memory = (now.y,), now.memory
        if rates is not None and state.unjumped:
            stale = state.notes.jumped > 0
            _, *fresh = field.when(
                stale, lambda: [now.y, *field.rates(now.y, now.t).present()], now.y, *rates.present()
            )
            rates = Rates(*fresh)
        if rates is not None:
            field.learn(now.y, now.t, rates)
        return rates

    def _rates_at_end(self, field: Field, now: Carry, step: AcceptedStep, whole: AcceptedStep) -> Rates:
        """Error control has evaluated those of the `whole` step, which the exact clock may have cut short."""
        end = step.step.y
        field.pinned = (now.y, whole.step.y, end)
        if self.stepper.dt is not None:
            return field.rates(end, step.t)
        found = field.rates(whole.step.y, now.t + whole.dt)
        if step is not whole:
            fresh = field.when(end[-1] == 0, lambda: [end, *field.rates(end, step.t).present()], end, *found.present())
            found = Rates(*fresh[1:])
            field.learn(end, step.t, found)
            field.learn(end, now.t + step.dt, found)
        return found

    def _look(
        self, field: Field, now: Carry, step: AcceptedStep, before: tuple[Tensor, ...], end: Tensor, jumped: Tensor
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """Whether the step and its jumps are sure to pass no root of a condition, and the conditions at the `end`."""
        events = self.watches.events

        def conditions(t: float, y: Tensor) -> Sequence[Tensor]:
            return cast(Sequence[Tensor], self.watches.conditions(t, *field.parts(y)))

        stepped = conditions(step.t, step.step.y)
        last = compiler.when(jumped > 0, lambda: conditions(step.t, end), *stepped)
        pairs = (pair for after in (stepped, last) for pair in zip(before, after, strict=True))
        calm = [(start * value > 0) & (value.abs() < math.inf) for start, value in pairs]
        if events.looks:
            between = events.interpolant(field, now.t, now.y, step)
            for share in events.looks:
                inside = conditions(now.t + share * step.dt, between(share))
                calm += [roots.is_calm(*values, share) for values in zip(before, stepped, inside, strict=True)]
        return functools.reduce(operator.and_, (each.all() for each in calm)), last

    def _what_to_save(self, step: AcceptedStep, settled: Tensor, time: Any, following: Any) -> tuple[Any, Any, Any]:
        """Whether the step leaves a saved row, whether it leaves its saves to Python, and the time of its row."""
        saves, due = self.saves, self.saves.is_due(time, step.t)
        if saves.way is Way.BY_CURVES:
            return due, False, step.t
        is_left = saves.is_due(following, step.t) | (saves.way is Way.AT_ENDS and saves.is_inside(time, step.t))
        saved = settled & due & ~cast(Tensor, is_left)
        return saved, is_left, compiler.select(saved, time, step.t)

    def _piece(self, field: Field, now: Carry, step: AcceptedStep, wanted: Tensor) -> Sequence[Tensor]:
        def piece() -> list[Tensor]:
            return dense.piece_of(self.stepper, field, now.t, now.y, step)

        if dense.degree_of(self.stepper, field) <= 3:  # it takes no side steps
            return piece()
        blank = map(now.y.new_zeros, dense.shapes_of_piece(self.stepper, field, now.y))
        return field.when(wanted, lambda: [now.y, *piece()], now.y, *blank)[1:]

    def _watch(
        self, field: Field, does: Does, after: Carry, accepted: float, go_on: Tensor, times: Tensor
    ) -> tuple[Tensor, list[Scalar]]:
        """Call the records and the callback. Returns whether to go on, and the records' flag and row.

        The user's Python must see each step once. So it comes last of all, and not where `advance` may yet act.
        """
        final = compiler.select(go_on, accepted, 0.0) if does & Does.PYTHON else 0.0
        has_row, row = accepted, cast(Sequence[Scalar], ())
        if Does.RECORDS in does:
            row = self.watches.records(after.t, *field.parts(after.y))
        elif Does.RECORDS_IN_PYTHON in does:
            has_row, row = final, self.watches.rows.in_python(final, after.t, *field.equations.split(after.y))
        if Does.CALLBACK in does:
            go_on = go_on & (
                self.callback.function(final, after.steps, after.t, *field.equations.split(after.y))[0] > 0
            )
        elif Does.RECORDS_IN_PYTHON in does:
            go_on = go_on & (self.check(final)[0] > 0)
        return go_on, [has_row, times, *row] if row or Does.STARTS in does else []
