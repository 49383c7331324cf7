"""An explicit Runge-Kutta step from its tableau, in a form that the compiled loop can trace."""

from typing import NamedTuple

from shifr.arrays import Array
from shifr.solvers.integration.field import Field


class Tableau(NamedTuple):
    """`a` and `c` have a row for each stage after the first. `b` gives the step, and `error` its error."""

    a: list[list[float]]
    b: list[float]
    c: list[float]
    error: list[float]


def embedded_step(tableau: Tableau, field: Field, t: float, y: Array, slope: Array, dt: float) -> tuple[Array, Array]:
    """The state at t + dt and its error, given the `slope` at the start."""
    slopes, stage = [slope], y

    def change(weights: list[float]) -> Array:
        first, *rest = (k * (weight * dt) for k, weight in zip(slopes, weights, strict=False) if weight)
        return sum(rest, first)

    for row, node in zip(tableau.a, tableau.c, strict=True):
        stage = y + change(row)
        slopes.append(field(t + dt if node == 1 else t + node * dt, stage))
    same_as_last = tableau.b == [*tableau.a[-1], 0]
    return stage if same_as_last else y + change(tableau.b), change(tableau.error)
