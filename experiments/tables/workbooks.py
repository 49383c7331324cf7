"""The sheet of an Excel workbook that holds the table."""

import io

from shifr.errors import ArgumentError
from shifr.experiments.tables.numbers import Cell, is_number
from shifr.experiments.tables.sheet import Row, Sheet, check_size, without_blanks


def read_workbook(raw: bytes, sheet: str | None) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    found = {}
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        for name in book.sheet_names:
            if sheet is None or name.casefold() == sheet.casefold():
                page = book.get_sheet_by_name(name)
                check_size(page.total_height, page.total_width)
                values = page.to_python(skip_empty_area=False)
                cells = [[_cell(value) for value in row] for row in values]
                found[name] = without_blanks([Row(number, row) for number, row in enumerate(cells, 1)])
    except CalamineError as error:
        raise ArgumentError(f"it is damaged, or not a workbook ({error}).") from error
    tables = [name for name, rows in found.items() if sum(sum(map(is_number, r.cells)) > 1 for r in rows[:99]) > 1]
    if len(tables) > 1 or not found:
        raise ArgumentError(f"choose one of its sheets with --sheet: {', '.join(tables or book.sheet_names)}.")
    return Sheet(found[tables[0]] if tables else next(iter(found.values())))


def _cell(value: object) -> Cell:
    """Dates and truth values become text, which is then refused as no number."""
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else str(value).strip()
