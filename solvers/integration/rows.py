"""The records of a run, as a table that grows."""

import torch
from torch import Tensor

from shifr.errors import ArgumentError
from shifr.solvers.integration import validation

#: Some rows of the records: a column for the times and one for each record, or nothing.
Rows = list[Tensor]
_LOOSE = 64  # blocks, which are then joined, since each costs far more memory than a row


class Table:
    """It has the list's `len`, and its `del table[count:]`."""

    def __init__(self) -> None:
        self._blocks: list[Rows] = []
        self._joined = self._count = 0

    def __len__(self) -> int:
        return self._count

    def __delitem__(self, rest: slice) -> None:
        if rest.start < self._count:
            self._blocks, self._joined, self._count = [self.columns(rest.start)], 1, rest.start

    @property
    def first(self) -> Rows:
        return [column[0] for column in self._blocks[0]] if self._blocks else []

    def append(self, rows: Rows) -> None:
        if not rows or not len(rows[0]):
            return
        if self._count * sum(column[0].nbytes for column in rows) > validation.HISTORY_LIMIT:
            raise ArgumentError(f"The records are past the limit of {validation.HISTORY_LIMIT / 1e9:g} GB. Keep less.")
        blocks, joined = self._blocks, self._joined
        if len(blocks) - joined >= _LOOSE:
            blocks, joined = [*blocks[:joined], _join(blocks[joined:])], joined + 1
        self._blocks, self._joined, self._count = [*blocks, rows], joined, self._count + len(rows[0])

    def columns(self, count: int) -> Rows:
        """Of the first so many rows."""
        return [column[:count] for column in _join(self._blocks)]


def _join(blocks: list[Rows]) -> Rows:
    return [torch.cat(parts) for parts in zip(*blocks, strict=True)]
