"""The two Euler methods that the paper's algorithms are."""

from shifr import arrays
from shifr.arrays import Array
from shifr.solvers.integration.field import Field
from shifr.solvers.steppers.base import FixedStepper


class Euler(FixedStepper):
    """y ← y + dt f(t, y): GAD-PVI as the paper states it.

    Order 1, one evaluation a step, fixed `dt`. It steps w itself, so a long step can drive a weight below zero.
    """

    def step(self, field: Field, t: float, y: Array, dt: float) -> Array:
        change = field(t, y)
        change *= dt  # in place: at a large size, fresh memory costs more than the arithmetic
        change += y
        return change


class SemiImplicitEuler(FixedStepper):
    """Euler's method in which the new v moves x. G, c, U and ∇U are those of the old state.

    Order 1, one evaluation a step, fixed `dt`. On a first-order flow it is `Euler`.
    """

    def step(self, field: Field, t: float, y: Array, dt: float) -> Array:
        (x, v, rest), terms = field.split(y), field.terms(y, t)
        v = v + dt * terms.acceleration(t)
        return arrays.join(x + dt * terms.motion(v), v, rest + dt * field.reaction(t, terms))
