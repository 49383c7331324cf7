"""A solution between its steps."""

import bisect
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from shifr.particles import Particles
from shifr.solvers.steppers.field import from_log_weights


class Piece(NamedTuple):
    """The solver's state from `start` to `end`, as `coefficients` (degree + 1, size) of powers of the share gone."""

    start: float
    end: float
    coefficients: Tensor


@dataclass(frozen=True, eq=False)
class Interpolant:
    """At a jump or an event, it gives the state after it."""

    pieces: list[Piece]
    log_weights: bool

    def __call__(self, t: float, like: Particles) -> Particles:
        start, end, coefficients = self.pieces[max(0, bisect.bisect(self.pieces, t, key=lambda piece: piece.start) - 1)]
        y = coefficients[-1]
        for row in coefficients[:-1].flip(0):
            y = y * ((t - start) / (end - start)) + row
        size, count = like.x.numel(), len(like)
        x, v, w = y[: 2 * size + count].split([size, size, count])
        return Particles.unchecked(x.view_as(like.x), v.view_as(like.x), from_log_weights(w) if self.log_weights else w)
