"""One step of a run: attempt and accept it, cut it short at a jump or an event, make those, and keep the outputs."""

import math

import numpy as np
import torch
from torch import Tensor

from shifr.arrays import Scalar
from shifr.solvers.carry import Carry, Sides
from shifr.solvers.integration import event_gradients, failure
from shifr.solvers.integration.clocks import Jumped, jumps_in
from shifr.solvers.integration.control import AcceptedStep, accept
from shifr.solvers.integration.loop import Burst
from shifr.solvers.integration.rows import END, Rows
from shifr.solvers.integration.run import Run
from shifr.solvers.steppers.base import take_step


def leap(run: Run, now: Carry, seconds: float) -> Burst:
    """The steps that the compiled loop can take in about so many seconds.

    Its carry and the outputs count all but the last of them, and it keeps the rows of that one alone.
    """
    run.field.leg = run.span.leg_from(now.t)
    burst = run.bursts.take(now, run.bound, seconds, run.steady)
    run.looped |= burst.accepted is not None or burst.carry.steps > now.steps
    earlier, last = burst.rows.split(burst.accepted.t if burst.accepted else math.nan)
    return burst._replace(carry=burst.carry._replace(kept=run.output.add(now.kept, earlier)), rows=last)


def advance(run: Run, burst: Burst) -> Carry:
    """The carry one step after that of the burst. What the loop has done of that step is not done again."""
    now, field = burst.carry, run.field
    run.minibatches.draw(now.t)
    field.pinned, field.memory = (now.y,), now.memory
    whole = burst.accepted or _accept(run, now, now.control_state)
    audited = run.trust.audit(now, burst.accepted, last=whole.t == run.span.t1)

    accepted, sides = _cut(run, now, whole)
    while accepted is not whole and (retry := run.control.retry_for(field, now.y, accepted)):
        now = now._replace(rejected=now.rejected + whole.rejected + 1)
        whole = _accept(run, now, retry)
        accepted, sides = _cut(run, now, whole)
    if accepted is not burst.accepted:
        burst = Burst(now)
        failure.check_meeting(field, now.y, accepted.step.y)

    y, jumps = _jump(run, now, accepted, burst)
    fires, sides = run.events.firing(accepted.t, y, sides)
    fired: list[tuple[int, Scalar]] = []
    ended = False
    if fires.any():
        y, fired, ended = _act(run, now, accepted, y, fires)
        sides = Sides.of(run.events.values(accepted.t, y), sides.band)
        run.bursts.refresh(now.steps)

    memory = accepted.step.memory if y is accepted.step.y and not run.span.is_stop(accepted.t) else ()
    if run.stepper.keeps_memory:
        memory = (whole.step if accepted is whole else take_step(run.stepper, field, now.t, now.y, accepted.dt)).memory
        for jump in jumps:
            memory = run.stepper.after_jump(field, memory, jump.source, jump.victim)

    known = burst.rows._replace(jumps=()) if y is accepted.step.y or y is burst.jumped else Rows()
    kept = run.output.add_step(now, accepted, y, jumps, fired, known)
    if run.undisturbed and run.bursts.compilation.python_has_run:
        run.bursts.refresh(now.steps)
    status = "event" if ended else _status(run, accepted.t, y)
    counts = now.steps + 1, now.rejected + accepted.rejected, field.evaluations
    after = Carry(accepted.t, y, memory, accepted.control_state, *counts, sides, kept, status)
    if audited:
        run.trust.keep(after)
    return after


def _accept(run: Run, now: Carry, control_state: tuple[float, ...]) -> AcceptedStep:
    accepted = accept(run.control, run.field, now.t, now.y, control_state, run.clock.longest_step(now.t, now.y))
    failure.check_state(run.field, accepted.step.y, run.bound)
    return accepted


def _cut(run: Run, now: Carry, whole: AcceptedStep) -> tuple[AcceptedStep, Sides]:
    """The part of a step that comes before its first jump or event."""
    accepted = run.clock.shorten(now.t, now.y, whole)
    if not run.events.events:
        return accepted, now.sides
    run.field.pinned = (now.y, accepted.step.y)
    return run.events.shorten(now.t, now.y, now.sides, accepted)


def _jump(run: Run, now: Carry, accepted: AcceptedStep, burst: Burst) -> Jumped:
    if burst.jumped is None:
        return run.clock.fire(now.t, now.y, accepted, now.steps, now.kept.jumps)
    rows = burst.rows.jumps
    return Jumped(burst.jumped, jumps_in(rows[0][:, END], rows[1]) if rows else [])


def _act(
    run: Run, now: Carry, accepted: AcceptedStep, y: Tensor, fires: np.ndarray
) -> tuple[Tensor, list[tuple[int, Scalar]], bool]:
    """Run the actions. Returns the new state, each event with its time, and whether the run ends."""
    events, field, t, ends = run.events, run.field, accepted.t, False
    size = run.stepper.dt or max(accepted.control_state[0], abs(t - run.span.t0) / (now.steps + 1))  # short at a kink
    entry, delay = int(fires.argmax()), None
    when: Scalar = t
    if run.recording:
        crossing = event_gradients.crossing(events, field, entry, (now.t, now.y), t, y)
        delay = event_gradients.delay(events, field, entry, t, y, crossing.slope, size)
    if delay is not None:
        y, when = y + crossing.slope * delay.to(y), t + delay
    for index in events.owners(fires):
        with torch.set_grad_enabled(run.wanted):
            changed = events.act(index, when, y)
        ends |= changed is None
        if changed is not None:
            y = changed if run.recording or run.keep_graph_for([changed]) else changed.detach()
    if delay is not None and not ends:
        y = y - crossing.slope_after(field, t, y.detach()) * delay.to(y)
    return y, [(index, when) for index in events.owners(fires)], ends


def _status(run: Run, t: float, y: Tensor) -> str:
    annealing, t1 = run.field.equations.annealing, run.span.t1
    is_steady = run.steady and run.field.rates(y, t).residual(run.field.parts(y)[2]) <= run.steady
    if is_steady and annealing(t) == annealing(t1):  # or else more annealing is to come
        return "steady"
    return "finished" if run.span.direction * (t - t1) >= 0 else "unfinished"
