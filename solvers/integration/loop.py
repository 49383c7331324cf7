"""Many steps in one call of machine code.

The loop takes only steps in which nothing happens but the step. It hands back the last one of a burst with its start,
for Python to save, jump or act on. Where a check fails it hands back no step: the general path then takes that one,
and raises what it always does.
"""

import contextlib
import ctypes
import functools
import math
import time
from collections import OrderedDict
from collections.abc import Callable, Generator, Hashable
from typing import NamedTuple, cast

import numpy as np
import torch

from shifr import arrays
from shifr.arrays import Array
from shifr.codegen.graph import UntraceableError
from shifr.codegen.program import FAILED, POOL, Memory, Program
from shifr.compiler import machine, pool
from shifr.compiler.llvm import DOUBLE, INT, Function
from shifr.errors import EvaluationError
from shifr.pairwise.interface import direct_work
from shifr.pairwise.traced import merits_threads
from shifr.parts import is_builtin
from shifr.solvers.integration import traced_step
from shifr.solvers.integration.control import AcceptedStep, ErrorControl, Grid
from shifr.solvers.integration.field import Field
from shifr.solvers.integration.traced_field import IN_PYTHON, TracedField, Traces, betas_of, is_traceable, leaves_of
from shifr.solvers.integration.traced_step import Counters, Limits, TracedStep
from shifr.solvers.steppers.base import Step, Stepper

_LARGEST = 2**18  # coordinates. Past this Python costs nothing beside a step, and the loop's arrays much memory.
_CHECK_INTERVAL = 0.05  # seconds between checks of a compiled density
_KEPT = 16
_steps: OrderedDict[Hashable, TracedStep | None] = OrderedDict()


class Burst(NamedTuple):
    """The state after `steps` in all, and the step from there, or the `error` that Python code raised in it."""

    t: float
    y: Array
    steps: int
    control_state: tuple[float, ...]
    accepted: AcceptedStep | None = None
    error: BaseException | None = None


@functools.cache
def _driver() -> Callable[..., None]:
    """(table, program, pairs, outcome): repeats the program, exchanging the `pairs` of slots, each input and output.

    `pairs` starts with their number. The first is the counters, which change places after a rejection too.
    """
    code = Function(4)
    table, program, pairs, outcome = code.arguments
    with code.repeat() as go_on:
        code.call(program, table, 0, 0)
        result = code.load(outcome, DOUBLE)
        go_on(code.load(table, INT, FAILED).equals(0) & (result < traced_step.LAST))
        with code.loop(0, code.select(result > traced_step.REJECTED, code.load(pairs), 1)) as pair:
            slots = [code.load(pairs, INT, pair * 2 + side) for side in (1, 2)]
            for slot, address in zip(slots, [code.load(table, INT, slot) for slot in slots[::-1]], strict=True):
                code.store(table, address, slot)
    return machine.caller(machine.address_of(code), 4)


class _Bound:
    """A program with its memory, and the callback through which it reaches the Python of one run."""

    def __init__(self, program: Program, traced: TracedField, run: Field) -> None:
        self.memory = Memory(program, run.count)
        self._errors: list[BaseException] = []
        server = _serve(self.memory, traced, run, self._errors)
        next(server)
        # A generator resumes inside its `try`, where a function would meet a waiting Ctrl-C before it.
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64)(server.send)
        self._traces = [Memory(trace.program, run.count) for trace in traced.tables]
        self.memory.write(traced.end, run.t1)
        self.memory.write(traced.seed, np.array(divmod(cast(int, run.brownian.seed) % 2**64, 2**32)[::-1]))
        self.memory.write(traced.callback, ctypes.cast(self._callback, ctypes.c_void_p).value or 0)
        for symbol, memory in zip(traced.tables.values(), self._traces, strict=True):
            self.memory.write(symbol, memory.address)

    def error(self) -> BaseException | None:
        if self.memory.table[FAILED] & IN_PYTHON:
            return self._errors.pop() if self._errors else KeyboardInterrupt()
        return None


def _serve(memory: Memory, traced: TracedField, run: Field, errors: list[BaseException]) -> Generator[None, int, None]:
    threads = pool.current()
    while True:
        try:
            while True:
                hook = traced.hooks[(yield)]
                if memory.table[POOL]:
                    threads.rest()
                for symbol, values in zip(hook.results, hook.function(run, *map(memory.read, hook.args)), strict=True):
                    memory.write(symbol, values if isinstance(values, float) else arrays.to_numpy(values))
                if memory.table[POOL]:
                    threads.wake()
                memory.table[FAILED] = 0
        except GeneratorExit:
            return
        except BaseException as error:
            errors[:] = [error]


class Loop:
    """It is not `usable` for a part or a stepper that cannot be traced, or for a very large state."""

    def __init__(self, field: Field, stepper: Stepper, control: Grid | ErrorControl, y: Array, bound: float) -> None:
        self._field, self._stepper, self._control, self._bound = field, stepper, control, bound
        self._targets = leaves_of(field.equations.target)
        self._traces: list[Traces] = []
        self._step: TracedStep | None = None
        self._resident: Array | None = None  # the state that the last step left in the loop's outputs
        self._length, self._checked = 1, time.perf_counter()
        x = arrays.to_numpy(field.split(y)[0])
        tensors = any(map(torch.is_tensor, (field.flow.damping, field.flow.inertia, field.equations.bandwidth)))
        small = x.size <= _LARGEST and cast(int, field.brownian.seed) < 2**64
        if small and stepper.traceable and is_builtin(stepper) and is_traceable(field) and not tensors:
            self._refresh(x)

    @property
    def usable(self) -> bool:
        return self._step is not None

    def _refresh(self, x: np.ndarray) -> None:
        """Trace the step, or find it among those of earlier runs, unless the targets' traces are as they were."""
        field, smoothing = self._field, self._field.equations.smoothing
        traces = [target.traces(x, smoothing is not None and smoothing.curvature) for target in self._targets]
        if traces == self._traces:
            return
        key: Hashable = (
            field.flow,
            self._stepper,
            x.shape,
            x.dtype,
            *traces,
            *betas_of(field.equations.target),
        )
        try:
            step = _steps.pop(key)
        except (KeyError, TypeError):  # not there, or a schedule has no hash
            step = None
            with contextlib.suppress(UntraceableError):
                step = TracedStep(field, self._stepper, len(x), x.dtype, traces)
        with contextlib.suppress(TypeError):
            _steps[key] = step
        while len(_steps) > _KEPT:
            _steps.popitem(last=False)
        self._step, self._traces, self._resident = step, traces, None
        if step is not None:
            program = step.program
            self._main = _Bound(program, step.field, field)
            self._prime = _Bound(step.prime[1], step.prime[0], field) if self._stepper.dt is None else None
            pairs = list(zip(program.inputs, program.outputs[:-1], strict=False))
            self._pairs = np.array([len(pairs), *(program.slot_of[symbol] for pair in pairs for symbol in pair)])
            work = direct_work(*x.shape) * field.equations.needs_pairs + len(x) * sum(
                trace.work for own in traces for trace in own or ()
            )
            self._threaded = (field.equations.needs_pairs and merits_threads(*x.shape)) or work > 200_000
            self._length = 1 if step.field.hooks else max(1, int(1e8 / (work + 20_000) / step.evaluations))

    def advance(self, now: Burst, until: float, seconds: float) -> Burst:
        """From `now`, up to the step that reaches `until`, for about `seconds`; with 0, one step."""
        field, x = self._field, arrays.to_numpy(self._field.split(now.y)[0])
        self._refresh(x)
        before, began = (field.evaluations, self._control.rejected), time.perf_counter()
        burst = self._load(now)
        if burst is not None:
            return burst
        length = self._length if seconds > 0 else 1
        burst = self._run(now, until, length)
        ended = time.perf_counter()
        if burst.accepted is not None and burst.steps + 1 - now.steps == length and seconds > 0:
            self._length = max(1, min(16 * length, int(length * max(seconds, 0.02) / (ended - began))))
        final = burst.accepted is None or burst.accepted.t >= field.t1
        if final or ended - min(began, self._checked) > _CHECK_INTERVAL:
            self._checked, reached = ended, arrays.to_numpy(field.split(burst.y)[0])
            if not all(target.agrees(reached, for_good=True) for target in self._targets):
                field.evaluations, self._control.rejected = before
                return self.advance(now, until, seconds)
        return burst

    def _load(self, now: Burst) -> Burst | None:
        """Put the state into the loop's memory, unless it is there. Returns `now` if the loop cannot go on from it."""
        step, field, resident = self._step, self._field, self._resident
        if step is None:
            return now
        memory, self._resident = self._main.memory, None
        if resident is now.y:
            slots = self._pairs[1:].reshape(-1, 2)
            memory.table[slots] = memory.table[slots[:, ::-1]]
            return None
        y = arrays.to_numpy(now.y)
        carried: list[Array | float] = [*field.equations.split(y), *y[len(y) - field.clocked :]]
        if self._prime is not None:
            if not field.knows(now.y, now.t):
                if field.evaluations >= field.budget:
                    return now
                field.evaluations += 1
                field.paid = [(now.y, now.t)]
            derived = self._prime.memory.run(now.t, *map(np.asarray, carried), threaded=self._threaded)
            if derived is None:
                return now._replace(error=self._prime.error())
            carried += derived
        for symbol, values in zip(step.carried, carried, strict=True):
            memory.write(symbol, np.asarray(values))
        return None

    def _state(self, now: Burst, symbols: list) -> Array:
        parts = [self._main.memory.read(symbol) for symbol in symbols]
        y = np.concatenate(parts, axis=None, dtype=parts[0].dtype)
        return torch.from_numpy(y) if torch.is_tensor(now.y) else y

    def _run(self, now: Burst, until: float, length: int) -> Burst:
        step, field, control, memory = self._step, self._field, self._control, self._main.memory
        assert step is not None
        size, program = step.state_size, step.program
        prepaid = step.evaluates_start and field.knows(now.y, now.t)
        start = Counters(now.t, 0.0, now.steps, field.evaluations - prepaid, control.rejected)
        limits = Limits(
            control.t0,
            field.t1,
            0,
            control.slack,
            min(until, field.t1),
            now.steps + length,
            field.budget,
            self._bound,
            math.inf,
        )
        if isinstance(control, Grid):
            start, limits = start._replace(place=control.index(now.t)), limits._replace(grid_steps=control.steps)
        else:
            wanted, previous, _ = now.control_state or (
                control.first_step(field, now.t, now.y, self._state(now, step.carried[size : 2 * size])),
                1.0,
                0,
            )
            start, limits = (
                start._replace(wanted=wanted, previous=previous),
                limits._replace(max_steps=control.max_steps),
            )
        memory.write(step.counters, np.array(start))
        memory.write(step.limits, np.array(limits))
        with pool.current().borrowed(self._threaded) as threads:
            memory.table[POOL], memory.table[FAILED] = threads, 0
            outcome = int(memory.table[program.slot_of[program.outputs[-1]]])
            _driver()(memory.address, program.address, self._pairs.ctypes.data, outcome)

        last = Counters(*memory.read(step.counters).tolist())
        controlled = isinstance(control, ErrorControl)
        if last.steps > now.steps:
            now = Burst(last.t, self._state(now, step.carried[:size]), int(last.steps), ())
        if controlled and (last.steps, last.rejected) != (start.steps, start.rejected):
            now = now._replace(control_state=(last.wanted, last.previous, 0))
        if memory.table[FAILED]:
            error = self._main.error()
            field.evaluations, control.rejected = (
                int(last.evaluations) + (prepaid and last == start),
                int(last.rejected),
            )
            field.paid = [(now.y, now.t)] if controlled else field.paid
            return now._replace(error=None if isinstance(error, EvaluationError) and controlled else error)

        end = Counters(*memory.read(program.outputs[0]).tolist())
        y = self._state(now, program.outputs[1 : 1 + size])
        field.evaluations, control.rejected = int(end.evaluations), int(end.rejected)
        field.paid = [(now.y, now.t)] * (step.evaluates_start or controlled) + [(y, end.t)] * controlled
        self._resident = y
        return now._replace(
            accepted=AcceptedStep(end.t, end.dt, Step(y), (end.wanted, end.previous, 0) if controlled else ())
        )
