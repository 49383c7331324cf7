"""The time that a run covers, which its stops divide into legs."""

import bisect
import math
from typing import NamedTuple

_INSIDE = 8  # units in the last place, by which the field is asked on a step's own side of a stop


class Leg(NamedTuple):
    """The time between two stops. No step goes past its `end`, and the field is asked from `earliest` to `latest`."""

    end: float
    earliest: float
    latest: float


class Span(NamedTuple):
    """The time of a run, from t0 to t1, forwards or backwards.

    The `stops` are in the order in which the run meets them.
    """

    t0: float
    t1: float
    stops: tuple[float, ...] = ()

    @property
    def direction(self) -> float:
        return -1.0 if self.t1 < self.t0 else 1.0

    def is_stop(self, t: float) -> bool:
        place = bisect.bisect_left(self.stops, self.direction * t, key=self.direction.__mul__)
        return self.stops[place : place + 1] == (t,)

    def leg_from(self, t: float) -> Leg:
        """The leg that a step from t lies in."""
        sign = self.direction
        passed = bisect.bisect_right(self.stops, sign * t, key=sign.__mul__)
        first, end, last = -sign * math.inf, self.t1, self.t1
        if passed:
            first = self.stops[passed - 1] + sign * _INSIDE * math.ulp(self.stops[passed - 1])
        if passed < len(self.stops):
            end = self.stops[passed]
            last = end - sign * _INSIDE * math.ulp(end)
        return Leg(end, min(first, last), max(first, last))
