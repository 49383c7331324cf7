"""When duplicate/kill fires, and the jump itself."""

import math

import numpy as np
import torch
from torch import Tensor

from shifr import arrays
from shifr.reactions import DuplicateKill
from shifr.solvers.integration.control import AcceptedStep
from shifr.solvers.integration.roots import first_past
from shifr.solvers.solution import Jump
from shifr.solvers.steppers.base import Step, Stepper, take_step
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.randomness import Stream, first_draws, generator, offset_for

_CHANCE = 0.25  # the most firings that an adaptive step may expect of one particle on the step clock


class Clock:
    """The clock of a flow without jumps."""

    def __init__(self, field: Field, stepper: Stepper) -> None:
        self._field, self._stepper, self._seed = field, stepper, field.brownian.seed
        self._offset = offset_for(field.brownian.origin, None if field.clocked else stepper.dt)

    def initial_reading(self, jumps: int) -> float:
        """The exact clock's reading when it is started after that many jumps."""
        return 0.0

    def longest_step(self, t: float, y: Tensor) -> float:
        return math.inf

    def may_fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int) -> Tensor | bool:
        """Whether the step from (t, y) could end in a jump. The compiled loop then leaves it to `fire`."""
        return False

    def shorten(self, t: float, y: Tensor, accepted: AcceptedStep) -> AcceptedStep:
        """The part of the step from (t, y) that comes before any jump."""
        return accepted

    def fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int, jumps: int) -> tuple[Step, list[Jump]]:
        """The end of the step after its jumps, given the numbers of `steps` and `jumps` so far."""
        return accepted.step, []

    def _fitness(self, t: float, y: Tensor) -> np.ndarray:
        return arrays.to_numpy(self._field.fitness(y, t)).astype(float)

    def _jump(
        self,
        accepted: AcceptedStep,
        at: tuple[float, Tensor],
        fitness: np.ndarray,
        fired: list[int],
        rng: np.random.Generator,
    ) -> tuple[Step, list[Jump]]:
        """Let the `fired` particles copy or be copied, in turn. The jitter takes its bandwidth from `at`."""
        reaction, y = self._field.flow.reaction, accepted.step.y.clone()
        assert isinstance(reaction, DuplicateKill)
        x, v, _ = self._field.split(y)
        count, dim = x.shape
        jitter = reaction.jitter
        if jitter is None and self._field.equations.noisy:
            jitter = 0.0
        elif jitter is None:
            jitter = math.sqrt(self._field.bandwidth(at[1], at[0]) / dim) / 4
        jumps = []
        for i in fired:
            other = (i + int(rng.integers(1, count))) % count
            source, victim = (i, other) if fitness[i] > 0 else (other, i)
            x[victim] = x[source] + arrays.like(jitter * rng.standard_normal(dim), x)
            v[victim] = v[source]
            jumps.append(Jump(accepted.t, source, victim))
        return Step(y), jumps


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

    def fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int, jumps: int) -> tuple[Step, list[Jump]]:
        fitness, rng = self._fitness(t, y), generator(self._seed, Stream.JUMP, self._offset + steps)
        fired = (rng.standard_exponential(len(fitness)) < accepted.dt * abs(fitness)).nonzero()[0].tolist()
        return self._jump(accepted, (t, y), fitness, fired, rng) if fired else (accepted.step, [])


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
        end = step_of(dt).y.clone()
        end[-1] = 0
        return AcceptedStep(min(t + dt, accepted.t), dt, Step(end, step_of(dt).error), accepted.control_state)

    def may_fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int) -> Tensor:
        return ~(accepted.step.y[-1] < 0)

    def initial_reading(self, jumps: int) -> float:
        return -float(generator(self._seed, Stream.THRESHOLD, self._offset + jumps).standard_exponential())

    def _tolerance(self, y: Tensor) -> float:
        asked = 1e-9 if self._stepper.dt is not None else 0.01 * self._stepper.rtol
        return max(asked, 16 * torch.finfo(y.dtype).eps)

    def fire(self, t: float, y: Tensor, accepted: AcceptedStep, steps: int, jumps: int) -> tuple[Step, list[Jump]]:
        end = accepted.step.y
        if float(end[-1]) < 0:
            return accepted.step, []
        at, fitness = (accepted.t, end), self._fitness(accepted.t, end)
        if not fitness.any():  # the rate has just switched off, so the step's start decides
            at, fitness = (t, y), self._fitness(t, y)
        rng, rates = generator(self._seed, Stream.JUMP, self._offset + jumps), abs(fitness)
        fired = [int(rng.choice(len(rates), p=rates / rates.sum()))] if rates.any() else []
        step, made = self._jump(accepted, at, fitness, fired, rng)
        step.y[-1] = self.initial_reading(jumps + 1)
        return step, made


def clock_for(field: Field, stepper: Stepper) -> Clock:
    if not isinstance(field.flow.reaction, DuplicateKill):
        return Clock(field, stepper)
    return (ExactClock if field.clocked else StepClock)(field, stepper)
