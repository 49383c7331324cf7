"""One attempt at a step, with its checks and its control, as a program that can be run over and over."""

import math
from typing import NamedTuple, cast

import numpy as np

from shifr.arrays import Array
from shifr.codegen.graph import Bundle, Graph, Symbol
from shifr.codegen.program import Program
from shifr.solvers.integration import control
from shifr.solvers.integration.clocks import CHANCE
from shifr.solvers.integration.field import Field
from shifr.solvers.integration.randomness import Stream, traced_draws
from shifr.solvers.integration.traced_field import TracedField, Traces
from shifr.solvers.steppers.base import Step, Stepper
from shifr.solvers.steppers.runge_kutta import RungeKutta, runge_kutta_step
from shifr.solvers.steppers.torchdiffeq import Torchdiffeq

#: What an attempt comes to. After the last step of a burst, Python takes over.
REJECTED, ACCEPTED, LAST = range(3)


class Counters(NamedTuple):
    """What one attempt hands to the next. `place` is the step of a grid, and the last three are error control's."""

    t: float
    dt: float
    steps: float
    evaluations: float
    rejected: float
    place: float = 0
    wanted: float = 0
    previous: float = 1
    growth: float = control.GROWTH


class Limits(NamedTuple):
    """What holds throughout a burst. It ends with the step that reaches `until` or `last_step`."""

    t0: float
    t1: float
    grid_steps: float
    slack: float
    until: float
    last_step: float
    budget: float
    bound: float
    max_steps: float


class TracedStep:
    """`program` maps the counters and the carried arrays to their next values, and then gives the outcome.

    Carried is the state y; under error control also dy/dt, and for the step clock the fitness. `prime` computes those
    from y, by the same operations, so that it changes nothing where a run is interrupted.
    """

    def __init__(self, run: Field, stepper: Stepper, count: int, dtype: np.dtype, traces: list[Traces]) -> None:
        graph = Graph(count, dtype)
        self.field = field = TracedField(run, graph, traces)
        self.stepped_clock = run.equations.jumps and not run.clocked
        self.counters, self.limits = (
            graph.input((len(Counters._fields),), False),
            graph.input((len(Limits._fields),), False),
        )
        now = Counters(*(cast(float, self.counters.take(np.array(k))) for k in range(len(Counters._fields))))
        limits = Limits(*(cast(float, self.limits.take(np.array(k))) for k in range(len(Limits._fields))))
        y = field.new_state()
        self.carried, self.state_size = cast(Bundle, y).leaves(), len(cast(Bundle, y).leaves())
        if stepper.dt is not None:
            after, accepted, carried, fitness = self._on_grid(stepper, now, limits, y)
        else:
            assert isinstance(stepper, Torchdiffeq | RungeKutta)
            after, accepted, carried, fitness = self._controlled(stepper, now, limits, y)
            self.prime = self._prime(run, graph, traces)
        self.evaluates_start = any(state is y for state, _ in field.evaluated)
        self.evaluations = len(field.evaluated)
        after = after._replace(evaluations=now.evaluations + self.evaluations)
        graph.require(graph.symbol(after.evaluations) <= limits.budget)

        x, v, w, *clock = carried[: self.state_size]
        sound = (abs(x) < limits.bound) & (abs(v) < math.inf)
        graph.require(sound | ~accepted)
        graph.require(((abs(w) < math.inf) if field.log_weights else (w >= 0) & (w < math.inf)) | ~accepted)
        last = graph.symbol((after.t >= limits.until) | (after.steps >= limits.last_step))
        if clock:
            carried[3] = graph.map("narrow", clock[0]) if dtype == np.float32 else clock[0]
            last = last | ~(carried[3] < 0)
        if fitness is not None:
            drawn = traced_draws("standard_exponential", field.seed, Stream.JUMP, now.steps)
            last = last | (drawn < 1.001 * after.dt * abs(fitness)).max()  # Python then decides
        inputs = [self.counters, *self.carried, self.limits, *field.inputs]
        self.program = Program(graph, inputs, [graph.joined(after), *carried, accepted * (1 + last)])

    def _fitness(self, field: TracedField, t: float, y: Array) -> list[Symbol]:
        return [cast(Symbol, field.terms(y, t).fitness(field.clamp(t)))] if self.stepped_clock else []

    def _on_grid(
        self, stepper: Stepper, now: Counters, limits: Limits, y: Array
    ) -> tuple[Counters, Symbol, list[Symbol], Symbol | None]:
        field = self.field
        end, dt = control.grid_step(
            now.t, now.place, cast(float, stepper.dt), limits.t0, limits.t1, limits.grid_steps, limits.slack
        )
        result = stepper.step(field, now.t, y, dt)
        new = result.y if isinstance(result, Step) else result
        if field.equations.noisy and not stepper.adds_noise:
            new = new + field.noise(now.t, y, dt)
        after = now._replace(t=end, dt=dt, steps=now.steps + 1, place=now.place + 1)
        return (
            after,
            field.graph.symbol(1.0),
            cast(Bundle, new).leaves(),
            next(iter(self._fitness(field, now.t, y)), None),
        )

    def _controlled(
        self, stepper: Torchdiffeq | RungeKutta, now: Counters, limits: Limits, y: Array
    ) -> tuple[Counters, Symbol, list[Symbol], Symbol | None]:
        """A step that is very short, or not finite, is left to `ErrorControl`."""
        field, graph = self.field, self.field.graph
        slope, fitness = field.new_state(), graph.input() if self.stepped_clock else None
        self.carried += [*cast(Bundle, slope).leaves(), *([] if fitness is None else [fitness])]
        dt = graph.map("min", now.wanted, stepper.max_step or math.inf)
        if fitness is not None:
            dt = graph.map("min", dt, CHANCE / abs(fitness).max())
        left = limits.t1 - now.t
        graph.require((dt * limits.max_steps >= left) & (dt > 2 * limits.slack))
        end, size = control.clipped_step(now.t, cast(float, dt), limits.t1, limits.slack)

        new, error, _ = runge_kutta_step(stepper.tableau(), field, now.t, y, slope, size)
        carried = [
            *cast(Bundle, new).leaves(),
            *cast(Bundle, field(now.t + size, new)).leaves(),
            *self._fitness(field, now.t + size, new),
        ]
        dx, dv, dw, *clock = cast(list[Array], cast(Bundle, error).leaves())
        norm = graph.symbol(
            control.error_norm(stepper, field.log_weights, (dx, dv, dw, *clock), field.parts(y), field.split(new)[1])
        )
        graph.require(norm < math.inf)
        accepted = norm <= 1
        if_accepted = control.after_acceptance(
            stepper.order, size, now.wanted, cast(float, norm), now.previous, now.growth
        )
        if_rejected = control.after_rejection(stepper.order, size, cast(float, norm)), now.previous
        wanted, previous = (graph.where(accepted, *pair) for pair in zip(if_accepted, if_rejected, strict=True))
        values = (graph.where(accepted, end, now.t), size, now.steps + accepted, 0, now.rejected + ~accepted, 0)
        after = Counters(*cast(list[float], [*values, wanted, previous, graph.where(accepted, control.GROWTH, 1.0)]))
        return after, accepted, carried, fitness

    def _prime(self, run: Field, like: Graph, traces: list[Traces]) -> tuple[TracedField, Program]:
        graph = Graph(like.count, like.dtype)
        field, t = TracedField(run, graph, traces), graph.input(varying=False)
        y = field.new_state()
        outputs = [*cast(Bundle, field(cast(float, t), y)).leaves(), *self._fitness(field, cast(float, t), y)]
        return field, Program(graph, [t, *cast(Bundle, y).leaves(), *field.inputs], outputs)
