"""The part of a run that the compiled loop takes: making its code, and bursts of its steps."""

import torch
from torch import Tensor

from shifr import compiler
from shifr.solvers.carry import Carry
from shifr.solvers.integration.attempt import Attempt, Does
from shifr.solvers.integration.audit import Audit
from shifr.solvers.integration.callbacks import UserCallback
from shifr.solvers.integration.compilation import Compilation
from shifr.solvers.integration.control import Control, ErrorControl, Grid
from shifr.solvers.integration.edits import Edits
from shifr.solvers.integration.events import EventLocator
from shifr.solvers.integration.loop import Burst, Loop
from shifr.solvers.integration.minibatches import Minibatches
from shifr.solvers.integration.output import Output
from shifr.solvers.integration.reverse import Reverse
from shifr.solvers.integration.twin import Twin
from shifr.solvers.integration.watches import RecordWatch, Watches
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.field import Field


class Bursts:
    """The compiled loop of a run, with its gradient, its audit and the choice of what to compile.

    If the steps are `differentiated`, the loop has a field of its own, and Python's steps keep torch's graph.
    """

    def __init__(
        self,
        field: Field,
        stepper: Stepper,
        control: Control,
        minibatches: Minibatches,
        events: EventLocator,
        output: Output,
        y: Tensor,
        differentiated: bool,
    ) -> None:
        self._field, self._control, self._twin = field, control, Twin(field) if differentiated else None
        if self._twin is not None:
            field = self._twin.field
            minibatches = Minibatches(field, control)
        watches = Watches(events, RecordWatch(output.record, output.first_row, field.log_weights))
        attempt = Attempt(field, stepper, control, watches, output.saves, minibatches)
        self.loop = Loop(attempt, y, output.dense, differentiated)
        self._reverse = Reverse(self._field, self._twin, attempt) if self._twin else None
        self.compilation = Compilation(field, self.loop, stepper, control, field.split(y)[0])
        self.audit = Audit(self._field, self.loop, stepper, self.compilation)
        self._builds, self.is_trusted = 0, True
        attempt.holds = compiler.Method(self.compilation, "holds")

    @property
    def usable(self) -> bool:
        return self.loop.usable and not self.compilation.parts_have_python

    @property
    def has_machine_code(self) -> bool:
        """Whether the steps are taken with any. Those with a graph are torch's alone, unless the loop takes them."""
        reverse = self._reverse
        in_use = reverse is None or (reverse.parameters is not None and reverse.refusal is None)
        return in_use and self.loop.field.workspace is not None

    def call_back(self, callback: UserCallback, edits: Edits) -> None:
        self.loop.callback.use(callback, self.loop.attempt.holds, edits)

    def refresh(self, steps: int) -> None:
        """Other code has run. The backward pass of earlier steps still needs the machine code that they had."""
        if self._reverse is None or self._reverse.parameters is None:
            self.compilation.refresh(steps)
        elif self._reverse.refusal is None and not (self._reverse.holds() and self.compilation.holds()):
            self._reverse.refusal = compiler.Refusal("what it reads may have changed")

    def distrust(self) -> None:
        """Take no more steps."""
        self.is_trusted = False
        self.loop.field.distrust_machine_code()
        self._field.distrust_machine_code()
        if self._reverse is not None:
            self._reverse.refusal = compiler.Refusal("an audit has failed")

    def _plan_audits(self) -> None:
        self._builds = self.loop.function.builds
        self.audit.plan(self.usable)

    def _compile(self, now: Carry) -> bool:
        """Make the machine code that the next step is to use. Returns whether the loop is to take it."""
        field, compilation, reverse = self.loop.field, self.compilation, self._reverse
        if reverse and (reverse.refusal or not compilation.repays_gradient(now.steps)):
            return False
        if isinstance(self._control, ErrorControl) and not now.control_state:
            compilation.forecast_from_start(field, now)
        compilation.forecast(now.steps, now.t, now.control_state)
        if compilation.admit(now.steps, now.t, now.y):
            field.function.executable(now.t, *field.equations.split(now.y))
            if self.usable:
                for function in self.loop.watches.functions:
                    function.executable(now.t, *field.parts(now.y))
                self.loop.compile(now)
            if compilation.guards_against_python(now.steps):
                return self._compile(now)
            self._plan_audits()
        if reverse is None:
            return self.usable
        if reverse.parameters is None:
            return (
                compilation.is_whole
                and self.loop.compile(now)
                and reverse.prepare(self.loop.attempt.like.carry, self.loop.does(now))
            )
        return True

    def compile(self, now: Carry) -> None:
        """Make the machine code for the steps from `now`, without taking one."""
        self._compile(now.detached())

    def prepare(self, now: Carry) -> None:
        """Compile all that can be, however short the run is, so that no step needs the user's Python."""
        self.compilation.assume_long_run()
        loop, span, control = self.loop, self._field.span, self._control
        loop.takes_any_size = not self._field.equations.noisy
        with torch.no_grad():
            loop.attempt.minibatches.draw(now.t)
            self.compile(now)
            if (
                isinstance(control, Grid)
                and loop.usable
                and loop.takes_any_size
                and not control.holds([span.t1, *span.stops])
            ):
                loop.compile(now.detached(), Does.ANY_SIZE)
                if self._reverse is not None:
                    self._reverse.prepare_any_size(now.detached())

    def restart(self, steps: int) -> None:
        """Be ready for another run from the start, with the field's present seed. The last one took so many steps."""
        loop, reverse = self.loop, self._reverse
        loop.field.restart(self._field.brownian)
        loop.callback.forget()
        self.audit.earlier_steps += steps
        for function in reverse.functions if reverse else ():
            function.forgive()
        if reverse and reverse.parameters is not None:
            reverse.refusal = None

    def causes(self, obstacle: str | None) -> dict[str, str | None]:
        """`Compilation.causes`, with that of the gradient."""
        causes, reverse = self.compilation.causes(obstacle), self._reverse
        if reverse and not (self.compilation.is_whole and reverse.refusal is None):
            others = {name: cause or "the gradient does" for name, cause in causes.items()}
            return {**others, "gradient": str(reverse.refusal or "another part does")}
        return {**causes, "gradient": None} if reverse else causes

    def take(self, now: Carry, bound: float, seconds: float, steady: float | None) -> Burst:
        """The steps that the loop can take from `now` in about so many seconds. With 0, at most one."""
        loop, reverse = self.loop, self._reverse
        start, loop.field.leg = now.detached() if reverse else now, self._field.leg
        with torch.no_grad():
            loop.attempt.minibatches.draw(now.t)
            if not self._compile(start):
                return Burst(now)
            last_step = min(self.compilation.next_change(now.steps), self.audit.next_place(now.steps))
            length = reverse.length(now.steps, now.y, loop.function.work) if reverse else None
            loop.field.evaluations = self._field.evaluations
            seconds = 0.0 if reverse and loop.callback else seconds  # it is given particles with their graph
            if steady and (isinstance(self._control, ErrorControl) or self.compilation.is_whole):
                loop.steady = steady
            elif steady:  # a part in Python would be called a second time at the end of each step
                loop.steady, seconds = 0.0, 0.0
            burst = loop.take(start, last_step, bound, seconds, length)
        if loop.function.builds != self._builds:  # as for a multistep method, once its memory is full
            self._plan_audits()
        if reverse and reverse.has_failed:
            reverse.refusal = compiler.Refusal("a check of its machine code fails")
            return Burst(now)
        self._field.evaluations = loop.field.evaluations
        return reverse.attach(now, burst) if reverse else burst
