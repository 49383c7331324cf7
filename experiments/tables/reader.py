"""A table of numbers with one column to predict."""

import gzip
import io
import math
import unicodedata
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shifr import checks
from shifr.errors import ArgumentError
from shifr.experiments.tables.formats import to_sheet
from shifr.experiments.tables.layout import Layout, locate
from shifr.experiments.tables.numbers import is_missing, parse
from shifr.experiments.tables.sheet import Row
from shifr.solvers.archive import PathLike

FILE_LIMIT = 200_000_000  # bytes


@dataclass(frozen=True, eq=False)
class Table:
    """Inputs x (N, k) and the target y (N,), their names, and the numbers of the text rows left out."""

    x: np.ndarray
    y: np.ndarray
    names: list[str]
    target: str
    skipped: list[int]


def read_table(
    path: PathLike,
    target: str | int | None = None,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read CSV, TSV, whitespace-separated text, xls, xlsx, ARFF or LIBSVM, gzipped or not.

    Parameters
    ----------
    target : a column's name in any letter case, or its number from 1
        By default the last column, and in LIBSVM the label.
    header, decimal, sheet : optional
        Whether a row names the columns, "." or ",", and a workbook's sheet. Each is found from the file, and
        asked for where the file is ambiguous.
    """
    decimal = None if decimal is None else checks.choice("decimal mark", decimal, ".,")
    wanted = None if target is None else str(target)
    try:
        contents = to_sheet(_read(Path(path)), sheet, wanted)
        layout = locate(contents, header)
        if len(layout.columns) < 2 or len(layout.data) < 2:
            raise ArgumentError(
                f"it has {len(layout.data)} row(s) and {len(layout.columns)} column(s) of data, and needs 2 of each."
            )
        names = _names(layout, wanted)
        decimal = decimal or ("." if contents.names else _decimal_mark(layout, names, contents.delimiter))
        values = np.array([_numbers(row, layout.columns, names, decimal) for row in layout.data])
        chosen = contents.target % len(names) if wanted is None else _find(wanted, names)
    except ArgumentError as error:
        raise ArgumentError(f"{path}: {error}") from error
    others = [name for index, name in enumerate(names) if index != chosen]
    return Table(np.delete(values, chosen, 1), values[:, chosen].copy(), others, names[chosen], layout.skipped)


def _read(path: Path) -> bytes:
    try:
        raw = path.read_bytes() if path.stat().st_size <= FILE_LIMIT else None
        if raw is not None and raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(FILE_LIMIT + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ArgumentError(f"it cannot be read ({getattr(error, 'strerror', None) or error}).") from error
    if raw is None or len(raw) > FILE_LIMIT:
        raise ArgumentError(f"it is past the limit of {FILE_LIMIT // 10**6} MB.")
    return raw


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _names(layout: Layout, wanted: str | None) -> list[str]:
    """From the header that has the wanted name: there may be a second one, of units."""
    options = [
        [" ".join(str(_cell(row, index)).split()) or f"column {index + 1}" for index in layout.columns]
        for row in layout.headers[::-1] or [Row(0, [])]
    ]
    return next((names for names in options if wanted and _plain(wanted) in map(_plain, names)), options[0])


def _cell(row: Row, index: int) -> str | float:
    return row.cells[index] if index < len(row.cells) else ""


def _place(row: Row, index: int, name: str) -> str:
    return f"row {row.number}, column {index + 1}" + ("" if name.startswith("column ") else f" ({name})")


def _decimal_mark(layout: Layout, names: list[str], delimiter: str | None) -> str:
    """The mark that most cells admit. Cells such as 1,234 admit both, and decide nothing."""
    votes, doubtful = {".": 0, ",": 0}, None
    for row in layout.data:
        for index, name in zip(layout.columns, names, strict=True):
            cell = _cell(row, index)
            if isinstance(cell, str) and ("," in cell or "." in cell):
                point, comma = parse(cell, "."), parse(cell, ",")
                if (point is None) != (comma is None):
                    votes["." if comma is None else ","] += 1
                elif point != comma and ("," in cell or delimiter == ";"):
                    doubtful = doubtful or f"{_place(row, index, name)}: {cell!r} may mean {point:g} or {comma:g}"
        if max(votes.values()) > 1000:
            break
    if doubtful and not any(votes.values()):
        raise ArgumentError(f'{doubtful}. Pass --decimal "." or --decimal ",".')
    return max(votes, key=votes.__getitem__)


def _numbers(row: Row, columns: list[int], names: list[str], decimal: str) -> list[float]:
    for index in range(columns[-1] + 1, len(row.cells)):
        if row.cells[index] != "":
            raise ArgumentError(f"row {row.number}, column {index + 1}: {row.cells[index]!r} is past the last column.")
    values = []
    for index, name in zip(columns, names, strict=True):
        cell = _cell(row, index)
        value = parse(cell, decimal)
        if value is None or not math.isfinite(value):
            problem = f"{cell!r} is not a finite number. Correct it, or remove its row or column."
            if is_missing(cell):
                problem = f"the value is missing{f' ({cell})' if cell else ''}. Fill it in, or remove the row."
            elif value is None and parse(cell, ",.".replace(decimal, "")) is not None:
                problem = f"{cell!r} does not use the decimal mark {decimal!r} that the other cells use."
            raise ArgumentError(f"{_place(row, index, name)}: {problem}")
        values.append(value)
    return values


def _find(wanted: str, names: list[str]) -> int:
    matches = [index for index, name in enumerate(names) if name == wanted]
    matches = matches or [index for index, name in enumerate(names) if _plain(name) == _plain(wanted)]
    if len(matches) > 1:
        numbers = " and ".join(str(index + 1) for index in matches)
        raise ArgumentError(f"columns {numbers} are all named {wanted!r}. Give the target's number.")
    if matches:
        return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise ArgumentError(
        f"it has no column {wanted!r}. Give a number from 1 to {len(names)}, or one of: {', '.join(names[:50])}."
    )
