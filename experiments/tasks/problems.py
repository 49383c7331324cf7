"""The problems that the command line knows: a target, a start and a way to score particles."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass
from typing import cast

import numpy as np
import torch

from shifr import arrays, checks
from shifr.checks import Findings
from shifr.diagnostics import ksd, spread, w2
from shifr.energies import Energy
from shifr.errors import ArgumentError
from shifr.experiments.snapshots import Snapshot
from shifr.experiments.tables import Table, read_table
from shifr.experiments.tasks import datasets, references, user_files
from shifr.flow import Flow
from shifr.particles import Particles, Start, as_particles
from shifr.solvers.steppers.randomness import Stream, generator
from shifr.system import System
from shifr.targets import CorrelatedGaussian, GaussianMixture, GaussianProcess, NeuralNetwork
from shifr.targets.annealed import compiled
from shifr.targets.base import Target
from shifr.transport import TRANSPORT_LIMIT

GAUSSIAN_PROCESS_LIMIT = 2000  # rows
_REFERENCE_DRAWS, _MOST_SCORED = 5000, 20_000
#: The settings that are each a list of columns.
COLUMN_LISTS = ("drop", "categorical")
_READING = ("data", "target", "header", "decimal", "sheet", "drop_missing", *COLUMN_LISTS)
#: The fields of a `Problem` that each task takes.
FIELDS = {
    "gmm": ("dim", "compile", "variance"),
    "sg": ("dim", "compile"),
    "gp": (*_READING, "reference"),
    "bnn": (*_READING, "holdout"),
    "file": ("dim", "compile"),
}
#: For each file or data set that has been read, the data set's name if it is one, and the bytes.
Readings = dict[str, tuple[str | None, Snapshot | None]]


def read_once(spec: str, read: Readings) -> Snapshot:
    """The file of FILE.py:NAME."""
    source = spec.rpartition(":")[0]
    file = read[source][1] if source in read else None
    read[source] = None, (file := file or Snapshot.of(user_files.locate(spec)))
    return file


@dataclass(frozen=True)
class Problem:
    """Which task, on which data: "gmm", "sg", "gp", "bnn" or "FILE.py:NAME". See the sweep page for the rest.

    It holds its `file`, read when it is made. Problems that are given the same dict as `read` share one reading.
    """

    task: str
    dim: int | None = None
    data: str | None = None
    target: str | int | None = None
    header: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    reference: str | None = None
    holdout: str | None = None
    drop: tuple[str | int, ...] | None = None
    drop_missing: bool | None = None
    categorical: tuple[str | int, ...] | None = None
    compile: bool | None = None
    variance: float | None = None
    read: InitVar[Readings | None] = None
    dataset: str | None = dataclasses.field(default=None, init=False)
    file: Snapshot | None = dataclasses.field(default=None, init=False)

    def __post_init__(self, read: Readings | None) -> None:
        for name, flag in (("drop_missing", self.drop_missing), ("compile", self.compile)):
            if not isinstance(flag, bool | None):
                raise ArgumentError(f"{name} must be true or false, not {flag!r}.")
            checks.settle(self, **{name: flag or None})
        for name in COLUMN_LISTS:
            listed = getattr(self, name)
            checks.settle(self, **{name: (listed,) if isinstance(listed, str | int) else tuple(listed or ()) or None})
        if self.kind == "file":
            user_files.split(self.task)
        else:
            checks.settle(self, task=self.kind)
        for name, value in self.settings().items():
            if name not in ("task", *FIELDS[self.kind]):
                raise ArgumentError(f"The task {self.task} does not use {name} = {value!r}. Leave it out.")
        if self.dim is not None:
            checks.integer("dim", self.dim)
        if self.variance is not None:
            checks.number("variance", self.variance, above=0)
        if self.kind == "bnn" and self.data is None:
            raise ArgumentError(f"bnn needs --data: a table, or one of {', '.join(list(datasets.DATASETS)[1:])}.")
        if self.kind == "bnn":
            holdout = checks.choice("holdout", self.holdout or "test", ["test", "validation"])
            checks.settle(self, data=str(self.data), holdout=holdout)
        if self.kind == "gp":
            reference = checks.choice("reference", self.reference or "quadrature", ["quadrature", "hmc"])
            checks.settle(self, data=str(self.data or "lidar"), reference=reference)
        read, source = {} if read is None else read, self.data or self.task.rpartition(":")[0]
        if self.kind == "file":
            read_once(self.task, read)
        elif source not in read:
            read[source] = self._read()
        checks.settle(self, dataset=read[source][0], file=read[source][1])

    @property
    def kind(self) -> str:
        own = ".py" in str(self.task)
        return "file" if own else checks.choice("task", self.task, ["gmm", "sg", "gp", "bnn", "FILE.py:NAME"])

    def _read(self) -> tuple[str | None, Snapshot | None]:
        if self.data is None:
            return None, None
        name = datasets.named(self.data)
        return name, Snapshot.of(self.data if name is None else datasets.locate(name))

    def settings(self) -> Findings:
        """The task's settings that were given, as JSON holds them."""
        given = {name: getattr(self, name) for name in SETTINGS if getattr(self, name) is not None}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}

    def fingerprint(self) -> str | None:
        """A hash of the user's file, if the problem has one."""
        return None if self.file is None or self.dataset else self.file.digest

    def load(self, seed: int = 0) -> "Task":
        """The task. The seed chooses the split of the network's data."""
        return _load(self, seed if self.kind == "bnn" else 0)


SETTINGS = tuple(field.name for field in dataclasses.fields(Problem) if field.init)


class Task:
    """A target with a Gaussian start, scored by W2 if it can be sampled and otherwise by the KSD.

    `tuned_as` names its rows in the table of step sizes, and `step_scale` multiplies those steps.
    """

    #: How many evenly spaced states `choose` wants to see.
    candidates = 1
    #: What a flow descends, if that is not the divergence from the target.
    energy: Energy | None = None

    def __init__(
        self, target: Target, tuned_as: str = "gmm", centre: np.ndarray | float = 0.0, variance: float = 1.0
    ) -> None:
        self.target, self.tuned_as, self.centre, self.variance = target, tuned_as, centre, variance
        self.step_scale = 1.0
        self.flow: System | None = None
        self.table: Table | None = None

    def start(self, count: int, seed: int) -> torch.Tensor:
        self.admit(count)
        return self._draw_start(count, seed)

    def particles(self, count: int, seed: int) -> Particles:
        return Particles(self.start(count, seed))

    def admit(self, count: int) -> None:
        """Refuse so many particles if they, or the draws that score them, are past the limit."""
        dim = self.target.dim
        checks.memory(f"{count:,} particles in {dim:,} dimensions", count * dim, "Take fewer.")
        if hasattr(self.target, "sample"):
            _admit_reference(dim)

    def _draw_start(self, count: int, seed: int) -> torch.Tensor:
        noise = generator(seed, Stream.START).standard_normal((count, self.target.dim))
        return torch.from_numpy(self.centre + math.sqrt(self.variance) * noise)

    def draws(self, count: int, seed: int) -> np.ndarray | None:
        """Independent draws from the target, where it has them."""
        sample = getattr(self.target, "sample", None)
        return None if sample is None else arrays.to_numpy(sample(count, seed))

    @functools.cached_property
    def reference(self) -> np.ndarray | None:
        return self.draws(_REFERENCE_DRAWS, 0)

    def choose(self, states: list[Particles]) -> int:
        """Which of a run's states is its result."""
        return len(states) - 1

    def score(self, particles: Particles) -> dict[str, float]:
        """The first entry is the main score."""
        if self.reference is None:
            every = -(-len(particles) // _MOST_SCORED)  # the KSD is quadratic
            scored = Particles(particles.x[::every], w=particles.w[::every]) if every > 1 else particles
            return {"ksd": float(ksd(scored, self.target))}
        too_many = len(particles) * len(self.reference) > TRANSPORT_LIMIT and self.target.dim > 1
        return {"w2": w2(particles, self.reference, subsample=5000 if too_many else None)}


class SystemTask(Task):
    """An energy or a system. It starts from the `own_start` of the user's file, or else from a standard Gaussian.

    Its `target` is flat, and only gives the dimension.
    """

    def __init__(self, found: System | Energy, dim: int | None, own_start: Callable[[int, int], Start] | None) -> None:
        self.own_start = own_start
        self.energy = found if isinstance(found, Energy) else found.equations.energy
        own = self._own(2, 0).x.shape[1] if own_start else self.energy and self.energy.dim
        if not (own or dim):
            raise ArgumentError("The dimension is not known. Give --dim, or put start(count, seed) in the file.")
        if own and dim not in (None, own):
            raise ArgumentError(f"The file's particles have dimension {own}, not {dim}. Leave --dim out.")
        super().__init__(Target(lambda x: 0 * x.sum(1), own or dim or 0))
        self.flow = found if isinstance(found, System) else None

    def _own(self, count: int, seed: int) -> Particles:
        assert self.own_start is not None
        return as_particles(cast(Start, checks.call("start(count, seed)", self.own_start, count, seed)))

    def particles(self, count: int, seed: int) -> Particles:
        self.admit(count)
        found = self._own(count, seed) if self.own_start else super().particles(count, seed)
        if len(found) != count:
            raise ArgumentError(f"start({count}, {seed}) gave {len(found):,} particles. It must give {count:,}.")
        return found

    def score(self, particles: Particles) -> dict[str, float]:
        if self.energy is None:
            return {"spread": spread(particles)}
        with torch.no_grad():
            every = -(-len(particles) // _MOST_SCORED)  # an interaction is quadratic
            return {"energy": float(self.energy(Particles(particles.x[::every], w=particles.w[::every])))}


class ProcessTask(Task):
    """The paper starts at φ₂ = −10 for inputs that span 330. Other inputs get the same length scale for theirs."""

    target: GaussianProcess
    centre: np.ndarray

    def __init__(self, table: Table, reference: str | None) -> None:
        if len(table.y) > GAUSSIAN_PROCESS_LIMIT:
            raise ArgumentError(f"gp takes up to {GAUSSIAN_PROCESS_LIMIT:,} rows, not {len(table.y):,}. Try bnn.")
        span = float(np.linalg.norm(np.ptp(table.x, axis=0))) or 330.0
        centre = np.array([0.0, -10 - 2 * math.log(span / 330)])
        super().__init__(GaussianProcess(table.x, table.y), "gp", centre, 0.09)
        self.table, self._by_hmc = table, reference == "hmc"

    def draws(self, count: int, seed: int) -> np.ndarray:
        return references.quadrature_draws(self.target, self.centre, count, seed)

    @functools.cached_property
    def reference(self) -> np.ndarray:
        if not self._by_hmc:
            return self.draws(10_000, 0)
        draws = references.hmc_draws(self.target, self.start(250, 0).numpy(), 10_000)
        references.check_against_quadrature(draws, self.target, self.centre)
        return draws


class NetworkTask(Task):
    """A tenth of the rows are for testing. A fifth of the rest are for validation, and `holdout` is scored."""

    target: NeuralNetwork
    candidates = 40

    def __init__(self, table: Table, name: str | None, holdout: str | None, seed: int) -> None:
        if len(table.y) < 5:
            raise ArgumentError(f"bnn needs at least 5 rows to split, not {len(table.y)}.")
        rows = generator(seed, Stream.SPLIT).permutation(len(table.y))
        test, rest = np.split(rows, [max(1, round(len(rows) / 10))])
        self.validation, self.training = np.split(rest, [round(len(rest) / 5)])
        self.held_out = test if holdout == "test" else self.validation
        tuned_as = name if name and name != "lidar" else "concrete"
        super().__init__(NeuralNetwork(table.x[self.training], table.y[self.training]), tuned_as)
        self.table = table
        if tuned_as != name:  # the log density's curvature grows with the number of rows
            self.step_scale = datasets.DATASETS["concrete"].shape[0] / max(len(rows), 200)

    def _draw_start(self, count: int, seed: int) -> torch.Tensor:
        return self.target.initial(count, seed)

    def choose(self, states: list[Particles]) -> int:
        """The best on the validation rows.

        In hundreds of dimensions the particles hardly repel, and climb towards the mode. On noisy data that is
        the network with no weights at all, which predicts the mean.
        """
        assert self.table is not None
        x, y = self.table.x[self.validation], self.table.y[self.validation]
        return int(np.argmin([self.target.errors(state, x, y)["rmse"] for state in states]))

    def score(self, particles: Particles) -> dict[str, float]:
        assert self.table is not None
        return self.target.errors(particles, self.table.x[self.held_out], self.table.y[self.held_out])


def _admit_reference(dim: int) -> None:
    what = f"The {_REFERENCE_DRAWS:,} reference draws in {dim:,} dimensions"
    checks.memory(what, _REFERENCE_DRAWS * dim, "Lower the dimension.")


@functools.lru_cache(maxsize=16)
def _load(problem: Problem, seed: int) -> Task:
    if problem.kind == "gmm":
        _admit_reference(problem.dim or 10)
        return Task(GaussianMixture(problem.dim, variance=problem.variance or 1.0))
    if problem.kind == "sg":
        return Task(CorrelatedGaussian(problem.dim or 10), "sg", variance=0.5)
    assert problem.file is not None
    if problem.kind == "file":
        found = user_files.load(problem.file, problem.task, problem.dim)
        if user_files.has_no_density(found):
            if problem.compile:
                raise ArgumentError("--compile is for a density. A long run compiles an energy or a system without it.")
            return SystemTask(found, problem.dim, user_files.start(problem.file))
        if problem.compile and isinstance(found, Flow):
            found = dataclasses.replace(found, target=compiled(cast(Target, found.target)))
        elif problem.compile and isinstance(found, Target):
            found = compiled(found)
        task = Task(cast(Target, found.target if isinstance(found, Flow) else found))
        task.flow = found if isinstance(found, Flow) else None
        return task
    if problem.kind == "gp":
        return ProcessTask(_table(problem), problem.reference)
    return NetworkTask(_table(problem), problem.dataset, problem.holdout, seed)


@functools.lru_cache(maxsize=8)
def _table(problem: Problem) -> Table:
    assert problem.file is not None
    given = {name: value for name, value in problem.settings().items() if name in _READING and name != "data"}
    if problem.dataset:
        given.setdefault("target", datasets.DATASETS[problem.dataset].target)
    return read_table(problem.file, **given)
