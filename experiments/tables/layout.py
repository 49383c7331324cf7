"""Finding the header and the data among title lines and footnotes."""

from collections import Counter
from typing import NamedTuple

from shifr.errors import ArgumentError
from shifr.experiments.tables.headers import are_labels, column, counts_rows, label_columns, names_first, step_of
from shifr.experiments.tables.numbers import is_missing, is_number, parse
from shifr.experiments.tables.sheet import Row, Sheet

_SAMPLE = 500  # rows


class Layout(NamedTuple):
    """Where a sheet's header and data are. `headers` are the rows that could name the columns, the likeliest first.

    `columns` count from 0, and leave out empty ones and those of row `labels`.
    """

    headers: list[Row]
    data: list[Row]
    columns: list[int]
    labels: list[int]


def locate(sheet: Sheet, header: bool | None) -> Layout:
    rows, spaced = sheet.rows, sheet.delimiter == " "
    if sheet.names is not None:
        return Layout([Row(0, list(sheet.names))], rows, list(range(len(sheet.names))), [])
    first, width = _fullest(rows)
    model = rows[first]
    headers = [] if header is False else _candidates(rows[:first], model, width)
    if headers:
        start = rows.index(headers[-1]) + 1
        while _is_rule(rows[start]) or (_is_text(rows[start]) and not _is_gap(rows[start], model)):
            start += 1
    else:
        start = next(index for index, row in enumerate(rows) if index == first or _could_be_data(row, width))
        if header or (header is None and _numbers_columns(rows[start])):
            headers, start = [rows[start]], start + 1
    end = len(rows)
    while _is_text(rows[end - 1]) and (_filled(rows[end - 1]) < width or spaced) and end > first:
        end -= 1
    data = rows[start:end]

    if spaced:  # words do not line up with columns if names hold spaces
        headers = [row for row in headers if _filled(row) in (width, width - 1)]
    elif not headers and header is None and start and 1 < _filled(rows[start - 1]) == _extent(rows[start - 1]):
        raise _mismatch(rows[start - 1], width)
    if headers and _extent(headers[-1]) == width - 1 == _extent(model) - 1:
        headers = _aligned(headers, data, sheet, header)
    if headers:
        return _named(names_first(headers), data, model, width, sheet.quoted)
    if header is None:
        _refuse_numbered_columns(data)
    return Layout([], data, sorted(index for index in _used(data) if index < _usual_extent(data)), [])


def _extent(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells, 1) if cell != "")


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def _numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _used(data: list[Row]) -> set[int]:
    return {index for row in data for index, cell in enumerate(row.cells) if cell != ""}


def _usual_extent(data: list[Row]) -> int:
    return max(Counter(map(_extent, data)).most_common(), key=lambda item: (item[1], item[0]), default=(0, 0))[0]


def _is_rule(row: Row) -> bool:
    return all(set(str(cell)) <= set("-=–—") for cell in row.cells)


def _is_text(row: Row) -> bool:
    """Whether a row has no numbers, and is not a row of missing values either."""
    ruled = _is_rule(row) and any(len(str(cell)) > 2 for cell in row.cells)
    return ruled or not (_numbers(row) or all(map(is_missing, row.cells)))


def _is_gap(row: Row, model: Row) -> bool:
    """Whether all is missing where the model row has numbers. Na is sodium."""
    cells = [row.cell(index) for index, cell in enumerate(model.cells) if is_number(cell)]
    return all(is_missing(cell) and cell != "Na" for cell in cells)


def _could_be_data(row: Row, width: int) -> bool:
    texts = [cell for cell in row.cells if not is_number(cell) and not is_missing(cell)]
    return not _is_text(row) and (not texts or (_filled(row) == width and not str(texts[0]).endswith(":")))


def _fullest(rows: list[Row]) -> tuple[int, int]:
    """The place of the first row that is surely data, with the most numbers, and how many cells a row usually fills."""
    numeric = [row for row in rows[:_SAMPLE] if _numbers(row)]
    if not numeric:
        raise ArgumentError("it holds no rows of numbers.")
    width = Counter(map(_filled, numeric[::-1])).most_common(1)[0][0]
    wide = [index for index, row in enumerate(rows[:_SAMPLE]) if _filled(row) >= width and _numbers(row)]
    first = max(wide, key=lambda index: min(_numbers(rows[index]), width))
    return first, width


def _candidates(above: list[Row], model: Row, width: int) -> list[Row]:
    """The rows of words that are wide enough to be a header, up to where data follow one."""
    found: list[Row] = []
    for row in above:
        if found and _numbers(row) and _filled(row) >= max(2, width - 1) and _fits(row, model):
            break
        if _is_text(row) and not _is_gap(row, model) and _is_wide(row, width, model):
            found.append(row)
    return found


def _is_wide(row: Row, width: int, model: Row) -> bool:
    """pandas leaves the columns of its index unnamed, however many there are."""
    flush = _extent(row) == _extent(model) and all(cell != "" for cell in row.cells[_extent(row) - _filled(row) :])
    return _filled(row) >= min(width, 2) and (_filled(row) >= width - 1 or flush) and not _is_rule(row)


def _fits(row: Row, model: Row) -> bool:
    """Whether it has a number or a gap wherever the model row has a number."""
    cells = [row.cell(index) for index, cell in enumerate(model.cells) if is_number(cell)]
    return all(is_number(cell) or is_missing(cell) for cell in cells)


def _numbers_columns(row: Row) -> bool:
    """An unnamed index, and then columns named 0, 1, … or 1, 2, …"""
    return row.cells[0] == "" and step_of(row.cells[1:]) == 1 and parse(row.cells[1], ".") in (0, 1)


def _aligned(headers: list[Row], data: list[Row], sheet: Sheet, header: bool | None) -> list[Row]:
    """Align a header that is one name short with the data.

    Such a header is R's, which gives its row labels none, or else a title.
    """
    cells = column(data, 0)
    labelled = len(set(cells)) == len(cells) and (sheet.quoted or are_labels(cells))
    if labelled and (header or sheet.quoted or counts_rows(cells) or not all(map(is_number, cells))):
        return [Row(row.number, ["", *row.cells]) for row in headers]
    if labelled and step_of(cells) is None:
        raise ArgumentError(
            f"row {headers[-1].number} names one column too few. Pass --header if column 1 holds row labels, "
            "or --no-header if that row is a title. If decimal commas split the numbers, save it with semicolons."
        )
    return [row for row in headers if _filled(row) > _filled(headers[-1])] if sheet.delimiter == " " else headers


def _named(headers: list[Row], data: list[Row], model: Row, width: int, quoted: bool) -> Layout:
    names = headers[0]
    if _extent(names) < width:
        raise _mismatch(names, width)
    named = {index for index, cell in enumerate(names.cells) if cell != ""}
    columns = sorted(index for index in _used(data) | named if index < max(_extent(names), _extent(model)))
    labels = label_columns(names, data, columns, quoted)
    return Layout(headers, data, columns[len(labels) :], labels)


def _mismatch(row: Row, width: int) -> ArgumentError:
    return ArgumentError(
        f"row {row.number} names {_filled(row)} columns, but the rows below have {width}. If decimal commas "
        "split the numbers, save the file with semicolons. If that row is a title, pass --no-header."
    )


def _refuse_numbered_columns(data: list[Row]) -> None:
    """0, 1, 2, … above fractions may be pandas's names for the columns, and 2019, 2020, … may be years.

    So may any numbers be names, beside an empty corner above row labels.
    """
    if len(data) < 2:
        return
    first, second = ([cell for cell in row.cells if is_number(cell)] for row in data[:2])
    if len(first) < 2:
        return
    step, start = step_of(first), parse(first[0], ".") or 0
    fractions = sum(not are_labels([cell]) for cell in second)
    counts = step == 1 and start == 0 and fractions > len(first) / 2
    years = step in (1, 5, 10) and 1800 <= start <= 2100 and are_labels(first) and step_of(second) != step
    labels = column(data[1:], 0)
    corner = data[0].cells[0] == "" and "" not in labels and are_labels(labels) and len(set(labels)) == len(labels)
    if counts or corner or (years and _numbers(data[0]) < _filled(data[0])):
        raise ArgumentError(
            f"row {data[0].number}, from column 1, holds {first[0]}, {first[1]}, …: it may be names or data. "
            "Pass --header or --no-header."
        )
