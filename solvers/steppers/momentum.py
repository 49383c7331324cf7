"""The accelerated baselines of Liu et al. (2019), as steppers for a first-order flow x′ = f(x).

Both evaluate f at a point ahead of x. The slot for v holds the offset to that point.
"""

from dataclasses import dataclass

from torch import Tensor

from shifr import arrays, compiler
from shifr.numpy_parts import plain_torch
from shifr.solvers.steppers.base import FixedStepper
from shifr.solvers.steppers.field import Field


def _look_ahead(field: Field, t: float, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """x, v, the rest, and f(x + v)."""
    x, v, rest = field.split(y)
    return x, v, rest, field.split(field(t, arrays.join(x + v, v, rest)))[0]


@dataclass(frozen=True)
class Nesterov(FixedStepper):
    """WNES: x_{k+1} = y_k + dt f(y_k), and y_{k+1} = x_{k+1} + momentum (x_{k+1} − x_k)."""

    momentum: float

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Tensor:
        x, v, rest, f = _look_ahead(field, t, y)
        move = v * (dt / self.dt) + dt * f
        return arrays.join(x + move, self.momentum * move, rest)


@dataclass(frozen=True)
class AcceleratedGradient(FixedStepper):
    """WAG: x_k = y_{k−1} + dt f, and y_k = x_k + ((k − 1)(y_{k−1} − x_{k−1}) + (k + alpha − 2) dt f)/k."""

    alpha: float

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Tensor:
        x, v, rest, f = _look_ahead(field, t, y)
        k = compiler.floor(t / self.dt + 1.5)
        ahead = (k - 1) / k * v + (k + self.alpha - 2) / k * dt * f
        return arrays.join(x + v * (dt / self.dt) + dt * f, ahead, rest)
