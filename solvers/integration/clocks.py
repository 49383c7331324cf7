"""When duplicate/kill fires, and the jump itself."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, compiler
from shifr.reactions import DuplicateKill
from shifr.solvers.integration.control import AcceptedStep
from shifr.solvers.integration.roots import first_past
from shifr.solvers.solution import Jump
from shifr.solvers.steppers.base import CurvedStep, Step, Stepper, curve_of, take_step
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.randomness import Stream, any_generator, first_draws, generator, offset_for

_CHANCE = 0.25  # the most firings that an adaptive step may expect of one particle on the step clock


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

    def shorten(self, t: float, y: Tensor, accepted: AcceptedStep) -> AcceptedStep:
        """The part of the step from (t, y) that comes before any jump."""
        return accepted

    def fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int, jumps: int) -> Jumped:
        """The end of the step after its jumps, given the numbers of `steps` and `jumps` so far."""
        return Jumped(accepted.step.y, [])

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
    """After a step, particle i fires with probability 1 − exp(−λ dt |U_i − Ū|), for U at the step's start."""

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

    def fire_in_loop(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int, wanted: bool) -> Sequence[Tensor]:
        """`fire`, for recording: the state after the jumps, whether there were any, and the log for `jumps_in`."""
        x, v, rest = self._field.split(accepted.step.y)
        grows, jitter = self._field.fitness(y, t) > 0, self._jitter(t, y)
        numbers, none = torch.arange(len(x), dtype=torch.float64, device="cpu"), float(len(x))
        blank = numbers.new_full((len(x), 2), -1.0)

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


def jumps_in(times: Tensor, logs: Tensor) -> list[Jump]:
    """The jumps of the steps that end at these times. A log has a source and a victim for each firing."""
    pairs = logs.numpy()
    steps, fired = np.nonzero(pairs[:, :, 0] >= 0)
    return list(map(Jump, times.numpy()[steps].tolist(), *pairs[steps, fired].astype(int).T.tolist()))


class ExactClock(Clock):
    """The state's last number starts at −Exp(1) and grows at the total rate. A particle fires where it is 0."""

    def shorten(self, t: float, y: Tensor, accepted: AcceptedStep) -> AcceptedStep:
        if not float(accepted.step.y[-1]) > 0:
            return accepted
        steps = {0.0: Step(y), accepted.dt: accepted.step}

        def step_of(dt: float) -> Step:
            if dt not in steps:
                steps[dt] = take_step(self._stepper, self._field, t, y, dt)
            return steps[dt]

        tolerance = self._tolerance(y)
        dt = first_past(lambda dt: -float(step_of(dt).y[-1]), 0.0, accepted.dt, 1e-14 * accepted.dt, tolerance)
        shorter = step_of(dt)
        end = CurvedStep(shorter.y.clone(), shorter.error).along(curve_of(shorter))
        end.y[-1] = 0
        return accepted.cut(min(t + dt, accepted.t), dt, end)

    def may_fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int) -> Tensor:
        return ~(accepted.step.y[-1] < 0)

    def initial_reading(self, jumps: int) -> float:
        return -float(generator(self._seed, Stream.THRESHOLD, self._offset + jumps).standard_exponential())

    def _tolerance(self, y: Tensor) -> float:
        asked = 1e-9 if self._stepper.dt is not None else 0.01 * self._stepper.rtol
        return max(asked, 16 * torch.finfo(y.dtype).eps)

    def fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int, jumps: int) -> Jumped:
        end = accepted.step.y
        if float(end[-1]) < 0:
            return Jumped(accepted.step.y, [])
        # If the rate has just switched off, the step's start decides.
        at = (accepted.t, end) if self._field.fitness(end, accepted.t).any() else (t, y)
        rng = generator(self._seed, Stream.JUMP, self._offset + jumps)
        rates = abs(arrays.to_numpy(self._field.fitness(at[1], at[0])).astype(float))
        fired = [int(rng.choice(len(rates), p=rates / rates.sum()))] if rates.any() else []
        jumped = self._jump(accepted, at, fired, rng)
        jumped.y[-1] = self.initial_reading(jumps + 1)
        return jumped


def clock_for(field: Field, stepper: Stepper) -> Clock:
    if not isinstance(field.equations.reaction, DuplicateKill):
        return Clock(field, stepper)
    return (ExactClock if field.clocked else StepClock)(field, stepper)
