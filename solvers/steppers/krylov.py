"""Matrix-free linear solves for the implicit steppers, as loops that can be recorded."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from shifr import compiler
from shifr.compiler import select
from shifr.solvers.steppers.field import Field

#: The vectors of the size of the state that a solve keeps. Machine code first tries with few, since it reads them all.
KRYLOV, _FEW = 60, 3
Function = Callable[[Tensor], Tensor]


def largest(field: Field, values: Tensor) -> float:
    """The largest magnitude in an array like y."""
    pieces = field.pieces([values]) if compiler.is_recording() else [values]
    return functools.reduce(torch.maximum, (piece.abs().max() for piece in pieces)).item()


def dot(field: Field, a: Tensor, b: Tensor) -> float:
    """The inner product of two arrays like y."""
    return (sum(piece.sum() for piece in field.pieces([a * b])) if compiler.is_recording() else a @ b).item()  # type: ignore[union-attr]


def directional(field: Field, function: Function, point: Tensor, value: Tensor, nudge: float) -> Function:
    """The product with the function's Jacobian at a point where it has that value, by a difference."""

    def product(direction: Tensor) -> Tensor:
        size = largest(field, direction)
        scale = nudge / select(size > 0, size, 1.0)
        return (function(point + scale * direction) - value) / scale

    return product


def least_residual(field: Field, product: Function, right: Tensor, enough: float) -> tuple[Tensor, float]:
    """Solve product(u) = right by generalised conjugate residuals, until no entry of the residual is above `enough`.

    Returns u, and the largest entry that is left.
    """

    def iterate(solution: Tensor, residual: Tensor, count: Any, going: Any, directions: Tensor, images: Tensor) -> Any:
        direction, image = residual, product(residual)
        known = slice(None if compiler.is_unknown(count) else count)
        for _ in range(2):  # the second pass restores what rounding has cost the first
            shares = images[known] @ image
            direction, image = direction - shares @ directions[known], image - shares @ images[known]
        length = dot(field, image, image) ** 0.5
        is_new = (length > 0) & (length < torch.inf)
        direction, image = (
            select(is_new, each / select(is_new, length, 1.0), 0 * residual) for each in (direction, image)
        )
        row = count.long()[None] if compiler.is_unknown(count) else count
        directions[row], images[row], share = direction, image, dot(field, image, residual)
        solution, residual = solution + share * direction, residual - share * image
        going = select(is_new & (largest(field, residual) > enough), 1.0, 0.0)
        return (going > 0) & (count + 1 < len(images)), solution, residual, count + 1, going, directions, images

    def with_room(room: int, going: Any, *state: Any) -> Sequence[Any]:
        """Go on with room for so many vectors."""
        solution, residual, count, *kept = state
        if compiler.is_recording():
            kept = [torch.cat([rows, rows.new_zeros(room - len(rows), len(right))]) for rows in kept]
        return field.repeat(iterate, going, solution, residual, count, select(going, 1.0, 0.0), *kept)

    going, state = largest(field, right) > enough, (0 * right, right, 0)
    if not compiler.is_recording():
        solution, residual, *_ = with_room(KRYLOV, going, *state, *right.new_empty(2, KRYLOV, len(right)))
        return solution, largest(field, residual)
    solution, residual, count, going, *kept = with_room(_FEW, going, *state, *right.new_zeros(2, 0, len(right)))
    rest = functools.partial(with_room, KRYLOV, going > 0, solution, residual, count, *kept)
    solution, residual = field.when(going > 0, lambda: rest()[:2], solution, residual)
    return solution, largest(field, residual)
