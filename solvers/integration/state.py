"""Where a run stands: between two steps, and in a checkpoint."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from shifr.solvers.integration.events import Sides
from shifr.solvers.integration.output import Lengths
from shifr.solvers.solution import Solution


class RunState(NamedTuple):
    """Where a run stands. One assignment commits a step, so an interrupt never leaves half of one."""

    t: float
    y: Tensor
    kept: Lengths
    sides: Sides
    memory: tuple[Tensor, ...] = ()
    control_state: tuple[float, ...] = ()
    steps: int = 0
    status: str = "unfinished"


class Snapshot(NamedTuple):
    """All that it takes to go on from a run, bit for bit.

    `evaluated` says that the flow at y has been paid for, and `long_run` that the run is expected to repay compiling.
    """

    solution: Solution
    y: np.ndarray
    memory: tuple[np.ndarray, ...]
    control_state: tuple[float, ...]
    sides: Sides
    saves: int
    evaluated: bool
    long_run: bool
