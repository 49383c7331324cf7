"""A run in progress, one step at a time."""

import bisect
import contextlib
import math
import time
from typing import Any, NamedTuple

import numpy as np
import torch

from shifr import arrays, checks
from shifr.arrays import Array
from shifr.errors import ArgumentError, ShifrError
from shifr.flow import Flow
from shifr.graphs import refuse_forward_mode
from shifr.particles import Particles
from shifr.solvers.integration import failure, validation
from shifr.solvers.integration.clocks import clock_for, initial_reading
from shifr.solvers.integration.control import AcceptedStep, ErrorControl, Grid
from shifr.solvers.integration.field import Field
from shifr.solvers.integration.randomness import Stream, generator
from shifr.solvers.solution import Jump, Solution, Stats
from shifr.solvers.steppers import names
from shifr.solvers.steppers.base import take_step
from shifr.solvers.storage.settings import describe

_BUDGET, _BUDGET_A_FIXED_STEP = 10**6, 1000


class RunState(NamedTuple):
    """Where a run stands. One assignment commits a step, so an interrupt never leaves half of one."""

    t: float
    y: Array
    memory: tuple[Array, ...] = ()
    control_state: tuple[float, ...] = ()
    steps: int = 0
    jumps: int = 0
    saves: int = 0
    status: str = "unfinished"


class Integrator:
    """`solve`, for stepping by hand: call `step()` until `done`, and read `t`, `particles` or `solution`.

    The arguments are those of `solve`.
    """

    def __init__(
        self,
        flow: Flow,
        start: Any,
        t1: float,
        solver: Any = None,
        *,
        t0: float = 0.0,
        save_at: Any = (),
        seed: int = 0,
        steady: float | None = None,
        max_evaluations: int | None = None,
        gradients: bool | None = None,
    ) -> None:
        if not isinstance(flow, Flow):
            raise ArgumentError(f"flow must be a shifr.Flow, such as shifr.Flow(target), not {flow!r}.")
        self.t0 = checks.number("t0", t0)
        self.t1 = checks.number("t1", t1, least=self.t0)
        self._seed = checks.integer("seed", seed, 0)
        self._steady = None if steady is None else checks.number("steady", steady, above=0)
        self._stepper = stepper = names.resolve(solver)
        refuse_forward_mode()
        self._probes = np.linspace(self.t0, self.t1, 17).tolist()[:-1]
        wanted = self._wanted = torch.is_grad_enabled() and gradients is not False
        self._clock_started, self._seconds_before = time.perf_counter(), 0.0

        with torch.inference_mode(False), torch.set_grad_enabled(wanted), np.errstate(all="ignore"):
            packed = flow.pack(start)
            validation.check_combination(flow, packed, stepper, steady)
            self._save_at = validation.saved_times(save_at, self.t0, self.t1, packed)
            x, target = flow._split(packed)[0], flow.target.batch(generator(self._seed, Stream.BATCH))
            density = target.evaluate(x, flow._curvature)
            parameters = validation.parameters(flow, target, x, density, self._probes, gradients)
            self._recording = wanted and (packed.requires_grad or bool(parameters))
            validation.check_gradients(flow, self._recording)
            compiled = flow._compiles(x, self._recording)

            budget = self._plan_steps(max_evaluations)
            self._field = field = Field(flow, self.t1, compiled, getattr(stepper, "log_weights", False), budget)
            y: Array = field.encode(packed, initial_reading(self._seed, 0))
            y = arrays.to_numpy(y) if compiled and getattr(stepper, "takes_numpy", False) else y
            field.use(target)
            field.offer(y, density)
            field.parameters = parameters

        self._batch, self._start, self._density = 0, packed.detach(), density
        self._extent = max(1.0, x.detach().abs().max().item())
        self._clock = clock_for(field, stepper, self._seed)
        self._jumps: list[Jump] = []
        self._saved = [field.decode(y) for t in self._save_at[:1] if t == self.t0 < self.t1]
        status = "unfinished" if self.t1 > self.t0 else "finished"
        self._state = RunState(self.t0, y, saves=len(self._saved), status=status)
        settings = {"flow": flow, "solver": stepper, "t0": self.t0, "t1": self.t1, "seed": seed, "steady": steady}
        self._settings = {name: describe(value) for name, value in settings.items()}
        self._settings |= {"save_at": self._save_at, "backend": "compiled" if compiled else "torch"}

    def _plan_steps(self, max_evaluations: int | None) -> int:
        """Choose the control, and return the budget."""
        given = None if max_evaluations is None else checks.integer("max_evaluations", max_evaluations)
        self._control: Grid | ErrorControl
        if self._stepper.dt is not None:
            self._control = Grid(self._stepper, self.t0, self.t1)
            return given or _BUDGET + _BUDGET_A_FIXED_STEP * self._control.steps
        max_steps = math.inf if self._steady else max(given or 0, _BUDGET)  # a steady run need not reach t1
        self._control = ErrorControl(self._stepper, self.t0, self.t1, max_steps)
        return given or _BUDGET

    @property
    def t(self) -> float:
        return self._state.t

    @property
    def done(self) -> bool:
        return self._state.status != "unfinished"

    @property
    def particles(self) -> Particles:
        """A copy of the present state."""
        return self._field.decode(self._state.y)

    @property
    def solution(self) -> Solution:
        """The run so far."""
        now = self._state
        kept = bisect.bisect_left(self._save_at, now.t, hi=now.saves)  # a state saved just now is the last one
        seconds = self._seconds_before + time.perf_counter() - self._clock_started
        return Solution(
            [*self._save_at[:kept], now.t],
            [*self._saved[:kept], self.particles],
            self._jumps[: now.jumps],
            Stats(now.steps, self._control.rejected, self._field.evaluations, seconds),
            now.status,
            dict(self._settings),
        )

    def stop(self) -> None:
        """End the run where it stands."""
        if not self.done:
            self._state = self._state._replace(status="stopped")

    def step(self, seconds: float = 0.0) -> None:
        """Take one step, or the part of one that leads to a jump, and make any jumps. Go on for `seconds`."""
        if self.done:
            raise ArgumentError(f"The run has ended at t = {self.t:g}. Look at `done` before each step.")
        ordinary = torch.inference_mode(False) if torch.is_inference_mode_enabled() else contextlib.nullcontext()
        deadline = time.perf_counter() + seconds
        try:
            with ordinary, torch.set_grad_enabled(self._recording), np.errstate(all="ignore"):
                now = self._state = self._advance(self._state)
                while now.status == "unfinished" and time.perf_counter() < deadline:
                    now = self._state = self._advance(now)
        except ShifrError as error:
            grown = abs(self._field.parts(self._state.y)[0]).max().item() / self._extent
            raise failure.explain(error, self.solution, self._stepper, grown) from error.__cause__
        if now.status == "finished" and self._wanted and not self._recording:
            validation.warn_of_dropped_gradient(self._field.flow, self._probes)

    def _advance(self, now: RunState) -> RunState:
        field, clock, t, y = self._field, self._clock, now.t, now.y
        if field.flow.target.stochastic:
            self._draw_batch(t)
        field.pinned, field.memory = (y,), now.memory
        accepted = self._control.advance(field, t, y, now.control_state, clock.longest_step(t, y))
        failure.check_state(field, accepted.step.y, self._extent)
        accepted = clock.shorten(t, y, accepted)
        step, jumps = clock.fire(t, y, accepted, now.steps, now.jumps)
        self._jumps[now.jumps :] = jumps
        if now.saves < len(self._save_at):
            field.pinned = (y, step.y)
            self._saved[now.saves :] = self._saves(now, accepted, step.y)
        status = "finished" if accepted.t >= self.t1 else "unfinished"
        if self._steady and _residual(field, accepted.t, step.y) <= self._steady:
            status = "steady"
        return RunState(
            accepted.t,
            step.y,
            step.memory,
            accepted.control_state,
            now.steps + 1,
            len(self._jumps),
            len(self._saved),
            status,
        )

    def _draw_batch(self, t: float) -> None:
        """One minibatch holds for a whole step of the grid: for all its stages, and across its jumps."""
        assert isinstance(self._control, Grid)
        index = self._control.index(t)
        if index != self._batch:
            self._field.use(self._field.flow.target.batch(generator(self._seed, Stream.BATCH, index)))
            self._batch = index

    def _saves(self, now: RunState, accepted: AcceptedStep, end: Array) -> list[Particles]:
        """The states to save within a accepted. Each comes from a step of its own, which the run does not follow."""
        saves, slack = [], self._control.slack
        for index in range(now.saves, len(self._save_at)):
            t = self._save_at[index]
            if t > accepted.t + slack:
                break
            inside = t < accepted.t - slack
            y = take_step(self._stepper, self._field, now.t, now.y, t - now.t).y if inside else end
            saves.append(self._field.decode(y))
        return saves


def _residual(field: Field, t: float, y: Array) -> float:
    """The largest weighted root mean square among x′, v′ and w′/w."""
    terms = field.terms(y)
    squares = ((rate.reshape(len(terms.w), -1) ** 2).mean(1) for rate in terms.rates(t))
    return math.sqrt(max((terms.w * square).sum().item() for square in squares))
