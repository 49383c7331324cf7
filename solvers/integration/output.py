"""What a run keeps on the way: saved states, records, dense output, and the logs of jumps and events."""

import bisect
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from shifr import checks, compiler
from shifr.arrays import ArrayLike, Scalar
from shifr.errors import ArgumentError
from shifr.particles import Particles
from shifr.solvers.carry import Carry, Lengths
from shifr.solvers.ending import Ending
from shifr.solvers.integration import dense, validation
from shifr.solvers.integration.clocks import jumps_in
from shifr.solvers.integration.control import AcceptedStep
from shifr.solvers.integration.rows import END, Columns, Rows, Table, one_row
from shifr.solvers.integration.saves import Saves
from shifr.solvers.interpolant import Interpolant, Piece
from shifr.solvers.solution import Firing, Jump, Solution, Stats
from shifr.solvers.states import Block, States, first_states
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.brownian import BrownianMotion
from shifr.solvers.steppers.field import Field

Records = Mapping[str, Callable[[float, Particles], ArrayLike]]


def record_value(record: Records, name: str, t: float, particles: Particles, shape: torch.Size | None) -> Tensor:
    wanted = None if shape is None else tuple(shape)
    return checks.result(f"The record {name!r}", record[name], compiler.for_user(t), particles, shape=wanted)


class Output:
    """The outputs of one run. A carry's `Lengths` say how much of them counts, so adding to them commits nothing."""

    def __init__(self, field: Field, stepper: Stepper, saves: Saves, record: Records | None, dense: bool) -> None:
        record = {} if record is None else record
        if not isinstance(record, Mapping) or not all(isinstance(k, str) and callable(f) for k, f in record.items()):
            raise ArgumentError(f'record must be a dict such as {{"mean": lambda t, particles: ...}}, not {record!r}.')
        if "t" in record:
            raise ArgumentError('The record "t" holds the times. Choose another name.')
        self.saves, self.record, self.dense = saves, dict(record), bool(dense)
        self._field, self._stepper = field, stepper
        self._shapes: dict[str, torch.Size] = {}
        self._like: Sequence[Tensor] = ()  # x, v and w
        self._clear()

    def _clear(self) -> None:
        self._saved: list[Block] = []
        self._count = 0  # of the states in those blocks
        self._jumps: list[Jump] = []
        self._events: list[Firing] = []
        self._event_times: list[Scalar] = []
        self._paths: tuple[BrownianMotion, ...] = ()
        self._records = Table()
        self._pieces: list[Piece] = []

    def lengths(self) -> Lengths:
        return Lengths(self._count, *map(len, self._logs()))

    def _logs(self) -> tuple[list | Table, ...]:
        return self._jumps, self._events, self._records, self._pieces

    def begin(self, y: Tensor, first_row: Columns | None = None) -> Lengths:
        """Start anew from the state y. `first_row` has the values of the records there, if they are known."""
        (t0, t1, _), times = self._field.span, self.saves.times
        self._clear()
        self._like = self._field.equations.split(y.detach()) if times else ()
        if times and times[0] == t0 != t1:
            self._save(Block.of(self._field.decode(y)))
        self._add_records(self._record_row(t0, t0, y) if first_row is None else one_row((t0, t0, t0), first_row))
        self._shapes = {name: value.shape for name, value in zip(self.record, self.first_row, strict=True)}
        return self.lengths()

    @property
    def first_row(self) -> Columns:
        return self._records.first[1:]

    def add(self, kept: Lengths, rows: Rows) -> Lengths:
        """Add the rows of some steps to what has been `kept`."""
        if not any(rows):
            return kept
        self._cut_to(kept)
        self._add_records(rows.records)
        if rows.saves:
            self._save(self.saves.states(rows.saves, self._count, self._like))
        if rows.pieces:
            self._pieces += dense.pieces_in(rows.pieces)
            validation.check_history("dense=True", len(self._pieces), self._pieces[-1].coefficients.nbytes)
        if rows.jumps:
            self._jumps += jumps_in(rows.jumps[0][:, END], rows.jumps[1])
        return self.lengths()

    def add_step(
        self,
        now: Carry,
        accepted: AcceptedStep,
        end: Tensor,
        jumps: Sequence[Jump],
        fired: Sequence[tuple[int, Scalar]],
        known: Rows,
    ) -> Lengths:
        """Add the step from `now`, which its jumps and events have brought to `end`. The loop has `known` some rows."""
        field, (t, y, *_), kept = self._field, now, now.kept
        if not (jumps or fired or self.record or self.dense or self.saves.reached(accepted.t) > kept.saves):
            return kept
        self._cut_to(kept)
        self._jumps += jumps
        self._event_times[len(self._events) :] = [time for _, time in fired]
        self._events += [Firing(accepted.t, index) for index, _ in fired]
        field.pinned = (y, accepted.step.y, end)
        for rows in [known.saves] if known.saves else self.saves.rows(field, t, y, accepted, end, kept.saves):
            self._save(self.saves.states(rows, self._count, self._like))
        pieces = known.pieces
        if self.dense and accepted.t != t and not pieces:
            pieces = one_row((t, accepted.t, t), dense.piece_of(self._stepper, field, t, y, accepted))
        records = known.records or self._record_row(t, accepted.t, end)
        return self.add(self.lengths(), Rows(records, pieces=pieces)) if records or pieces else self.lengths()

    def _save(self, block: Block) -> None:
        self._count += len(block.x)  # first, so that an interrupt leaves something to cut off
        self._saved.append(block)

    def _add_records(self, rows: Columns) -> None:
        if self.record and rows:
            self._records.append([rows[0][:, END].clone(), *rows[1:]])

    def _record_row(self, start: float, t: float, y: Tensor) -> Columns:
        record, shapes = self.record, self._shapes
        values = [record_value(record, name, t, self._field.decode(y), shapes.get(name)).clone() for name in record]
        return one_row((start, t, t), values) if values else ()

    def _cut_to(self, kept: Lengths) -> None:
        if self._count > kept.saves:
            self._saved, self._count = first_states(self._saved, kept.saves), kept.saves
        for entries, length in zip(self._logs(), kept[1:], strict=True):
            del entries[length:]

    def solution(self, now: Carry, stats: Stats, settings: dict[str, object], ending: Ending) -> Solution:
        """The outputs up to `now`. A state that was saved just now is the last one."""
        kept, equations, sign = now.kept, self._field.equations, self._field.span.direction
        before = bisect.bisect_left(self.saves.times, sign * now.t, hi=kept.saves, key=sign.__mul__)
        paths = (*(path for path in self._paths if path.first < ending.path.first), ending.path) * equations.noisy
        return Solution(
            [*self.saves.times[:before], now.t],
            States(first_states(self._saved, before), self._field.decode(now.y)),
            self._jumps[: kept.jumps],
            stats,
            now.status,
            settings,
            dict(zip(["t", *self.record], self._records.columns(kept.records), strict=False)),
            self._events[: kept.events],
            Interpolant(self._pieces[: kept.pieces], self._field.log_weights, paths) if self.dense else None,
            equations.target if equations.uses_target else None if equations.costly else equations.energy,
            ending,
            tuple(self._event_times[: kept.events]),
        )

    def restart(self, earlier: Solution, states: int, like: Tensor) -> Lengths:
        """Put the history of an `earlier` solution before what `begin` has kept."""
        first = self._saved
        self.restore(earlier, states, like)
        self.saves.set_times([*earlier.times[:states], *self.saves.times])
        for block in first:
            self._save(block)
        return self.lengths()

    def restore(self, solution: Solution, states: int, like: Tensor) -> Lengths:
        """Take over a solution's history, with that many of its states. Several saved times may lie at its end."""
        whole = Block(*(solution._stacked(name).to(like) for name in "xvw"))
        last = [Block(*(part[-1:] for part in whole))] * (states - len(solution.times))
        self._saved, self._count = first_states([whole, *last], states), states
        self._jumps, self._events = list(solution.jumps), list(solution.events)
        self._event_times = list(solution._event_times) or [firing.time for firing in solution.events]
        first, columns = self._records.first, list(solution.records.values())
        same_names = list(solution.records)[1:] == list(self.record)
        if same_names and [column.shape[1:] for column in columns] == [value.shape for value in first]:
            self._records = Table()
            self._records.append([column.to(value) for column, value in zip(columns, first, strict=True)])
        if self.dense and solution._interpolant is not None:
            pieces, self._paths = solution._interpolant.pieces, solution._interpolant.paths
            self._pieces = [piece._replace(coefficients=piece.coefficients.to(like)) for piece in pieces]
        return self.lengths()
