"""What a solution keeps beside its last particles, so that a run can go on from it."""

import dataclasses
from typing import NamedTuple

import numpy as np
from torch import Tensor

from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.brownian import BrownianMotion
from shifr.solvers.storage import archive


class Ending(NamedTuple):
    """What a solution keeps of its run's last carry.

    `rest` is the solver's own form of the weights, and `path` holds the seed and the grid.

    `saved` says that the last time was also one of `save_at`. The `solver` is not written to a file, and nor is
    `tracked`, which is the memory with its graph.
    """

    rest: np.ndarray
    log_weights: bool
    memory: tuple[np.ndarray, ...]
    control_state: tuple[float, ...]
    sides: list[tuple[float, ...]]
    path: BrownianMotion
    saved: bool
    solver: Stepper | None = None
    tracked: tuple[Tensor, ...] = ()

    def to_contents(self) -> archive.Contents:
        header = {name: getattr(self, name) for name in ("log_weights", "control_state", "sides", "saved")}
        arrays = {f"ending{k}": array for k, array in enumerate((self.rest, *self.memory))}
        return header | {"path": dataclasses.asdict(self.path), "arrays": len(arrays)}, arrays

    @classmethod
    def from_contents(cls, header: archive.Header, arrays: dict[str, np.ndarray]) -> "Ending":
        rest, *memory = (arrays[f"ending{k}"] for k in range(header["arrays"]))
        state, path = tuple(header["control_state"]), BrownianMotion(**header["path"])
        return cls(rest, header["log_weights"], tuple(memory), state, header["sides"], path, header["saved"])
