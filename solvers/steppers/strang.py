"""A second-order splitting for damped flows."""

from __future__ import annotations

from torch import Tensor

from shifr import arrays
from shifr.errors import ArgumentError
from shifr.flow_equations import FlowEquations
from shifr.numpy_parts import plain_torch
from shifr.schedules import value_at
from shifr.solvers.steppers.base import FixedStepper
from shifr.solvers.steppers.field import Field
from shifr.system import System


class Strang(FixedStepper):
    """The splitting of a damped flow into half a step of damping, a kick-drift-kick step, and the other half of the
    damping.

    Order 2, two evaluations a step, fixed `dt`. Velocities are multiplied by exp(−γ dt/2) and weights by
    exp(−λ (U − Ū) dt), so no damping is too strong for a step, and no weight turns negative. A Langevin
    flow's noise goes with the damping, which is then an exact Ornstein-Uhlenbeck step.

    Examples
    --------
    >>> spring = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2), damping=2.0)  # x = (1 + t) exp(−t)
    >>> round(shifr.solve(spring, [1.0], 1.0, shifr.solvers.Strang(0.05)).final.x.item(), 3)  # 2/e is 0.736
    0.735
    """

    order = 2
    log_weights = True
    adds_noise = True
    _noise_parts = 2

    def check(self, flow: System) -> None:
        if not flow.equations.second_order:
            raise ArgumentError(
                "Strang splits the damping from the motion, and a first-order flow has no damping or velocity "
                'to split. Give the flow a damping, or use Torchdiffeq("heun2", dt), which has the same order.'
            )
        if "noise" in flow.equations.functions:
            raise ArgumentError("Strang adds only a Langevin flow's noise. Use SemiImplicitEuler for this system.")

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Tensor:
        (x, v, rest), before = field.split(y), field.terms(y, t)
        v = damped(field, v, t, dt, 0)
        kick = -dt / 2 * before.resistance(v)
        halfway = v + kick
        drift, reaction = before.motion(halfway), field.reaction(t, before)

        # G, c and U depend on the state, so each is averaged over the start and this prediction of the end.
        after = field.terms(arrays.join(x + dt * drift, halfway, rest + dt * reaction), t + dt)
        x = x + dt / 2 * (drift + after.motion(halfway))
        v = halfway - dt / 2 * after.resistance(halfway + kick)
        rest = rest + dt / 2 * (reaction + field.reaction(t + dt, after))
        return arrays.join(x, damped(field, v, t, dt, 1), rest)


def damped(field: Field, v: Tensor, t: float, dt: float, half: int | None = None) -> Tensor:
    """v after a step of the damping and its noise, or after one `half` of that, with ∫γ by the midpoint rule."""
    equations, span = field.equations, dt if half is None else dt / 2
    middle = t + dt * (0.5 if half is None else 0.25 + 0.5 * half)
    if not isinstance(equations, FlowEquations) or equations.damping is None:
        return v
    decay = arrays.exp(-span * value_at("damping", equations.damping, middle))
    if not equations.noisy:
        return v * decay
    variance = value_at("inertia", equations.inertia, t) * (1 - decay * decay)
    return v * decay + field.brownian.normal(t, dt, v, half) * variance**0.5
