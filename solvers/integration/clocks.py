"""When duplicate/kill fires, and the jump itself."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, compiler
from shifr.reactions import DuplicateKill
from shifr.solvers.carry import Carry
from shifr.solvers.integration.control import AcceptedStep
from shifr.solvers.integration.roots import MOST_ROUNDS, Bracket
from shifr.solvers.solution import Jump
from shifr.solvers.steppers.base import Curve, CurvedStep, Step, Stepper, curve_of, take_step
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.randomness import Stream, any_generator, first_draws, offset_for

_CHANCE = 0.25  # the most firings that an adaptive step may expect of one particle on the step clock
_EXACTLY = 1e-14  # of a step: how closely the exact clock brackets a jump, if its reading never comes near zero


class Jumped(NamedTuple):
    """The state at the end of a step, after its `jumps`."""

    y: Tensor
    jumps: list[Jump]


class Clock:
    """The clock of a flow without jumps."""

    def __init__(self, field: Field, stepper: Stepper) -> None:
        self._field, self._stepper = field, stepper
        self._offset = offset_for(field.brownian.origin, None if field.clocked else stepper.dt)

    @property
    def _seed(self) -> int:
        return self._field.brownian.seed

    def initial_reading(self, jumps: int) -> float:
        """The exact clock's reading when it is started after that many jumps."""
        return 0.0

    def longest_step(self, t: float, y: Tensor) -> float:
        return math.inf

    def may_fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int) -> Tensor | bool:
        """Whether the step from (t, y) could end in a jump. Where it cannot, the compiled loop draws nothing more."""
        return False

    def shorten(self, t: float, y: Tensor, accepted: AcceptedStep, wanted: bool = True) -> AcceptedStep:
        """The part of the step from (t, y) that comes before any jump. A recorded step may not be `wanted`."""
        return accepted

    def fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int, jumps: int) -> Jumped:
        """The end of the step after its jumps, given the numbers of `steps` and `jumps` so far."""
        return Jumped(accepted.step.y, [])

    def fire_in_loop(self, now: Carry, accepted: AcceptedStep, wanted: bool) -> Sequence[Tensor]:
        """Record the jumps of a step.

        It returns the state after them, whether there were any, and the log for `jumps_in`.
        """
        raise NotImplementedError

    def _jitter(self, t: float, y: Tensor) -> float:
        """The deviation of a copy from its source."""
        reaction = cast(DuplicateKill, self._field.equations.reaction)
        if reaction.jitter is not None or self._field.equations.noisy:
            return reaction.jitter or 0.0
        return cast(float, (self._field.bandwidth(y, t) / self._field.split(y)[0].shape[1]) ** 0.5 / 4)

    def _jump(self, accepted: AcceptedStep, at: tuple[float, Tensor], fired: list[int], rng: Any) -> Jumped:
        """Let the `fired` particles jump in turn, by the fitness and the bandwidth `at` that time and state."""
        y, grows, jitter = accepted.step.y.clone(), (self._field.fitness(at[1], at[0]) > 0).tolist(), self._jitter(*at)
        x, v, _ = self._field.split(y)
        return Jumped(y, [Jump(accepted.t, *map(int, _copy(x, v, i, grows[i], jitter, rng))) for i in fired])


def _copy(x: Tensor, v: Tensor, fired: Any, grows: bool | Tensor, jitter: float, rng: Any) -> tuple[Any, Any]:
    """Make one jump, in place. Returns its source and its victim.

    A particle that `grows` replaces another, which is drawn at random, and one that does not is replaced by it.
    """
    count, dim = x.shape
    other = (fired + rng.integers(1, count)) % count
    source, victim = compiler.select(grows, fired, other), compiler.select(grows, other, fired)
    rows, replaced = (index.long()[None] if isinstance(index, Tensor) else int(index) for index in (source, victim))
    x[replaced] = x[rows] + arrays.like(jitter * rng.standard_normal(dim), x)
    v[replaced] = v[rows]
    return source, victim


class StepClock(Clock):
    """The paper's clock, which fires at the ends of steps.

    After a step, particle i fires with probability 1 − exp(−λ dt |U_i − Ū|), for U at the step's start.
    """

    def longest_step(self, t: float, y: Tensor) -> float:
        if self._stepper.dt is not None:
            return math.inf
        return _CHANCE / arrays.larger(self._field.fitness(y, t).abs().max().item(), 1e-300)

    def may_fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int) -> Tensor:
        fitness = self._field.fitness(y, t)
        drawn = first_draws("standard_exponential", self._seed, Stream.JUMP, self._offset + steps, fitness.shape)
        return (drawn < 1.001 * accepted.dt * fitness.abs()).any()  # with a margin for rounding

    def _fires(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int) -> tuple[Tensor, Any]:
        """Which particles fire, and the generator that their jumps go on with."""
        fitness, rng = (
            self._field.fitness(y, t).cpu().double(),
            any_generator(self._seed, Stream.JUMP, self._offset + steps),
        )
        return arrays.to_tensor(rng.standard_exponential(len(fitness))) < accepted.dt * fitness.abs(), rng

    def fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int, jumps: int) -> Jumped:
        fires, rng = self._fires(t, y, accepted, steps)
        fired = fires.nonzero()[:, 0].tolist()
        return self._jump(accepted, (t, y), fired, rng) if fired else Jumped(accepted.step.y, [])

    def fire_in_loop(self, now: Carry, accepted: AcceptedStep, wanted: bool) -> Sequence[Tensor]:
        t, y, steps, (x, v, rest) = now.t, now.y, now.steps, self._field.split(accepted.step.y)
        grows, jitter = self._field.fitness(y, t) > 0, self._jitter(t, y)
        (numbers, blank), none = _blank_log(len(x)), float(len(x))

        def all_jumps() -> list[Tensor]:
            fires, generator = self._fires(t, y, accepted, steps)

            def jump(fired: Tensor, state: Tensor, x: Tensor, v: Tensor, log: Tensor) -> list[Tensor]:
                rng, own = compiler.Generator(state), numbers == fired
                pair = torch.stack(_copy(x, v, fired % none, (grows & own).any(), jitter, rng))
                following = numbers.where(fires & (numbers > fired), none).min()
                return [following < none, following, rng.state, x, v, pair.where(own[:, None], log)]

            first = numbers.where(fires, none).min()
            *_, new_x, new_v, log = compiler.repeat(jump, first < none, first, generator.state, x, v, blank)
            return [arrays.join(new_x, new_v, rest), (first < none).double(), log]

        return self._field.when(self.may_fire(t, y, accepted, steps) & wanted, all_jumps, accepted.step.y, 0.0, blank)


def _blank_log(count: int) -> tuple[Tensor, Tensor]:
    """The numbers of the particles, and the log of a step without jumps."""
    numbers = torch.arange(count, dtype=torch.float64, device="cpu")
    return numbers, numbers.new_full((count, 2), -1.0)


def jumps_in(times: Tensor, logs: Tensor) -> list[Jump]:
    """The jumps of the steps that end at these times. A log has a source and a victim for each firing."""
    pairs = logs.numpy()
    steps, fired = np.nonzero(pairs[:, :, 0] >= 0)
    return list(map(Jump, times.numpy()[steps].tolist(), *pairs[steps, fired].astype(int).T.tolist()))


class ExactClock(Clock):
    """The state's last number starts at −Exp(1) and grows at the total rate. A particle fires where it is 0."""

    def shorten(self, t: float, y: Tensor, accepted: AcceptedStep, wanted: bool = True) -> AcceptedStep:
        """Brent's method finds the step after which the clock reads zero."""
        whole, near, field = accepted.step, self._tolerance(y), self._field
        first, last = y[-1].item(), whole.y[-1].item()
        fires = (last > 0) & wanted
        if not (compiler.is_unknown(fires) or fires):
            return accepted
        if not compiler.require((first < -near) | (last <= 0)):
            return accepted.cut(t, 0.0, _at_zero(Step(y), True))
        latest = [whole]

        def improve(*state: Any) -> tuple[Any, ...]:
            rounds, bracket = state[-9], Bracket(*state[-8:])
            dt, bracket = bracket.moved(_EXACTLY * accepted.dt)
            latest[0] = step = take_step(self._stepper, field, t, y, dt)
            bracket = bracket.with_value(dt, reading := step.y[-1].item())
            done = (abs(reading) <= near) | bracket.is_within(_EXACTLY * accepted.dt) | (rounds >= MOST_ROUNDS)
            return compiler.select(done, 0.0, 1.0) > 0, *_arrays_of(step), dt, rounds + 1, *bracket

        state: list[Any] = [*_arrays_of(whole), accepted.dt, 0, *Bracket.between(0.0, first, accepted.dt, last)]
        *found, dt = field.repeat(improve, fires & (last > near), *state)[:-9]
        step = _step_of(found, whole) if compiler.is_recording() else latest[0]
        return accepted.cut(
            compiler.select(dt == accepted.dt, accepted.t, arrays.smaller(t + dt, accepted.t)),
            dt,
            _at_zero(step, fires),
        )

    def may_fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int) -> Tensor:
        return ~(accepted.step.y[-1] < 0)

    def initial_reading(self, jumps: int) -> float:
        return -any_generator(self._seed, Stream.THRESHOLD, self._offset + jumps).standard_exponential()  # type: ignore[return-value]

    def _tolerance(self, y: Tensor) -> float:
        asked = 1e-9 if self._stepper.dt is not None else 0.01 * self._stepper.rtol
        return max(asked, 16 * torch.finfo(y.dtype).eps)

    def fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int, jumps: int) -> Jumped:
        end = accepted.step.y
        if float(end[-1]) < 0:
            return Jumped(accepted.step.y, [])
        # If the rate has just switched off, the step's start decides.
        at = (accepted.t, end) if self._field.fitness(end, accepted.t).any() else (t, y)
        rates, rng = (
            self._field.fitness(at[1], at[0]).abs(),
            any_generator(self._seed, Stream.JUMP, self._offset + jumps),
        )
        jumped = self._jump(accepted, at, [int(_chosen(rates, rng))] if rates.any() else [], rng)
        jumped.y[-1] = self.initial_reading(jumps + 1)
        return jumped

    def fire_in_loop(self, now: Carry, accepted: AcceptedStep, wanted: bool) -> Sequence[Tensor]:
        field, end, jumps = self._field, accepted.step.y, now.kept.jumps
        x, v, w = field.equations.split(end)
        numbers, blank = _blank_log(len(x))

        def jump() -> list[Any]:
            fitness, rng = field.fitness(end, accepted.t), any_generator(self._seed, Stream.JUMP, self._offset + jumps)
            compiler.require((fitness != 0).any())
            fired, new_x, new_v = _chosen(fitness.abs(), rng) % len(x), x.clone(), v.clone()
            grows, own = fitness > 0, numbers == fired
            pair = torch.stack(_copy(new_x, new_v, fired, (grows & own).any(), self._jitter(accepted.t, end), rng))
            reading = compiler.as_tensor(self.initial_reading(jumps + 1)).to(end)
            return [arrays.join(new_x, new_v, w, reading), 1.0, pair.where(own[:, None], blank)]

        return field.when((end[-1] >= 0) & wanted, jump, end, 0.0, blank)


def _chosen(rates: Tensor, rng: Any) -> Tensor:
    """A particle, drawn in proportion to its rate."""
    totals = rates.cpu().double().cumsum(0)
    return (totals / totals[-1] <= rng.random()).double().sum()


def _at_zero(step: Step, fires: bool) -> Step:
    """The step, with the clock set to zero if it `fires`."""
    end = arrays.join(step.y[:-1], compiler.select(fires, 0 * step.y[-1:], step.y[-1:]))
    return CurvedStep(end, step.error, step.memory).along(curve_of(step))


def _arrays_of(step: Step) -> list[Tensor]:
    """What a recorded loop carries of a step. Python keeps the step itself."""
    curve = curve_of(step) if compiler.is_recording() else None
    return [step.y, step.y if step.error is None else step.error, *(curve() if curve else ())]


def _step_of(carried: Sequence[Tensor], like: Step) -> Step:
    y, error, *curve = carried
    return CurvedStep(y, None if like.error is None else error).along((lambda: Curve(*curve)) if curve else None)


def clock_for(field: Field, stepper: Stepper) -> Clock:
    if not isinstance(field.equations.reaction, DuplicateKill):
        return Clock(field, stepper)
    return (ExactClock if field.clocked else StepClock)(field, stepper)
