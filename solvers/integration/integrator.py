"""A run in progress, one step at a time."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable

import torch

from shifr import arrays
from shifr.arrays import ArrayLike
from shifr.errors import ArgumentError, BudgetError, ShifrError, StiffnessError
from shifr.particles import Particles, Start
from shifr.solvers.ending import Ending
from shifr.solvers.integration import continuation, failure
from shifr.solvers.integration.advance import advance, leap
from shifr.solvers.integration.edits import Edits
from shifr.solvers.integration.events import Event
from shifr.solvers.integration.output import Records
from shifr.solvers.integration.run import Options, Run, autograd
from shifr.solvers.integration.trust import AuditFailed
from shifr.solvers.solution import Solution, Stats
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.runge_kutta import RungeKutta
from shifr.solvers.steppers.torchdiffeq import Torchdiffeq
from shifr.system import System
from shifr.threads import fork_safe

_MANY_EVALUATIONS = 10_000
_PATIENCE = 1000  # attempts in a row with a step too short ever to reach the end


class Integrator:
    """A run that you step by hand: call `step()` until `done`, and read `t`, `particles` or `solution`.

    The arguments are those of `solve`.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> run = shifr.Integrator(decay, [1.0], 1.0, shifr.solvers.Euler(0.5))
    >>> while not run.done:
    ...     run.step()
    ...     print(run.t, run.particles.x.item())
    0.5 0.5
    1.0 0.25
    """

    def __init__(
        self,
        flow: System,
        start: Start | Solution,
        t1: float,
        solver: Stepper | str | None = None,
        *,
        t0: float = 0.0,
        save_at: ArrayLike = (),
        seed: int = 0,
        steady: float | None = None,
        max_evaluations: int | None = None,
        gradients: bool | None = None,
        record: Records | None = None,
        events: Event | Iterable[Event] | None = None,
        dense: bool = False,
        brownian_step: float | None = None,
        stops: ArrayLike = (),
        max_position: float | None = None,
    ) -> None:
        began = time.perf_counter()
        numerics = seed, steady, max_evaluations, gradients
        options = Options(t0, save_at, *numerics, record, events, dense, brownian_step, stops, max_position)
        self._run = run = Run(flow, start, t1, solver, options)
        self.t0, self.t1 = run.span.t0, run.span.t1
        self._edits = Edits(run.flow, carried=run.stepper.dt is None or run.stepper._remembers_field)
        explicit = isinstance(run.solver, Torchdiffeq | RungeKutta) and run.stepper.dt is None
        self._advise_at = _MANY_EVALUATIONS if explicit and not run.flow.equations.costly else math.inf
        self._carry, self._began = run.first, began - (start.stats.seconds if isinstance(start, Solution) else 0.0)

    def _restart(self, particles: Particles, seed: int) -> None:
        """Go back to the start of the run, with these particles and this seed."""
        self._began = time.perf_counter()
        with autograd(self._run.recording):
            self._run.restart(particles, seed, self._carry.steps)
        self._carry = self._run.first

    @property
    def t(self) -> float:
        """The present time."""
        return self._carry.t

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._carry.status != "unfinished"

    @property
    def particles(self) -> Particles:
        """A copy of the present state."""
        with fork_safe():
            return self._run.field.decode(self._carry.y)

    @property
    def solution(self) -> Solution:
        """The run so far."""
        run, now, field = self._run, self._carry, self._run.field
        looped = run.looped or (run.bursts.usable and not (now.steps or run.recording))
        sums = sorted(field.workspace.used if field.workspace else ()) or ["direct"] * run.flow.equations.needs_pairs
        settings = run.settings | {"loop": "compiled" if looped else "python", "sums": sums}
        stats = Stats(now.steps, now.rejected, field.evaluations, time.perf_counter() - self._began)
        with fork_safe(), torch.set_grad_enabled(run.recording):
            x, _, rest = field.split(now.y)
            memory, saved = tuple(map(arrays.to_numpy, now.memory)), now.t in run.output.saves.times
            own = (arrays.to_numpy(rest).copy(), field.log_weights, memory, now.control_state)
            ending = Ending(*own, now.sides.rows(), field.brownian, saved, run.solver, now.memory * run.recording)
            if self.done:
                continuation.note_end(run.flow, x, field.brownian, now.t)
            return run.output.solution(now, stats, settings, ending)

    def stop(self) -> None:
        """End the run where it stands."""
        if not self.done:
            self._carry = self._carry._replace(status="stopped")

    def step(self, seconds: float = 0.0) -> None:
        """Take one step, or the part of one that leads to a jump or an event, and make that. Go on for `seconds`."""
        if self.done:
            raise ArgumentError(f"The run has ended at t = {self.t:g}. Look at `done` before each step.")
        run = self._run
        if not run.undisturbed:
            run.bursts.refresh(self._carry.steps)
            if self._edits.take():
                run.field.forget()
                self._carry = self._carry._replace(memory=() if run.stepper._remembers_field else self._carry.memory)
        try:
            self._step(seconds)
        except AuditFailed as finding:
            self._go_back(finding)
            self._step(seconds)
        if not (run.undisturbed or run.bursts.loop.callback):
            self._edits.watch()

    def _advance(self, seconds: float) -> None:
        """Commit the steps of the compiled loop, and then one more."""
        burst = leap(self._run, self._carry, seconds)
        self._carry = burst.carry
        if burst.error is not None:
            raise burst.error
        self._carry = advance(self._run, burst)

    def _step(self, seconds: float) -> None:
        run = self._run
        deadline, callback = time.perf_counter() + seconds, run.bursts.loop.callback
        try:
            with autograd(run.recording):
                self._advance(seconds)
                while not (self.done or callback) and (left := deadline - time.perf_counter()) > 0:
                    torch.set_grad_enabled(run.recording)
                    self._advance(left)
        except ShifrError as caught:
            run.trust.audit_end(self._carry)
            raise self._explained(caught) from caught.__cause__
        now = self._carry
        if run.field.evaluations >= self._advise_at and now.control_state:
            self._advise_at = math.inf
            with autograd(False):
                failure.advise_on_stiffness(run.field, now.t, now.y, now.control_state[0])
        if now.status == "finished" and run.wanted and not run.recording:
            run.probe.warn_of_dropped_gradient()
        if now.status in ("steady", "event"):
            run.trust.audit_end(now)
        if callback and callback.stops_after(now.steps, now.t, lambda: self.particles):
            run.bursts.refresh(now.steps)
            run.trust.audit_end(now)
            self.stop()

    def _explained(self, error: ShifrError) -> ShifrError:
        run, (wanted, _, short_attempts) = self._run, self._carry.control_state or (0, 0, 0)
        if isinstance(error, BudgetError) and short_attempts > _PATIENCE and run.options.max_evaluations is None:
            error = StiffnessError(f"{error}, in steps of only {wanted:.2g}")
        grown = self.particles.x.abs().max().item() / run.extent
        return failure.explain(error, self.solution, run.stepper, grown, run.flow)

    def _go_back(self, finding: AuditFailed) -> None:
        """Return to the last carry that was audited, to go on from there in torch."""
        run = self._run
        seen = run.trust.cannot_undo(self._carry, watched=not run.undisturbed)
        self._carry, run.field.evaluations = run.trust.carry, run.trust.carry.evaluations
        run.bursts.distrust()
        run.events.forget_firings()
        run.compiled, run.settings["backend"] = False, "torch"
        finding.report(self.solution if seen else None, self.t)
