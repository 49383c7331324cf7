"""From the columns of cells to columns of numbers."""

import math
import shlex
import unicodedata
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from shifr.errors import ArgumentError, ShifrWarning
from shifr.experiments.tables.numbers import Cell, is_missing, is_number, parse
from shifr.experiments.tables.sheet import Row

_FEW_LEVELS = 30


class Column(NamedTuple):
    """One column of a table. `place` counts from 0 in the file, and `number` from 1 among the columns of data."""

    name: str
    place: int
    number: int

    def where(self, row: Row) -> str:
        return f"row {row.number}, column {self.place + 1}" + ("" if self.unnamed else f" ({self.name})")

    @property
    def unnamed(self) -> bool:
        return self.name == f"column {self.place + 1}"


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find(wanted: str, columns: list[Column]) -> Column:
    """Find a column by its name in any letter case, or else by its number."""
    matches = [column for column in columns if column.name == wanted]
    matches = matches or [column for column in columns if plain(column.name) == plain(wanted)]
    if len(matches) > 1:
        numbers = " and ".join(str(column.number) for column in matches)
        raise ArgumentError(f"columns {numbers} are all named {wanted!r}. Give the column's number.")
    if matches:
        return matches[0]
    if wanted.strip().isdecimal() and 1 <= int(wanted) <= len(columns):
        return columns[int(wanted) - 1]
    names = ", ".join(column.name for column in columns[:50])
    raise ArgumentError(f"it has no column {wanted!r}. Give a number from 1 to {len(columns)}, or one of: {names}.")


def find_all(wanted: Iterable[str | int] | str | int | None, columns: list[Column]) -> list[Column]:
    """A text that is no column's name may be several, with commas between them."""
    entries = [str(entry) for entry in ([wanted] if isinstance(wanted, str | int) else wanted or [])]
    names = {plain(column.name) for column in columns}
    parts = [part for entry in entries for part in ([entry] if plain(entry) in names else entry.split(","))]
    return list(dict.fromkeys(find(part, columns) for part in parts))


def decimal_mark(rows: list[Row], columns: list[Column], delimiter: str | None) -> str:
    """The mark that most cells admit. Cells such as 1,234 admit both, and decide nothing."""
    votes, doubtful = {".": 0, ",": 0}, None
    for row in rows:
        for column in columns:
            cell = row.cell(column.place)
            if isinstance(cell, str) and ("," in cell or "." in cell):
                point, comma = parse(cell, "."), parse(cell, ",")
                if (point is None) != (comma is None):
                    votes["." if comma is None else ","] += 1
                elif point != comma and ("," in cell or delimiter == ";"):
                    doubtful = doubtful or f"{column.where(row)}: {cell!r} may mean {point:g} or {comma:g}"
        if max(votes.values()) > 1000:
            break
    if doubtful and not any(votes.values()):
        raise ArgumentError(f'{doubtful}. Pass --decimal "." or --decimal ",".')
    return max(votes, key=votes.__getitem__)


def has_gap(row: Row, numeric: list[Column], categorical: list[Column]) -> bool:
    return any(is_missing(row.cell(column.place)) for column in numeric) or any(
        _is_no_level(row.cell(column.place)) for column in categorical
    )


def _is_no_level(cell: Cell) -> bool:
    """Among categories, "none", "Na" and "-" are ones like any other."""
    return is_missing(cell) and str(cell).casefold() not in ("none", "-", "nd") and cell != "Na"


def numbers(rows: list[Row], columns: list[Column], decimal: str, target: Column | None) -> np.ndarray:
    """(rows, columns), all finite. Only a table with a `target` has options that could mend it."""
    values = np.array([[parse(row.cell(column.place), decimal) for column in columns] for row in rows], float)
    bad = ~np.isfinite(values)
    if not bad.any():
        return values
    i, j = np.argwhere(bad)[0]
    cell = rows[i].cell(columns[j].place)
    faulty = [column for column, wrong in zip(columns, bad.any(0), strict=True) if wrong]
    remedies = "Correct the file." if target is None else _remedies(rows, faulty, target)
    if is_missing(cell):
        problem = f"the value is missing{f' ({cell})' if cell else ''}."
    elif math.isnan(values[i, j]) and is_number(cell):
        problem = f"{cell!r} does not use the decimal mark {decimal!r} that the other cells use."
    else:
        problem = f"{cell!r} is not a finite number."
    raise ArgumentError(f"{columns[j].where(rows[i])}: {problem} {remedies}")


def _remedies(rows: list[Row], faulty: list[Column], target: Column) -> str:
    """The options that would let all the faulty columns be read."""
    options: dict[str, list[Column]] = {"--categorical": [], "--drop": []}
    gaps, advice = False, "Correct the file, or pass"
    for column in faulty:
        cells = [row.cell(column.place) for row in rows]
        present = [cell for cell in cells if not is_missing(cell)]
        words = [cell for cell in present if not is_number(cell)]
        few = len(set(present)) <= min(_FEW_LEVELS, len(rows) / 2)
        if column == target and (words or not present):
            advice = f"The target, {column.name}, must be numbers: correct it, or name another with --target, and pass"
        if words and few:
            options["--categorical"].append(column)
        elif words or len(present) == len(cells) or (2 * len(present) < len(cells) and column != target):
            options["--drop"].append(column)
            continue
        gaps |= len(present) < len(cells)
    flags = [f"{flag} {_spelt(column)}" for flag, columns in options.items() for column in columns]
    return (
        f"{advice} {' '.join([*flags, *['--drop-missing'] * gaps])} (--categorical encodes a column's categories, "
        "--drop leaves a column out, and --drop-missing the rows with gaps; in Python and in a sweep they are "
        "categorical, drop and drop_missing)."
    )


def _spelt(column: Column) -> str:
    return str(column.number) if column.unnamed else shlex.quote(column.name)


def levels(rows: list[Row], column: Column) -> list[str]:
    """The category of each row."""
    cells = [row.cell(column.place) for row in rows]
    for row, cell in zip(rows, cells, strict=True):
        if _is_no_level(cell):
            raise ArgumentError(f"{column.where(row)}: the category is missing. Fill it in, or pass --drop-missing.")
    texts = [unicodedata.normalize("NFKC", " ".join(str(cell).split())) for cell in cells]
    found = [text.removesuffix(".0") if is_number(text) else text for text in texts]
    spellings: dict[str, str] = {}
    for level in dict.fromkeys(found):
        if (other := spellings.setdefault(level.casefold().rstrip("."), level)) != level:
            message = f"The column {column.name} has both {other!r} and {level!r}, which count as two categories."
            warnings.warn(message, ShifrWarning, stacklevel=2)
    return found
