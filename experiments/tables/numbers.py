"""Numbers as people write them."""

import re

#: With Excel's error cells, in several languages.
_MISSING = re.compile(
    r"|\?|\.+|-+|–|—|n[./]?[ad]\.?|<na>|[+-]?nan|nat|null|\\N|none|missing|#[¡¿]?[\w/]+[!?]|#(?:n/?[advb]|getting_data)",
    re.IGNORECASE,
)
_SPELLING = str.maketrans({"−": "-", "–": "-", "．": ".", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}
#: A cell is text, or a number that a workbook held as one.
Cell = str | float


def parse(cell: Cell, decimal: str) -> float | None:
    """The number that a cell spells with this decimal mark, if any."""
    if isinstance(cell, float):
        return cell
    text = cell if cell.isascii() else cell.translate(_SPELLING)
    return float(text.translate(_TO_PYTHON[decimal])) if _PATTERNS[decimal].fullmatch(text) else None


def is_number(cell: Cell) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None
