"""What a run keeps on the way: saved states, records, dense output, and the logs of jumps and events."""

import bisect
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from shifr import checks, compiler
from shifr.arrays import ArrayLike, Scalar
from shifr.errors import ArgumentError
from shifr.particles import Particles
from shifr.solvers.ending import Ending
from shifr.solvers.integration import validation
from shifr.solvers.integration.control import AcceptedStep
from shifr.solvers.integration.dense import piece_of
from shifr.solvers.integration.rows import Rows, Table
from shifr.solvers.interpolant import Interpolant, Piece
from shifr.solvers.solution import Firing, Jump, Solution, Stats
from shifr.solvers.steppers.base import Stepper, take_step
from shifr.solvers.steppers.brownian import BrownianMotion
from shifr.solvers.steppers.field import Field

Records = Mapping[str, Callable[[float, Particles], ArrayLike]]


class Lengths(NamedTuple):
    """How much of each list belongs to committed steps. An interrupted step may have left more."""

    saves: int = 0
    jumps: int = 0
    events: int = 0
    rows: int = 0
    pieces: int = 0


def record_value(record: Records, name: str, t: float, particles: Particles, shape: torch.Size | None) -> Tensor:
    wanted = None if shape is None else tuple(shape)
    return checks.result(f"The record {name!r}", record[name], compiler.for_user(t), particles, shape=wanted)


class Output:
    """`slack` is how far apart two times may be by rounding alone."""

    def __init__(
        self, field: Field, stepper: Stepper, save_at: list[float], record: Records | None, dense: bool, slack: float
    ) -> None:
        record = {} if record is None else record
        if not isinstance(record, Mapping) or not all(isinstance(k, str) and callable(f) for k, f in record.items()):
            raise ArgumentError(f'record must be a dict such as {{"mean": lambda t, particles: ...}}, not {record!r}.')
        if "t" in record:
            raise ArgumentError('The record "t" holds the times. Choose another name.')
        self.save_at, self.record, self.dense = save_at, dict(record), bool(dense)
        self._field, self._stepper, self._slack = field, stepper, slack
        self._sign = field.span.direction
        self._saved: list[Particles] = []
        self._jumps: list[Jump] = []
        self._events: list[Firing] = []
        self._event_times: list[Scalar] = []
        self._paths: tuple[BrownianMotion, ...] = ()
        self._shapes: dict[str, torch.Size] = {}
        self._rows = Table()
        self._pieces: list[Piece] = []

    def lengths(self) -> Lengths:
        return Lengths(*map(len, self._lists()))

    def _lists(self) -> tuple[list | Table, ...]:
        return self._saved, self._jumps, self._events, self._rows, self._pieces

    def begin(self, t0: float, t1: float, y: Tensor) -> Lengths:
        if self.save_at and self.save_at[0] == t0 != t1:
            self._saved.append(self._field.decode(y))
        self._rows.append(self._row(t0, y))
        self._shapes = {name: value.shape for name, value in zip(self.record, self.first_row, strict=True)}
        return self.lengths()

    def add(
        self,
        kept: Lengths,
        t: float,
        y: Tensor,
        accepted: AcceptedStep,
        end: Tensor,
        jumps: list[Jump],
        fired: list[tuple[int, Scalar]],
        row: Rows | None = None,
    ) -> Lengths:
        """For the step from (t, y). `end` is the state after its jumps and events, and `row` its records if known."""
        if not (jumps or fired or self.record or self.dense or self._is_due(kept, accepted.t)):
            return kept
        self._cut_to(kept)
        self._jumps += jumps
        self._event_times[len(self._events) :] = [time for _, time in fired]
        self._events += [Firing(accepted.t, index) for index, _ in fired]
        self._field.pinned = (y, accepted.step.y, end)
        self._save(t, y, accepted, end)
        if self.dense and accepted.t != t:
            self._pieces.append(piece_of(self._stepper, self._field, t, y, accepted))
            validation.check_history("dense=True", len(self._pieces), self._pieces[-1].coefficients.nbytes)
        self._rows.append(row or self._row(accepted.t, end))
        return self.lengths()

    def add_rows(self, kept: Lengths, rows: Rows) -> Lengths:
        """For steps that leave nothing else."""
        self._cut_to(kept)
        self._rows.append(rows)
        return self.lengths()

    def _cut_to(self, kept: Lengths) -> None:
        for entries, length in zip(self._lists(), kept, strict=True):
            del entries[length:]

    def next_save(self, kept: Lengths) -> float:
        return self.save_at[kept.saves] if kept.saves < len(self.save_at) else self._sign * math.inf

    def _is_due(self, kept: Lengths, t: float) -> bool:
        return self._sign * (self.next_save(kept) - t) <= self._slack

    def _save(self, t: float, y: Tensor, accepted: AcceptedStep, end: Tensor) -> None:
        """A state within the step comes from a step of its own, which the run does not follow."""
        while self._is_due(Lengths(len(self._saved)), accepted.t):
            time = self.save_at[len(self._saved)]
            inside = abs(time - accepted.t) > self._slack
            state = take_step(self._stepper, self._field, t, y, time - t).y if inside else end
            self._saved.append(self._field.decode(state))

    @property
    def first_row(self) -> list[Tensor]:
        return self._rows.first[1:]

    def _row(self, t: float, y: Tensor) -> Rows:
        record, shapes = self.record, self._shapes
        values = [
            record_value(record, name, t, self._field.decode(y), shapes.get(name))[None].clone() for name in record
        ]
        return [torch.tensor([t], dtype=torch.float64, device="cpu"), *values] if values else []

    def solution(
        self, kept: Lengths, t: float, y: Tensor, stats: Stats, status: str, settings: dict[str, object], ending: Ending
    ) -> Solution:
        # A state that was saved just now is the last one.
        before = bisect.bisect_left(self.save_at, self._sign * t, hi=kept.saves, key=self._sign.__mul__)
        paths = (
            (*(p for p in self._paths if p.first < ending.path.first), ending.path)
            if self._field.equations.noisy
            else ()
        )
        equations = self._field.equations
        columns = zip(["t", *self.record], self._rows.columns(kept.rows), strict=False)
        return Solution(
            [*self.save_at[:before], t],
            [*self._saved[:before], self._field.decode(y)],
            self._jumps[: kept.jumps],
            stats,
            status,
            settings,
            dict(columns),
            self._events[: kept.events],
            Interpolant(self._pieces[: kept.pieces], self._field.log_weights, paths) if self.dense else None,
            equations.target if equations.uses_target else None if equations.costly else equations.energy,
            ending,
            tuple(self._event_times[: kept.events]),
        )

    def restart(self, earlier: Solution, states: int, kept: Lengths, like: Tensor) -> Lengths:
        """Put the history of an `earlier` solution before what `begin` has kept."""
        first = self._saved[: kept.saves]
        self.restore(earlier, states, like)
        self._saved, self.save_at = [*self._saved, *first], [*earlier.times[:states], *self.save_at]
        return self.lengths()

    def restore(self, solution: Solution, states: int, like: Tensor) -> Lengths:
        """Take over a solution's history, with that many of its `states`. Several saved times may lie at its end."""
        kept = [*solution.states, *[solution.final] * states][:states]
        self._saved = [Particles.unchecked(state.x.to(like), state.v.to(like), state.w.to(like)) for state in kept]
        self._jumps, self._events = list(solution.jumps), list(solution.events)
        self._event_times = list(solution._event_times) or [firing.time for firing in solution.events]
        first = self._rows.first
        same_names = list(solution.records)[1:] == list(self.record)
        same_shapes = [column.shape[1:] for column in solution.records.values()] == [value.shape for value in first]
        if same_names and same_shapes:
            self._rows = Table()
            self._rows.append(
                [column.to(value) for column, value in zip(solution.records.values(), first, strict=True)]
            )
        if self.dense and solution._interpolant is not None:
            pieces, self._paths = solution._interpolant.pieces, solution._interpolant.paths
            self._pieces = [piece._replace(coefficients=piece.coefficients.to(like)) for piece in pieces]
        return self.lengths()
