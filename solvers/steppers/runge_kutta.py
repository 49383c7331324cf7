"""Explicit Runge-Kutta methods from their tableaus."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from shifr import checks
from shifr.arrays import ArrayLike, to_numpy
from shifr.errors import ArgumentError
from shifr.numpy_parts import plain_torch
from shifr.solvers.steppers.base import Curve, CurvedStep, Step, Stepper
from shifr.solvers.steppers.field import Field

_HIGHEST_ORDER = 8
_HIGHEST_INTERPOLATED = 4  # the order of a quartic through a step
_ROUNDING = 1e-9  # of published coefficients
Row = tuple[float, ...]


class Tableau(NamedTuple):
    """The coefficients of an explicit Runge-Kutta method.

    `a` and `c` have a row for each stage after the first. `b` gives the step, and `error`, if any, its error.

    `middle` gives the state halfway through the step, if the stages suffice for that.
    """

    a: list[list[float]]
    b: list[float]
    c: list[float]
    error: list[float]
    middle: tuple[float, ...] = ()

    @property
    def same_as_last(self) -> bool:
        """Whether the last stage is at the end of the step."""
        return bool(self.a) and self.b == [*self.a[-1], 0]

    def with_middle(self, order: int) -> Tableau:
        """The tableau with weights for half a step that meet the conditions up to `order`, and the next ones as best
        they can.
        """
        if not (self.error and self.same_as_last and order <= _HIGHEST_INTERPOLATED):
            return self
        a, rows = _square(self.a, len(self.b)), {}
        for size, trees in zip(range(1, order + 2), _rooted_trees(a), strict=False):
            rows[size] = np.array([[*weights, 0.5**size / density] for weights, density in trees])
        exact, near = np.vstack([rows[size] for size in range(1, order + 1)]), rows[order + 1]
        inverse = np.linalg.pinv(exact[:, :-1], 1e-10)
        middle, free = inverse @ exact[:, -1], np.eye(len(a)) - inverse @ exact[:, :-1]
        free[abs(free) < _ROUNDING] = 0
        middle += free @ np.linalg.pinv(near[:, :-1] @ free, 1e-8) @ (near[:, -1] - near[:, :-1] @ middle)
        fits = np.allclose(exact[:, :-1] @ middle, exact[:, -1], 0, _ROUNDING)
        return self._replace(middle=tuple(middle.tolist())) if fits else self


def runge_kutta_step(tableau: Tableau, field: Field, t: float, y: Tensor, slope: Tensor, dt: float) -> Step:
    """Take one step of the method, from the `slope` at the start."""
    slopes, stage = [slope], y

    def change(weights: Sequence[float]) -> Tensor:
        terms = [k * (weight * dt) for k, weight in zip(slopes, weights, strict=False) if weight]
        return sum(terms[1:], terms[0]) if terms else slope * 0.0

    for row, node in zip(tableau.a, tableau.c, strict=True):
        stage = y + change(row)
        slopes.append(field(t + dt if node == 1 else t + node * dt, stage))
    end, error = (
        stage if tableau.same_as_last else y + change(tableau.b),
        change(tableau.error) if tableau.error else None,
    )
    if not tableau.middle:
        return Step(end, error)
    return CurvedStep(end, error).along(lambda: Curve(y, end - y, dt * slope, dt * slopes[-1], change(tableau.middle)))


@dataclass(frozen=True, init=False)
class RungeKutta(Stepper):
    """Any explicit Runge-Kutta method, on log-weights. Its order is found from the order conditions.

        k_i = f(t + c_i dt, y + dt Σ_j a_ij k_j)        y ← y + dt Σ_i b_i k_i

    Parameters
    ----------
    a : (s, s), or the rows of its lower triangle
    b, c : (s,)
    dt : float, optional
        For a fixed step.
    embedded : (s,), optional
        The weights of a second method. Without `dt`, its difference from the first controls the step.
    rtol, atol : float

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> heun = shifr.solvers.RungeKutta([[0, 0], [1, 0]], b=[0.5, 0.5], c=[0, 1], dt=0.05)
    >>> round(shifr.solve(decay, [1.0], 1.0, heun).final.x.item(), 3)  # exp(−1) is 0.368
    0.368
    """

    a: tuple[Row, ...]
    b: Row
    c: Row
    dt: float | None
    embedded: Row | None
    rtol: float
    atol: float
    log_weights = True
    takes_numpy = True

    def __init__(
        self,
        a: ArrayLike,
        b: ArrayLike,
        c: ArrayLike,
        dt: float | None = None,
        *,
        embedded: ArrayLike | None = None,
        rtol: float = 1e-4,
        atol: float = 1e-6,
    ) -> None:
        weights = to_numpy(checks.finite("b", b)).ravel()
        matrix, nodes = _square(a, len(weights)), _vector("c", c, len(weights))
        if not np.allclose(matrix.sum(1), nodes, 0, _ROUNDING):
            raise ArgumentError(f"The rows of a must sum to c, but they sum to {matrix.sum(1).tolist()}.")
        order = _order("b", matrix, weights)
        second = None if embedded is None else _vector("embedded", embedded, len(weights))
        if dt is None and (second is None or np.array_equal(second, weights)):
            raise ArgumentError("Give a step size dt, or for error control the weights of another method as embedded=.")
        if dt is None and second is not None:
            order = min(order, _order("embedded", matrix, second)) + 1
        checks.settle(self, a=tuple(map(tuple, matrix.tolist())), b=tuple(weights.tolist()), c=tuple(nodes.tolist()))
        checks.settle(self, embedded=None if second is None else tuple(second.tolist()), order=order)
        checks.settle(self, dt=None if dt is None else checks.number("dt", dt, above=0))
        checks.settle(self, rtol=checks.number("rtol", rtol, above=0), atol=checks.number("atol", atol, above=0))

        checks.settle(self, _curves=bool(self.tableau().middle))

    def tableau(self) -> Tableau:
        return _tableau(self.a, self.b, self.c, self.embedded if self.dt is None else None, self.order)

    @plain_torch
    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Step:
        return runge_kutta_step(self.tableau(), field, t, y, field(t, y), dt)


@functools.lru_cache(maxsize=64)
def _tableau(a: tuple[Row, ...], b: Row, c: Row, embedded: Row | None, order: int) -> Tableau:
    error = [] if embedded is None else np.subtract(b, embedded).tolist()
    plain = Tableau([list(row[:k]) for k, row in enumerate(a)][1:], list(b), list(c[1:]), error)
    return plain.with_middle(max(3, order - 1))


def _vector(name: str, values: ArrayLike, size: int) -> np.ndarray:
    vector = to_numpy(checks.finite(name, values)).astype(float)
    if vector.shape != (size,):
        raise ArgumentError(f"{name} must have {size} entries, as b has, not shape {vector.shape}.")
    return vector


def _square(a: ArrayLike, size: int) -> np.ndarray:
    given = a if isinstance(a, list | tuple) else np.atleast_2d(to_numpy(checks.tensor("a", a)))
    rows, matrix = [to_numpy(checks.finite("a", row)).ravel() for row in given], np.zeros((size, size))
    if len(rows) not in (size - 1, size) or any(len(row) > size for row in rows):
        raise ArgumentError(f"a must have a row for each of the {size} stages, of up to {size} entries.")
    for target, row in zip(matrix[size - len(rows) :], rows, strict=True):
        target[: len(row)] = row
    if np.triu(matrix).any():
        raise ArgumentError("a must be zero on and above its diagonal: the method is explicit. Try TRBDF2.")
    return matrix


def _rooted_trees(a: np.ndarray) -> Iterator[list[tuple[np.ndarray, int]]]:
    """Give the weights Φ and the density γ of each of Butcher's rooted trees, for each size in turn."""
    trees: list[tuple[int, np.ndarray, int]] = []

    def forests(size: int, first: int) -> Iterator[tuple[np.ndarray, int]]:
        if not size:
            yield np.ones(len(a)), 1
        for index, (nodes, weights, density) in itertools.islice(enumerate(trees), first, None):
            if nodes <= size:
                yield from ((rest * (a @ weights), density * more) for rest, more in forests(size - nodes, index))

    for size in itertools.count(1):
        new = [(weights, size * density) for weights, density in forests(size - 1, 0)]
        yield new
        trees += [(size, *tree) for tree in new]


def _order(name: str, a: np.ndarray, b: np.ndarray) -> int:
    """The highest order up to which b·Φ = 1/γ holds for every tree."""
    for order, trees in zip(range(1, _HIGHEST_ORDER + 1), _rooted_trees(a), strict=False):
        if any(abs(b @ weights - 1 / density) > _ROUNDING for weights, density in trees):
            if order == 1:
                raise ArgumentError(f"{name} must sum to 1, not {b.sum():.12g}.")
            return order - 1
    return _HIGHEST_ORDER


def classical(dt: float) -> RungeKutta:
    """Kutta's method of order 4."""
    a: list[list[float]] = [[1 / 2], [0, 1 / 2], [0, 0, 1]]
    return RungeKutta(a, [1 / 6, 1 / 3, 1 / 3, 1 / 6], [0, 1 / 2, 1 / 2, 1], dt)


def tsit5(rtol: float = 1e-4, atol: float = 1e-6) -> RungeKutta:
    """The pair of orders 5 and 4 of Tsitouras (2011)."""
    a: list[list[float]] = [
        [0.161],
        [-0.008480655492356989, 0.335480655492357],
        [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
        [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
        [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383],
        [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774],
    ]
    error = [-0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629]
    error += [0.5823571654525552, -0.45808210592918697, 1 / 66]
    b, c = [*a[-1], 0.0], [0, 0.161, 0.327, 0.9, 0.9800255409045097, 1, 1]
    return RungeKutta(a, b, c, embedded=np.subtract(b, error), rtol=rtol, atol=atol)
