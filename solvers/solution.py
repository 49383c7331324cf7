"""What a run returns."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from shifr.arrays import to_numpy
from shifr.particles import Particles
from shifr.solvers.storage import archive


class Jump(NamedTuple):
    """At `time`, particle `victim` became a copy of particle `source`."""

    time: float
    source: int
    victim: int


@dataclass(frozen=True)
class Stats:
    """Steps accepted and rejected, evaluations of the flow, and seconds."""

    steps: int
    rejected: int
    evaluations: int
    seconds: float


@dataclass(frozen=True, eq=False)
class Solution:
    """A run of a flow.

    Attributes
    ----------
    times : list of float
        The times of `save_at` that were reached, and last the time at which the run ended.
    states : list of Particles
    jumps : list of Jump
    stats : Stats
    status : str
        "finished", "steady", "stopped" (by the callback) or "unfinished".
    settings : dict
        The flow, the solver, the span, the seed and the back end, as plain data.
    """

    times: list[float]
    states: list[Particles]
    jumps: list[Jump]
    stats: Stats
    status: str
    settings: dict[str, Any]

    @property
    def final(self) -> Particles:
        return self.states[-1]

    def __repr__(self) -> str:
        return (
            f"Solution({self.status} at t = {self.times[-1]:g}: {self.final!r}, {len(self.states)} saved, "
            f"{self.stats.steps:,} steps, {self.stats.evaluations:,} evaluations, {len(self.jumps):,} jumps)"
        )

    def save(self, path: archive.PathLike) -> None:
        """Write one .npz file, which `shifr.load` reads."""
        archive.write(path, "solution", *self._contents())

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header = {"stats": dataclasses.asdict(self.stats), "status": self.status, "settings": self.settings}
        return header, {
            "times": np.array(self.times),
            **{name: np.stack([to_numpy(getattr(state, name)) for state in self.states]) for name in "xvw"},
            "jump_times": np.array([jump.time for jump in self.jumps], float),
            "jump_particles": np.array([jump[1:] for jump in self.jumps], np.int64).reshape(-1, 2),
        }

    @classmethod
    def _from_contents(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Solution":
        rows = zip(arrays["times"], *(torch.from_numpy(arrays[name]) for name in "xvw"), strict=True)
        jumps = zip(arrays["jump_times"].tolist(), arrays["jump_particles"].tolist(), strict=True)
        return cls(
            arrays["times"].tolist(),
            [Particles._unchecked(*parts) for _, *parts in rows],
            [Jump(time, *pair) for time, pair in jumps],
            Stats(**header["stats"]),
            header["status"],
            header["settings"],
        )
