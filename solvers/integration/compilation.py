"""Which of a run's functions are machine code, and when.

The choice follows from the arguments and the number of steps, never from a clock or the cache, so that it cannot
make a result depend on either.
"""

import math
from collections import Counter

from torch import Tensor

from shifr import compiler
from shifr.parts import original
from shifr.solvers.carry import Carry
from shifr.solvers.integration.control import Control, ErrorControl, Grid
from shifr.solvers.integration.loop import Loop
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.field import Field
from shifr.targets.annealed import leaves_of

#: The user's code is compiled in a run of at least so many steps: from the start if that is known, and else from then.
LONG_RUN = 40
#: Error control starts with short steps, so the length of a run is forecast only after so many, and with a margin.
_STEPS_TO_FORECAST, _MARGIN = 16, 3
#: An adaptive method of this order makes that many evaluations in its first few steps.
_HIGH_ORDER = 5
#: So much work on pairs takes torch about as long as compiling does.
_HEAVY = 10**8
#: Where what the user's code reads changes more often than this, calling it costs less than recording it again.
_FREE_RECORDINGS, _STEPS_A_RECORDING = 2, 20
_MAY_CHANGE = "a part that runs in Python could change what it reads"


class Compilation:
    """The policy for one run."""

    def __init__(self, field: Field, loop: Loop, stepper: Stepper, control: Control, x: Tensor) -> None:
        self._field, self._loop, self._stepper = field, loop, original(stepper)
        self._planned = control.steps if isinstance(control, Grid) and control.steps < math.inf else 0
        self._is_on_a_grid = isinstance(control, Grid)
        self._accuracy = stepper.order, getattr(stepper, "rtol", 1.0)
        self._forecasts = isinstance(control, ErrorControl) and control.max_steps < math.inf
        work = compiler.work_of_pairs(*x.shape) * (field.equations.needs_pairs or not field.equations.uses_target)
        self._enough_for_parts = min(LONG_RUN, _HEAVY // (work + 1))
        self._admitted: tuple[object, ...] = ()
        self._refused: set[str] = set()
        self._foreign: dict[str, bool] = {}  # whether each part that has been looked at is the user's
        self._changes = Counter[compiler.Function]()
        self._restless: dict[compiler.Function, compiler.Refusal] = {}

    def _functions(self) -> list[compiler.Function]:
        field = self._field
        sums = field.workspace.functions.values() if field.workspace else ()
        targets = [function for target in field.targets for function in target.functions]
        return [self._loop.function, *self._loop.watches.functions, field.function, *targets, *sums]

    @property
    def has_foreign_code(self) -> bool:
        return any(function.is_foreign for function in self._functions())

    @property
    def is_whole(self) -> bool:
        """Whether a step calls no code of the user's in Python."""
        densities = (target.density for target in self._field.targets)
        return self._loop.usable and all(density.record for density in densities) and not self.refusals()

    def repays_gradient(self, steps: int) -> bool:
        """Whether to compile a run with a gradient. torch is so slow at one that it takes only a few evaluations."""
        order, _ = self._accuracy
        if not self._is_on_a_grid or max(steps, self._planned) * order >= LONG_RUN:
            self.assume_long_run()
        return self.plans_long_run

    def forecast_from_start(self, field: Field, now: Carry) -> None:
        """Judge whether an adaptive run will be long, from how fast its state changes at the start."""
        if self._forecasts and not (self.plans_long_run or self._admitted):
            (order, rtol), length = self._accuracy, abs(field.span.t1 - now.t)
            steps = (
                math.inf if order >= _HIGH_ORDER else length * field.relative_speed(now.y, now.t) / rtol ** (1 / order)
            )
            if steps * order >= _MARGIN * LONG_RUN:
                self.assume_long_run()

    def forecast(self, steps: int, t: float, control_state: tuple[float, ...]) -> None:
        """Judge whether an adaptive run will be long, from its step size.

        It looks just once, so that it does not matter where the bursts end.
        """
        looks = self._forecasts and steps == _STEPS_TO_FORECAST and bool(control_state)
        if looks and self._length(steps, t, control_state) >= _MARGIN * LONG_RUN:
            self.assume_long_run()

    def _length(self, steps: int, t: float, control_state: tuple[float, ...]) -> float:
        """The number of steps of the run, if the step size stays as it is."""
        return steps + abs(self._field.span.t1 - t) / control_state[0]

    @property
    def plans_long_run(self) -> bool:
        return self._planned >= LONG_RUN

    def assume_long_run(self) -> None:
        self._planned = max(self._planned, LONG_RUN)

    def holds(self) -> bool:
        """Whether it is certain that `refresh` would find nothing."""
        return all(function.holds() for function in self._functions())

    @property
    def python_has_run(self) -> bool:
        """Whether a step may have run code of the user's that the machine code has not checked itself against."""
        return bool(self._loop.watches.refusals) or any(function.has_failed for function in self._functions())

    def refresh(self, steps: int) -> None:
        """Other code has run, and may have changed anything."""
        if self._refused != self.refusals().keys():  # a function has been recorded again within a step
            self._refused, self._admitted = set(self.refusals()), ()
        for function in self._functions():
            if not function.holds():
                self._changes[function] += 1
                often = self._changes[function] > _FREE_RECORDINGS + steps / _STEPS_A_RECORDING
                if function.is_foreign and (often or not function.can_be_checked):
                    self._restless[function] = function.why_not_trusted()
                function.forget()
                self._admitted = ()

    def next_change(self, steps: int) -> float:
        """The number of steps at which `admit` would next choose otherwise."""
        marks = (self._enough_for_parts, LONG_RUN, _STEPS_TO_FORECAST * self._forecasts)
        later = (step for step in marks if step > max(steps, self._planned))
        return min(later, default=math.inf)

    def admit(self, steps: int, t: float, y: Tensor) -> bool:
        """Choose before a step which of the user's code is compiled. Returns whether there may be code to make."""
        field, length = self._field, max(steps, self._planned)
        admitted = (length >= LONG_RUN, length >= self._enough_for_parts)
        if admitted == self._admitted or field.workspace is None:
            return False
        self._admitted, restless = admitted, self._restless
        field.workspace.admits_foreign = admitted[1] and restless.keys().isdisjoint(field.workspace.functions.values())
        for function in (self._loop.function, *self._loop.watches.functions, field.function):
            function.admit_foreign(admitted[1] and function not in restless)
        for target in field.targets:
            undisturbed = restless.keys().isdisjoint(target.functions)
            target.admit(admitted[0], undisturbed, one_off=0 < self._planned < 4 and len(y) > 2**14)
            target.try_out(t, field.split(y)[0])
        return True

    def owners(self) -> dict[str, object]:
        """Each part, by the name that the compiler has for it."""
        equations = self._field.equations
        leaves = [] if equations.target is None else leaves_of(equations.target)
        targets = {f"target {k + 1}" if k else "target": leaf for k, leaf in enumerate(leaves)}
        return {
            **targets,
            **equations.functions,
            **equations.parts,
            "solver": self._stepper,
            **self._loop.watches.owners,
        }

    def refusals(self) -> dict[str, compiler.Refusal]:
        """Why each part that is known to run in Python does."""
        field, loop = self._field, self._loop.function
        found = field.function.refused | loop.refused | ({"solver": loop.refusal} if loop.refusal else {})
        found |= self._loop.watches.refusals
        for name, target in zip(self.owners(), field.targets, strict=False):
            found |= {name: refusal} if (refusal := target.refusal) else {}
        return found

    @property
    def parts_have_python(self) -> bool:
        """Whether a part of the flow runs in Python.

        Such a part may count its calls, and only Python's loop makes each call just once.
        """
        refused = self._field.function.refused | self._loop.function.refused
        return not refused.keys().isdisjoint(
            ("metric", "smoothing", "reaction", "bandwidth", "energy", "drift", "noise")
        )

    def foreign_in_python(self, unrecorded: bool = True) -> set[str]:
        """The parts of the flow, and the solver, that run the user's code in Python within a step.

        The `unrecorded` ones are those that could be compiled, but are not for now.
        """
        owners, refusals = self.owners(), self.refusals()
        names = {name for name, cause in refusals.items() if unrecorded or not isinstance(cause, compiler.NotYetError)}
        names |= {name for name, target in zip(owners, self._field.targets, strict=False) if not target.density.record}
        names -= self._loop.watches.owners.keys()
        for name in names - self._foreign.keys():
            self._foreign[name] = compiler.Survey(owners.get(name)).has_foreign_code
        return set(filter(self._foreign.get, names))

    @property
    def changes(self) -> int:
        """How often something that machine code has read has changed."""
        return self._changes.total()

    def _may_turn_to_python(self) -> bool:
        """Whether one of the user's parts may take a branch in Python, and another is inlined beside it."""
        densities = [target.density for target in self._field.targets]
        inlined = [function for function in (self._field.function, self._loop.function) if function.is_foreign]
        if not (inlined and any(function.branches for function in (*densities, *inlined))):
            return False
        parts = (owner for name, owner in self.owners().items() if name not in self._loop.watches.owners)
        return sum(compiler.Survey(owner).has_foreign_code for owner in parts) > 1

    def guards_against_python(self, steps: int) -> bool:
        """Protect new machine code from the user's code that stays Python, which may change anything.

        Returns whether there is code to be made again.
        """
        field, watches = self._field, self._loop.watches
        separate = [function for target in field.targets for function in target.functions if function.record]
        self._refused = set(self.refusals())
        if not (separate or self.has_foreign_code):
            return False
        if watches.refusals and any(each.is_foreign and not each.can_be_checked for each in self._functions()):
            self.refresh(steps)
        if not field.workspace or field.workspace.wary:
            return not self._admitted
        in_python = bool(self.foreign_in_python(unrecorded=False))
        if in_python or self._may_turn_to_python():
            field.workspace.wary = True
            for function in (*separate, *watches.functions):
                function.wary = True
            field.function.keep_parts_apart()
            if in_python or not compiler.is_users(self._stepper.step):  # type: ignore[attr-defined]
                self._loop.function.keep_parts_apart()
            self._admitted = ()
        return not self._admitted

    def causes(self, obstacle: str | None) -> dict[str, str | None]:
        """Why each part runs in Python, or None. `obstacle` is what rules out the compiled back end, if anything."""
        field, loop, refusals = self._field, self._loop, self.refusals()
        of_parts = obstacle or (field.function.refusal and str(field.function.refusal))
        if not of_parts and not field.function.record:
            linear = "it calls the sums in linear time, which have loops of their own"
            of_parts = "a forward model is called just once for each evaluation" if field.equations.costly else linear
        of_loop = of_parts or ("solver" in refusals and "the solver does")
        if not of_loop and not loop.function.record:
            of_loop = "the state is so large that this costs nothing"
        if not of_loop and self.parts_have_python:
            of_loop = "a part of the flow does"

        def cause(name: str) -> str | None:
            refusal = refusals.get(name)
            if isinstance(refusal, compiler.NotYetError):
                why = next((each.cause for each in self._restless.values()), _MAY_CHANGE)
                return f"{why} ({refusal.place})"
            if refusal is not None and not obstacle:
                return str(refusal)
            with_others = loop.watches.are_compiled or (loop.watches.suit_the_loop and name.startswith("event"))
            if name in loop.watches.owners and not (of_loop or with_others):
                return "another record or event does"
            shared = (
                obstacle
                if name.startswith("target")
                else of_loop
                if name in ("solver", *loop.watches.owners)
                else of_parts
            )
            return shared or None

        return {name: cause(name) for name in self.owners()}
