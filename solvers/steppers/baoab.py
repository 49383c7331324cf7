"""The splitting of Leimkuhler and Matthews (2013) for damped Langevin flows."""

from __future__ import annotations

from typing import cast

from torch import Tensor

from shifr import arrays
from shifr.errors import ArgumentError
from shifr.flow import Flow
from shifr.flow_equations import FlowEquations, FlowTerms
from shifr.metrics import Wasserstein
from shifr.numpy_parts import plain_torch
from shifr.schedules import value_at
from shifr.solvers.steppers.base import FixedStepper, Step
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.strang import damped
from shifr.system import System


class BAOAB(FixedStepper):
    """The splitting of a damped flow into half a kick, half a drift, the exact Ornstein-Uhlenbeck step, and the two
    halves again.

    Order 2, fixed `dt`. On a Gaussian, its stationary positions are exact at any stable step. The force at the end of
    one step serves the next, so a step takes one evaluation, or two with a reaction.

    Examples
    --------
    >>> spring = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2), damping=2.0)  # x = (1 + t) exp(−t)
    >>> round(shifr.solve(spring, [1.0], 1.0, shifr.solvers.BAOAB(0.05)).final.x.item(), 3)  # 2/e is 0.736
    0.736
    """

    order = 2
    log_weights = True
    adds_noise = True
    _remembers_field = True

    def check(self, flow: System) -> None:
        if not isinstance(flow, Flow) or flow.damping is None or type(flow.metric) is not Wasserstein:
            raise ArgumentError(
                "BAOAB splits a force, a free flight and a damping, so it needs a Flow with a damping and the "
                "Wasserstein metric. SemiImplicitEuler takes any flow or system."
            )

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Step:
        (x, v, rest), reacts = field.split(y), field.equations.reaction is not None
        flight = dt / 2 / value_at("inertia", cast(FlowEquations, field.equations).inertia, t)
        v = v - dt / 2 * (field.memory[0] if field.memory else cast(FlowTerms, field.terms(y, t)).gradient)
        x = x + flight * v
        v = damped(field, v, t, dt)
        x = x + flight * v
        reaction = field.reaction(t, field.terms(y, t)) if reacts else 0.0
        after = cast(FlowTerms, field.terms(arrays.join(x, v, rest + dt * reaction), t + dt))
        rest = rest + dt / 2 * (reaction + field.reaction(t + dt, after))
        return Step(arrays.join(x, v - dt / 2 * after.gradient, rest), memory=() if reacts else (after.gradient,))
