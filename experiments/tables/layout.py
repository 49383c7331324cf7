"""Finding the header and the data among title lines and footnotes."""

from collections import Counter
from typing import NamedTuple

from shifr.errors import ArgumentError
from shifr.experiments.tables.numbers import is_missing, is_number
from shifr.experiments.tables.sheet import Row, Sheet


class Layout(NamedTuple):
    """`headers` are the rows that could name the columns; `columns` count from 0 and leave out empty ones."""

    headers: list[Row]
    data: list[Row]
    columns: list[int]
    skipped: list[int]


def _extent(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells, 1) if cell != "")


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def _numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _is_text(row: Row) -> bool:
    """Without numbers, and not a row of missing values either."""
    ruled = all(set(str(cell)) <= set("-=") for cell in row.cells) and any(len(str(c)) > 2 for c in row.cells)
    return ruled or not (_numbers(row) or all(map(is_missing, row.cells)))


def locate(sheet: Sheet, header: bool | None) -> Layout:
    rows = sheet.rows
    if sheet.names is not None:
        return Layout([Row(0, list(sheet.names))], rows, list(range(len(sheet.names))), [])
    numeric = [row for row in rows[:500] if _numbers(row)]
    if not numeric:
        raise ArgumentError("it holds no rows of numbers.")
    width = Counter(map(_filled, numeric[::-1])).most_common(1)[0][0]
    wide = [index for index, row in enumerate(rows[:500]) if _filled(row) >= width and _numbers(row)]
    first = max(wide, key=lambda index: min(_numbers(rows[index]), width))

    # The header is the last row of words before that one. Whatever lies between them has to be data.
    headers = [] if header is False else [row for row in rows[:first] if _is_text(row) and _filled(row) >= width - 1]
    headers = [row for row in headers if _filled(row) >= min(width, 2) and not all(map(is_missing, row.cells))]
    if headers:
        start = rows.index(headers[-1]) + 1
        while _is_text(rows[start]):
            start += 1
    else:
        start = next(index for index, row in enumerate(rows) if index == first or _could_be_data(row, width))
        if header:
            headers, start = [rows[start]], start + 1
    end = len(rows)
    while _is_text(rows[end - 1]) and (_filled(rows[end - 1]) < width or sheet.delimiter == " ") and end > first:
        end -= 1
    data = rows[start:end]

    used = {index for row in data for index, cell in enumerate(row.cells) if cell != ""}
    if sheet.delimiter == " ":  # words do not line up with columns if names hold spaces
        headers = [row for row in headers if _filled(row) in (width, width - 1)]
        headers = [row for row in headers if _filled(row) == width or _counts_rows(data, 0)]
    elif not headers and header is None and start and 1 < _filled(rows[start - 1]) == _extent(rows[start - 1]):
        raise _mismatch(rows[start - 1], width)
    if headers and _extent(headers[-1]) == width - 1 == max(used) and _counts_rows(data, 0):
        headers = [Row(row.number, ["", *row.cells]) for row in headers]  # R gives row names no header
    if headers:
        named = {index for index, cell in enumerate(headers[-1].cells) if cell != ""}
        if _extent(headers[-1]) < width:
            raise _mismatch(headers[-1], width)
        if min(used, default=0) not in named and len(used) > 2 and _counts_rows(data, min(used)):
            used.remove(min(used))
        columns = sorted(index for index in used | named if index < max(_extent(headers[-1]), _extent(rows[first])))
    else:
        columns = sorted(index for index in used if index < _usual_extent(data))
        if header is None:
            _refuse_numbered_columns(data)
    kept = {row.number for row in (*headers[-1:], *data)}
    return Layout(headers, data, columns, [row.number for row in rows if row.number not in kept])


def _usual_extent(data: list[Row]) -> int:
    return max(Counter(map(_extent, data)).most_common(), key=lambda item: (item[1], item[0]), default=(0, 0))[0]


def _could_be_data(row: Row, width: int) -> bool:
    texts = [cell for cell in row.cells if not is_number(cell) and not is_missing(cell)]
    return not _is_text(row) and (not texts or (_filled(row) == width and not str(texts[0]).endswith(":")))


def _counts_rows(data: list[Row], column: int) -> bool:
    """Whether the column is a row index, as pandas and R write one."""
    cells = [str(row.cells[column]).removesuffix(".0") if column < len(row.cells) else "" for row in data]
    return any(cells == [str(number) for number in range(low, low + len(data))] for low in (0, 1))


def _mismatch(row: Row, width: int) -> ArgumentError:
    return ArgumentError(
        f"row {row.number} names {_filled(row)} columns, but the rows below have {width}. If decimal commas "
        "split the numbers, save the file with semicolons. If that row is a title, pass --no-header."
    )


def _refuse_numbered_columns(data: list[Row]) -> None:
    """0, 1, 2, … above fractions may be pandas's names for the columns, or may be data."""
    if len(data) < 2:
        return
    first, second = ([str(cell).removesuffix(".0") for cell in row.cells if cell != ""] for row in data[:2])
    fractions = sum("." in cell or "," in cell for cell in second)
    if first == [str(number) for number in range(len(first))] and fractions > len(first) / 2:
        raise ArgumentError(
            f"row {data[0].number}, from column 1, counts 0, 1, …: it may be names or data. "
            "Pass --header or --no-header."
        )
