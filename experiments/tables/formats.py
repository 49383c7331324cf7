"""From a file's bytes to rows of cells. The contents decide the format, not the file's name."""

import codecs
import csv
import re
from collections import Counter

from shifr.errors import ArgumentError
from shifr.experiments.tables.numbers import Cell, is_missing, is_number
from shifr.experiments.tables.sheet import Row, Sheet, check_size, without_blanks
from shifr.experiments.tables.workbooks import read_workbook

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949", "cp1253", "cp1254")
_DELIMITERS = ("\t", ";", "|", ",", " ")
_PAIR = re.compile(r"(\d+):(\S+)")
_ARFF_CELL = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]*)\s*,""")
_DIGIT_FIRST = re.compile(r"""[\s"']*[-+−]?[.,]?\d""")
_ATTRIBUTE = re.compile(r"""@attribute\s+(?:'([^']*)'|"([^"]*)"|(\S+))""", re.IGNORECASE)


def to_sheet(raw: bytes, sheet: str | None, wanted: str | None) -> Sheet:
    """Read a file's bytes as rows of cells. `wanted` is the name of a column, which helps to tell code pages apart."""
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"PK\x03\x04")):
        return read_workbook(raw, sheet)
    if sheet is not None:
        raise ArgumentError(f"it is no workbook, so it has no sheet {sheet!r}.")
    text = re.sub("[\ufeff\u200b\x1a]", "", _decode(raw, wanted))
    lines = re.split("\r*\n|\r", text)
    if re.search(r"(?im)^\s*@attribute\s", text[:100_000].replace("\r", "\n")):
        return _arff(lines)
    tokens = [line.partition("#")[0].split() for line in lines[:200]]
    pairs = [bool(_PAIR.fullmatch(token)) and token.count(":") == 1 for row in tokens for token in row[1:]]
    if pairs and sum(pairs) > len(pairs) / 2 and any(row and is_number(row[0]) for row in tokens):
        return _libsvm(lines)
    return _delimited(lines)


def _decode(raw: bytes, wanted: str | None) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:2000].count(0) > len(raw[:2000]) / 4:
        encoding = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ArgumentError(f"it is marked as {encoding}, but byte {error.start} is not.") from error
        text = _decode_legacy(raw, wanted)
    if "\0" in text.rstrip("\0"):
        raise ArgumentError("it is a binary file. Save it as CSV, TSV, xls, xlsx, ARFF or LIBSVM.")
    return text.rstrip("\0")


def _decode_legacy(raw: bytes, wanted: str | None) -> str:
    """Digits are the same in all these code pages, so a wrong guess can garble only names."""
    import charset_normalizer

    if wanted and not wanted.isascii():
        for page in _CODE_PAGES:
            if wanted.casefold() in raw[:100_000].decode(page, "replace").casefold():
                return raw.decode(page, "replace")
    guesses = charset_normalizer.from_bytes(raw, cp_isolation=list(_CODE_PAGES))
    best = min(guesses, key=lambda guess: (guess.chaos, "cp1252" not in guess.could_be_from_charset), default=None)
    return raw.decode("cp1252", "replace") if best is None else str(best)


def _split(lines: list[str], delimiter: str, quote: str = '"') -> list[Row]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, quotechar=quote, skipinitialspace=True)
    rows, number = [], 1
    try:
        for cells in reader:
            if reader.line_num > number + 10:
                raise csv.Error("a quotation mark is never closed")
            rows.append(Row(number, [cell.strip() for cell in cells]))
            number = reader.line_num + 1
    except csv.Error as error:
        raise ArgumentError(f"row {number} cannot be split into cells: {error}.") from error
    return without_blanks(rows)


def _delimited(lines: list[str]) -> Sheet:
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    if declared:
        lines = ["", *lines[1:]]
    filled = [line for line in lines if line.strip() and not line.lstrip().startswith("#")]
    sample = [line for line in filled[-200:] if line.count('"') % 2 == 0]
    scores = {delimiter: _fit(_split(sample, delimiter)) for delimiter in _DELIMITERS}
    delimiter = declared[1] if declared else max(scores, key=scores.__getitem__)
    if not declared and delimiter == "," and scores[","] == scores[" "] > 0:
        raise ArgumentError("both commas and spaces could separate its columns. Save it with semicolons or tabs.")
    check_size(len(filled), max((len(row.cells) for row in _split(sample, delimiter)), default=0))
    quoted = all(line.lstrip().startswith('"') for line in sample[1:])
    return Sheet(_split(_uncommented(lines, delimiter), delimiter), delimiter, quoted=quoted)


def _uncommented(lines: list[str], delimiter: str) -> list[str]:
    """A comment before the numbers may be the header, as NumPy writes it. Later ones are dropped."""
    kept, started = [], False
    for line in lines:
        commented = line.lstrip().startswith("#")
        if commented or not started:
            text = line.lstrip("# \t") if commented else line
            cells = [cell.strip("\"' ") for cell in text.split(None if delimiter == " " else delimiter)]
            if not commented:
                started = 2 * sum(map(is_number, cells)) >= len(cells) > 1 or _DIGIT_FIRST.match(line) is not None
            elif not (is_missing(re.split(r"[\s,;|]", line.strip())[0]) or (line.startswith("# of ") and not started)):
                line = "" if started or any(map(is_number, cells)) else text
        kept.append(line)
    return kept


def _fit(rows: list[Row]) -> float:
    """The share of numbers among the cells of rows that a delimiter splits."""
    width = Counter(len(row.cells) for row in rows).most_common(1)
    cells = [cell for row in rows if any(map(is_number, row.cells)) for cell in row.cells if cell != ""]
    if not cells or width[0][0] < 2:
        return 0.0
    numbers = [cell for cell in cells if is_number(cell) and not str(cell).endswith(",")]  # "50, 1" is no "50,0 1"
    return len(numbers) / len(cells) * sum(any(map(is_number, row.cells)) for row in rows)


def _arff(lines: list[str]) -> Sheet:
    start = next((n for n, line in enumerate(lines, 1) if line.strip().casefold().startswith("@data")), None)
    if start is None:
        raise ArgumentError("it declares ARFF attributes, but has no @data line.")
    declared = (_ATTRIBUTE.match(line.strip()) for line in lines[:start])
    names = [match[1] or match[2] or match[3] or "" for match in declared if match]
    check_size(len(lines) - start, len(names))
    rows = []
    for number, line in enumerate(lines[start:], start + 1):
        line = line.partition("%")[0].strip()
        if line.startswith("{"):
            entries = [entry.split() for entry in line.strip("{}").split(",") if entry.strip()]
            rows.append(Row(number, _dense(number, entries, len(names))))
        elif line:
            cells = _ARFF_CELL.findall(line + ",") if "," in line else line.split()
            rows.append(Row(number, [cell.strip().strip("'\"") for cell in cells]))
    return Sheet(rows, ",", names)


def _libsvm(lines: list[str]) -> Sheet:
    """The label is column 1, and the target."""
    parsed = []
    for number, line in enumerate(lines, 1):
        label, *tokens = line.partition("#")[0].split() or [""]
        if label:
            parsed.append((number, label, [token.split(":") for token in tokens]))
    indices = [int(entry[0]) for _, _, entries in parsed for entry in entries if entry[0].isdecimal()]
    first, last = min(1, *indices), max(indices)
    check_size(len(parsed), last + 1)
    rows = [Row(number, [label, *_dense(number, entries, last + 1)[first:]]) for number, label, entries in parsed]
    return Sheet(rows, " ", ["label", *(f"x{index}" for index in range(first, last + 1))], 0)


def _dense(number: int, entries: list[list[str]], width: int) -> list[Cell]:
    cells: list[Cell] = [0.0] * width
    for place, entry in enumerate(entries, 1):
        if len(entry) != 2 or not entry[0].isdecimal() or int(entry[0]) >= width or cells[int(entry[0])] != 0.0:
            raise ArgumentError(f"row {number}, entry {place}: {' '.join(entry)!r} is not a new index and a value.")
        cells[int(entry[0])] = entry[1]
    return cells
