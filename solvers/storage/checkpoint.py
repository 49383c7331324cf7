"""A solution together with what it takes to go on from it, bit for bit."""

import hashlib
import time
from pathlib import Path

import numpy as np
import torch

from shifr import arrays, checks
from shifr.errors import ArgumentError
from shifr.particles import Particles
from shifr.solvers.integration.integrator import Integrator, RunState
from shifr.solvers.solution import Solution
from shifr.solvers.storage import archive
from shifr.solvers.storage.settings import differences


class Checkpoint:
    """The file at `path`, which belongs to one run and is rewritten `every` so many seconds."""

    def __init__(self, path: archive.PathLike, every: float, run: Integrator) -> None:
        if run._recording:
            raise ArgumentError("A checkpoint cannot hold a graph. Leave it out, or pass gradients=False.")
        self._path, self._every, self._run = (Path(path), checks.number("checkpoint_every", every, least=0), run)
        self._start = hashlib.sha256(arrays.to_numpy(run._start).tobytes()).hexdigest()
        # Functions cannot be compared, so their values stand in for them.
        with torch.no_grad():
            coefficients = [run._field.flow._coefficients(t) for t in np.linspace(run.t0, run.t1, 9).tolist()[:-1]]
        self._probe = np.append(arrays.to_numpy(run._density.log_prob), coefficients)
        if self._path.exists():
            with archive.whole(path):
                self._restore()
        self.write()  # a path that cannot be written fails now, not after hours

    def write_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        run, now = self._run, self._run._state
        header, contents = run.solution._contents()
        header["resume"] = {
            "start": self._start,
            "pace": now.control_state,
            "saves": now.saves,
            "evaluated": run._field.knows(now.y),
        }
        contents |= {"y": arrays.to_numpy(now.y), "probe": self._probe}
        contents["memory"] = np.array([arrays.to_numpy(part) for part in now.memory])
        archive.write(self._path, "solution", header, contents)
        self._due = time.monotonic() + self._every

    def _restore(self) -> None:
        header, contents = archive.read(self._path)
        if "resume" not in header:
            raise ArgumentError(f"{self._path} exists and is not a checkpoint. Choose another path.")
        run, saved, resume = self._run, Solution._from_contents(header, contents), header["resume"]
        changes = differences(saved.settings, run._settings)
        if resume["start"] != self._start:
            changes.append("the starting particles differ")
        elif not changes and not np.allclose(contents["probe"], self._probe, rtol=1e-9, atol=1e-12):
            changes.append("the target, the damping or the rate gives other values")
        if changes:
            raise ArgumentError(
                f"The checkpoint {self._path} is from another run: {'; '.join(changes)}. "
                "Restore those settings, or choose another path."
            )
        t, stats, field = saved.times[-1], saved.stats, run._field
        y, *memory = (arrays.like(part, run._state.y) for part in (contents["y"], *contents["memory"]))
        status = "unfinished" if saved.status == "stopped" else saved.status
        control_state, saves = tuple(resume["pace"]), resume["saves"]
        run._state = RunState(t, y, tuple(memory), control_state, stats.steps, len(saved.jumps), saves, status)
        run._jumps, run._seconds_before, run._control.rejected = saved.jumps, stats.seconds, stats.rejected
        states = [*saved.states[:-1], *[saved.final] * saves][:saves]
        run._saved = [Particles._unchecked(*(part.to(run._start) for part in (s.x, s.v, s.w))) for s in states]
        if resume["evaluated"] and not field.flow.target.stochastic:  # the unbroken run has paid for this one
            with torch.no_grad(), np.errstate(all="ignore"):
                field.terms(y)
        field.evaluations = stats.evaluations
