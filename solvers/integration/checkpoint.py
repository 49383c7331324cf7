"""A solution together with what it takes to go on from it, bit for bit."""

import time
from pathlib import Path

import numpy as np

from shifr import checks
from shifr.errors import ArgumentError
from shifr.solvers.integration.events import Sides
from shifr.solvers.integration.integrator import Integrator
from shifr.solvers.integration.state import Snapshot
from shifr.solvers.solution import Solution
from shifr.solvers.storage import archive
from shifr.solvers.storage.settings import differences

_UNCOMPARED = {"backend": None, "loop": None, "sums": None}  # they follow from the rest
_PROBES = {
    "probe": "the target, the damping or the rate gives other values",
    "rates": "a part of the flow gives other values",
    "watched": "an event's condition or a record gives other values",
}


class Checkpoint:
    """The file at `path`, which belongs to one run and is rewritten `every` so many seconds."""

    def __init__(self, path: archive.PathLike, every: float, run: Integrator) -> None:
        self._path, self._run = Path(path), run
        self._every = checks.number("checkpoint_every", every, least=0)
        self._start, self._probes = run.fingerprint()
        if self._path.exists():
            with archive.whole(path):
                run.restore(self._read())
        self.write()  # a path that cannot be written fails now, not after hours

    def write_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        snapshot = self._run.snapshot()
        header, contents = snapshot.solution.to_contents()
        header["resume"] = {
            "start": self._start,
            "pace": snapshot.control_state,
            "sides": snapshot.sides.rows(),
            "saves": snapshot.saves,
            "evaluated": snapshot.evaluated,
            "long_run": snapshot.long_run,
        }
        alike = len({array.shape for array in snapshot.memory}) < 2  # or else it is among the solution's arrays alone
        contents |= {"y": snapshot.y, **({"memory": np.array(snapshot.memory)} if alike else {}), **self._probes}
        archive.write(self._path, "solution", header, contents)
        self._due = time.monotonic() + self._every

    def _read(self) -> Snapshot:
        header, contents = archive.read(self._path)
        if "resume" not in header:
            raise ArgumentError(f"{self._path} exists and is not a checkpoint. Choose another path.")
        saved, resume = Solution.from_contents(header, contents), header["resume"]
        changes = differences(saved.settings | _UNCOMPARED, self._run.solution.settings | _UNCOMPARED)
        if resume["start"] != self._start:
            changes.append("the starting particles differ")
        changes = changes or [words for name, words in _PROBES.items() if self._differs(name, contents)][:1]
        if changes:
            raise ArgumentError(
                f"The checkpoint {self._path} is from another run: {'; '.join(changes)}. "
                "Restore those settings, or choose another path."
            )
        sides = Sides.from_rows(resume.get("sides", []))
        memory = saved._ending.memory if saved._ending and "memory" not in contents else tuple(contents["memory"])
        control_state, flags = tuple(resume["pace"]), (resume["evaluated"], resume.get("long_run", False))
        return Snapshot(saved, contents["y"], memory, control_state, sides, resume["saves"], *flags)

    def _differs(self, name: str, contents: dict[str, np.ndarray]) -> bool:
        if name not in contents or name not in self._probes:
            return False
        old, new = contents[name], self._probes[name]
        single = contents["y"].dtype == np.float32  # then a release's rounding shows
        rtol, atol = (1e-5, 1e-5) if single else (1e-9, 1e-12)
        return old.shape != new.shape or not np.allclose(old, new, rtol, atol, equal_nan=True)
