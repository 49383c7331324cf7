"""Gradients through the compiled loop.

To autograd, a burst of steps is one operation that keeps only its ends. Its backward pass takes the steps again, and
then sweeps back over them with the derivative of one step. Both are compiled loops. Bursts grow as the square root of
the number of steps, and so does the memory. The first keeps all its states, so a short run needs no replay.
"""

import contextlib
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from shifr import compiler
from shifr.arrays import Scalar
from shifr.compiler import Stream, internals
from shifr.errors import ArgumentError
from shifr.parts import original
from shifr.solvers.carry import Carry
from shifr.solvers.integration import dense
from shifr.solvers.integration.attempt import Attempt, Does
from shifr.solvers.integration.control import AcceptedStep, Grid
from shifr.solvers.integration.loop import Burst
from shifr.solvers.integration.minibatches import Minibatches
from shifr.solvers.integration.rows import END, START, Rows
from shifr.solvers.integration.saves import Way
from shifr.solvers.integration.twin import Twin
from shifr.solvers.steppers.base import Step, take_step
from shifr.solvers.steppers.brownian import BrownianMotion
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.randomness import seed_words
from shifr.solvers.steppers.span import Leg

_FREE_BYTES, _FREE_WORK = 2**22, 10**9  # of the states and of the operations of a burst that is never too long
_TABLES = {"records": Does.RECORDS, "saves": Does.SAVES, "pieces": Does.PIECES}
#: For each of those tables, by name, some of its columns other than the times.
_Tables = dict[str, Sequence[Tensor]]


class _Stretch(NamedTuple):
    """The steps of a burst. `times` has the three of each step, and `places` the steps with a row in each table."""

    times: np.ndarray
    places: dict[str, np.ndarray]
    path: BrownianMotion
    any_size: bool
    tensors: compiler.Contents | None = None  # what the code of a prepared run held
    starts: Sequence[np.ndarray] = ()  # the state before each step, if it need not be found again

    def part(self, first: int, stop: int, tables: _Tables) -> tuple["_Stretch", _Tables]:
        """Some of the steps, and the rows of the `tables` that belong to them."""
        rows = {name: slice(*np.searchsorted(steps, [first, stop])) for name, steps in self.places.items()}
        places = {name: steps[rows[name]] - first for name, steps in self.places.items()}
        chosen: _Tables = {name: [column[rows[name]] for column in columns] for name, columns in tables.items()}
        return self._replace(
            times=self.times[first:stop], places=places, starts=[each[first:stop] for each in self.starts]
        ), chosen


class Reverse:
    """The backward pass of the loop that repeats the `attempt`. `refusal` says why it cannot be used.

    `parameters` are the tensors that it gives gradients by, once it is prepared.
    """

    def __init__(self, plain: Field, twin: Twin, attempt: Attempt) -> None:
        # It must not hold the plain field, whose arrays have a graph that holds it: that circle would never be freed.
        self._flow, self._twin, self._field, self._stepper = plain.flow, twin, attempt.field, attempt.stepper
        self._control, self._saves, self._minibatches = attempt.control, attempt.saves, attempt.minibatches
        self._records, field = attempt.watches.rows, attempt.field
        self._live = compiler.present_live()
        self.refusal: compiler.Refusal | None = None
        self.parameters: list[Tensor] | None = None
        self._has_totals = False
        self._like: Sequence[Tensor] = ()
        self._like_rows: _Tables = {}
        self._executables: dict[tuple[compiler.Function, int], compiler.Executable] = {}
        own, path = original(attempt.stepper), field.brownian.key if field.equations.random else None
        key = self._records.shapes, attempt.saves.way, attempt.control.slack, field.span.direction, path
        self._replay, self._sweep = (
            compiler.Function(
                compiler.Method(self, name),
                calls=[field.function, self._records.function, attempt.minibatches.function, *field.callees],
                **field.sharing(own, name, *key),
            )
            for name in ("_forwards", "_backwards")
        )

    @property
    def functions(self) -> list[compiler.Function]:
        called = [self._field.function, self._records.function, *self._field.callees]
        return [self._replay, self._sweep, *called, *(back for function in called for back in function.derived)]

    def holds(self) -> bool:
        """Whether it is certain that its machine code still does what the user's code would."""
        return all(function.holds() for function in self.functions)

    @property
    def has_failed(self) -> bool:
        """Whether Python has stood in for a function. It may have taken another branch, with other parameters."""
        return any(function.has_failed for function in self.functions)

    def length(self, steps: int, y: Tensor, work: int) -> int:
        """The length of the burst that follows so many steps."""
        return max(1, math.isqrt(steps), min(_FREE_BYTES // y.nbytes, _FREE_WORK // (work + 1)))

    def prepare(self, now: Carry, does: Does) -> bool:
        """Compile the backward pass and find the parameters, by trying it on one step. Returns whether it serves."""
        if self.parameters is None and self.refusal is None:
            self._like = [now.y, *now.memory]
            self._like_rows = {name: self._zero_row(name) for name, flag in _TABLES.items() if flag in does}
            self._try_out(now, any_size=Does.ANY_SIZE in does)
        return self.refusal is None

    def prepare_any_size(self, now: Carry) -> None:
        """Compile it now for the other kind of step too, since the user's values may be others by then."""
        for any_size in (False, True) if self.parameters is not None else ():
            self._try_out(now, any_size)

    def _try_out(self, now: Carry, any_size: bool) -> None:
        end = now.t + self._field.span.direction * (self._stepper.dt or now.control_state[0] / 1000)
        places, state = dict.fromkeys(self._like_rows, np.zeros(1, int)), self._like
        stretch = _Stretch(np.array([[now.t, end, end]]), places, self._field.brownian, any_size)
        rows: _Tables = {name: [part + 1 for part in row] for name, row in self._like_rows.items()}
        try:
            self._gradients(stretch, state, state, rows)
            self.parameters = list(self._take_totals())
            if rows.pop("records", None):
                self._gradients(stretch, state, state, rows)
        except compiler.NotCompiledError:
            causes = (function.refusal for function in self.functions)
            self.refusal = next(filter(None, causes), compiler.Refusal("a check of its machine code fails"))

    def _zero_row(self, table: str) -> list[Tensor]:
        y = self._like[0]
        if table == "records":
            return [torch.zeros_like(value)[None] for value in self._records.like]
        if table == "pieces":
            return [y.new_zeros(1, *shape) for shape in dense.shapes_of_piece(self._stepper, self._field, y)]
        curve = [6] * (self._saves.way is Way.BY_CURVES)
        return [y.new_zeros(1, len(part), *curve, *part.shape[1:]) for part in self._field.equations.split(y)]

    def _step(
        self, field: Field, times: Sequence[Any], any_size: bool, state: Sequence[Tensor], tables: Collection[str]
    ) -> tuple[list[Tensor], _Tables]:
        """The state after one step, and its rows in these tables."""
        (t, end, time), y = times, state[0]
        field.pinned, field.memory = (y,), tuple(state[1:])
        dt = self._control.dt if isinstance(self._control, Grid) and not any_size else end - t
        rows: _Tables = {}
        with compiler.watched(None, original(self._stepper)):
            accepted = AcceptedStep(end, dt, step := take_step(self._stepper, field, t, y, dt))
            if "saves" in tables:
                rows["saves"] = self._saves.row(field, t, y, accepted, step.y, time, cast(Way, self._saves.way))
            if "pieces" in tables:
                rows["pieces"] = dense.piece_of(self._stepper, field, t, y, accepted)
        if "records" in tables:
            records = self._records.function if compiler.is_recording() else self._records.function.in_python
            rows["records"] = cast(Sequence[Tensor], records(end, *field.parts(step.y)))
        return [step.y, *step.memory], {name: rows[name] for name in tables}

    def _in_loop(self, args: Iterator[Any]) -> tuple[Field, Does]:
        """A field for recording, from the constants of `_repeat`."""
        field = self._field.snapshot()
        field.leg = Leg(*itertools.islice(args, 3))
        field.brownian = field.brownian.for_machine_code((next(args), next(args)))
        return field, Does(len(next(args)) - 1)

    def _forwards(self, *given: Tensor) -> list[Scalar]:
        """A round of the replay: the state after a step, and for the log the state before it."""
        args = iter(given)
        pieces = list(itertools.islice(args, len(self._field.pieces(self._like))))
        (field, does), times = self._in_loop(args), next(args).unbind()
        self._minibatches.draw(cast(float, times[START]))
        after, _ = self._step(field, times, Does.ANY_SIZE in does, field.joined(iter(pieces), self._like), ())
        return [always := compiler.as_tensor(1.0), *field.pieces(after), always, *pieces]

    def _backwards(self, *given: Tensor) -> list[Scalar]:
        """A round of the sweep: the gradient by the state before a step, from those by its end and by its rows."""
        args, size = iter(given), len(self._field.pieces(self._like))
        after, (field, does) = list(itertools.islice(args, size)), self._in_loop(args)
        pieces, (t, end, time, *has_rows) = list(itertools.islice(args, size)), next(args).unbind()
        flags = {name: has for (name, flag), has in zip(_TABLES.items(), has_rows, strict=True) if flag in does}
        rows = [next(args).where(has > 0, 0.0) for name, has in flags.items() for _ in self._like_rows[name]]

        def step(*pieces: Tensor) -> list[Tensor]:
            self._minibatches.draw(cast(float, t))
            state = field.joined(iter(pieces), self._like)
            found, tables = self._step(field, (t, end, time), Does.ANY_SIZE in does, state, flags)
            return [*field.pieces(found), *itertools.chain(*tables.values())]

        before = compiler.pull_back(step, pieces, [*after, *rows])
        return [always := compiler.as_tensor(1.0), *before, always, *flags.values()]

    def _repeat(
        self, function: compiler.Function, stretch: _Stretch, state: Sequence[Tensor], does: int, streams: list[Stream]
    ) -> compiler.Repeated:
        field, mark = self._field, Does(does + Does.ANY_SIZE * stretch.any_size).mark
        pieces, leg = field.pieces(state), field.span.leg_from(stretch.times.item(0, START))
        constants: list[Scalar] = [*leg, *seed_words(stretch.path.seed % 2**64), mark]
        if (executable := self._executables.get((function, len(mark)))) is None:
            fed = [
                torch.from_numpy(np.array(feed[0]))
                for stream in streams
                for feed in stream.feeds
                if feed.dtype != np.uint8
            ]
            examples = [*pieces, *fed] if function is self._sweep else fed
            if (executable := function.executable(*pieces, *constants, *examples)) is None:
                raise compiler.NotCompiledError
            self._executables[function, len(mark)] = executable
        field.brownian, path = stretch.path, field.brownian  # for the minibatches
        try:
            found = compiler.run_repeatedly(executable, pieces, constants, len(stretch.times), streams)
        finally:
            field.brownian = path
        if found.error is not None or found.last is None:
            raise found.error or compiler.NotCompiledError
        return found

    def _gradients(
        self, stretch: _Stretch, start: Sequence[Tensor], end: Sequence[Tensor], rows: _Tables
    ) -> list[Tensor]:
        """The gradient by the start, from those by the `end` and by the `rows`. The parameters' go to their totals."""
        if not (starts := stretch.starts):
            logged = Stream(count := self._field.count_pieces(start), [stretch.times], math.inf, raw=count)
            starts = [log.numpy() for log in self._repeat(self._replay, stretch, start, 0, [logged]).logs[0]]
        self._has_totals = True
        steps, streams = np.zeros((len(stretch.times), 3 + len(_TABLES))), []
        steps[:, :3] = stretch.times
        for column, name in enumerate(_TABLES, 3):
            if name in rows:
                steps[stretch.places[name], column] = 1
                pairs = zip(rows[name], self._like_rows[name], strict=True)
                streams.append(
                    Stream(feeds=[np.concatenate([row.numpy(force=True)[::-1], zero.numpy()]) for row, zero in pairs])
                )
        streams.insert(0, Stream(feeds=[feed[::-1] for feed in (*starts, steps)]))
        found = self._repeat(self._sweep, stretch, end, sum(map(_TABLES.__getitem__, rows)), streams).last
        return self._field.joined(iter(cast(list[Tensor], found)), start)

    def _take_totals(self) -> dict[Tensor, Tensor]:
        totals: dict[Tensor, Tensor] = {}
        for parameter, gradient in self._sweep.take_totals():
            totals[parameter] = totals[parameter] + gradient if parameter in totals else gradient
        self._has_totals = False
        return totals

    def _plainly(self, stretch: _Stretch, start: Sequence[Tensor]) -> list[Tensor]:
        """The results of `_Burst`, by torch, with their graph."""
        field = Field(self._flow, self._field.span, None, self._field.log_weights, math.inf, stretch.path)
        field.leg, minibatches = field.span.leg_from(stretch.times[0, START]), Minibatches(field, self._control)
        states, places = [list(start)], {name: set(steps.tolist()) for name, steps in stretch.places.items()}
        rows: dict[str, list[Sequence[Tensor]]] = {name: [] for name in places}
        for number, times in enumerate(stretch.times.tolist()):
            minibatches.draw(times[START])
            tables = [name for name in places if number in places[name]]
            after, found = self._step(field, times, stretch.any_size, states[-1], tables)
            states = [states[-1], after]
            for name in tables:
                rows[name].append(found[name])
        columns = (column for table in rows.values() for column in zip(*table, strict=True))
        return [*states[0], *states[1], *map(torch.stack, columns)]

    def attach(self, start: Carry, burst: Burst) -> Burst:
        """The burst from `start`, with its graph."""
        carry, accepted, size = burst.carry, burst.accepted, 1 + len(start.memory)
        if not burst.rows.records:
            return burst._replace(carry=carry._replace(y=start.y, memory=start.memory))
        tables: _Tables = {name: columns for name in self._like_rows if (columns := getattr(burst.rows, name))}
        stretch, last = self._stretch_of(start, burst.rows, tables), accepted.step if accepted else carry
        values = [carry.y, *carry.memory, last.y, *last.memory]
        values += [column for columns in tables.values() for column in columns[1:]]
        found = iter(_Burst.apply(self, stretch, values, size, start.y, *start.memory, *self.parameters or ()))
        before, after = tuple(itertools.islice(found, size)), tuple(itertools.islice(found, size))
        rows = Rows(**{name: [table[0], *itertools.islice(found, len(table) - 1)] for name, table in tables.items()})
        if accepted is None:
            return burst._replace(carry=carry._replace(y=after[0], memory=after[1:]), rows=rows)
        y, *memory = before if len(stretch.times) > 1 else (start.y, *start.memory)
        accepted = accepted._replace(step=Step(after[0], memory=after[1:]))
        return Burst(carry._replace(y=y, memory=tuple(memory)), rows, accepted)

    def _stretch_of(self, start: Carry, rows: Rows, tables: _Tables) -> _Stretch:
        times, sign, field = rows.records[0].numpy(), self._field.span.direction, self._field
        ends = sign * times[:, END]
        places = {name: np.searchsorted(ends, sign * columns[0].numpy()[:, END]) for name, columns in tables.items()}
        any_size = isinstance(self._control, Grid) and not self._control.is_whole(start.t, field.leg)
        starts = [] if start.steps else [log.numpy() for log in rows.starts]
        return _Stretch(times, places, field.brownian, any_size, self._live.contents if self._live else None, starts)

    def _gradients_of_rows(self, stretch: _Stretch, given: Iterator[Tensor | None]) -> tuple[_Tables, bool]:
        """The `given` gradients by each table, and whether only some of the records have one."""
        rows: _Tables = {name: [zero[:0] for zero in row] for name, row in self._like_rows.items()}
        used: list[bool] = []
        for name, steps in stretch.places.items():
            gradients = list(itertools.islice(given, len(rows[name])))
            rows[name] = _or_zeros(
                gradients, [zero.expand(len(steps), *zero.shape[1:]) for zero in self._like_rows[name]]
            )
            used += [gradient is not None for gradient in gradients if name == "records"]
        if not any(used):
            rows.pop("records", None)
        return rows, any(used) and not all(used)

    def _by_machine_code(
        self, stretch: _Stretch, start: Sequence[Tensor], before: Sequence[Tensor], given: Sequence[Tensor | None]
    ) -> list[Tensor | None]:
        """The gradients by a burst's inputs, from its compiled sweep.

        `before` is the last state but one. An unused record counts for nothing, even if its derivative is NaN.
        """
        size, count = len(start), len(stretch.times)
        rows, some_are_unused = self._gradients_of_rows(stretch, iter(given[2 * size :]))
        stretch = stretch._replace(places=dict.fromkeys(rows, np.zeros(0, int)) | stretch.places)
        if self._has_totals:  # which an interrupt may have left
            self._take_totals()
        found = _or_zeros(given[size : 2 * size], start)
        if any(gradient is not None for gradient in given[:size]):  # Python has gone on from the last state but one
            last, last_rows = stretch.part(count - 1, count, rows)
            by_last = self._gradients(last, before, found, last_rows)
            found = list(map(torch.add, by_last, _or_zeros(given[:size], start)))
            stretch, rows = stretch.part(0, count - 1, rows)
        found, totals = self._gradients(stretch, start, found, rows), self._take_totals()
        if some_are_unused and not all(each.isfinite().all() for each in (*found, *totals.values())):
            raise compiler.NotCompiledError
        return [*found, *(totals.get(parameter) for parameter in self.parameters or ())]

    def backward(
        self, stretch: _Stretch, size: int, saved: Sequence[Tensor], given: Sequence[Tensor | None]
    ) -> Sequence[Tensor | None]:
        """The gradients by a burst's inputs, from those `given` by its results. A state has `size` arrays.

        It has `saved` the last state but one, the last y, the first state and the parameters.
        """
        before, last, start, parameters = (
            saved[:size],
            saved[size],
            saved[size + 1 : 2 * size + 1],
            saved[2 * size + 1 :],
        )
        batched = any(internals.is_batched_by_autograd(gradient) for gradient in given if gradient is not None)
        if not (torch.is_grad_enabled() or batched):
            as_it_was = self._live.in_use(stretch.tensors) if self._live else contextlib.nullcontext()
            with as_it_was, contextlib.suppress(compiler.NotCompiledError):
                return self._by_machine_code(stretch, start, before, given)
        if compiler.are_hooked(parameters):
            raise ArgumentError(
                "This derivative would run the hook of a tensor more than once. Register the hook before the solve."
            )
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            start = [array.clone().requires_grad_() for array in start]
            results = self._plainly(stretch, start)
        if not (results[size] - last).abs().max() <= torch.finfo(last.dtype).eps ** 0.5 * last.abs().max():
            raise ArgumentError(
                "This derivative needs the steps again, and they now give another result. Leave the flow and its "
                'data unchanged until then, or keep the whole graph with backend="torch".'
            )
        pairs = [pair for pair in zip(results, given, strict=True) if pair[0].requires_grad and pair[1] is not None]
        with compiler.as_leaves([*start, *parameters]):
            outputs, cotangents = zip(*pairs, strict=True)
            return torch.autograd.grad(outputs, [*start, *parameters], cotangents, True, again, allow_unused=True)


def _or_zeros(gradients: Sequence[Tensor | None], likes: Sequence[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(like) if each is None else each for each, like in zip(gradients, likes, strict=True)]


class _Burst(torch.autograd.Function):
    """A burst as one operation of autograd's.

    It maps the first state and the parameters to the last state but one, the last state and the rows.
    """

    @staticmethod
    def forward(
        ctx: Any, reverse: Reverse, stretch: _Stretch, values: list[Tensor], size: int, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.reverse, ctx.stretch, ctx.size = reverse, stretch, size
        results = tuple(value.clone() if k < 2 * size else value for k, value in enumerate(values))
        ctx.save_for_backward(*results[: size + 1], *inputs)
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(gradient is None for gradient in given):
            return (None,) * len(ctx.needs_input_grad)
        return None, None, None, None, *ctx.reverse.backward(ctx.stretch, ctx.size, ctx.saved_tensors, given)
