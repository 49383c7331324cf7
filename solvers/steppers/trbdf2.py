"""TR-BDF2, as analysed by Hosea and Shampine (1996), with Newton-Krylov solves."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from shifr import arrays, compiler
from shifr.arrays import larger
from shifr.compiler import select
from shifr.errors import ArgumentError, EvaluationError
from shifr.numpy_parts import plain_torch
from shifr.solvers.steppers.base import AdaptiveStepper, Step
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.krylov import Function, directional, largest, least_residual
from shifr.solvers.steppers.tolerances import tolerances

_DIAGONAL = 1 - math.sqrt(2) / 2  # both stages solve z = base + _DIAGONAL dt f(z)
_WEIGHT = math.sqrt(2) / 4
_ITERATIONS = 6
_ENOUGH = 0.05  # of the tolerance, for Newton's method
_LARGEST_BLOCK = 16  # dimensions
_FAR_OFF = 1e20  # tolerances: the error that machine code reports where Newton's method has failed


@dataclass(frozen=True)
class TRBDF2(AdaptiveStepper):
    """A trapezoidal stage and a backward difference, for stiff flows of any kind, strongly damped ones above all.

    Order 2, L-stable, adaptive. Products with the Jacobian are differences, and each counts as an evaluation. The
    preconditioner knows the damping, and in up to 16 dimensions each particle's own derivatives.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> round(shifr.solve(decay, [1.0], 1.0, shifr.solvers.TRBDF2(1e-5, 1e-6)).final.x.item(), 3)  # exp(−1) is 0.368
    0.368
    """

    _iterates = True

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Step:
        if torch.is_grad_enabled():
            raise ArgumentError("TRBDF2 gives no gradients. Use ImplicitEuler or Chebyshev, or pass gradients=False.")
        first = field(t, y)
        newton = _Newton(self, field, t, y, first, _DIAGONAL * dt)
        base = y + newton.weight * first
        middle = newton.solve(t + 2 * newton.weight, base, y + newton.precondition(2 * newton.weight * first), True)
        second = (middle.point - base) / newton.weight
        base = y + _WEIGHT * dt * (first + second)
        end = newton.solve(t + dt, base, y + (middle.point - y) / (2 * _DIAGONAL), middle.converged)
        third = (end.point - base) / newton.weight
        error = dt / 3 * ((4 * _WEIGHT - 1) * first - second + 2 * _DIAGONAL * third)
        (error,) = field.when(end.converged, lambda: [newton.filtered(error, end.product)], _FAR_OFF * newton.scale)
        return Step(select(end.converged, end.point, y), error)


class _Root(NamedTuple):
    """Where Newton's method has ended, and the product with the Jacobian of its residual near there."""

    point: Tensor
    converged: bool
    product: Function


class _Newton:
    """Newton's method for z = base + weight f(t, z). Residuals are measured in the tolerances of `scale`."""

    def __init__(self, stepper: TRBDF2, field: Field, t: float, y: Tensor, slope: Tensor, weight: float) -> None:
        self._field, self.weight = field, weight
        (x, _, rest), equations, eps = field.split(y), field.equations, field.rounding(y)
        self._nudge = math.sqrt(eps) * (1 + x.abs().max().item())
        allowed = arrays.join(*tolerances(stepper, field, y, y), torch.full_like(rest, stepper.atol + stepper.rtol))
        self.scale = allowed + 100 * eps * y.abs()

        self._second_order = equations.second_order
        self._mobility = weight * equations.mobility()
        self._friction: Any = 1 + weight * equations.coefficients(field.clamp(t + weight))[0]
        self._stiffness = self._inverses = None
        if x.shape[1] <= _LARGEST_BLOCK:
            unit = torch.eye(x.shape[1], dtype=y.dtype, device=y.device).expand(len(x), -1, -1)
            self._stiffness, self._friction = self._blocks(t, y, slope, 0), self._friction * unit
            if self._second_order and not equations.is_flow:
                self._friction = unit + self._blocks(t, y, slope, 1)
            factor = self._mobility if self._second_order else 1.0
            self._inverses, singular = torch.linalg.inv_ex(self._friction + factor * self._stiffness)
            if not (arrays.within(self._inverses) and (compiler.is_recording() or not singular.any())):
                raise EvaluationError("Newton's method meets a singular matrix.")

    def _blocks(self, t: float, y: Tensor, slope: Tensor, moved: int) -> Tensor:
        """Each particle's (d, d) block of the force's Jacobian by x, or by v if `moved` is 1, times −weight.

        Moving all particles alike changes no distance, so one evaluation gives a column of every block.
        """
        field, columns = self._field, []
        parts = list(field.split(y))
        nudge = math.sqrt(field.rounding(y)) * (1 + parts[moved].abs().max().item())
        for shift in torch.eye(parts[0].shape[1], dtype=y.dtype, device=y.device):
            point = arrays.join(*parts[:moved], parts[moved] + nudge * shift, *parts[moved + 1 :])
            columns.append(field.split(slope - field(t, point))[self._second_order])
        blocks = torch.stack(columns, 2) * (self.weight / nudge)
        if not arrays.within(blocks):
            raise EvaluationError("The flow is not finite beside this state.")
        return blocks

    def precondition(self, residual: Tensor) -> Tensor:
        """(I − weight J)⁻¹ residual, for particles that do not interact."""
        x, v, rest = self._field.split(residual)
        if self._inverses is None or self._stiffness is None:
            v = v / self._friction
            return arrays.join(x + self._mobility * v if self._second_order else x, v, rest)
        if self._second_order:
            x, v = (
                _times(self._friction, x) + self._mobility * v,
                _times(self._inverses, v - _times(self._stiffness, x)),
            )
        return arrays.join(_times(self._inverses, x), v, rest)

    def solve(self, t: float, base: Tensor, guess: Tensor, wanted: bool) -> _Root:
        """Convergence is judged by the true residual, which a poor preconditioner cannot hide."""
        field = self._field

        def residual(z: Tensor) -> Tensor:
            return (z - base - self.weight * field(t, z)) / self.scale

        def iterate(point: Tensor, _: Tensor, __: Tensor, count: int, ___: float) -> tuple[Any, ...]:
            error = residual(point)
            update, left = self._linear(directional(field, residual, point, error, self._nudge), -error)
            size = select(largest(field, error) <= _ENOUGH, 0.0, larger(largest(field, update / self.scale), left))
            return (size > _ENOUGH) & (count + 1 < _ITERATIONS), point + update, point, error, count + 1, size

        root, last, error, _, size = field.repeat(iterate, wanted, guess, guess, guess, 0, math.inf)
        if not (compiler.is_unknown(size) or size <= _ENOUGH):
            raise EvaluationError("Newton's method did not converge.")
        return _Root(root, size <= _ENOUGH, directional(field, residual, last, error, self._nudge))

    def _linear(self, product: Function, right: Tensor) -> tuple[Tensor, float]:
        """(I − weight J)⁻¹ of `right`, which is in tolerances, and the largest residual that is left.

        For a `right` that is small enough, the preconditioner alone will do.
        """
        size = largest(self._field, right)
        enough = select(size <= _ENOUGH, _ENOUGH, larger(_ENOUGH / 2, 1e-3 * size))
        found, left = least_residual(self._field, lambda u: product(self.precondition(u * self.scale)), right, enough)
        return self.precondition(select(size <= _ENOUGH, right, found) * self.scale), left

    def filtered(self, error: Tensor, product: Function) -> Tensor:
        """An estimate of the error, less the stiff parts that the next step damps. Where that fails, it stays whole."""
        found, left = self._linear(product, error / self.scale)
        return select(left <= larger(0.5, 2e-3 * largest(self._field, error / self.scale)), found, error)


def _times(matrices: Tensor, rows: Tensor) -> Tensor:
    """Each particle's matrix times its row."""
    return (matrices * rows[:, None]).sum(2)
