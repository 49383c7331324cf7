"""A solution between its steps."""

import bisect
import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from shifr.particles import Particles
from shifr.solvers.steppers.brownian import BrownianMotion
from shifr.solvers.steppers.field import weights_of


class Piece(NamedTuple):
    """The solver's state from `start` to `end`, as `coefficients` (degree + 1, size) of powers of the share gone.

    Under noise the Brownian bridge is added to x and to v, times the two numbers or (d, d) matrices in `diffusion`.
    """

    start: float
    end: float
    coefficients: Tensor
    diffusion: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The state of a run at any time. At a jump or an event, it gives the state after it."""

    pieces: list[Piece]
    log_weights: bool
    paths: tuple[BrownianMotion, ...] = ()  # each holds from its `first` time

    def __call__(self, t: float, like: Particles) -> Particles:
        sign = math.copysign(1.0, self.pieces[0].end - self.pieces[0].start)
        place = bisect.bisect(self.pieces, sign * t, key=lambda piece: sign * piece.start)
        start, end, coefficients, diffusion = self.pieces[max(0, place - 1)]
        y = coefficients[-1]
        for row in coefficients[:-1].flip(0):
            y = y * ((t - start) / (end - start)) + row
        size, count = like.x.numel(), len(like)
        x, v, w = y[: 2 * size + count].split([size, size, count])
        x, v = x.view_as(like.x), v.view_as(like.x)
        if diffusion is not None:
            path = [path for path in self.paths if path.first <= start][-1]
            bridge = path.increment(start, t, x.shape) - (t - start) / (end - start) * path.increment(
                start, end, x.shape
            )
            x, v = (
                part + (bridge.to(x) @ by if len(by) > 1 else bridge.to(x) * by)
                for part, by in zip((x, v), diffusion, strict=True)
            )
        return Particles.unchecked(x, v, weights_of(w, self.log_weights))
