"""Finding where, within a step, a function changes its sign."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from shifr.arrays import smaller
from shifr.compiler import select

_Values = TypeVar("_Values", np.ndarray, Tensor)
#: A function may have a root between two points if it strays from their line by this share of its size.
_STRAYS = 0.25
_GOLDEN = 0.3819660112501051  # so that no period is met at every point
_MOST_POINTS = 400
_ROUNDING = 2.0**-50
MOST_ROUNDS = 200  # of Brent's method


class Bracket(NamedTuple):
    """The state of Brent's method, without branches so that it can be recorded.

    The root lies between the `best` point and the `other`. `previous` was the best before the `last` of two moves.
    """

    best: float
    at_best: float
    previous: float
    at_previous: float
    other: float
    at_other: float
    last: float
    before_last: float

    @classmethod
    def between(cls, low: float, at_low: float, high: float, at_high: float) -> "Bracket":
        return cls(low, at_low, low, at_low, low, at_low, 0.0, 0.0).with_value(high, at_high)

    def with_value(self, point: float, value: float) -> "Bracket":
        """The bracket once the function is known at another point."""
        crossed, move = (value < 0) != (self.at_best < 0), point - self.best
        other = _either(crossed, (*self[:2], move, move), self[4:])
        swapped = (*other[:2], point, value, point, value)
        return Bracket(*_either(abs(other[1]) < abs(value), swapped, (point, value, *self[:2], *other[:2])), *other[2:])

    def is_within(self, tolerance: float) -> bool:
        return abs(self.other - self.best) < tolerance + _ROUNDING * abs(self.best)

    def moved(self, tolerance: float) -> tuple[float, "Bracket"]:
        """The next point to look at: by interpolation where that gains enough, and otherwise by halving."""
        x, f, half, least = (
            self.best,
            self.at_best,
            (self.other - self.best) / 2,
            (tolerance + _ROUNDING * abs(self.best)) / 2,
        )
        slope, other_slope = _ratio(self.at_previous - f, self.previous - x), _ratio(self.at_other - f, self.other - x)
        numerator = self.at_other * other_slope - self.at_previous * slope
        parabolic = _ratio(-f * numerator, other_slope * slope * (self.at_other - self.at_previous))
        move = select(self.previous == self.other, _ratio(-f, slope), parabolic)
        gains = (abs(self.before_last) > least) & (abs(f) < abs(self.at_previous))
        gains = gains & (2 * abs(move) < smaller(abs(self.before_last), 3 * abs(half) - least))
        last, before_last = _either(gains, (move, self.last), (half, half))
        point = x + select(abs(last) > least, last, select(half > 0, least, -least))
        return point, self._replace(last=last, before_last=before_last)


def _either(condition: bool, then: Sequence[float], otherwise: Sequence[float]) -> list[float]:
    return [select(condition, *pair) for pair in zip(then, otherwise, strict=True)]


def _ratio(numerator: float, denominator: float) -> float:
    return select(denominator == 0, math.inf, numerator / select(denominator == 0, 1.0, denominator))


def first_past(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """A point just past the root of a function that is not positive at `high`."""

    def watched(point: float) -> float:
        value = function(point)
        return value if abs(value) > 0 else -1e-300  # it may stay at zero

    if not (at_low := watched(low)) > 0:
        return low
    if (at_high := watched(high)) > 0:
        return high
    bracket = Bracket.between(low, at_low, high, at_high)
    for _ in range(MOST_ROUNDS):
        if bracket.is_within(tolerance):
            break
        point, bracket = bracket.moved(tolerance)
        bracket = bracket.with_value(point, watched(point))
    first = max(bracket.best, bracket.other)
    return high if high - first <= 2 * tolerance else first


def is_calm(start: _Values, end: _Values, inside: _Values, share: float) -> _Values:
    """Whether the value at that `share` of the way gives no reason to look for a root."""
    deviation = abs(inside - (start + share * (end - start))) / _STRAYS
    return (start * end > 0) & (deviation < abs(start)) & (deviation < abs(end))


def points_to_look_at(values: Callable[[float], np.ndarray], shares: list[float], shortest: float) -> Iterator[float]:
    """The `shares` in order, with more between them wherever one of the `values` could hide a root."""
    budget, waiting = _MOST_POINTS, [(share, 2) for share in shares[:0:-1]]
    last = shares[0]
    while waiting:
        end, doubts = waiting.pop()
        if doubts and budget and end - last > shortest:
            budget, middle = budget - 1, last + _GOLDEN * (end - last)
            a, b, inside = values(last), values(end), values(middle)
            straight = abs(inside - (a + _GOLDEN * (b - a))) <= _STRAYS / 8 * abs(b - a)
            doubts = doubts - 1 if (is_calm(a, b, inside, _GOLDEN) | straight | np.isnan(inside)).all() else 2
            waiting += [(end, doubts), (middle, doubts)]
        else:
            yield end
            last = end
