"""The carry: all that changes in a run from one step to the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor


class Sides(NamedTuple):
    """The side of zero that each entry of each event's condition is on: its `sign`, and its last `value`.

    At a root the sign is 0, until the value has left the `band` of its rounding.
    """

    sign: np.ndarray
    band: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, value: np.ndarray, band: np.ndarray) -> Sides:
        away = abs(value) > band
        return cls(np.sign(value) * away, band * ~away, value)

    @classmethod
    def from_rows(cls, rows: list[tuple[float, ...]]) -> Sides:
        sign, band = np.array(rows, float).reshape(-1, 2).T
        return cls(sign, band, sign)

    def rows(self) -> list[tuple[float, ...]]:
        """The signs and the bands, as files hold them."""
        return list(zip(self.sign.tolist(), self.band.tolist(), strict=True))


NO_SIDES = Sides.from_rows([])


class Lengths(NamedTuple):
    """How much of each output belongs to finished steps. An interrupted step may have left more."""

    saves: int = 0
    jumps: int = 0
    events: int = 0
    records: int = 0
    pieces: int = 0


class Carry(NamedTuple):
    """Where a run stands between two steps. One assignment commits a step, so an interrupt never leaves half of one.

    `y` is the solver's state, `memory` what the stepper keeps beside it, and `control_state` what error control does.
    With the outputs so far, a carry is a checkpoint. While the loop is being recorded, its numbers are tensors.
    """

    t: float
    y: Tensor
    memory: tuple[Tensor, ...] = ()
    control_state: tuple[float, ...] = ()
    steps: int = 0
    rejected: int = 0
    evaluations: int = 0
    sides: Sides = NO_SIDES
    kept: Lengths = Lengths()
    status: str = "unfinished"

    def detached(self) -> Carry:
        """The same carry, without the graph of its arrays."""
        return self._replace(y=self.y.detach(), memory=tuple(array.detach() for array in self.memory))
