"""The field with which the compiled loop takes the steps of a run that is differentiated."""

import copy
import dataclasses
from typing import cast

from shifr import checks, compiler
from shifr.arrays import Scalar
from shifr.pairwise import Workspace
from shifr.reactions import Reweight
from shifr.schedules import Schedule, value_at
from shifr.solvers.steppers.field import Field
from shifr.system import System


@dataclasses.dataclass(frozen=True)
class _Coefficient:
    """Stands for a schedule that is a function of its own. Another one then needs no new recording of the rates."""

    name: str
    call: compiler.Method = dataclasses.field(compare=False)

    def __call__(self, t: float) -> Scalar:
        return cast(Scalar, self.call(self.name, t))


class Twin:
    """A second field for a run that is differentiated.

    Its `field` is like the `plain` one, but it is machine code and keeps no graph.
    """

    def __init__(self, plain: Field) -> None:
        self._coefficients: dict[str, compiler.Function] = {}
        flow, settings = self._flow_like(plain.flow), (plain.log_weights, plain.budget, plain.brownian)
        self.field = Field(flow, plain.span, Workspace(), *settings, self._coefficients.values(), plain.collapses)

    def _flow_like(self, flow: System) -> System:
        twin, reaction = copy.copy(flow), flow.reaction
        if type(reaction) is Reweight:
            reaction = Reweight(cast(Schedule, self._stand_in("rate", reaction.rate)))
        damping, inertia = self._stand_in("damping", flow.damping), self._stand_in("inertia", flow.inertia)
        checks.settle(twin, damping=damping, inertia=inertia, reaction=reaction)
        del vars(twin)["equations"]
        return twin

    def _stand_in(self, name: str, schedule: Schedule | None) -> Schedule | None:
        if schedule is None or isinstance(schedule, float):
            return schedule

        def value(t: float) -> list[Scalar]:
            return [compiler.as_tensor(value_at(name, schedule, t)).double()]

        self._coefficients[name] = compiler.Function(value, compiler.first_argument, roots=[schedule], arity=1)
        return _Coefficient(name, compiler.Method(self, "_coefficient"))

    def _coefficient(self, name: str, t: float) -> Scalar:
        return self._coefficients[name](t)[0]
