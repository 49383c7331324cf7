"""TR-BDF2, as analysed by Hosea and Shampine (1996), with Newton-Krylov solves."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from shifr import arrays
from shifr.errors import ArgumentError, EvaluationError
from shifr.numpy_parts import plain_torch
from shifr.solvers.steppers.base import AdaptiveStepper, Step
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.implicit import directional, least_residual
from shifr.solvers.steppers.tolerances import tolerances

_DIAGONAL = 1 - math.sqrt(2) / 2  # both stages solve z = base + _DIAGONAL dt f(z)
_WEIGHT = math.sqrt(2) / 4
_ITERATIONS = 6
_ENOUGH = 0.05  # of the tolerance, for Newton's method
_LARGEST_BLOCK = 16  # dimensions


@dataclass(frozen=True)
class TRBDF2(AdaptiveStepper):
    """A trapezoidal stage and a backward difference, for stiff flows of any kind, strongly damped ones above all.

    Order 2, L-stable, adaptive. Products with the Jacobian are differences, and each counts as an evaluation. The
    preconditioner knows the damping, and in up to 16 dimensions each particle's own curvature.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> round(shifr.solve(decay, [1.0], 1.0, shifr.solvers.TRBDF2(1e-5, 1e-6)).final.x.item(), 3)  # exp(−1) is 0.368
    0.368
    """

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Step:
        if torch.is_grad_enabled():
            raise ArgumentError("TRBDF2 gives no gradients. Use ImplicitEuler or Chebyshev, or pass gradients=False.")
        start, first = arrays.to_numpy(y), arrays.to_numpy(field(t, y))
        newton = _Newton(self, field, t, y, first, _DIAGONAL * dt)
        base = start + newton.weight * first
        middle = newton.solve(t + 2 * newton.weight, base, start + newton.precondition(2 * newton.weight * first))
        second = (middle - base) / newton.weight
        base = start + _WEIGHT * dt * (first + second)
        end = newton.solve(t + dt, base, start + (middle - start) / (2 * _DIAGONAL))
        third = (end - base) / newton.weight
        error = dt / 3 * ((4 * _WEIGHT - 1) * first - second + 2 * _DIAGONAL * third)
        return Step(arrays.like(end, y), arrays.like(newton.filtered(error), y))


class _Newton:
    """Solves z = base + weight f(t, z)."""

    def __init__(self, stepper: TRBDF2, field: Field, t: float, y: Tensor, slope: np.ndarray, weight: float) -> None:
        self._field, self._like, self.weight = field, y, weight
        point = arrays.to_numpy(y)
        x, _, rest = map(np.asarray, field.split(point))
        self._eps = field.rounding(y)
        self._nudge = math.sqrt(self._eps) * (1 + float(abs(x).max()))
        allowed = *map(arrays.to_numpy, tolerances(stepper, field, y, y)), 0 * rest + stepper.atol + stepper.rtol
        self._scale = np.concatenate(allowed, axis=None) + 100 * self._eps * abs(point)

        self._damped = field.equations.damping is not None
        self._friction = 1 + weight * float(field.equations.coefficients(field.clamp(t + weight))[0])
        self._mobility = weight / float(field.equations.inertia)
        self._blocks = self._curvatures(t, point, slope) if x.shape[1] <= _LARGEST_BLOCK else None
        if self._blocks is not None:
            factor = weight * self._mobility / self._friction if self._damped else weight
            try:
                self._inverses = np.linalg.inv(np.eye(x.shape[1], dtype=point.dtype) + factor * self._blocks)
            except np.linalg.LinAlgError as error:
                raise EvaluationError("Newton's method meets a singular matrix.") from error

    def _rates(self, t: float, point: np.ndarray) -> np.ndarray:
        return arrays.to_numpy(self._field(t, arrays.like(point, self._like)))

    def _curvatures(self, t: float, point: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Each particle's (d, d) block of the force's Jacobian.

        Moving all particles alike changes no distance, so one evaluation gives a column of every block.
        """
        columns = []
        for k in range(self._field.equations.target.dim):
            moved = point.copy()
            np.asarray(self._field.split(moved)[0])[:, k] += self._nudge
            columns.append(self._field.split(slope - self._rates(t, moved))[self._damped] / self._nudge)
        blocks = np.stack(columns, 2)
        if not np.isfinite(blocks).all():
            raise EvaluationError("The flow is not finite beside this state.")
        return blocks

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """(I − weight J)⁻¹ residual, for particles that do not interact."""
        x, v, rest = map(np.asarray, self._field.split(residual))
        if self._damped:
            x = x + self._mobility / self._friction * v
        if self._blocks is not None:
            x = np.einsum("ijk,ik->ij", self._inverses, x)
            v = v - self.weight * np.einsum("ijk,ik->ij", self._blocks, x) if self._damped else v
        return np.concatenate([x, v / self._friction, rest], axis=None)

    def solve(self, t: float, base: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Convergence is judged by the true residual, which a poor preconditioner cannot hide."""

        def residual(z: np.ndarray) -> np.ndarray:
            return (z - base - self.weight * self._rates(t, z)) / self._scale

        for _ in range(_ITERATIONS):
            error = residual(point)
            size = float(abs(error).max())
            if not math.isfinite(size):
                break
            self._product = directional(residual, point, error, self._nudge)
            if size <= _ENOUGH:
                return np.asarray(point - self.precondition(error * self._scale))
            update, left = self._linear(-error)
            point = point + update
            if max(left, float(abs(update / self._scale).max())) <= _ENOUGH:
                return point
        raise EvaluationError("Newton's method did not converge.")

    def _linear(self, right: np.ndarray) -> tuple[np.ndarray, float]:
        """(I − weight J)⁻¹ of `right`, which is in tolerances, and the largest residual that is left."""

        def product(u: np.ndarray) -> np.ndarray:
            return self._product(self.precondition(u * self._scale))

        found, left = least_residual(product, right, max(_ENOUGH / 2, 1e-3 * float(abs(right).max())))
        return self.precondition(found * self._scale), left

    def filtered(self, error: np.ndarray) -> np.ndarray:
        """An estimate of the error, less the stiff parts that the next step damps. Where that fails, it stays whole."""
        size = float(abs(error / self._scale).max())
        if not size > _ENOUGH:
            return self.precondition(error) if size <= _ENOUGH else error
        found, left = self._linear(error / self._scale)
        return found if left <= max(0.5, 2e-3 * size) else error
