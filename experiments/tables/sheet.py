"""Rows of cells, as every format gives them."""

from typing import NamedTuple

from shifr.errors import ArgumentError
from shifr.experiments.tables.numbers import Cell

CELL_LIMIT = 20_000_000


class Row(NamedTuple):
    number: int
    cells: list[Cell]

    def cell(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""


class Sheet(NamedTuple):
    """The rows that are not blank. A format that declares its columns gives their `names`."""

    rows: list[Row]
    delimiter: str | None = None
    names: list[str] | None = None
    target: int = -1
    #: Whether each row starts with a quoted cell, as R's row labels are.
    quoted: bool = False


def check_size(rows: int, columns: int) -> None:
    if rows * columns > CELL_LIMIT:
        raise ArgumentError(f"{rows:,} rows of {columns:,} columns are past the limit of {CELL_LIMIT:,} cells.")


def without_blanks(rows: list[Row]) -> list[Row]:
    return [row for row in rows if any(cell != "" for cell in row.cells)]
