"""The problems that the command line knows: a target, a start and a way to score particles."""

import functools
import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from shifr import arrays, checks
from shifr.diagnostics import ksd, w2
from shifr.errors import ArgumentError
from shifr.experiments import datasets, references, user_files
from shifr.experiments.tables import Table, read_table
from shifr.flow import Flow
from shifr.particles import Particles
from shifr.solvers.randomness import Stream, generator
from shifr.targets import CorrelatedGaussian, GaussianMixture, GaussianProcess, NeuralNetwork
from shifr.targets.base import Target
from shifr.transport import TRANSPORT_LIMIT

GAUSSIAN_PROCESS_LIMIT = 2000  # rows
PARTICLE_LIMIT = 10**8  # particles times dimensions
_READING = ("data", "target", "header", "decimal", "sheet")
#: The fields of a `Problem` that each task takes.
FIELDS = {
    "gmm": ("dim",),
    "sg": ("dim",),
    "gp": (*_READING, "reference"),
    "bnn": (*_READING, "holdout"),
    "file": ("dim",),
}


@dataclass(frozen=True)
class Problem:
    """Which task, on which data: "gmm", "sg", "gp", "bnn" or "FILE.py:NAME". See the sweep page for the rest."""

    task: str
    dim: int | None = None
    data: str | None = None
    target: str | int | None = None
    header: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    reference: str | None = None
    holdout: str | None = None

    def __post_init__(self) -> None:
        if self.kind == "file":
            user_files.split(self.task)
        else:
            checks.settle(self, task=self.kind)
        for name, value in vars(self).items():
            if value is not None and name not in ("task", *FIELDS[self.kind]):
                raise ArgumentError(f"The task {self.task} does not use {name} = {value!r}. Leave it out.")
        if self.dim is not None:
            checks.integer("dim", self.dim)
        if self.kind == "bnn" and self.data is None:
            raise ArgumentError(f"bnn needs --data: a table, or one of {', '.join(list(datasets.DATASETS)[1:])}.")
        if self.kind == "bnn":
            holdout = checks.choice("holdout", self.holdout or "test", ["test", "validation"])
            checks.settle(self, data=str(self.data), holdout=holdout)
        if self.kind == "gp":
            reference = checks.choice("reference", self.reference or "quadrature", ["quadrature", "hmc"])
            checks.settle(self, data=str(self.data or "lidar"), reference=reference)

    @property
    def kind(self) -> str:
        own = ".py" in str(self.task)
        return "file" if own else checks.choice("task", self.task, ["gmm", "sg", "gp", "bnn", "FILE.py:NAME"])

    def fingerprint(self) -> str | None:
        """A hash of the user's file, if the problem has one."""
        path = user_files.split(self.task)[0] if self.kind == "file" else None
        if self.data is not None and datasets.named(self.data) is None:
            path = Path(self.data)
        if path is None:
            return None
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def load(self, seed: int = 0) -> "Task":
        """The task. The seed chooses the split of the network's data."""
        return _load(self, self.fingerprint(), seed if self.kind == "bnn" else 0)


class Task:
    """A target with a Gaussian start, scored by W2 if it can be sampled and otherwise by the KSD.

    `tuned_as` names its rows in the table of step sizes, and `step_scale` multiplies those steps.
    """

    #: How many evenly spaced states `choose` wants to see.
    candidates = 1

    def __init__(self, target: Target, tuned_as: str = "gmm", centre: Any = 0.0, variance: float = 1.0) -> None:
        self.target, self.tuned_as, self.centre, self.variance = target, tuned_as, centre, variance
        self.step_scale = 1.0
        self.flow: Flow | None = None
        self.table: Table | None = None

    def start(self, count: int, seed: int) -> torch.Tensor:
        if count * self.target.dim > PARTICLE_LIMIT:
            raise ArgumentError(
                f"{count:,} particles in {self.target.dim:,} dimensions are past the limit of {PARTICLE_LIMIT:,} "
                "coordinates."
            )
        return self._draw_start(count, seed)

    def _draw_start(self, count: int, seed: int) -> torch.Tensor:
        noise = generator(seed, Stream.START).standard_normal((count, self.target.dim))
        return torch.from_numpy(self.centre + math.sqrt(self.variance) * noise)

    def draws(self, count: int, seed: int) -> np.ndarray | None:
        """Independent draws from the target, where it has them."""
        sample = getattr(self.target, "sample", None)
        return None if sample is None else arrays.to_numpy(sample(count, seed))

    @functools.cached_property
    def reference(self) -> np.ndarray | None:
        return self.draws(5000, 0)

    def choose(self, states: list[Particles]) -> int:
        """Which of a run's states is its result."""
        return len(states) - 1

    def score(self, particles: Particles) -> dict[str, float]:
        """The first entry is the main score."""
        if self.reference is None:
            return {"ksd": ksd(particles, self.target)}
        too_many = len(particles) * len(self.reference) > TRANSPORT_LIMIT
        return {"w2": w2(particles, self.reference, subsample=5000 if too_many else None)}


class ProcessTask(Task):
    """The paper starts at φ₂ = −10 for inputs that span 330. Other inputs get the same length scale for theirs."""

    target: GaussianProcess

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


@functools.lru_cache(maxsize=16)
def _load(problem: Problem, fingerprint: str | None, seed: int) -> Task:
    if problem.kind == "gmm":
        return Task(GaussianMixture(problem.dim))
    if problem.kind == "sg":
        return Task(CorrelatedGaussian(problem.dim or 10), "sg", variance=0.5)
    if problem.kind == "file":
        found = user_files.load(problem.task, problem.dim)
        task = Task(found.target if isinstance(found, Flow) else found)
        task.flow = found if isinstance(found, Flow) else None
        return task
    name, table = _table(problem, fingerprint)
    if problem.kind == "gp":
        return ProcessTask(table, problem.reference)
    return NetworkTask(table, name, problem.holdout, seed)


@functools.lru_cache(maxsize=8)
def _table(problem: Problem, fingerprint: str | None) -> tuple[str | None, Table]:
    assert problem.data is not None
    name, path, column = datasets.named(problem.data), Path(problem.data), problem.target
    if name is not None:
        path, column = datasets.locate(name), datasets.DATASETS[name].target if column is None else column
    return name, read_table(path, column, header=problem.header, decimal=problem.decimal, sheet=problem.sheet)
