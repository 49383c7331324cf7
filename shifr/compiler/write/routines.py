"""Loops whose steps depend on each other: running totals and factorisations. Each lane has a matrix of its own.

cumadd, cummul, cummax, cumlogaddexp (n) → (n)
cholesky     (n, n) → its lower factor, or NaN
substitute   a lower triangle (n, n) and (n, m) → the solution (n, m)
eliminate    (n, m) → the rows after Gaussian elimination. A row that is moved down changes its sign.
diagonalise  symmetric (n, n) → (1 + n, n): the eigenvalues in rising order, and below each its eigenvector
partition    (1, n) and a rank k throughout (1, n) → the row with its k-th least entry at the place k. It has no lanes.
"""

import math
from collections.abc import Callable

import numpy as np

from shifr.compiler.native.llvm import INT, Value, Variable
from shifr.compiler.simplify.graph import Node
from shifr.compiler.write import elementary
from shifr.compiler.write.access import Access, Index

_Place = int | Value
_MOST_SWEEPS = 30


class _Matrix:
    """The result of a routine at one index of its leading axes."""

    def __init__(self, access: Access, node: Node, batch: Index) -> None:
        self.access, self.code, self.node, self._batch = access, access.code, node, batch
        self.type = access.table.type_of(node)

    def __getitem__(self, place: tuple[_Place, ...]) -> Value:
        return self.access.load(self.node, self._batch + place)

    def __setitem__(self, place: tuple[_Place, ...], value: Value) -> None:
        self.access.store(self.node, self._batch + place, value)

    def given(self, argument: int, *place: _Place) -> Value:
        for _ in self.access.scoped(iter([0])):
            value = self.access.value(self.node.args[argument], self._batch + place)
        return self.number(value)

    def number(self, value: Value | float) -> Value:
        return self.code.cast(value, self.type)

    def apply(self, name: str, *operands: Value) -> Value:
        return elementary.apply(self.code, name, *operands)

    def anywhere(self, condition: Value) -> Value:
        """Whether it holds in any lane."""
        return self.code.across(condition, lambda a, b: a | b) if condition.type.lanes else condition


def write(access: Access, node: Node, batch: Index) -> None:
    _ROUTINES.get(node.data, _accumulate)(_Matrix(access, node, batch))


def _accumulate(out: _Matrix) -> None:
    code, kind = out.code, out.node.data.removeprefix("cum")
    total = Variable(out.given(0, 0))
    out[0,] = total.value
    with code.loop(1, out.node.shape[-1], [total]) as k:
        a, b = total.value, out.given(0, k)
        if kind == "logaddexp":
            gap = code.select(a.equals(b), 0.0, 0.0 - out.apply("abs", a - b))
            small = out.apply("exp", gap)
            rounded = small + 1.0
            total.value = out.apply("max", a, b) + (out.apply("log", rounded) - ((rounded - 1.0) - small) / rounded)
        else:
            total.value = out.apply(kind, a, b)
        out[k,] = total.value


def _cholesky(out: _Matrix) -> None:
    """A column at a time, and four of its rows at once."""
    code, size = out.code, out.node.shape[-1]
    with code.loop(0, size) as j:
        with code.loop(0, j) as i:
            out[i, j] = out.number(0.0)
        with code.loop(j, size, step=4) as first:
            rows = [code.least(first + k, size - 1) for k in range(min(4, size))]
            totals = [Variable(out.given(0, i, j)) for i in rows]
            with code.loop(0, j, totals) as k:
                factor = out.apply("neg", out[j, k])
                for i, total in zip(rows, totals, strict=True):
                    total.value = code.fma(out[i, k], factor, total.value)
            for i, total in zip(rows, totals, strict=True):
                out[i, j] = total.value
        root = out.apply("sqrt", out[j, j])
        out[j, j], inverse = root, 1.0 / root
        with code.loop(j + 1, size) as i:
            out[i, j] = out[i, j] * inverse


def _substitute(out: _Matrix) -> None:
    code, (size, width) = out.code, out.node.shape[-2:]
    for columns in code.chunks(width, 4):
        with code.loop(0, size) as i:
            totals = [Variable(out.given(1, i, j)) for j in columns]
            with code.loop(0, i, totals) as k:
                factor = out.apply("neg", out.given(0, i, k))
                for j, total in zip(columns, totals, strict=True):
                    total.value = code.fma(factor, out[k, j], total.value)
            pivot = out.given(0, i, i)
            for j, total in zip(columns, totals, strict=True):
                out[i, j] = total.value / pivot


def _eliminate(out: _Matrix) -> None:
    code, (size, width) = out.code, out.node.shape[-2:]
    with code.loop(0, size) as i, code.loop(0, width) as j:
        out[i, j] = out.given(0, i, j)
    with code.loop(0, size) as k:
        with code.loop(k + 1, size) as i:
            larger = out.apply("abs", out[i, k]) > out.apply("abs", out[k, k])
            with code.when(out.anywhere(larger)), code.loop(k, width) as j:
                upper, lower = out[k, j], out[i, j]
                out[k, j], out[i, j] = code.select(larger, lower, upper), code.select(larger, 0.0 - upper, lower)
        with code.loop(k + 1, size) as i:
            factor = code.select(out[i, k].equals(0.0), 0.0, 0.0 - out[i, k] / out[k, k])
            out[i, k] = out.number(0.0)
            with code.loop(k + 1, width) as j:
                out[i, j] = code.fma(factor, out[k, j], out[i, j])


def _diagonalise(out: _Matrix) -> None:
    """The eigenvalues, by Jacobi's rotations. A lane that has converged is left as it is, whatever the others do."""
    code, size = out.code, out.node.shape[-1]
    memory, eps = code.stack(size * size * out.type.bytes), float(np.finfo(out.node.dtype).eps)

    def entry(i: Value, j: Value) -> Value:
        return code.load(memory, out.type, i * size + j)

    def put(i: Value, j: Value, value: Value) -> None:
        code.store(memory, value, i * size + j)

    with code.loop(0, size) as i, code.loop(0, size) as j:
        put(i, j, out.given(0, i, j))
    sweeps, turned = Variable(code.cast(0, INT)), Variable(code.cast(1, INT))
    with code.repeat([sweeps, turned]) as go_on:
        go_on((turned.value > 0) & (sweeps.value < _MOST_SWEEPS))
        sweeps.value, turned.value = sweeps.value + 1, code.cast(0, INT)
        with code.loop(0, size, [turned]) as p, code.loop(p + 1, size, [turned]) as q:
            off, first, second = entry(p, q), entry(p, p), entry(q, q)
            matters = out.apply("abs", off) > (out.apply("abs", first) + out.apply("abs", second)) * (eps / 100)
            turned.value = code.select(out.anywhere(matters), code.cast(1, INT), turned.value)
            ratio = (second - first) / (off * 2.0)
            tangent = 1.0 / (ratio + out.apply("copysign", out.apply("sqrt", ratio * ratio + 1.0), ratio))
            tangent = code.select(matters, tangent, 0.0)
            cosine = 1.0 / out.apply("sqrt", tangent * tangent + 1.0)
            sine = tangent * cosine
            with code.loop(0, size) as k:
                a, b = entry(k, p), entry(k, q)
                with code.when(k.differs(p) & k.differs(q)):
                    for column, value in ((p, cosine * a - sine * b), (q, sine * a + cosine * b)):
                        put(k, column, value)
                        put(column, k, value)
            put(p, p, first - tangent * off)
            put(q, q, second + tangent * off)
            put(p, q, off * code.select(matters, 0.0, out.number(1.0)))
            put(q, p, entry(p, q))
    with code.loop(0, size) as j:
        out[0, j] = code.select(turned.value > 0, math.nan, entry(j, j))
    with code.loop(0, size) as p, code.loop(p + 1, size) as q:
        a, b = out[0, p], out[0, q]
        out[0, p], out[0, q] = code.select(b < a, b, a), code.select(b < a, a, b)


def _partition(out: _Matrix) -> None:
    """Partition an array by quickselect.

    The entries that equal the pivot are set apart, so that each round leaves fewer.
    """
    code, size, rank = out.code, out.node.shape[-1], out.code.cast(out.given(1, 0, 0), INT)
    with code.loop(0, size) as k:
        out[0, k] = out.given(0, 0, k)

    def to_the_front(start: Value, stop: Value, chosen: Callable[[Value], Value]) -> Value:
        """Move the chosen entries to the front, and return where the others begin."""
        end = Variable(start)
        with code.loop(start, stop, [end]) as k:
            value = out[0, k]
            out[0, k], out[0, end.value] = out[0, end.value], value
            end.value = end.value + code.select(chosen(value), code.cast(1, INT), 0)
        return end.value

    low, high = Variable(code.cast(0, INT)), Variable(code.cast(size, INT))
    with code.repeat([low, high]) as go_on:
        go_on((low.value <= rank) & (rank < high.value))
        pivot = out[0, rank]
        equal = to_the_front(low.value, high.value, lambda value: value < pivot)
        below = rank < equal
        greater = to_the_front(equal, code.select(below, equal, high.value), lambda value: (value > pivot) ^ 1)
        low.value, high.value = code.select(below, low.value, greater), code.select(below, equal, high.value)


_ROUTINES: dict[str, Callable[[_Matrix], None]] = {
    "cholesky": _cholesky,
    "substitute": _substitute,
    "eliminate": _eliminate,
    "diagonalise": _diagonalise,
    "partition": _partition,
}
