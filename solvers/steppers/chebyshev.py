"""The Runge-Kutta-Chebyshev method of Sommeijer, Shampine and Verwer (1998)."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from shifr import arrays
from shifr.errors import EvaluationError
from shifr.numpy_parts import plain_torch
from shifr.solvers.steppers.base import AdaptiveStepper, Step
from shifr.solvers.steppers.field import Field

_DAMPING = 2 / 13  # keeps the stability region off the real axis
_SAFETY = 1.2  # on the spectral radius
_REFRESH = 4  # steps between its estimates


@dataclass(frozen=True)
class Chebyshev(AdaptiveStepper):
    """An explicit method for stiff flows of first order, whose spectrum is nearly real.

    Order 2, adaptive. With s evaluations a step is stable up to dt ρ = 0.65 s², for the spectral radius ρ, which it
    estimates by the power method.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> round(shifr.solve(decay, [1.0], 1.0, shifr.solvers.Chebyshev(1e-5, 1e-6)).final.x.item(), 3)  # exp(−1) is 0.368
    0.368
    """

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Step:
        slope = field(t, y)
        radius, memory = _remembered_radius(field, t, y, slope)
        count = max(2, 1 + int(math.sqrt(1 + 1.54 * abs(dt) * _SAFETY * radius)))
        if count**2 * torch.finfo(y.dtype).eps > max(self.rtol / 10, 1e-5) or count > 2000:
            raise EvaluationError(f"A step of {count} stages would lose too much to rounding.")
        first, stages = _coefficients(count)
        # The recurrence runs on the change of y, so that a far origin costs no digits.
        older, change, node = 0 * y, first * dt * slope, first
        for mu, nu, weight, start_weight, next_node in stages:
            rates = field(t + node * dt, y + change)
            older, change, node = (
                change,
                mu * change + nu * older + dt * (weight * rates + start_weight * slope),
                next_node,
            )
        end = y + change
        return Step(end, 0.4 * dt * (slope + field(t + dt, end)) - 0.8 * change, memory)


@functools.lru_cache(maxsize=256)
def _coefficients(count: int) -> tuple[float, list[tuple[float, ...]]]:
    """μ̃₁, and (μ, ν, μ̃, γ̃, c) for each later stage, from Chebyshev's polynomials T and their derivatives at w₀."""
    w0 = 1 + _DAMPING / count**2
    value, slope, curve = [1.0, w0], [0.0, 1.0], [0.0, 0.0]
    for _ in range(count - 1):
        curve.append(2 * w0 * curve[-1] - curve[-2] + 4 * slope[-1])
        slope.append(2 * w0 * slope[-1] - slope[-2] + 2 * value[-1])
        value.append(2 * w0 * value[-1] - value[-2])
    w1, b = slope[-1] / curve[-1], [curve[max(j, 2)] / slope[max(j, 2)] ** 2 for j in range(count + 1)]
    stages: list[tuple[float, ...]] = []
    for j in range(2, count + 1):
        weight = 2 * w1 * b[j] / b[j - 1]
        start_weight = -(1 - b[j - 1] * value[j - 1]) * weight
        stages.append((weight * w0 / w1, -b[j] / b[j - 2], weight, start_weight, w1 * curve[j] / slope[j]))
    return b[1] * w1, stages


def _remembered_radius(field: Field, t: float, y: Tensor, slope: Tensor) -> tuple[float, tuple[Tensor, ...]]:
    """The memory is the leading eigenvector, and an array like it that starts with the radius and its age."""
    direction, notes = (arrays.to_numpy(part).copy() for part in field.memory or (0 * y, 0 * y))
    if not field.memory or notes[1] >= _REFRESH:
        (notes[0], direction), notes[1] = spectral_radius(field, t, y, slope, direction, float(notes[0])), 0
    notes[1] += 1
    return float(notes[0]), (arrays.like(direction, y), arrays.like(notes, y))


def spectral_radius(
    field: Field, t: float, y: Tensor, slope: Tensor, direction: np.ndarray | None = None, radius: float = 0.0
) -> tuple[float, np.ndarray]:
    """The spectral radius of the flow's Jacobian, with its eigenvector, from an earlier estimate of both if there is
    one.
    """
    point, rates = arrays.to_numpy(y), arrays.to_numpy(slope)
    if direction is None or not direction.any():
        direction = np.random.default_rng(0).standard_normal(len(point))
    nudge = math.sqrt(field.rounding(y)) * (1 + float(abs(point).max()))
    for _ in range(20):
        direction = direction / abs(direction).max()
        with torch.no_grad():
            image = (arrays.to_numpy(field(t, arrays.like(point + nudge * direction, y))) - rates) / nudge
        last, radius = radius, float(np.linalg.norm(image) / np.linalg.norm(direction))
        if not math.isfinite(radius):
            raise EvaluationError("The flow is not finite beside this state.")
        direction = image if radius else direction
        if abs(radius - last) <= 0.02 * radius:
            break
    return radius, direction
