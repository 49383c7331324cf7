"""Telling names from units, and row labels from inputs."""

import itertools
import re

from shifr.experiments.tables.numbers import Cell, is_missing, is_number, parse
from shifr.experiments.tables.sheet import Row

_UNIT = re.compile(
    r"[\[(].*[\])]|[^_]{0,8}[/%°²³^·$€£][^_]{0,8}"
    r"|[GMkdhcmµμun]?(?:[mgsAKVWJNLlTtHhCF]|Pa|Hz|mol|Wh|eV|bar|cal|Ohm|Ω|rad|B)[23]?"
    r"|(?i:(?:sec|second|min|minute|hr|hour|day|week|month|yr|year|deg|degree|met(?:er|re)|gram|lb|unit|count)s?"
    r"|d|in|ft|oz|ppm|ppb|psi|atm|rpm|mph|mmhg|pct|percent|usd|eur|gbp|a\.u\.|deg ?[cf]|unitless|dimensionless"
    r"|int|integer|float|double|real|numeric|continuous|discrete|string|text)"
)
#: What pandas, readr and others call a column that had no name.
_UNNAMED = re.compile(r"|Unnamed: \d+(?:\.\d+)?|\.\.\.\d+|row\.?names|__index_level_\d+__")


def names_first(headers: list[Row]) -> list[Row]:
    """The rows that could name the columns, the likeliest first: the lowest that is not one of units."""
    return sorted(headers[::-1], key=_are_units)


def _are_units(row: Row) -> bool:
    cells = [str(cell) for cell in row.cells if cell != ""]
    units = [cell for cell in cells if is_missing(cell) or _UNIT.fullmatch(cell)]
    return 2 * len(units) > len(cells) or 3 * len(set(cells)) <= 2 * len(cells)


def label_columns(header: Row, data: list[Row], columns: list[int], quoted: bool) -> list[int]:
    """The first columns, if they have no name and are `quoted` or hold no fractions. Two columns are always left."""

    def holds_labels(index: int) -> bool:
        unnamed = _UNNAMED.fullmatch(str(header.cell(index))) is not None
        return unnamed and ((quoted and index == 0) or are_labels(column(data, index)))

    return list(itertools.takewhile(holds_labels, columns[:-2]))


def column(data: list[Row], index: int) -> list[Cell]:
    return [row.cell(index) for row in data]


def are_labels(cells: list[Cell]) -> bool:
    """Whole numbers, or text. R makes the labels of a repeated row 7, 7.1, 7.2."""
    numbers = {parse(cell, ".") for cell in cells if is_number(cell)}
    repeats = [number for number in numbers if number is None or not number.is_integer()]
    return not repeats or (
        len(numbers) == len(cells)
        and all(n is not None and n // 1 + 0.1 in numbers and n // 1 in numbers for n in repeats)
    )


def step_of(cells: list[Cell]) -> float | None:
    """The constant difference between successive numbers, if they have one."""
    numbers = [number for cell in cells if (number := parse(cell, ".")) is not None]
    steps = {after - before for before, after in itertools.pairwise(numbers)}
    return steps.pop() if len(steps) == 1 and len(numbers) == len(cells) else None


def counts_rows(cells: list[Cell]) -> bool:
    return step_of(cells) == 1 and parse(cells[0], ".") in (0, 1)
