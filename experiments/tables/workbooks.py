"""The sheet of an Excel workbook that holds the table.

calamine gives an error cell, such as #N/A, as an empty one. A row or a column of them would vanish, so they are
restored as the text that Excel shows.
"""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree import ElementTree

from shifr.errors import ArgumentError
from shifr.experiments.tables.numbers import Cell, is_number
from shifr.experiments.tables.sheet import Row, Sheet, check_size, without_blanks

_UNPACKED_LIMIT = 10**9  # bytes
_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=["'])e(["'])""")
#: A formula that no spreadsheet program has worked out yet.
_NO_VALUE = re.compile(rb'<c (r="\w+")(?: s="\d+")?(?: t="n")?><f\b[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
_ADDRESS = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")


def read_workbook(raw: bytes, sheet: str | None) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    found, zipped = {}, raw.startswith(b"PK")
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(_with_errors_as_text(raw, sheet) if zipped else raw))
        for name in book.sheet_names:
            if _is_wanted(name, sheet):
                page = book.get_sheet_by_name(name)
                check_size(page.total_height, page.total_width)
                cells = [[_cell(value) for value in row] for row in page.to_python(skip_empty_area=False)]
                for i, j, text in () if zipped else _xls_errors(raw, name):
                    cells[i][j] = text
                found[name] = without_blanks([Row(number, row) for number, row in enumerate(cells, 1)])
    except (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, EOFError) as error:
        raise ArgumentError(f"it is damaged, or not a workbook ({error}).") from error
    tables = [name for name, rows in found.items() if sum(sum(map(is_number, r.cells)) > 1 for r in rows[:99]) > 1]
    if len(tables) > 1 or not found:
        raise ArgumentError(f"choose one of its sheets with --sheet: {', '.join(tables or book.sheet_names)}.")
    return Sheet(found[tables[0]] if tables else next(iter(found.values())))


def _is_wanted(name: str, sheet: str | None) -> bool:
    return sheet is None or name.casefold() == sheet.casefold()


def _cell(value: object) -> Cell:
    """Dates and truth values become text."""
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else str(value).strip()


def _with_errors_as_text(raw: bytes, sheet: str | None) -> bytes:
    """A copy of an xlsx file, once its sheets are known to be within the limit."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as original, zipfile.ZipFile(copy, "w") as mended:
        if sum(part.file_size for part in original.infolist()) > _UNPACKED_LIMIT:
            raise ArgumentError(f"it unpacks to more than the limit of {_UNPACKED_LIMIT // 10**6:,} MB.")
        pages = _pages(original, sheet)
        for name in original.namelist():
            contents = original.read(name)
            if name.endswith(pages):
                check_size(*_extent(contents))
                contents = _ERROR_TYPE.sub(rb"\1str\2", contents)
                contents = _NO_VALUE.sub(rb'<c \1 t="str"><v>#UNCALCULATED!</v></c>', contents)
            mended.writestr(name, contents)
    return copy.getvalue()


def _pages(book: zipfile.ZipFile, sheet: str | None) -> tuple[str, ...]:
    """How the names of the wanted sheets' files end."""
    index = ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    if not set(index) <= set(book.namelist()):
        return ()
    sheets, links = (ElementTree.fromstring(book.read(name)) for name in index)
    wanted = [entry for entry in sheets.iterfind(".//{*}sheet") if _is_wanted(entry.get("name", ""), sheet)]
    keys = {value for entry in wanted for key, value in entry.items() if key.endswith("}id")}
    return tuple(link.get("Target", "").lstrip("/") for link in links if link.get("Id") in keys)


def _extent(page: bytes) -> tuple[int, int]:
    """Rows and columns. calamine would fill the whole rectangle up to one stray cell."""
    rows, last = 0, (0, b"")
    for address in _ADDRESS.finditer(page):
        rows, last = max(rows, int(address[2])), max(last, (len(address[1]), address[1]))
    return rows, sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(last[1][::-1]))


def _xls_errors(raw: bytes, name: str) -> Iterator[tuple[int, int, str]]:
    import xlrd

    try:
        page = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), on_demand=True).sheet_by_name(name)
    except Exception as error:  # xlrd has no one class for a damaged file
        raise ArgumentError(f"its error cells cannot be looked for ({error}). Save it as xlsx or CSV.") from error
    for i in range(page.nrows):
        for j, cell in enumerate(page.row(i)):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                yield i, j, xlrd.error_text_from_code.get(cell.value, "#ERROR!")
