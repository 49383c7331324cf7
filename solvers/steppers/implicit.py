"""Implicit Euler, by Newton's method with matrix-free linear solves."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, checks, compiler
from shifr.errors import EvaluationError
from shifr.graphs import first_order_only
from shifr.numpy_parts import plain_torch
from shifr.solvers.steppers.base import FixedStepper
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.krylov import KRYLOV, Function, directional, dot, largest, least_residual

_INEXACT = 1e-2  # of the residual, which a linear solve may leave
_HALVINGS = 8  # of a Newton update that does not lower the residual
_CONTINUATIONS = 4


@dataclass(frozen=True)
class ImplicitEuler(FixedStepper):
    """Solves y₁ = y + dt f(t + dt, y₁), for stiff flows.

    Order 1, tens of evaluations a step, fixed `dt`. Its linear solves need only products with the Jacobian, which are
    finite differences, so memory is linear in the size of the state.

    Parameters
    ----------
    dt : float
    rtol : float
        Newton's method stops at a residual of this fraction of the step's change.
    max_iters : int
        Of Newton's method.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> round(shifr.solve(decay, [1.0], 1.0, shifr.solvers.ImplicitEuler(0.1)).final.x.item(), 3)  # 1/1.1¹⁰
    0.386
    """

    rtol: float = 1e-6
    max_iters: int = 30
    log_weights = _iterates = True

    def __post_init__(self) -> None:
        super().__post_init__()
        rtol, max_iters = (checks.number("rtol", self.rtol, above=0), checks.integer("max_iters", self.max_iters))
        checks.settle(self, rtol=rtol, max_iters=max_iters)

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Tensor:
        if not torch.is_grad_enabled():
            return self._continue(field, t, y, dt, _CONTINUATIONS)
        if compiler.is_recording():
            raise compiler.Refusal("its gradient needs a linear solve by SciPy")
        with torch.no_grad():
            root = self._continue(field, t, y.detach(), dt, _CONTINUATIONS).clone().requires_grad_()
        change = dt * field(t + dt, root)
        return _ImplicitFunction.apply(y + change, root.detach(), (root, change))

    def _continue(self, field: Field, t: float, y: Tensor, dt: float, depth: int) -> Tensor:
        """Solve for the end of a step.

        If Newton's method fails from y, start it where two steps of half the size end.
        """
        try:
            return self._newton(field, t + dt, y, dt, y)
        except EvaluationError:
            if not depth:
                raise
        middle = self._continue(field, t, y, dt / 2, depth - 1)
        return self._newton(field, t + dt, y, dt, self._continue(field, t + dt / 2, middle, dt / 2, depth - 1))

    def _newton(self, field: Field, t: float, y: Tensor, dt: float, guess: Tensor) -> Tensor:
        eps = field.rounding(y)

        def residual(point: Tensor) -> Tensor:
            return point - y - dt * field(t, point)

        def enough(point: Tensor) -> float:
            return self.rtol * largest(field, point - y) + 8 * eps * (1 + largest(field, point))

        def iterate(point: Tensor, error: Tensor, count: int) -> tuple[Any, ...]:
            if not compiler.require(count < self.max_iters):
                raise EvaluationError(f"Newton's method did not converge in {self.max_iters} iterations.")
            product = directional(field, residual, point, error, (eps * (1 + largest(field, point))) ** 0.5)
            update, _ = least_residual(field, product, -error, _INEXACT * largest(field, error))
            # In a stiff flow rounding keeps the residual up, so a small update ends the iteration too.
            moves = largest(field, update) > enough(point)
            damped = functools.partial(_backtrack, field, residual, point, error, update)
            point, error = field.when(moves, damped, point + update, 0 * error)
            return largest(field, error) > enough(point), point, error, count + 1

        error = residual(guess)
        if not arrays.within(error):
            raise EvaluationError("Newton's method did not converge: the residual is not finite.")
        root: Tensor = field.repeat(iterate, largest(field, error) > enough(guess), guess, error, 0)[0]
        return root


def _backtrack(field: Field, residual: Function, point: Tensor, error: Tensor, update: Tensor) -> tuple[Tensor, Tensor]:
    """The first of the update, its half and so on that lowers the residual. Machine code tries only the first."""
    for halvings in range(_HALVINGS):
        trial = point + update / 2**halvings
        with contextlib.suppress(EvaluationError) if not compiler.is_recording() else contextlib.nullcontext():
            value = residual(trial)
            if compiler.require(dot(field, value, value) < dot(field, error, error)):
                return trial, value
    raise EvaluationError("Newton's method did not converge: no update lowers the residual.")


def _gmres(product: Callable[[np.ndarray], np.ndarray], right: np.ndarray, rtol: float, restarts: int) -> np.ndarray:
    from scipy.sparse.linalg import LinearOperator
    from scipy.sparse.linalg import gmres as restarted

    operator = LinearOperator((len(right), len(right)), product, dtype=right.dtype)
    solution: np.ndarray = restarted(operator, right, rtol=rtol, restart=KRYLOV, maxiter=restarts)[0]
    return solution


class _ImplicitFunction(torch.autograd.Function):
    """The root, with the gradient of the implicit function theorem: (I − dt Jᵀ)⁻¹ before that of y + dt f."""

    @staticmethod
    def forward(ctx: Any, explicit: Tensor, root: Tensor, graph: tuple[Tensor, Tensor]) -> Tensor:
        ctx.graph = graph
        ctx.save_for_backward(explicit)
        return root.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        root, change = ctx.graph

        def product(u: np.ndarray) -> np.ndarray:
            (pulled,) = torch.autograd.grad(change, root, arrays.like(u, root), retain_graph=True)
            return u - arrays.to_numpy(pulled)

        rtol = torch.finfo(root.dtype).eps ** 0.66
        pulled = arrays.like(_gmres(product, arrays.to_numpy(gradient), rtol, 50), root)
        return first_order_only(pulled, [gradient, *ctx.saved_tensors], "ImplicitEuler"), None, None
