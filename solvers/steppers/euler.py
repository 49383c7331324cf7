"""The two Euler methods that the paper's algorithms are."""

from torch import Tensor

from shifr import arrays
from shifr.numpy_parts import plain_torch
from shifr.solvers.steppers.base import FixedStepper
from shifr.solvers.steppers.field import Field


class Euler(FixedStepper):
    """y ← y + dt f(t, y): GAD-PVI as the paper states it.

    Order 1, one evaluation a step, fixed `dt`. It steps w itself, so a long step can drive a weight below zero.
    """

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Tensor:
        return y + dt * field(t, y)


class SemiImplicitEuler(FixedStepper):
    """Euler's method in which the new v moves x. G, c, U and ∇U are those of the old state.

    Order 1, one evaluation a step, fixed `dt`. On a first-order flow it is `Euler`. The new v holds the step's noise.
    """

    adds_noise = True

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Tensor:
        (x, v, rest), terms = field.split(y), field.terms(y, t)
        v = v + dt * terms.acceleration(t)
        if field.equations.noisy:
            dx, dv, _ = field.split(field.noise(t, y, dt))
            x, v = x + dx, v + dv
        return arrays.join(x + dt * terms.motion(v), v, rest + dt * field.reaction(t, terms))
