"""The two Euler methods that the paper's algorithms are."""

from __future__ import annotations

from torch import Tensor

from shifr import arrays
from shifr.numpy_parts import plain_torch
from shifr.solvers.steppers.base import FixedStepper
from shifr.solvers.steppers.field import Field


class Euler(FixedStepper):
    """y ← y + dt f(t, y): GAD-PVI as the paper states it.

    Order 1, one evaluation a step, fixed `dt`. It steps w itself, so a long step can drive a weight below zero.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> round(shifr.solve(decay, [1.0], 1.0, shifr.solvers.Euler(0.1)).final.x.item(), 3)  # 0.9¹⁰
    0.349
    """

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Tensor:
        return y + dt * field(t, y)


class SemiImplicitEuler(FixedStepper):
    """Euler's method in which the new v moves x. G, c, U and ∇U are those of the old state.

        v ← v + dt v′, and then x ← x + dt G v/μ

    Order 1, one evaluation a step, fixed `dt`. On a first-order flow it is `Euler`. The new v holds the step's noise.

    Examples
    --------
    >>> spring = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2), damping=2.0)  # x = (1 + t) exp(−t)
    >>> round(shifr.solve(spring, [1.0], 1.0, shifr.solvers.SemiImplicitEuler(0.05)).final.x.item(), 3)  # 2/e is 0.736
    0.72
    """

    adds_noise = True

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Tensor:
        (x, v, rest), terms = field.split(y), field.terms(y, t)
        v = v + dt * terms.acceleration(field.clamp(t))
        if field.equations.noisy:
            dx, dv, _ = field.split(field.noise(t, y, dt))
            x, v = x + dx, v + dv
        return arrays.join(x + dt * terms.motion(v), v, rest + dt * field.reaction(t, terms))
