"""A second-order splitting for damped flows."""

import math
from typing import Any, ClassVar

import torch

from shifr import arrays
from shifr.arrays import Array
from shifr.errors import ArgumentError
from shifr.flow import Flow
from shifr.schedules import value_at
from shifr.solvers.integration.field import Field
from shifr.solvers.steppers.base import FixedStepper


class Strang(FixedStepper):
    """Half a step of damping, a kick-drift-kick step of the undamped flow, and the other half of the damping.

    Order 2, two evaluations a step, fixed `dt`. Velocities are multiplied by exp(−γ dt/2) and weights by
    exp(−λ (U − Ū) dt), so no damping is too strong for a step, and no weight turns negative.
    """

    log_weights: ClassVar[bool] = True

    def check(self, flow: Flow) -> None:
        if flow.damping is None:
            raise ArgumentError(
                "Strang splits the damping from the motion, and a first-order flow has no damping or velocity "
                'to split. Give the flow a damping, or use Torchdiffeq("heun2", dt), which has the same order.'
            )

    def step(self, field: Field, t: float, y: Array, dt: float) -> Array:
        (x, v, rest), before = field.split(y), field.terms(y)
        v = v * _decay(field.flow, t, dt / 2)
        kick = -dt / 2 * before.resistance(v)
        halfway = v + kick
        drift, reaction = before.motion(halfway), field.reaction(t, before)

        # G, c and U depend on the state, so each is averaged over the start and this prediction of the end.
        after = field.terms(arrays.join(x + dt * drift, halfway, rest + dt * reaction))
        x = x + dt / 2 * (drift + after.motion(halfway))
        v = halfway - dt / 2 * after.resistance(halfway + kick)
        rest = rest + dt / 2 * (reaction + field.reaction(t + dt, after))
        return arrays.join(x, v * _decay(field.flow, t + dt / 2, dt / 2), rest)


def _decay(flow: Flow, t: float, span: float) -> Any:
    """exp(−∫γ) from t to t + span, by the midpoint rule."""
    exponent = -span * value_at("damping", flow.damping, t + span / 2)
    return exponent.exp() if torch.is_tensor(exponent) else math.exp(exponent)
