"""A run in progress, one step at a time."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import math
import time
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, checks, compiler
from shifr.arrays import ArrayLike, Scalar
from shifr.errors import ArgumentError, BudgetError, ShifrError, StiffnessError
from shifr.graphs import asks_for_graph, leaves, refuse_forward_mode
from shifr.pairwise import Workspace
from shifr.particles import Particles, Start, as_particles
from shifr.parts import conform, original
from shifr.solvers.ending import Ending
from shifr.solvers.integration import continuation, event_gradients, failure, probes, validation
from shifr.solvers.integration.bursts import Bursts
from shifr.solvers.integration.clocks import clock_for
from shifr.solvers.integration.control import STEP_LIMIT, AcceptedStep, Control, ErrorControl, Grid, advance
from shifr.solvers.integration.dense import degree_of
from shifr.solvers.integration.edits import Edits
from shifr.solvers.integration.events import Event, EventLocator, Sides
from shifr.solvers.integration.loop import Burst
from shifr.solvers.integration.minibatches import Minibatches, batch_at
from shifr.solvers.integration.output import Output, Records
from shifr.solvers.integration.state import RunState, Snapshot
from shifr.solvers.integration.trust import AuditFailed, Trust
from shifr.solvers.solution import Solution, Stats
from shifr.solvers.steppers import names
from shifr.solvers.steppers.base import Step, Stepper, take_step
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.runge_kutta import RungeKutta
from shifr.solvers.steppers.span import Span
from shifr.solvers.steppers.torchdiffeq import Torchdiffeq
from shifr.solvers.storage.settings import describe
from shifr.system import System
from shifr.targets.annealed import map_leaves
from shifr.targets.base import Density
from shifr.threads import fork_safe

_BUDGET, _BUDGET_A_FIXED_STEP = 10**6, 1000
_MANY_EVALUATIONS = 10_000
_PATIENCE = 1000  # attempts in a row with a step too short ever to reach the end


class Integrator:
    """`solve`, for stepping by hand: call `step()` until `done`, and read `t`, `particles` or `solution`.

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
        if not isinstance(flow, System):
            raise ArgumentError(f"flow must be a shifr.Flow, such as shifr.Flow(target), or a System, not {flow!r}.")
        refuse_forward_mode()
        earlier = start if isinstance(start, Solution) else None
        t0, seed = checks.number("t0", t0), checks.integer("seed", seed, 0)
        if earlier is not None:
            t0, seed = continuation.start_of(earlier, t0, seed)
            solver = earlier._ending.solver if solver is None and earlier._ending else solver
        with _autograd(torch.is_grad_enabled() and gradients is not False):
            first = start.final if isinstance(start, Solution) else as_particles(start)
            flow = flow.for_start(first, t0)
        self._flow, self.t0, self.t1 = flow, t0, validation.end_time(t1, t0)
        self._span = Span(t0, self.t1, tuple(validation.times_within("stops", stops, t0, self.t1)))
        self._steady = None if steady is None else checks.number("steady", steady, above=0)
        self._solver = chosen = names.resolve(solver)
        self._stepper = stepper = conform(chosen, Stepper)
        explicit = isinstance(chosen, Torchdiffeq | RungeKutta) and stepper.dt is None
        self._advise_at = _MANY_EVALUATIONS if explicit and not flow.equations.costly else math.inf
        self._wanted, self._asked = torch.is_grad_enabled() and gradients is not False, bool(gradients)
        self._clock_started, self._seconds_before = time.perf_counter(), 0.0
        self._looped = False
        self._edits = Edits(flow, carried=stepper.dt is None or stepper._remembers_field)
        self._undisturbed = False  # whether it is known that no other code runs between calls of `step`

        with _autograd(self._wanted):
            packed = flow.pack(first)
            validation.check_combination(flow, packed, stepper, steady, dense)
            if self.t1 < t0:
                validation.check_backwards(flow, stepper)
            continuation.check_direction(earlier, self._span)
            times = validation.saved_times(save_at, t0, self.t1, packed)
            self._path = continuation.path_of(flow, stepper, (t0, self.t1), seed, brownian_step, earlier)
            self._plan_steps(max_evaluations, earlier, may_end_early=bool(events or steady) or math.isinf(self.t1))
            y = self._make_field(packed, earlier)
            self._bound = failure.bound_on_positions(max_position, self._extent, flow, stepper, first.x)
            self._events = EventLocator(events, self._field, stepper)
            if self._wanted and not self._recording:
                particles = self._field.decode(y)
                self._keep_graph_for(
                    [self._events.condition(k, t0, particles) for k in range(len(self._events.events))]
                )
        validation.check_gradients(flow, self._recording)
        self._output = Output(self._field, stepper, times, record, dense, self._control.slack)
        if dense and isinstance(self._control, Grid) and not (events or steady):
            size = y.nbytes * (degree_of(stepper, self._field) + 1)
            validation.check_history("dense=True", int(min(self._control.steps, STEP_LIMIT)), size)
        with _autograd(self._recording):
            kept, sides = self._output.begin(t0, self.t1, y), self._events.sides(t0, y)
        self._state = RunState(t0, y, kept, sides, status="unfinished" if self.t1 != t0 else "finished")

        self._minibatches = minibatches = Minibatches(self._field, self._control, t0)
        differentiated = self._recording and not self._obstacle(packed)
        parts = self._field, stepper, self._control, minibatches, self._events, self._output
        self._bursts = Bursts(*parts, y, differentiated)

        given = {"flow": flow, "solver": chosen, "t0": t0, "t1": self.t1, "seed": seed, "steady": steady}
        asked = {"record": list(self._output.record), "events": self._events.events, "dense": self._output.dense}
        asked["brownian_step"] = brownian_step or (earlier and earlier.settings.get("brownian_step"))
        asked["stops"] = list(self._span.stops)
        given |= {name: value for name, value in asked.items() if value}
        self._settings = {name: describe(value) for name, value in given.items()}
        self._settings |= {"save_at": times, "backend": "compiled" if self._compiled else "torch"}
        if earlier is not None:
            self._go_on_from(earlier)
        self._trust = Trust(self._bursts, self._field, self._control, self._state)
        if earlier is None:
            validation.warn_of_twins(flow, packed)
            continuation.warn_of_replay(flow, flow.equations.split(packed)[0], self._path, self.t1)

    def _plan_steps(self, max_evaluations: int | None, earlier: Solution | None, may_end_early: bool) -> None:
        """Choose the control and the budget. A run that goes on with the same step size keeps its grid."""
        given = None if max_evaluations is None else checks.integer("max_evaluations", max_evaluations)
        self._control: Control
        self._has_own_budget, budget = given is not None, _BUDGET
        if self._stepper.dt is not None:
            same = earlier is not None and earlier.settings["solver"].get("dt") == self._stepper.dt
            self._control = Grid(self._stepper, self._path.origin if same else self.t0, self.t1, may_end_early)
            budget += _BUDGET_A_FIXED_STEP * (self._control.steps if self._control.steps < math.inf else _BUDGET // 10)  # type: ignore[assignment]
        else:
            self._control = ErrorControl(self._stepper, self.t0, self.t1, math.inf if may_end_early else _BUDGET)
        self._budget = (given or budget) + (earlier.stats.evaluations if earlier else 0)

    def _obstacle(self, x: Tensor) -> str | None:
        """What rules out machine code, if anything."""
        others = {"adjoint=True": getattr(self._stepper, "adjoint", False), "dense=True": self._output.dense}
        beside = [name for name, given in (others | {"steady=": self._steady}).items() if given and self._recording]
        return f"gradients are wanted beside {beside[0]}" if beside else self._flow.equations.obstacle(x, False)

    def _go_on_from(self, earlier: Solution) -> None:
        """Take over its history and its counts."""
        now, ending = self._state, earlier._ending
        keeps_last = bool(ending and ending.saved and self.t0 not in self._output.save_at)
        kept = self._output.restart(earlier, len(earlier.states) - 1 + keeps_last, now.kept, now.y)
        self._state = continuation.carried_over(now._replace(kept=kept), earlier, self._settings)
        self._seconds_before = earlier.stats.seconds
        self._control.rejected, self._field.evaluations = earlier.stats.rejected, earlier.stats.evaluations
        self._settings |= {"t0": earlier.settings.get("t0", self.t0), "save_at": self._output.save_at}

    def _make_field(self, packed: torch.Tensor, earlier: Solution | None) -> Tensor:
        """Choose the back end, and return the solver's state at the start."""
        equations, stepper = self._flow.equations, self._stepper
        x = equations.split(packed)[0]
        target = batch_at(self.t0, equations.target, self._control, self._path.seed)
        densities: list[Density] = []
        density = equations.density(self.t0, x, map_leaves(lambda leaf: probes.Noting(leaf, densities), target))
        self._probe = probes.Probe(equations, target, packed.detach(), density, self.t0, self.t1)
        held = compiler.Survey(original(stepper)).tracked if self._wanted else []
        tracked = packed.requires_grad or asks_for_graph(held, self._asked)
        self._recording = self._wanted and (tracked or self._probe.asks_for_graph(self._asked))
        if self._wanted and not self._recording:
            validation.warn_of_networks([*held, *self._probe.networks])
        self._compiled = equations.compiles(x, self._recording)
        workspace = (
            Workspace(equations.summation(len(x)) if equations.needs_pairs else "direct") if self._compiled else None
        )
        if equations.needs_pairs and (workspace is None or workspace.method == "direct"):
            steps = self._control.steps if isinstance(self._control, Grid) else 100
            validation.warn_if_slow(x.shape, min(steps, STEP_LIMIT) * (self.t1 != self.t0), self._compiled)
        self._extent = max(1.0, x.detach().abs().max().item())

        settings = self._flow, self._span, workspace, stepper.log_weights, self._budget, self._path
        self._field = field = Field(*settings, collapses=equations.collapses(x))
        self._clock, ending = clock_for(field, stepper), earlier and earlier._ending
        reading = self._clock.initial_reading(earlier.stats.steps + len(earlier.jumps) + 1 if earlier else 0)
        y = field.encode(packed.detach() if self._compiled else packed, reading)
        if (
            ending
            and not y.requires_grad
            and (ending.log_weights, len(ending.rest)) == (field.log_weights, len(field.split(y)[2]))
        ):
            field.split(y)[2].copy_(torch.from_numpy(ending.rest))
        field.use(target)
        field.offer(y, self.t0, density)
        for compiled, found in zip(field.targets, densities, strict=False):
            compiled.remember(self.t0, x.detach(), found)
        field.find_parameters = functools.partial(getattr, self._probe, "parameters") if self._recording else list
        return y

    @property
    def t(self) -> float:
        """The present time."""
        return self._state.t

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._state.status != "unfinished"

    @property
    def particles(self) -> Particles:
        """A copy of the present state."""
        with fork_safe():
            return self._field.decode(self._state.y)

    @property
    def solution(self) -> Solution:
        """The run so far."""
        now, seconds = self._state, self._seconds_before + time.perf_counter() - self._clock_started
        workspace = self._field.workspace
        looped = self._looped or (self._bursts.usable and not (now.steps or self._recording))
        sums = sorted(workspace.used if workspace else ()) or ["direct"] * self._flow.equations.needs_pairs
        settings = self._settings | {"loop": "compiled" if looped else "python", "sums": sums}
        stats = Stats(now.steps, self._control.rejected, self._field.evaluations, seconds)
        with fork_safe(), torch.set_grad_enabled(self._recording):
            x, _, rest = self._field.split(now.y)
            memory, saved = tuple(map(arrays.to_numpy, now.memory)), now.t in self._output.save_at
            own = (arrays.to_numpy(rest).copy(), self._field.log_weights, memory, now.control_state)
            ending = Ending(*own, now.sides.rows(), self._path, saved, self._solver, now.memory * self._recording)
            if self.done:
                continuation.note_end(self._flow, x, self._path, now.t)
            return self._output.solution(now.kept, now.t, now.y, stats, now.status, settings, ending)

    def stop(self) -> None:
        """End the run where it stands."""
        if not self.done:
            self._state = self._state._replace(status="stopped")

    def step(self, seconds: float = 0.0) -> None:
        """Take one step, or the part of one that leads to a jump or an event, and make that. Go on for `seconds`."""
        if self.done:
            raise ArgumentError(f"The run has ended at t = {self.t:g}. Look at `done` before each step.")
        if not self._undisturbed:
            self._bursts.refresh(self._state.steps)
            if self._edits.take():
                self._field.forget()
                self._state = self._state._replace(memory=() if self._stepper._remembers_field else self._state.memory)
        try:
            self._step(seconds)
        except AuditFailed as finding:
            self._go_back(finding)
            self._step(seconds)
        if not (self._undisturbed or self._bursts.loop.callback):
            self._edits.watch()

    def _step(self, seconds: float) -> None:
        deadline, callback = time.perf_counter() + seconds, self._bursts.loop.callback
        try:
            with _autograd(self._recording):
                self._state = self._advance(self._state, seconds)
                while not (self.done or callback) and (left := deadline - time.perf_counter()) > 0:
                    torch.set_grad_enabled(self._recording)
                    self._state = self._advance(self._state, left)
        except ShifrError as caught:
            self._trust.audit_end(self._state)
            error, (wanted, _, short_attempts) = caught, self._state.control_state or (0, 0, 0)
            if isinstance(error, BudgetError) and short_attempts > _PATIENCE and not self._has_own_budget:
                error = StiffnessError(f"{error}, in steps of only {wanted:.2g}")
            grown = self.particles.x.abs().max().item() / self._extent
            raise failure.explain(error, self.solution, self._stepper, grown, self._flow) from caught.__cause__
        if self._field.evaluations >= self._advise_at and self._state.control_state:
            self._advise_at = math.inf
            with _autograd(False):
                failure.advise_on_stiffness(self._field, self.t, self._state.y, self._state.control_state[0])
        if self._state.status == "finished" and self._wanted and not self._recording:
            self._probe.warn_of_dropped_gradient()
        if self._state.status in ("steady", "event"):
            self._trust.audit_end(self._state)
        if callback and callback.stops_after(self._state.steps, self.t, lambda: self.particles):
            self._bursts.refresh(self._state.steps)
            self._trust.audit_end(self._state)
            self.stop()

    def _causes(self) -> dict[str, str | None]:
        """For `explain`. A multistep method is compiled once its memory has its full size."""
        bursts = self._bursts
        bursts.compilation.assume_long_run()
        if self._recording and self._stepper.dt is None:  # a gradient's code is tried on a step of known size
            self.step()
        bursts.compile(self._state)
        while bursts.loop.is_waiting and not self.done and self._state.steps < 12:
            self.step()
        return bursts.causes(self._obstacle(self._state.y))

    def _leap(self, now: RunState, seconds: float) -> Burst:
        """Take and commit the steps that the compiled loop can, short of its last."""
        burst = self._bursts.take(now, self._bound, 0.0 if self._steady or self._output.dense else seconds)
        kept = self._output.add_rows(now.kept, burst.rows) if burst.rows else now.kept
        self._state = now._replace(kept=kept, **burst.position._asdict())
        self._looped |= burst.accepted is not None or burst.position.steps > now.steps
        if burst.error is not None:
            raise burst.error
        return burst

    def _advance(self, now: RunState, seconds: float) -> RunState:
        """Step, cut the step short at a jump or an event, make those, and keep what was asked for."""
        self._field.leg = self._span.leg_from(now.t)
        burst = self._leap(now, seconds)
        now, accepted = self._state, burst.accepted
        self._minibatches.draw(now.t)
        field, clock, t, y = self._field, self._clock, now.t, now.y
        field.pinned, field.memory = (y,), now.memory
        whole = accepted or self._accept(now, now.control_state)
        audited = self._trust.audit(now, burst.accepted, last=whole.t == self.t1)
        accepted, sides = self._cut(now, whole)
        while accepted is not whole and (retry := self._control.retry_for(field, y, accepted)):
            whole = self._accept(now, retry)
            accepted, sides = self._cut(now, whole)
        if accepted is not burst.accepted:
            failure.check_meeting(field, y, accepted.step.y)
        step, jumps = clock.fire(t, y, accepted, now.steps, now.kept.jumps)
        fires, sides = self._events.firing(accepted.t, step.y, sides)
        fired: list[tuple[int, Scalar]] = []
        ended = False
        if fires.any():
            end, fired, ended = self._act(now, accepted, step.y, fires)
            step = step if end is step.y else Step(end)
            sides = Sides.of(self._events.values(accepted.t, end), sides.band)
            self._bursts.refresh(now.steps)

        memory = () if accepted.t == field.leg.end and accepted.t in self._span.stops else step.memory
        if self._stepper.keeps_memory:
            memory = (whole.step if accepted is whole else take_step(self._stepper, field, t, y, accepted.dt)).memory
            for jump in jumps:
                memory = self._stepper.after_jump(field, memory, jump.source, jump.victim)

        row = burst.row if burst.accepted is not None and burst.accepted.step.y is step.y else None
        kept = self._output.add(now.kept, t, y, accepted, step.y, jumps, fired, row)
        if self._undisturbed and self._bursts.compilation.python_has_run:
            self._bursts.refresh(now.steps)
        status = "event" if ended else self._status(accepted.t, step.y)
        state = RunState(accepted.t, step.y, kept, sides, memory, accepted.control_state, now.steps + 1, status)
        if audited:
            self._trust.keep(state)
        return state

    def _accept(self, now: RunState, control_state: tuple[float, ...]) -> AcceptedStep:
        """Attempt steps in Python until one is accepted."""
        longest = self._clock.longest_step(now.t, now.y)
        accepted = advance(self._control, self._field, now.t, now.y, control_state, longest)
        failure.check_state(self._field, accepted.step.y, self._bound)
        return accepted

    def _cut(self, now: RunState, whole: AcceptedStep) -> tuple[AcceptedStep, Sides]:
        """The part of a step that comes before its first jump or event."""
        accepted = self._clock.shorten(now.t, now.y, whole)
        if not self._events.events:
            return accepted, now.sides
        self._field.pinned = (now.y, accepted.step.y)
        return self._events.shorten(now.t, now.y, now.sides, accepted)

    def _go_back(self, finding: AuditFailed) -> None:
        """To the last state that was audited, to go on from there in torch."""
        seen = self._trust.cannot_undo(self._state, watched=not self._undisturbed)
        self._state = self._trust.restore()
        self._bursts.distrust()
        self._events.forget_firings()
        self._compiled, self._settings["backend"] = False, "torch"
        finding.report(self.solution if seen else None, self.t)

    def _act(
        self, now: RunState, accepted: AcceptedStep, y: Tensor, fires: np.ndarray
    ) -> tuple[Tensor, list[tuple[int, Scalar]], bool]:
        """Run the actions. Returns the new state, each event with its time, and whether the run ends."""
        events, field, t, ends = self._events, self._field, accepted.t, False
        size = self._stepper.dt or max(accepted.control_state[0], abs(t - self.t0) / (now.steps + 1))  # short at a kink
        entry, delay = int(fires.argmax()), None
        when: Scalar = t
        if self._recording:
            crossing = event_gradients.crossing(events, field, entry, (now.t, now.y), t, y)
            delay = event_gradients.delay(events, field, entry, t, y, crossing.slope, size)
        if delay is not None:
            y, when = y + crossing.slope * delay.to(y), t + delay
        for index in events.owners(fires):
            with torch.set_grad_enabled(self._wanted):
                changed = events.act(index, when, y)
            ends |= changed is None
            if changed is not None:
                y = changed if self._recording or self._keep_graph_for([changed]) else changed.detach()
        if delay is not None and not ends:
            y = y - crossing.slope_after(field, t, y.detach()) * delay.to(y)
        return y, [(index, when) for index in events.owners(fires)], ends

    def _keep_graph_for(self, results: list[Tensor]) -> bool:
        """From now on, if a condition or an action has read a tensor that asks for it."""
        if asks_for_graph(results, self._asked):
            validation.check_gradients(self._flow, True)
            self._flow.equations.compiles(self._probe.start, True)
            self._recording, self._compiled = True, False
            self._field.leave_machine_code()
            torch.set_grad_enabled(True)
        else:
            validation.warn_of_networks(leaves(*results))
        return self._recording

    def _status(self, t: float, y: Tensor) -> str:
        target = self._field.equations.target
        if self._steady and _residual(self._field, t, y) <= self._steady:  # noqa: SIM102
            if target.coefficients(t) == target.coefficients(self.t1):  # or else more annealing is to come
                return "steady"
        return "finished" if self._span.direction * (t - self.t1) >= 0 else "unfinished"

    def fingerprint(self) -> tuple[str, dict[str, np.ndarray]]:
        """A hash of the start, and values of the functions, which cannot themselves be compared."""
        if self._recording:
            raise ArgumentError("A checkpoint cannot hold a graph. Leave it out, or pass gradients=False.")
        with _autograd(False):
            values = self._probe.values()
            y = self._field.encode(self._probe.start, 0.0)
            conditions = self._events.values(self.t0, y).tolist()
            records = [arrays.to_numpy(column[0]) for column in self.solution.records.values()]
        if conditions or records:
            values["watched"] = np.concatenate([conditions, *records], axis=None)
        return hashlib.sha256(arrays.to_numpy(self._probe.start).tobytes()).hexdigest(), values

    def snapshot(self) -> Snapshot:
        now = self._state
        y, memory = arrays.to_numpy(now.y), tuple(map(arrays.to_numpy, now.memory))
        evaluated, long_run = self._field.knows(now.y, now.t), self._bursts.compilation.plans_long_run
        return Snapshot(self.solution, y, memory, now.control_state, now.sides, now.kept.saves, evaluated, long_run)

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot of the same run."""
        solution, stats, field = snapshot.solution, snapshot.solution.stats, self._field
        y, *memory = (arrays.like(part, self._state.y) for part in (snapshot.y, *snapshot.memory))
        self._state = RunState(
            solution.times[-1],
            y,
            self._output.restore(solution, snapshot.saves, self._probe.start),
            snapshot.sides,
            tuple(memory),
            snapshot.control_state,
            stats.steps,
            "unfinished" if solution.status == "stopped" else solution.status,
        )
        if snapshot.evaluated and not field.equations.target.stochastic:
            with _autograd(False):
                field.learn(y, self.t)
        if snapshot.long_run:
            self._bursts.compilation.assume_long_run()
        self._seconds_before = stats.seconds
        if field.workspace is not None and stats.steps:
            field.workspace.used.update(solution.settings.get("sums", ()))
        self._looped = bool(stats.steps) and solution.settings.get("loop") == "compiled"
        self._control.rejected, field.evaluations = stats.rejected, stats.evaluations
        self._trust.keep(self._state)


@contextlib.contextmanager
def _autograd(recording: bool) -> Iterator[None]:
    """Also outside inference mode, and with NumPy silent: what is not finite is found by our own checks."""
    ordinary = torch.inference_mode(False) if torch.is_inference_mode_enabled() else contextlib.nullcontext()
    with ordinary, fork_safe(), torch.set_grad_enabled(recording), np.errstate(all="ignore"):
        yield


def _residual(field: Field, t: float, y: Tensor) -> float:
    """The largest weighted root mean square among x′, v′ and w′/w."""
    w = field.parts(y)[2]
    squares = (rate.reshape(len(w), -1).square().mean(1) for rate in field.rates(y, t)[:3])
    return math.sqrt(max((w @ square).item() for square in squares))
