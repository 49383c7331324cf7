"""What steps leave behind, as rows of tables, and the table of records that grows by them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from shifr.errors import ArgumentError
from shifr.solvers.integration import validation

#: Some rows of a table, as an array for each of its columns. An empty table may have no columns.
Columns = Sequence[Tensor]
#: The first column of each table in `Rows` holds three times: the step's start, its end, and the next time to save at.
START, END, SAVE = range(3)
_LOOSE = 64  # blocks, which are then joined, since each costs far more memory than a row


class Rows(NamedTuple):
    """What some steps leave: the values of the records, the saved states, the pieces of dense output, and the jumps.

    A step has a row only in the tables that it adds to. Python and the compiled loop make the same rows.
    """

    records: Columns = ()
    saves: Columns = ()
    pieces: Columns = ()
    jumps: Columns = ()
    #: For a gradient: the state before each step, as the bytes that machine code holds. It has no column of times.
    starts: Columns = ()

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*map(joined, zip(*parts, strict=True)))

    def split(self, end: float) -> tuple["Rows", "Rows"]:
        """The rows of the earlier steps, and those of the last one, which ends at that time."""
        earlier, last = [], []
        for columns in self[:4]:
            count = len(columns[0]) if columns else 0
            kept = count - bool(count and columns[0].numpy()[-1, END] == end)
            earlier.append(columns if kept == count else [column[:kept] for column in columns] if kept else ())
            last.append([column[kept:] for column in columns] if kept < count else ())
        return Rows(*earlier), Rows(*last)


def one_row(times: Sequence[float], values: Sequence[Tensor]) -> Columns:
    return [torch.tensor([times], dtype=torch.float64, device="cpu"), *(value[None] for value in values)]


def joined(tables: Sequence[Columns]) -> Columns:
    """The rows of all the tables, in their order."""
    tables = [columns for columns in tables if columns and len(columns[0])]
    return tables[0] if len(tables) == 1 else [torch.cat(parts) for parts in zip(*tables, strict=True)]


class Table:
    """The records of a run so far. It has the list's `len`, and its `del table[count:]`."""

    def __init__(self) -> None:
        self._blocks: list[Columns] = []
        self._joined = self._count = 0

    def __len__(self) -> int:
        return self._count

    def __delitem__(self, rest: slice) -> None:
        if rest.start < self._count:
            self._blocks, self._joined, self._count = [self.columns(rest.start)], 1, rest.start

    @property
    def first(self) -> Columns:
        return [column[0] for column in self._blocks[0]] if self._blocks else []

    def append(self, rows: Columns) -> None:
        if not rows or not len(rows[0]):
            return
        if self._count * sum(column[0].nbytes for column in rows) > validation.HISTORY_LIMIT:
            raise ArgumentError(f"The records are past the limit of {validation.HISTORY_LIMIT / 1e9:g} GB. Keep less.")
        blocks, done = self._blocks, self._joined
        if len(blocks) - done >= _LOOSE:
            blocks, done = [*blocks[:done], joined(blocks[done:])], done + 1
        self._blocks, self._joined, self._count = [*blocks, rows], done, self._count + len(rows[0])

    def columns(self, count: int) -> Columns:
        """The first so many rows."""
        return [column[:count].clone() for column in joined(self._blocks)]
