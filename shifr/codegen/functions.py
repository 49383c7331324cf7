"""Special functions and linear algebra on symbols, from the operations that a graph has."""

import math
from collections.abc import Callable

import numpy as np

from shifr.codegen.graph import Symbol, UntraceableError

_SHIFT = 10  # past which the asymptotic series are right to rounding
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_LONGEST = 32  # of a recurrence that is written out


def log1p(x: Symbol) -> Symbol:
    u = 1 + x
    return u.log() - x.graph.where((u > 0) & (u < math.inf), ((u - 1) - x) / u, 0.0)


def expm1(x: Symbol) -> Symbol:
    u, where = x.exp(), x.graph.where
    return where(abs(x) < 0.5, where(u.equals(1.0), x, (u - 1) * x / u.log()), u - 1)


def tanh(x: Symbol) -> Symbol:
    change = expm1(-2 * abs(x))
    return sign(x) * -change / (2 + change)


def sign(x: Symbol) -> Symbol:
    return (x > 0) - (x < 0)


def sigmoid(x: Symbol) -> Symbol:
    return 1 / (1 + (-x).exp())


def softplus(x: Symbol) -> Symbol:
    return x.clip(0.0, None) + log1p((-abs(x)).exp())


def logsumexp(x: Symbol, axes: list[int]) -> Symbol:
    peak = x.reduce("max", axes)
    peak = x.graph.where(abs(peak) < math.inf, peak, 0.0)
    return (x - peak).exp().reduce("add", axes).log() + peak


def _asymptotic(x: Symbol, coefficient: Callable[[int], float]) -> tuple[Symbol, Symbol, Symbol]:
    """Whether x is small; z, which is x or else x + 10; and Σ_k B_2k coefficient(k) z^(2 − 2k). NaN unless x > 0."""
    small = x < _SHIFT
    z = x.graph.where(x > 0, x + _SHIFT * small, math.nan)
    inverse, total = 1 / (z * z), z.graph.symbol(0.0)
    for k, bernoulli in reversed(list(enumerate(_BERNOULLI, 1))):
        total = total * inverse + bernoulli * coefficient(k)
    return small, z, total


def _shifted(x: Symbol) -> Symbol:
    return x.take(x.places[..., None]) + np.arange(float(_SHIFT))


def lgamma(x: Symbol) -> Symbol:
    small, z, series = _asymptotic(x, lambda k: 1 / (2 * k * (2 * k - 1)))
    product = _shifted(x).reduce("mul", [-1]).take(x.places)
    return (z - 0.5) * z.log() - z + math.log(2 * math.pi) / 2 + series / z - x.graph.where(small, product, 1.0).log()


def digamma(x: Symbol) -> Symbol:
    small, z, series = _asymptotic(x, lambda k: 1 / (2 * k))
    return z.log() - 0.5 / z - series / (z * z) - small * (1 / _shifted(x)).reduce("add", [-1]).take(x.places)


def matmul(a: Symbol, b: Symbol) -> Symbol:
    """Of cells that are matrices, or stacks of them."""
    total = (a.take(a.places[..., None]) * b.take(b.places[..., None, :, :])).reduce("add", [-2])
    return total.take(total.places[..., 0, :])


def concatenate(parts: list[Symbol], axis: int) -> Symbol:
    starts = np.cumsum([0, *(part.size for part in parts)])
    places = np.concatenate([part.places + start for part, start in zip(parts, starts, strict=False)], axis)
    return parts[0].graph.joined(parts).take(places)


def _written_out(name: str, length: int) -> range:
    if length > _LONGEST:
        raise UntraceableError(f"{name} over more than {_LONGEST} entries")
    return range(length)


def accumulate(x: Symbol, axis: int, kind: str) -> Symbol:
    totals: list[Symbol] = []
    for k in _written_out("a cumulative sum or product", x.cell[axis]):
        entry = x.take(x.places.take([k], axis))
        totals.append(x.graph.map(kind, totals[-1], entry) if totals else entry)
    return concatenate(totals, axis)


def solve_lower(matrix: Symbol, right: Symbol) -> Symbol:
    """By forward substitution."""
    rows = []
    for k in _written_out("a triangular solve", matrix.cell[-1]):
        column = matrix.take(matrix.places[..., k:, k : k + 1])
        rows.append(right.take(right.places[..., :1, :]) / column.take(column.places[..., :1, :]))
        right = right.take(right.places[..., 1:, :]) - column.take(column.places[..., 1:, :]) * rows[-1]
    return concatenate(rows, -2)


def cholesky(matrix: Symbol) -> Symbol:
    """NaN where it is not positive definite."""
    size, columns = matrix.cell[-1], []
    for k in _written_out("a Cholesky factorisation", size):
        column = (
            matrix.take(matrix.places[..., k : k + 1]) / matrix.take(matrix.places[..., k : k + 1, k : k + 1]) ** 0.5
        )
        columns.append(matrix.graph.where(np.arange(size)[:, None] >= k, column, 0.0))
        matrix = matrix - columns[-1] * columns[-1].take(columns[-1].places.swapaxes(-1, -2))
    return concatenate(columns, -1)
