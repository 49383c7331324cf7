"""Many steps in one call of machine code.

The loop repeats an `Attempt`. It hands back its last step together with the carry before it, so that Python can audit
that step, cut it short at an event, or act on it. Where a check fails it hands back no step: Python then attempts that
one, and raises what it always does.
"""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor

from shifr import compiler
from shifr.arrays import Scalar
from shifr.errors import EvaluationError
from shifr.parts import original
from shifr.solvers.carry import Carry
from shifr.solvers.integration import dense
from shifr.solvers.integration.attempt import Attempt, Does, Limits, Notes, State
from shifr.solvers.integration.control import AcceptedStep, Grid
from shifr.solvers.integration.rows import Rows
from shifr.solvers.integration.saves import Way
from shifr.solvers.steppers.base import Step
from shifr.solvers.steppers.randomness import seed_words

_LARGEST = 2**18  # coordinates. Past this Python costs nothing beside a step, and the loop's arrays much memory.
_FIRST_WORK = 10**9  # operations of a burst, before their speed is known
_FIRST_WITH_PYTHON = 8  # steps of such a burst, if the user's Python looks at each
_KEPT_BYTES = 2**23  # of the saved states, or of the dense output, of one burst
_OPTIONAL = Does.SAVES | Does.PIECES | Does.JUMPS
_WITH_RECORDS = Does.RECORDS | Does.RECORDS_IN_PYTHON


class Burst(NamedTuple):
    """Some steps: those that lead to the `carry`, and then one that was `accepted`, or the `error` that it met.

    `rows` are what all of them have left. If the loop makes jumps, the last step has `jumped` to that state.
    """

    carry: Carry
    rows: Rows = Rows()
    accepted: AcceptedStep | None = None
    jumped: Tensor | None = None
    error: BaseException | None = None


class Loop:
    """The compiled loop of one run. `function` is its round.

    It gives `dense` output if that is asked for, and the times of all steps if it is `differentiated`. Steps of less
    than a grid's full size are Python's, unless it `takes_any_size`. It ends where the rates fall to `steady`.
    """

    def __init__(self, attempt: Attempt, y: Tensor, dense_output: bool, differentiated: bool) -> None:
        self.attempt, self.field, self.watches = attempt, attempt.field, attempt.watches
        self.callback, self.takes_any_size, self.steady, self._length = attempt.callback, False, 0.0, 0
        self._first: tuple[Tensor, tuple[float, ...]] | None = None  # a state, and how the control starts there
        field, stepper, control, watches = attempt.field, attempt.stepper, attempt.control, attempt.watches
        jumps = field.equations.jumps and not (stepper.keeps_memory or (field.clocked and field.equations.noisy))
        self._offers = Does.SAVES * bool(attempt.saves.way) + Does.PIECES * dense_output + Does.JUMPS * jumps
        self._offers, self._dense = self._offers + Does.STARTS * differentiated, dense_output
        self._ends_with_rates = stepper.dt is None or (dense_output and dense.degree_of(stepper, field) > 1)
        own, path = original(stepper), field.brownian.key if field.equations.random else None
        grid = control.t0, field.span.t1, path, control.slack, getattr(control, "max_steps", None)
        rounding = field.rounding(y) if stepper._iterates else None  # which cannot be found while recording
        outputs = watches.shapes, watches.events.looks, attempt.saves.way
        in_python = [watches.rows.in_python, attempt.callback.function, attempt.check, attempt.minibatches.function]
        self.function = compiler.Function(
            compiler.Method(attempt, "round"),
            calls=[field.function, *watches.functions, *in_python, *field.callees],
            record=field.function.record and field.split(y)[0].numel() <= _LARGEST,
            **field.sharing(own, rounding, *grid, *outputs),
        )

    @property
    def usable(self) -> bool:
        return self.function.record and self.function.refusal is None and self.field.workspace is not None

    @property
    def is_waiting(self) -> bool:
        """Whether it waits for the stepper's memory to stop growing."""
        attempt = self.attempt
        return self.usable and bool(attempt.growing) and len(attempt.like.carry.memory) in attempt.growing

    def does(self, now: Carry) -> Does:
        """What the rounds from `now` do beside their steps."""
        watches, control = self.watches, self.attempt.control
        records = Does.RECORDS if watches.are_compiled else Does.RECORDS_IN_PYTHON
        does = self._offers + records * bool(watches.suit_the_loop and watches.rows.like)
        any_size = self.takes_any_size and isinstance(control, Grid) and not control.is_whole(now.t, self.field.leg)
        does &= ~Does.JUMPS if now.memory else does  # a jump would change the size of the memory
        any_size |= bool(does & Does.JUMPS) and self.field.clocked and isinstance(control, Grid)
        return Does(
            does + Does.CALLBACK * bool(self.callback) + Does.ANY_SIZE * any_size + Does.STEADY * bool(self.steady)
        )

    def _begin(self, now: Carry, does: Does) -> State:
        field = self.field
        field.pinned = (now.y,)
        if not now.control_state and (self._first is None or self._first[0] is not now.y):
            self._first = now.y, self.attempt.control.start(field, now.t, now.y)
        control_state = now.control_state or (self._first[1] if self._first else ())
        rates = field.rates(now.y, now.t) if self._ends_with_rates or Does.STEADY in does else None
        notes = Notes(prepaid=rates is None and field.knows(now.y, now.t))
        conditions: tuple[Tensor, ...] = ()
        if self.watches.suit_the_loop and len(now.sides.sign):
            conditions = torch.from_numpy(now.sides.sign * abs(now.sides.value)).split(self.watches.events.sizes)
        carry = now._replace(control_state=control_state, evaluations=field.evaluations)
        self.attempt.like = State(carry, notes, rates, conditions, (now.y,) * (Does.JUMPS in does))
        return self.attempt.like

    def _constants(self, limits: Limits, does: Does) -> list[Scalar]:
        return [*limits, *self.field.leg, *seed_words(self.field.brownian.seed % 2**64), does.mark]

    def compile(self, now: Carry, also: int = 0) -> bool:
        """Make the machine code for the steps from `now`, which may `also` do more. Returns whether there is any."""
        does = self.does(now)
        if self._is_ready(now, self._begin(now, does).flat(self.field), Does(does | also)) is not None:
            return True
        return self.does(now) != does and self.compile(now)

    def _is_ready(self, now: Carry, flat: list[Scalar], does: Does) -> compiler.Executable | None:
        """A round that cannot be recorded is tried again without what Python can do for it."""
        function, growing = self.function, self.attempt.growing
        if len(now.memory) in growing or function.refusal is not None:
            return None
        args = [*flat, *self._constants(Limits(0, 0, 0, 0, 0), does), *[0.0, 0.0] * (Does.SAVES in does)]
        executable = function.executable(*args)
        if not self._length:
            most = _FIRST_WITH_PYTHON if does & Does.PYTHON else _FIRST_WORK
            self._length = max(1, min(most, _FIRST_WORK // (function.work + 10**5)))
        refused = function.refusal is not None and not isinstance(function.refusal, compiler.NotYetError)
        if len(now.memory) in growing:
            function.refusal = None  # a later step may keep its size
        elif refused and Does.ANY_SIZE in does and self.takes_any_size:
            function.refusal, self.takes_any_size = None, False
        elif refused and does & _OPTIONAL:
            function.refusal, self._offers = None, self._offers & ~_OPTIONAL
        return executable

    def _streams(self, does: Does, now: Carry, saved: int) -> dict[str, compiler.Stream]:
        """A stream for each table of `Rows` that the rounds fill."""
        attempt, streams = self.attempt, {}
        if does & (_WITH_RECORDS | Does.STARTS):
            streams["records"] = compiler.Stream(1 + len(self.watches.rows.like) * (does & _WITH_RECORDS > 0))
        if Does.SAVES in does:
            raw = 3 if attempt.saves.way is Way.BY_CURVES and Does.STARTS not in does else 0
            streams["saves"] = compiler.Stream(4, attempt.saves.upcoming(saved), _KEPT_BYTES, raw)
        if Does.PIECES in does:
            count = len(dense.shapes_of_piece(attempt.stepper, self.field, now.y))
            streams["pieces"] = compiler.Stream(1 + count, limit=_KEPT_BYTES)
        if Does.JUMPS in does:
            streams["jumps"] = compiler.Stream(2, limit=_KEPT_BYTES // 4)
        if Does.STARTS in does:
            count = self.field.count_pieces([now.y, *now.memory])
            streams["starts"] = compiler.Stream(count, limit=math.inf, raw=count)
        return streams

    def _until(self, now: Carry, does: Does) -> float:
        """The time at which the loop is to be left at the latest."""
        span, ends = self.field.span, [self.field.leg.end]
        if Does.SAVES not in does:
            ends += [self.attempt.saves.upcoming(now.kept.saves)[0][0] - span.direction * self.attempt.control.slack]
        if self.takes_any_size and isinstance(control := self.attempt.control, Grid) and Does.ANY_SIZE not in does:
            ends += [ends[0] - control.dt + span.direction * control.slack]  # before a step that is not whole
        return float(min(ends, key=span.direction.__mul__))

    def _needs_python(self, does: Does) -> bool:
        """Whether Python has to see each step."""
        has_unseen_conditions = bool(self.watches.owners) and not self.watches.suit_the_loop
        is_one_short_step = Does.ANY_SIZE in does and Does.JUMPS not in does
        return has_unseen_conditions or is_one_short_step or (self._dense and Does.PIECES not in does)

    def take(self, now: Carry, last_step: float, bound: float, seconds: float, length: int | None = None) -> Burst:
        """The steps from `now` up to the number `last_step`, for about so many `seconds`; with 0, one step.

        A `length` takes the place of the number of steps that fit into the seconds.
        """
        field, does, self._length = self.field, self.does(now), length or self._length
        state = self._begin(now, does)
        flat = state.flat(field)
        if (executable := self._is_ready(now, flat, does)) is None:
            return Burst(now) if self.does(now) == does else self.take(now, last_step, bound, seconds, length)
        single = seconds <= 0 or self._needs_python(does)
        last_step = min(last_step, now.steps + (1 if single else self._length))
        rounds = 2 * self._length + 100  # with room for rejected attempts
        if isinstance(control := self.attempt.control, Grid) and not field.clocked:
            rounds = int(min(rounds, control.steps + 2))
        constants = self._constants(Limits(self._until(now, does), last_step, field.budget, bound, self.steady), does)
        field.expect_repeat(state.rates is None and field.has_asked(now.y, now.t))
        began, tables, saved = time.perf_counter(), [], now.kept.saves
        while True:  # until an attempt is accepted
            streams = self._streams(does, now, saved)
            found = compiler.run_repeatedly(executable, flat, constants, rounds, list(streams.values()))
            tables.append(Rows(**dict(zip(streams, found.logs, strict=True))))
            before = state if found.count == 1 else state.refilled(field, iter(found.before))
            last = None if found.last is None else state.refilled(field, iter(found.last))
            if last is None or last.notes.accepted:
                break
            state, flat, saved = last, last.flat(field), saved + sum(map(len, tables[-1].saves[:1]))
            executable = self._is_ready(now, flat, does) or executable  # a rejected attempt may have called Python
        if last is not None and not single and last.carry.steps == now.steps + self._length:
            wanted = self._length * max(seconds, 0.02) / (time.perf_counter() - began)
            self._length = max(1, min(64 * self._length, int(wanted)))
        return self._hand_back(now, before, last, Rows.joined(tables), found.error)

    def _hand_back(
        self, start: Carry, before: State, last: State | None, rows: Rows, error: BaseException | None
    ) -> Burst:
        """Tell the field what the loop has evaluated."""
        field, reached, moved = self.field, (last or before).carry, before.carry.steps > start.steps
        control_state = tuple(map(float, before.carry.control_state))
        counts = int(before.carry.steps), int(reached.rejected), int(reached.evaluations)
        y = before.carry.y if moved else start.y
        now = Carry(before.carry.t, y, before.carry.memory, control_state, *counts, start.sides, start.kept)
        field.evaluations = now.evaluations
        if moved:
            field.forget()
        rates = None if before.notes.jumped else before.rates
        if (rates is not None or (last is not None and last.notes.evaluated)) and not field.knows(now.y, now.t):
            field.learn(now.y, now.t, rates)
        if last is None:
            adaptive = self.attempt.stepper.dt is None
            retried = adaptive and isinstance(error, EvaluationError) and error is not self.watches.rows.error
            return Burst(now, rows, error=None if retried else error)
        stepped = last.unjumped[0] if last.notes.jumped else reached.y
        if last.rates is not None:
            field.learn(stepped, reached.t, last.rates)
        step = Step(stepped, memory=reached.memory)
        accepted = AcceptedStep(reached.t, last.notes.dt, step, tuple(map(float, reached.control_state)))
        return Burst(now, rows, accepted, reached.y if last.unjumped else None)
