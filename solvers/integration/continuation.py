"""Where a run's time and its random numbers start: at its own t0, or where an earlier solution ended."""

import dataclasses
import hashlib
import math
import warnings

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, checks
from shifr.checks import Findings
from shifr.compiler import Recent
from shifr.errors import ArgumentError, ShifrWarning
from shifr.solvers.carry import Carry, Sides
from shifr.solvers.solution import Solution
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.brownian import BrownianMotion
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.span import Span
from shifr.system import System

#: For the last positions of recent random runs: the seed, and the span in steps.
_ends = Recent[tuple[int, float, float]](64)


def start_of(earlier: Solution, t0: float, seed: int) -> tuple[float, int]:
    """The time and the seed to go on with."""
    end = earlier.times[-1]
    if t0 and not math.isclose(t0, end, rel_tol=1e-6):
        raise ArgumentError(f"t0={t0:g} cannot be used: the solution to go on from ends at t = {end:g}. Leave t0 out.")
    return end, seed or earlier.settings.get("seed", 0)


def check_direction(earlier: Solution | None, span: Span) -> None:
    """A solution's times run one way."""
    if earlier is not None and (span.t0 - earlier.settings.get("t0", earlier.times[0])) * (span.t1 - span.t0) < 0:
        raise ArgumentError(
            f"The solution to go on from ends at t = {span.t0:g}, so t1={span.t1:g} would turn it round. To go back, "
            f"start from its final particles with t0={span.t0:g}."
        )


def carried_over(now: Carry, earlier: Solution, settings: Findings) -> Carry:
    """The carry, with what the earlier run had learnt of its events and its steps, where this one has the same
    `settings`.
    """
    stats = earlier.stats
    now, ending = (
        now._replace(steps=stats.steps, rejected=stats.rejected, evaluations=stats.evaluations),
        earlier._ending,
    )
    if ending is None:
        return now
    if earlier.settings.get("events") == settings.get("events") and len(ending.sides) == len(now.sides.sign):
        now = now._replace(sides=Sides.of(now.sides.value, Sides.from_rows(ending.sides).band))
    if all(earlier.settings[name] == settings[name] for name in ("solver", "flow")):
        memory = tuple(arrays.like(part, now.y) for part in (now.y.requires_grad and ending.tracked) or ending.memory)
        now = now._replace(memory=memory, control_state=ending.control_state)
    return now


def restore_weights(field: Field, y: Tensor, earlier: Solution) -> None:
    """Give y the solver's own form of the weights that the earlier run ended with, which keeps all their bits."""
    ending, rest = earlier._ending, field.split(y)[2]
    if ending and not y.requires_grad and (ending.log_weights, len(ending.rest)) == (field.log_weights, len(rest)):
        rest.copy_(torch.from_numpy(ending.rest))


def path_of(
    flow: System, stepper: Stepper, span: tuple[float, float], seed: int, step: float | None, earlier: Solution | None
) -> BrownianMotion:
    """The Brownian path, with the grid and the seed of all the run's random numbers. `step` is `brownian_step`."""
    (t0, t1), ending = span, earlier._ending if earlier else None
    if step is None and earlier is not None:
        step = earlier.settings.get("brownian_step")
    if step is None:
        path = BrownianMotion(seed, stepper.dt or 1.0, t0, t0, t1, stepper._noise_parts)
    else:
        path = BrownianMotion(seed, _checked_step(flow, stepper, step), t0, t0)
    if earlier is None or seed != earlier.settings.get("seed"):
        return path
    if ending is None or (ending.path.dt, ending.path.parts) != (path.dt, path.parts):  # its counts would mean others
        words = [seed, earlier.stats.steps]
        return dataclasses.replace(path, seed=int(np.random.SeedSequence(words).generate_state(1, np.uint64)[0]))
    first = t0 if t0 >= ending.path.last else ending.path.first
    return dataclasses.replace(ending.path, first=first, last=path.last)


def _checked_step(flow: System, stepper: Stepper, given: float) -> float:
    step = checks.number("brownian_step", given, above=0)
    if not flow.equations.noisy:
        raise ArgumentError("brownian_step has no effect on a flow without noise. Leave it out, or use Langevin().")
    ratio = (stepper.dt or step) / step
    if round(ratio) < 1 or abs(ratio - round(ratio)) > 1e-6 * ratio:
        raise ArgumentError(f"dt={stepper.dt:g} must be a whole multiple of brownian_step={step:g}.")
    return step if abs(ratio - round(ratio)) < 1e-9 else (stepper.dt or step) / round(ratio)


def _digest(x: Tensor) -> bytes:
    return hashlib.sha256(arrays.to_numpy(x).tobytes()).digest()


def note_end(flow: System, x: Tensor, path: BrownianMotion, t: float) -> None:
    if flow.equations.random and t > path.origin:
        _ends.put(_digest(x), (path.seed, path.origin / path.dt, t / path.dt))


def warn_of_replay(flow: System, x: Tensor, path: BrownianMotion, t1: float) -> None:
    """Warn if the run starts where another ended, and would draw that run's random numbers again."""
    seed, start, end = (flow.equations.random and _ends.get(_digest(x))) or (None, 0, 0)
    if seed == path.seed and path.origin / path.dt < end - 0.5 and t1 / path.dt > start:
        warnings.warn(
            "This run starts where an earlier one ended, with the same seed and the same step numbers, so it repeats "
            "that run's noise, jumps or minibatches. Give solve the earlier solution as its start, or another seed.",
            ShifrWarning,
            stacklevel=4,
        )
