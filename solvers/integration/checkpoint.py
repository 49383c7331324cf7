"""A checkpoint: a run's carry and its outputs so far, from which it goes on bit for bit."""

import hashlib
import time
from pathlib import Path

import numpy as np

from shifr import arrays, checks
from shifr.errors import ArgumentError
from shifr.solvers.carry import Carry, Sides
from shifr.solvers.integration.integrator import Integrator
from shifr.solvers.integration.run import autograd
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

    def __init__(self, path: archive.PathLike, every: float, integrator: Integrator) -> None:
        self._path, self._integrator, self._run = Path(path), integrator, integrator._run
        self._every = checks.number("checkpoint_every", every, least=0)
        if self._run.recording:
            raise ArgumentError("A checkpoint cannot hold a graph. Leave it out, or pass gradients=False.")
        self._start = hashlib.sha256(arrays.to_numpy(self._run.probe.start).tobytes()).hexdigest()
        self._probes = self._probe()
        if self._path.exists():
            with archive.whole(path):
                self._resume()
        self.write()  # a path that cannot be written fails now, not after hours

    def _probe(self) -> dict[str, np.ndarray]:
        """Values of the run's functions, which cannot themselves be compared."""
        run = self._run
        with autograd(False):
            values = run.probe.values()
            conditions = run.events.values(run.span.t0, run.field.encode(run.probe.start, 0.0)).tolist()
            records = [arrays.to_numpy(column[0]) for column in self._integrator.solution.records.values()]
        if conditions or records:
            values["watched"] = np.concatenate([conditions, *records], axis=None)
        return values

    def write_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        run, now = self._run, self._integrator._carry
        header, contents = self._integrator.solution.to_contents()
        header["resume"] = {
            "start": self._start,
            "pace": now.control_state,
            "sides": now.sides.rows(),
            "saves": now.kept.saves,
            "evaluated": run.field.knows(now.y, now.t),  # whether the flow there has been paid for
            "long_run": run.bursts.compilation.plans_long_run,
        }
        memory = list(map(arrays.to_numpy, now.memory))
        alike = len({array.shape for array in memory}) < 2  # or else it is among the solution's arrays alone
        contents |= {"y": arrays.to_numpy(now.y), **({"memory": np.array(memory)} if alike else {}), **self._probes}
        archive.write(self._path, "solution", header, contents)
        self._due = time.monotonic() + self._every

    def _resume(self) -> None:
        header, contents = archive.read(self._path)
        if "resume" not in header:
            raise ArgumentError(f"{self._path} exists and is not a checkpoint. Choose another path.")
        run, saved, resume = self._run, Solution.from_contents(header, contents), header["resume"]
        self._check_same_run(saved, resume, contents)
        given = saved._ending.memory if saved._ending and "memory" not in contents else tuple(contents["memory"])
        y, *memory = (arrays.like(part, run.first.y) for part in (contents["y"], *given))
        t, stats, sides = saved.times[-1], saved.stats, Sides.from_rows(resume.get("sides", []))
        kept = run.output.restore(saved, resume["saves"], run.probe.start)
        counts = stats.steps, stats.rejected, stats.evaluations
        status = "unfinished" if saved.status == "stopped" else saved.status
        now = Carry(t, y, tuple(memory), tuple(resume["pace"]), *counts, sides, kept, status)

        run.field.evaluations = stats.evaluations
        if resume["evaluated"] and not run.field.equations.stochastic:
            with autograd(False):
                run.field.leg = run.span.leg_from(t)
                run.field.learn(y, t)
        if resume.get("long_run"):
            run.bursts.compilation.assume_long_run()
        if run.field.workspace is not None and stats.steps:
            run.field.workspace.used.update(saved.settings.get("sums", ()))
        run.looped = bool(stats.steps) and saved.settings.get("loop") == "compiled"
        run.trust.keep(now)
        self._integrator._carry, self._integrator._began = now, time.perf_counter() - stats.seconds

    def _check_same_run(self, saved: Solution, resume: archive.Header, contents: dict[str, np.ndarray]) -> None:
        changes = differences(saved.settings | _UNCOMPARED, self._integrator.solution.settings | _UNCOMPARED)
        if resume["start"] != self._start:
            changes.append("the starting particles differ")
        changes = changes or [words for name, words in _PROBES.items() if self._differs(name, contents)][:1]
        if changes:
            raise ArgumentError(
                f"The checkpoint {self._path} is from another run: {'; '.join(changes)}. "
                "Restore those settings, or choose another path."
            )

    def _differs(self, name: str, contents: dict[str, np.ndarray]) -> bool:
        if name not in contents or name not in self._probes:
            return False
        old, new = contents[name], self._probes[name]
        single = contents["y"].dtype == np.float32  # then a release's rounding shows
        rtol, atol = (1e-5, 1e-5) if single else (1e-9, 1e-12)
        return old.shape != new.shape or not np.allclose(old, new, rtol, atol, equal_nan=True)
