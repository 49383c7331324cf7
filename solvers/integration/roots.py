"""Finding where, within a step, a function changes its sign."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from torch import Tensor

_Values = TypeVar("_Values", np.ndarray, Tensor)
#: A function may have a root between two points if it strays from their line by this share of its size.
_STRAYS = 0.25
_GOLDEN = 0.3819660112501051  # so that no period is met at every point
_MOST_POINTS = 400


def first_past(
    function: Callable[[float], float], low: float, high: float, tolerance: float, near: float = -1.0
) -> float:
    """For a function that is not positive at `high`: a point just past its root, or one where it is `near` zero."""
    from scipy.optimize import brentq

    past = [high]

    def watched(point: float) -> float:
        value = function(point)
        if abs(value) <= near:
            return 0.0
        if not value > 0:
            past.append(point)
        return value if abs(value) > 0 else -1e-300  # it may stay at zero

    if not watched(low) > 0:
        return low
    if watched(high) > 0:
        return high
    root = float(brentq(watched, low, high, xtol=tolerance, maxiter=200, disp=False))
    first = root if near >= 0 else min(past)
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
