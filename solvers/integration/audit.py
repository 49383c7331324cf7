"""Now and then, taking a step of a compiled run in plain torch as well, and comparing the two.

An audit only looks, so one that passes changes nothing. Its places follow from the number of steps and the sizes of the
run, never from a clock. SHIFR_AUDIT=0 in the environment switches it off, and SHIFR_AUDIT=all audits every step.
"""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from shifr import compiler
from shifr.arrays import Scalar
from shifr.errors import ShifrError
from shifr.pairwise import Workspace
from shifr.solvers.carry import Carry
from shifr.solvers.integration.compilation import Compilation
from shifr.solvers.integration.control import AcceptedStep
from shifr.solvers.integration.loop import Loop
from shifr.solvers.steppers.base import Stepper, take_step
from shifr.solvers.steppers.field import Field

#: An audit comes no sooner than after so many times its own cost. That of the last step may come in half of that.
_PATIENCE = 32
#: In nanoseconds, as all costs are: what any audit takes, and a step in Python. torch's caches are cold by then.
_OVERHEAD, _A_STEP_IN_PYTHON = 2e6, 3e5
#: What a run may spend on auditing the user's own code at its end, however short it is.
_FREE = 1e7
#: Where plain torch would need an array with more entries, or too long, the audit takes a sample of the particles.
_MOST_ENTRIES, _SAMPLE, _COST_OF_A_SAMPLE = 2**25, 128, 2e7


class Mismatch(NamedTuple):
    """The `part` whose machine code is not what torch gives, a line of it if one is known, and `how` they differ."""

    part: str
    place: str
    how: str

    def __str__(self) -> str:
        place = f" ({self.place})" if self.place else ""
        return f"The machine code of the {self.part}{place} differs from torch: {self.how}"


class _Plan(NamedTuple):
    """How much of the flow an audit takes: a "step", the "rates", the rates of a "sample", or the "targets" alone."""

    scope: str
    cost: float


class Audit:
    """The audits of one run. `field` is the one with which Python takes its steps.

    Steps are counted over the life of the machine code, which has taken `earlier_steps` before this run.
    """

    def __init__(self, field: Field, loop: Loop, stepper: Stepper, compilation: Compilation) -> None:
        self._field, self._loop, self._stepper, self._compilation = field, loop, stepper, compilation
        self._mode = os.environ.get("SHIFR_AUDIT", "").strip()
        self._plans: list[_Plan] = []  # the most thorough first
        self._for_own_code: _Plan | None = None
        self._step_cost, self._first, self.earlier_steps = 0.0, math.inf, 0

    def switch_off(self) -> None:
        """Make no more audits, since the machine code is no longer meant to agree with the user's Python."""
        self._mode = "0"

    def plan(self, looped: bool) -> None:
        """Plan the audits, after machine code has been made. `looped` says whether the loop takes the steps."""
        loop, rates, in_python = self._loop.function, self._loop.field.function, self._compilation.foreign_in_python()
        looped = looped and bool(loop.costs.machine)
        self._step_cost = loop.costs.machine if looped else rates.costs.machine + _A_STEP_IN_PYTHON
        looped = looped and not (self._stepper._iterates or self._field.clocked)  # whose steps end with an iteration
        whole = loop.costs if looped else rates.costs
        separate = [*self._densities(), *self._loop.watches.functions]
        cost = sum(function.costs.torch for function in separate)
        self._plans = [_Plan("targets", _OVERHEAD + cost)] if cost else []
        self._for_own_code = self._plans[0] if any(function.is_foreign for function in separate) else None
        if rates.costs.machine and in_python <= {"solver", "noise"}:
            if rates.has_stand_ins:
                self._plans.insert(0, _Plan("sample", _COST_OF_A_SAMPLE + cost))
            if whole.largest <= _MOST_ENTRIES:
                self._plans.insert(0, _Plan("step" if looped else "rates", _OVERHEAD + whole.torch))
            if self._plans and (rates.is_foreign or loop.is_foreign):
                self._for_own_code = self._plans[0]
            if looped and rates.is_foreign and not loop.is_foreign and whole.largest <= _MOST_ENTRIES:
                self._for_own_code = _Plan("rates", _OVERHEAD + rates.costs.torch)
                self._plans.insert(1, self._for_own_code)
        steps = _PATIENCE * self._plans[0].cost / self._step_cost if self._plans and self._step_cost else 2.0**62
        self._first = 2 ** math.ceil(math.log2(max(1.0, steps)))

    def next_place(self, steps: int) -> float:
        """The number of the next step to be audited, other than the last."""
        if self._mode == "all":
            return steps + 1
        return max(self._first, 1 << (self.earlier_steps + steps).bit_length()) - self.earlier_steps

    def _affordable(self, steps: int, last: bool) -> _Plan | None:
        """The most thorough audit that the step of that number can afford."""
        if self._mode == "0" or not self._plans or not (last or steps == self.next_place(steps - 1)):
            return None
        allowed = math.inf if self._mode == "all" else 2 * (self.earlier_steps + steps) * self._step_cost / _PATIENCE
        free = [plan for plan in (self._for_own_code,) if plan is not None and plan.cost <= _FREE]
        return next((plan for plan in self._plans if plan.cost <= allowed or plan in free), None)

    def is_due(self, steps: int, last: bool) -> bool:
        return self._affordable(steps, last and not self.earlier_steps) is not None

    def find(self, now: Carry, accepted: AcceptedStep | None) -> Mismatch | None:
        """Look for a mismatch in the step that the loop has taken from `now`.

        Without one, in what the machine code gives at `now`.
        """
        plan, watches = self._affordable(now.steps + 1, True), self._loop.watches
        y = now.y.detach()
        with torch.no_grad():
            if plan is None:
                return None
            scope = self._without_effects(plan.scope)
            if scope == "step" and accepted is not None:
                found = self._in_step(now, accepted)
            elif scope in ("step", "rates"):
                found = self._in_rates(self._loop.field, now.t, y)
            else:
                found = self._in_targets(now.t, y) or (self._in_sample(now.t, y) if scope == "sample" else None)
            t, end = (now.t, y) if accepted is None else (accepted.t, accepted.step.y.detach())
            for function in (each for each in watches.functions if not each.refused):
                args = (t, *self._field.parts(end))
                if found is None and (how := _difference(function, function.in_python, args)):
                    found = self._blamed(function, function.in_python, args, how, list(watches.owners))
        return found

    def _without_effects(self, scope: str) -> str:
        """A part that stays Python may have effects, and so may a branch where machine code has given up."""
        in_python = self._compilation.foreign_in_python()
        if in_python - {"solver", "noise"} or any(density.has_failed for density in self._densities()):
            return "targets"
        failed = self._loop.function.has_failed or self._loop.field.function.has_failed
        return "rates" if scope == "step" and (in_python or failed) else scope

    def _densities(self) -> list[compiler.Function]:
        return [target.density for target in self._loop.field.targets]

    def _in_step(self, now: Carry, accepted: AcceptedStep) -> Mismatch | None:
        field, start, step = self._field, now.y.detach(), accepted.step

        def changes(y: Tensor, memory: Sequence[Tensor], start: Tensor) -> list[Tensor]:
            return [*field.split(y.detach() - start), *(array.detach() for array in memory)]

        def by_torch(t: float, x: Tensor, v: Tensor, rest: Tensor) -> list[Tensor]:
            plain, y = field.in_torch(), torch.cat([x.ravel(), v.ravel(), rest])
            plain.pinned, plain.memory = (y,), now.memory
            found = take_step(self._stepper, plain, t, y, accepted.dt)
            return changes(found.y, found.memory, y)

        pieces, single = field.split(start), self._loop.function.costs.single
        found = changes(step.y, step.memory, start)
        how = compiler.difference(found, by_torch, (now.t, *pieces), single, sizes=pieces, unit=abs(accepted.dt))
        if how is None:
            return None
        last = "noise" if "noise" in self._compilation.owners() else "solver"
        in_rates = self._in_rates(self._loop.field, now.t, start)
        return in_rates or Mismatch(last, compiler.place_of(self._compilation.owners()[last]), how)

    def _in_rates(self, field: Field, t: float, y: Tensor) -> Mismatch | None:
        args, plain = (t, *field.equations.split(y)), field.in_torch().function.in_python
        field.expect_repeat(False)
        if (how := _difference(field.function, plain, args)) is None:
            return None
        others = [name for name in self._compilation.owners() if not name.startswith(("target", "solver"))]
        return self._in_targets(t, y) or self._blamed(field.function, plain, args, how, others)

    def _in_targets(self, t: float, y: Tensor) -> Mismatch | None:
        args = (t, self._field.split(y)[0])
        for name, function in zip(self._compilation.owners(), self._densities(), strict=False):
            if how := _difference(function, function.in_python, args):
                place = function.locate(*args)[0] or compiler.place_of(self._compilation.owners()[name])
                return Mismatch(name, place, how)
        return None

    def _in_sample(self, t: float, y: Tensor) -> Mismatch | None:
        """The flow is compiled anew for some of the particles. One that has data for each particle may refuse that."""
        whole = self._loop.field
        x, v, w = (part[:: -(-len(part) // _SAMPLE)] for part in whole.parts(y))
        with contextlib.suppress(ShifrError):
            flow = whole.flow.for_start(x, t)
            field = Field(flow, whole.span, Workspace(), False, math.inf, whole.brownian)
            state = torch.cat([x.ravel(), v.ravel(), w / w.sum()])
            if not flow.equations.stochastic:
                field.function.compares = False
                field.function.executable(t, *flow.equations.split(state))
                return None if field.function.refused else self._in_rates(field, t, state)
        return None

    def _blamed(
        self,
        function: compiler.Function,
        plain: Callable[..., Sequence[Scalar]],
        args: Sequence[Scalar],
        how: str,
        names: list[str],
    ) -> Mismatch:
        """The first operation that differs, or else the first part without whose machine code the function is right."""
        place, name = function.locate(*args)
        name = name or next(_culprits(function, plain, args, names), names[0] if len(names) == 1 else "flow")
        return Mismatch(name, place or compiler.place_of(self._compilation.owners().get(name)), how)


def _culprits(
    function: compiler.Function, plain: Callable[..., Sequence[Scalar]], args: Sequence[Scalar], names: list[str]
) -> Iterator[str]:
    if "drift" in names:
        yield "drift"
    for name in names:
        if name.startswith(("record", "event")):
            continue
        if (rest := function.without(name)).executable(*args) and not _difference(rest, plain, args):
            yield name


def _difference(
    function: compiler.Function, plain: Callable[..., Sequence[Scalar]], args: Sequence[Scalar]
) -> str | None:
    """How a function's machine code, if it has any for these arguments, differs from `plain`."""
    found = function.run_compiled(*args)
    return None if found is None else compiler.difference(found, plain, args, function.costs.single)
