"""Gradients through the compiled loop.

To autograd, a burst of steps is one operation that keeps only its first state. Its backward pass takes the steps
again, and then sweeps back over them with the derivative of one step. Both are compiled loops. Bursts grow as the
square root of the number of steps, and so does the memory.
"""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from shifr import checks, compiler
from shifr.arrays import Scalar
from shifr.compiler import internals
from shifr.errors import ArgumentError
from shifr.pairwise import Workspace
from shifr.parts import original
from shifr.reactions import Reweight
from shifr.schedules import Schedule, value_at
from shifr.solvers.integration.control import Control, Grid
from shifr.solvers.integration.loop import Burst, Position
from shifr.solvers.integration.minibatches import Minibatches
from shifr.solvers.integration.watches import RecordWatch
from shifr.solvers.steppers.base import Step, Stepper, take_step
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.span import Leg
from shifr.system import System

_FREE_BYTES, _FREE_WORK = 2**22, 10**9  # of the states and of the operations of a burst that is never too long


@dataclasses.dataclass(frozen=True)
class _Coefficient:
    """Stands for a schedule that is a function of its own. Another one then needs no new recording of the rates."""

    name: str
    call: compiler.Method = dataclasses.field(compare=False)

    def __call__(self, t: float) -> Scalar:
        return cast(Scalar, self.call(self.name, t))


class _Stretch(NamedTuple):
    """`count` steps from the time `t`. Under error control, `ends` has the time at which each of them ends."""

    t: float
    count: int  # type: ignore[assignment]
    ends: np.ndarray | None
    arrays: int  # y, and those of the stepper's memory


class Reverse:
    """`field` is the run's for the compiled loop, which keeps no graph. `refusal` says why it cannot be used."""

    def __init__(self, plain: Field, stepper: Stepper, control: Control, records: RecordWatch) -> None:
        self._flow, self._stepper, self._control, self._records = plain.flow, stepper, control, records
        self._settings = plain.log_weights, math.inf, plain.brownian
        self.coefficients: dict[str, compiler.Function] = {}
        self.field = field = Field(
            self._twin(plain.flow),
            plain.span,
            Workspace(),
            *self._settings,
            self.coefficients.values(),
            plain.collapses,
        )
        field.budget, self.minibatches = plain.budget, Minibatches(field, control)
        self.refusal: compiler.Refusal | None = None
        self.parameters: list[Tensor] | None = None
        self._like: Sequence[Tensor] = ()
        own = original(stepper)
        self._replay, self._sweep = (
            compiler.Function(
                compiler.Method(self, name),
                roots=[own, *field.parts_of_flow],
                key=(
                    name,
                    field.key,
                    own,
                    records.shapes,
                    field.equations.target.stochastic,
                    field.span.direction,
                    field.brownian,
                ),
                calls=[field.function, records.function, self.minibatches.function, *field.callees],
            )
            for name in ("_forwards", "_backwards")
        )

    def _twin(self, flow: System) -> System:
        def stand_in(name: str, schedule: Schedule | None) -> Schedule | None:
            if schedule is None or isinstance(schedule, float):
                return schedule
            self.coefficients[name] = _function_of_time(name, schedule)
            return _Coefficient(name, compiler.Method(self, "_coefficient"))

        twin, reaction = copy.copy(flow), flow.reaction
        if type(reaction) is Reweight:
            reaction = Reweight(cast(Schedule, stand_in("rate", reaction.rate)))
        checks.settle(
            twin,
            damping=stand_in("damping", flow.damping),
            inertia=stand_in("inertia", flow.inertia),
            reaction=reaction,
        )
        del vars(twin)["equations"]
        return twin

    def _coefficient(self, name: str, t: float) -> Scalar:
        return self.coefficients[name](t)[0]

    def _functions(self) -> list[compiler.Function]:
        called = [self.field.function, self._records.function, *self.field.callees]
        return [self._replay, self._sweep, *called, *(back for function in called for back in function.derived)]

    def holds(self) -> bool:
        """Whether it is certain that its machine code still does what the user's code would."""
        return all(function.holds() for function in self._functions())

    @property
    def has_failed(self) -> bool:
        """Whether Python has stood in for a function. It may have taken another branch, with other parameters."""
        return any(function.has_failed for function in self._functions())

    def length(self, steps: int, y: Tensor, work: int) -> int:
        """Of the burst that follows so many steps."""
        return max(1, math.isqrt(steps), min(_FREE_BYTES // y.nbytes, _FREE_WORK // (work + 1)))

    def prepare(self, now: Position) -> bool:
        """Compile the backward pass and find the parameters, by trying it on one step. Returns whether it serves."""
        if self.parameters is None and self.refusal is None:
            self._like = state = [array.detach() for array in (now.y, *now.memory)]
            times = np.array(
                [now.t, now.t + self.field.span.direction * (self._stepper.dt or now.control_state[0] / 1000)]
            )
            rows = [torch.ones(1, *row.shape, dtype=row.dtype, device="cpu") for row in self._records.like]
            try:
                self.parameters = list(self._gradients(times, state, [state, state], rows)[1])
                if rows:
                    self._gradients(times, state, [state, state], [])
            except compiler.NotCompiledError:
                causes = (function.refusal for function in self._functions())
                self.refusal = next(filter(None, causes), compiler.Refusal("a check of its machine code fails"))
        return self.refusal is None

    def _step(self, field: Field, t: float, end: float, state: Sequence[Tensor], logs: bool) -> list[Tensor]:
        """The state after it, and then if it `logs` its records."""
        field.pinned, field.memory = (state[0],), tuple(state[1:])
        with compiler.watched(None, original(self._stepper)):
            dt = self._control.dt if isinstance(self._control, Grid) else end - t
            step = take_step(self._stepper, field, t, state[0], dt)
        records = self._records.function if compiler.is_recording() else self._records.function.in_python
        row = records(end, *field.parts(step.y)) if logs and self._records.like else ()
        return [step.y, *step.memory, *cast(Sequence[Tensor], row)]

    def _step_of_pieces(self, logs: bool, leg: Leg, *args: Any) -> list[Tensor]:
        *pieces, t, end = args
        self.minibatches.draw(t)
        field = self.field.snapshot()
        field.leg = leg
        found = self._step(field, t, end, self.field.joined(iter(pieces), self._like), logs)
        return [*self.field.pieces(found[: len(self._like)]), *found[len(self._like) :]]

    def _forwards(self, *args: Tensor) -> list[Tensor]:
        """For the loop: the state after a step, and for the log the state before it."""
        state, leg, times = args[:-5], Leg(*cast(Any, args[-5:-2])), args[-2:]
        return [compiler.as_tensor(1.0), *self._step_of_pieces(False, leg, *state, *times), *state]

    def _backwards(self, *args: Tensor) -> list[Tensor]:
        """For the loop: from the gradient after a step, the state before it, its times and its records' gradients."""
        size = len(self.field.pieces(self._like))
        after, leg, fed = args[:size], Leg(*cast(Any, args[size : size + 3])), args[size + 3 :]
        given, rows = fed[: size + 2], fed[size + 2 :]
        step = functools.partial(self._step_of_pieces, bool(rows), leg)
        return [compiler.as_tensor(1.0), *compiler.pull_back(step, given, [*after, *rows])]

    def _gradients(
        self, times: np.ndarray, start: Sequence[Tensor], ends: Sequence[Sequence[Tensor]], rows: Sequence[Tensor]
    ) -> tuple[list[Tensor], dict[Tensor, Tensor]]:
        """By the start and by each parameter, from those by the last state but one, by the last, and by the rows."""
        field, count, spans = self.field, len(times) - 1, [times[:-1], times[1:]]
        leg = field.span.leg_from(times[0])
        self._sweep.take_totals()  # which an interrupt may have left
        states = _completed(self._replay.repeat(field.pieces(start), leg, count, spans))[1]
        feeds = [feed[::-1] for feed in (*states, *spans, *(row.numpy(force=True) for row in rows))]
        found = _completed(self._sweep.repeat(field.pieces(ends[1]), leg, 1, [feed[:1] for feed in feeds]))[0]
        found = [gradient + more for gradient, more in zip(found, field.pieces(ends[0]), strict=True)]
        if count > 1:
            found = _completed(self._sweep.repeat(found, leg, count - 1, [feed[1:] for feed in feeds]))[0]
        totals: dict[Tensor, Tensor] = {}
        for parameter, gradient in self._sweep.take_totals():
            totals[parameter] = totals.get(parameter, 0) + gradient
        return field.joined(iter(found), start), totals

    def _plainly(self, times: np.ndarray, start: Sequence[Tensor]) -> list[Tensor]:
        """The results of `_Burst`, by torch, with their graph."""
        field = Field(self._flow, self.field.span, None, *self._settings)
        minibatches, states = Minibatches(field, self._control), [list(start)]
        field.leg = field.span.leg_from(times[0])
        rows: list[list[Tensor]] = []
        for t, end in zip(times[:-1].tolist(), times[1:].tolist(), strict=True):
            minibatches.draw(t)
            found = self._step(field, t, end, states[-1], True)
            states, rows = [states[-1], found[: len(start)]], [*rows, found[len(start) :]]
        return [*states[0], *states[1], *map(torch.stack, zip(*rows, strict=True))]

    def _times(self, stretch: _Stretch) -> np.ndarray:
        if stretch.ends is not None:
            return np.append(stretch.t, stretch.ends)
        grid = cast(Grid, self._control)
        return np.append(stretch.t, grid.t0 + (grid.index(stretch.t) + 1 + np.arange(stretch.count)) * grid.dt)

    def attach(self, start: Position, burst: Burst) -> Burst:
        """The burst from `start`, with its graph."""
        position, accepted = burst.position, burst.accepted
        count = position.steps - start.steps + (accepted is not None)
        if not count:
            return burst._replace(position=start)
        last = position if accepted is None else accepted.step
        rows = [torch.cat(parts) for parts in zip(*filter(None, (burst.rows, burst.row)), strict=True)]
        stretch = _Stretch(start.t, count, None if self._stepper.dt else rows[0].numpy(), 1 + len(start.memory))
        values = [position.y, *position.memory, last.y, *last.memory, *rows[1:]]
        found = _Burst.apply(self, stretch, values, start.y, *start.memory, *self.parameters or ())
        before, after = found[: stretch.arrays], found[stretch.arrays : 2 * stretch.arrays]
        rows = [rows[0], *found[2 * stretch.arrays :]] if self._records.like else []
        if accepted is None:
            return burst._replace(position=position._replace(y=after[0], memory=after[1:]), rows=rows)
        y, *memory = before if count > 1 else (start.y, *start.memory)
        return Burst(
            position._replace(y=y, memory=tuple(memory)),
            [column[:-1] for column in rows] if count > 1 else [],
            accepted._replace(step=Step(after[0], memory=after[1:])),
            [column[-1:] for column in rows],
        )

    def _by_machine_code(
        self, times: np.ndarray, start: Sequence[Tensor], given: Sequence[Tensor | None]
    ) -> list[Tensor | None]:
        """A record that is not used must count for nothing, even where its own derivative is not finite."""
        size, unused = len(start), [gradient is None for gradient in given[2 * len(start) :]]
        zeros = [*start, *start, *(row.expand(len(times) - 1, *row.shape) for row in self._records.like)]
        whole = [torch.zeros_like(zero) if found is None else found for found, zero in zip(given, zeros, strict=True)]
        ends, rows = [whole[:size], whole[size : 2 * size]], [] if all(unused) else whole[2 * size :]
        by_start, totals = self._gradients(times, start, ends, rows)
        if rows and any(unused) and not all(each.isfinite().all() for each in (*by_start, *totals.values())):
            raise compiler.NotCompiledError
        return [*by_start, *(totals.get(parameter) for parameter in self.parameters or ())]

    def backward(
        self, stretch: _Stretch, inputs: Sequence[Tensor], last: Tensor, given: Sequence[Tensor | None]
    ) -> Sequence[Tensor | None]:
        """The gradients by the `inputs` of a burst that ended in `last`, from those `given` by its results."""
        size, times = stretch.arrays, self._times(stretch)
        start, parameters = inputs[:size], inputs[size:]
        batched = any(internals.is_batched_by_autograd(gradient) for gradient in given if gradient is not None)
        if not (torch.is_grad_enabled() or batched):
            with contextlib.suppress(compiler.NotCompiledError):
                return self._by_machine_code(times, start, given)
        if compiler.are_hooked(parameters):
            raise ArgumentError(
                "This derivative would run the hook of a tensor more than once. Register the hook before the solve."
            )
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            start = [array.clone().requires_grad_() for array in start]
            results = self._plainly(times, start)
        if not (results[size] - last).abs().max() <= torch.finfo(last.dtype).eps ** 0.5 * last.abs().max():
            raise ArgumentError(
                "This derivative needs the steps again, and they now give another result. Leave the flow and its "
                'data unchanged until then, or keep the whole graph with backend="torch".'
            )
        pairs = [pair for pair in zip(results, given, strict=True) if pair[0].requires_grad and pair[1] is not None]
        with compiler.as_leaves([*start, *parameters]):
            outputs, cotangents = zip(*pairs, strict=True)
            return torch.autograd.grad(outputs, [*start, *parameters], cotangents, True, again, allow_unused=True)


class _Burst(torch.autograd.Function):
    """From the first state and the parameters, to the last state but one, the last state and the records."""

    @staticmethod
    def forward(
        ctx: Any, reverse: Reverse, stretch: _Stretch, values: list[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.reverse, ctx.stretch = reverse, stretch
        results = tuple(value.clone() for value in values)
        ctx.save_for_backward(results[stretch.arrays], *inputs)
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        last, *inputs = ctx.saved_tensors
        if all(gradient is None for gradient in given):
            return (None,) * (3 + len(inputs))
        return None, None, None, *ctx.reverse.backward(ctx.stretch, inputs, last, given)


def _function_of_time(name: str, schedule: Schedule) -> compiler.Function:
    def value(t: float) -> list[Scalar]:
        return [compiler.as_tensor(value_at(name, schedule, t)).double()]

    return compiler.Function(value, lambda t: [t], roots=[schedule], arity=1)


def _completed(found: compiler.Repeated) -> tuple[list[Tensor], list[np.ndarray]]:
    if found.error is not None or found.last is None:
        raise found.error or compiler.NotCompiledError
    return cast(list[Tensor], found.last), found.logs
