"""Setting up a run: checking its arguments, and making the parts that stay the same from step to step."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, checks, compiler
from shifr.arrays import ArrayLike
from shifr.errors import ArgumentError
from shifr.graphs import asks_for_graph, leaves, refuse_forward_mode
from shifr.pairwise import Workspace
from shifr.particles import Particles, Start, as_particles
from shifr.parts import conform, original
from shifr.solvers.carry import Carry
from shifr.solvers.integration import continuation, failure, probes, validation
from shifr.solvers.integration.bursts import Bursts
from shifr.solvers.integration.clocks import clock_for
from shifr.solvers.integration.control import STEP_LIMIT, Control, ErrorControl, Grid
from shifr.solvers.integration.dense import degree_of
from shifr.solvers.integration.events import Event, EventLocator
from shifr.solvers.integration.minibatches import Minibatches, batch_at
from shifr.solvers.integration.output import Output, Records
from shifr.solvers.integration.saves import Saves
from shifr.solvers.integration.trust import Trust
from shifr.solvers.solution import Solution
from shifr.solvers.steppers import names
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.brownian import BrownianMotion
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.span import Span
from shifr.solvers.storage.settings import describe
from shifr.system import System
from shifr.targets.annealed import map_leaves
from shifr.targets.base import Density
from shifr.threads import fork_safe

_BUDGET, _BUDGET_A_FIXED_STEP = 10**6, 1000


class Options(NamedTuple):
    """The keyword arguments of `Integrator`, as they were given."""

    t0: float
    save_at: ArrayLike
    seed: int
    steady: float | None
    max_evaluations: int | None
    gradients: bool | None
    record: Records | None
    events: Event | Iterable[Event] | None
    dense: bool
    brownian_step: float | None
    stops: ArrayLike
    max_position: float | None


class Run:
    """All of a run but its carry. `first` is the carry that it starts with.

    Attributes
    ----------
    wanted, recording : bool
        Whether a graph may be kept, and whether one is.
    extent, bound : float
        The size of the positions at the start, and that at which they have diverged.
    undisturbed : bool
        Whether it is known that no other code runs between its steps.
    looped : bool
        Whether the compiled loop has taken a step.
    """

    first: Carry
    bursts: Bursts

    def __init__(
        self, flow: System, start: Start | Solution, t1: float, solver: Stepper | str | None, options: Options
    ) -> None:
        if not isinstance(flow, System):
            raise ArgumentError(f"flow must be a shifr.Flow, such as shifr.Flow(target), or a System, not {flow!r}.")
        refuse_forward_mode()
        earlier = start if isinstance(start, Solution) else None
        t0, seed = checks.number("t0", options.t0), checks.integer("seed", options.seed, 0)
        if earlier is not None:
            t0, seed = continuation.start_of(earlier, t0, seed)
            solver = earlier._ending.solver if solver is None and earlier._ending else solver
        self.options, self.undisturbed, self.looped = options, False, False
        self.wanted = torch.is_grad_enabled() and options.gradients is not False

        with autograd(self.wanted):
            particles = start.final if isinstance(start, Solution) else as_particles(start)
            self.flow = flow = flow.for_start(particles, t0)
            t1 = validation.end_time(t1, t0)
            self.span = Span(t0, t1, tuple(validation.times_within("stops", options.stops, t0, t1)))
            self.steady = None if options.steady is None else checks.number("steady", options.steady, above=0)
            self.solver = names.resolve(solver)
            self.stepper = stepper = conform(self.solver, Stepper)
            packed = flow.pack(particles)
            validation.check_combination(flow, packed, stepper, self.steady, options.dense)
            if t1 < t0:
                validation.check_backwards(flow, stepper)
            continuation.check_direction(earlier, self.span)
            times = validation.saved_times(options.save_at, t0, t1, packed)
            path = continuation.path_of(flow, stepper, (t0, t1), seed, options.brownian_step, earlier)
            y = self._make_field(packed, path, self._plan_steps(path, earlier), earlier)
            self.set_bound(particles.x)
            self.events = EventLocator(options.events, self.field, stepper)
            if self.wanted and not self.recording:
                first = self.field.decode(y)
                self.keep_graph_for([self.events.condition(k, t0, first) for k in range(len(self.events.events))])
        validation.check_gradients(flow, self.recording)
        self._make_outputs(y, times)
        self._describe(seed, earlier)
        if earlier is not None:
            self._go_on_from(earlier)
        self.trust = Trust(self.bursts, self.first)
        if earlier is None:
            validation.warn_of_twins(flow, packed)
            continuation.warn_of_replay(flow, particles.x, path, t1)

    def _plan_steps(self, path: BrownianMotion, earlier: Solution | None) -> float:
        """Choose the control, and return the budget. A run that goes on with the same step size keeps its grid."""
        options, stepper, (t0, t1, _) = self.options, self.stepper, self.span
        given = None if options.max_evaluations is None else checks.integer("max_evaluations", options.max_evaluations)
        may_end_early, budget = bool(options.events or self.steady) or math.isinf(t1), cast(float, _BUDGET)
        self.control: Control
        if stepper.dt is not None:
            same = earlier is not None and earlier.settings["solver"].get("dt") == stepper.dt
            self.control = Grid(stepper, path.origin if same else t0, t1, may_end_early)
            budget += _BUDGET_A_FIXED_STEP * (self.control.steps if self.control.steps < math.inf else _BUDGET // 10)
        else:
            self.control = ErrorControl(stepper, t0, t1, math.inf if may_end_early else _BUDGET)
        return (given or budget) + (earlier.stats.evaluations if earlier else 0)

    def _make_field(self, packed: Tensor, path: BrownianMotion, budget: float, earlier: Solution | None) -> Tensor:
        """Choose the back end, and return the solver's state at the start."""
        equations, stepper, (t0, t1, _) = self.flow.equations, self.stepper, self.span
        x, asked = equations.split(packed)[0], bool(self.options.gradients)
        batch = batch_at(t0, equations, self.control, path.seed)
        densities: list[Density] = []
        noting = (
            None if isinstance(batch, Tensor | None) else map_leaves(lambda leaf: probes.Noting(leaf, densities), batch)
        )
        density = equations.density(t0, x, noting)
        self.probe = probes.Probe(equations, batch, packed.detach(), density, t0, t1)
        held = compiler.Survey(original(stepper)).tracked if self.wanted else []
        tracked = packed.requires_grad or asks_for_graph(held, asked)
        self.recording = self.wanted and (tracked or self.probe.asks_for_graph(asked))
        if self.wanted and not self.recording:
            validation.warn_of_networks([*held, *self.probe.networks])
        self.compiled = equations.compiles(x, self.recording)
        workspace = None
        if self.compiled:
            workspace = Workspace(equations.summation(len(x)) if equations.needs_pairs else "direct")
        if equations.needs_pairs and (workspace is None or workspace.method == "direct"):
            steps = self.control.steps if isinstance(self.control, Grid) else 100
            validation.warn_if_slow(x.shape, min(steps, STEP_LIMIT) * (t1 != t0), self.compiled)

        settings = self.flow, self.span, workspace, stepper.log_weights, budget, path
        self.field = field = Field(*settings, collapses=equations.collapses(x))
        self.clock = clock_for(field, stepper)
        reading = self.clock.initial_reading(earlier.stats.steps + len(earlier.jumps) + 1 if earlier else 0)
        y = field.encode(packed.detach() if self.compiled else packed, reading)
        if earlier is not None:
            continuation.restore_weights(field, y, earlier)
        field.use(batch)
        field.offer(y, t0, density)
        for compiled, found in zip(field.targets, densities, strict=False):
            compiled.remember(t0, x.detach(), found)
        field.find_parameters = functools.partial(getattr, self.probe, "parameters") if self.recording else list
        return y

    def set_bound(self, x: Tensor) -> None:
        """Set the `extent` and the `bound` for a run that starts at these positions."""
        self.extent = max(1.0, x.detach().abs().max().item())
        self.bound = failure.bound_on_positions(self.options.max_position, self.extent, self.flow, self.stepper, x)

    def _make_outputs(self, y: Tensor, times: list[float]) -> None:
        """Make the first carry, and the compiled loop that adds to its outputs."""
        field, stepper, control, options, t0 = self.field, self.stepper, self.control, self.options, self.span.t0
        self.output = Output(field, stepper, Saves(times, field, stepper, control), options.record, options.dense)
        if options.dense and isinstance(control, Grid) and not (options.events or self.steady):
            size = y.nbytes * (degree_of(stepper, field) + 1)
            validation.check_history("dense=True", int(min(control.steps, STEP_LIMIT)), size)
        with autograd(self.recording):
            kept, sides = self.output.begin(y), self.events.sides(t0, y)
        self.first = Carry(t0, y, sides=sides, kept=kept, status="unfinished" if self.span.t1 != t0 else "finished")
        self.minibatches = Minibatches(field, control, t0)
        differentiated = self.recording and not self.obstacle(y)
        self.bursts = Bursts(field, stepper, control, self.minibatches, self.events, self.output, y, differentiated)

    def _describe(self, seed: int, earlier: Solution | None) -> None:
        """Make the `settings` of its solutions."""
        (t0, t1, stops), output = self.span, self.output
        given = {"flow": self.flow, "solver": self.solver, "t0": t0, "t1": t1, "seed": seed, "steady": self.steady}
        asked = {"record": list(output.record), "events": self.events.events, "dense": output.dense}
        asked["brownian_step"] = self.options.brownian_step or (earlier and earlier.settings.get("brownian_step"))
        asked["stops"] = list(stops)
        given |= {name: value for name, value in asked.items() if value}
        self.settings = {name: describe(value) for name, value in given.items()}
        self.settings |= {"save_at": output.saves.times, "backend": "compiled" if self.compiled else "torch"}

    def _go_on_from(self, earlier: Solution) -> None:
        """Take over its history and its counts."""
        ending, t0 = earlier._ending, self.span.t0
        keeps_last = bool(ending and ending.saved and t0 not in self.output.saves.times)
        kept = self.output.restart(earlier, len(earlier.times) - 1 + keeps_last, self.first.y)
        self.first = continuation.carried_over(self.first._replace(kept=kept), earlier, self.settings)
        self.field.evaluations = earlier.stats.evaluations
        self.settings |= {"t0": earlier.settings.get("t0", t0), "save_at": self.output.saves.times}

    def restart(self, particles: Particles, seed: int, steps: int) -> None:
        """Make `first` the carry of another start with another seed. The last run took so many steps."""
        field, t0 = self.field, self.span.t0
        packed = self.flow.pack(particles)
        validation.check_weights(self.flow, packed)
        validation.warn_of_twins(self.flow, packed)
        self.set_bound(particles.x)
        field.restart(field.brownian if seed == field.brownian.seed else dataclasses.replace(field.brownian, seed=seed))
        self.events.forget_firings()
        self.bursts.restart(steps)
        y = field.encode(packed if self.recording else packed.detach(), self.clock.initial_reading(0))
        records = self.bursts.loop.watches.records  # whose machine code has the values that were frozen
        row = None if self.recording or not self.output.record else records.run_compiled(t0, *field.parts(y))
        kept = self.output.begin(y, list(map(arrays.like, row, self.output.first_row)) if row else None)
        self.first = self.first._replace(y=y, kept=kept, sides=self.events.sides(t0, y))
        self.settings, self.looped = self.settings | {"seed": seed}, False
        self.trust.keep(self.first)

    def obstacle(self, y: Tensor) -> str | None:
        """What rules out machine code, if anything."""
        others = {"adjoint=True": getattr(self.stepper, "adjoint", False), "steady=": self.steady}
        beside = [name for name, given in others.items() if given and self.recording]
        return f"gradients are wanted beside {beside[0]}" if beside else self.flow.equations.obstacle(y, False)

    def keep_graph_for(self, results: list[Tensor]) -> bool:
        """Keep a graph from now on, if a condition or an action has read a tensor that asks for it."""
        if asks_for_graph(results, bool(self.options.gradients)):
            validation.check_gradients(self.flow, True)
            self.flow.equations.compiles(self.probe.start, True)
            self.recording, self.compiled = True, False
            self.field.leave_machine_code()
            torch.set_grad_enabled(True)
        else:
            validation.warn_of_networks(leaves(*results))
        return self.recording


@contextlib.contextmanager
def autograd(recording: bool) -> Iterator[None]:
    """Keep a graph or none, also within inference mode. NumPy is silent: our own checks find what is not finite."""
    ordinary = torch.inference_mode(False) if torch.is_inference_mode_enabled() else contextlib.nullcontext()
    with ordinary, fork_safe(), torch.set_grad_enabled(recording), np.errstate(all="ignore"):
        yield
