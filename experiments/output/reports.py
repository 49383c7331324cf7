"""Writing tables, summaries and figures, so that a user's text stays text."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shifr.checks import Findings
from shifr.solvers.storage.archive import PathLike, replacing

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


def _plain(value: object) -> Any:
    """JSON has no NaN, so that is null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: object) -> str:
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def write_json(path: PathLike, value: object) -> None:
    with replacing(path) as file:
        file.write(f"{to_json(value)}\n".encode())


def _as_text(cell: object) -> object:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def write_csv(path: PathLike, table: "pandas.DataFrame") -> None:
    with replacing(path) as file:
        file.write(table.map(_as_text).rename(columns=_as_text).to_csv(index=False, lineterminator="\n").encode())


def format_cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
    return str(value)


def print_table(table: "pandas.DataFrame") -> None:
    """Print a table to standard output, with no number cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in table:
        shown.add_column(Text(str(name)), justify="right" if table[name].dtype.kind in "if" else "left")
    for row in table.itertuples(index=False):
        shown.add_row(*(Text(format_cell(value)) for value in row))
    Console(width=10_000).print(shown)


def print_findings(title: str, findings: Findings, indent: str = "") -> None:
    import pandas

    print(f"{indent}{title}:")
    for name, value in _plain(findings).items():
        if isinstance(value, dict):
            print_findings(name, value, f"{indent}  ")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            print_table(pandas.DataFrame(findings[name]))
        else:
            print(f"{indent}  {name}: {_inline(value)}")


def _inline(value: object) -> str:
    return f"[{', '.join(map(_inline, value))}]" if isinstance(value, list) else format_cell(value) or "none"


def write_figure(path: PathLike, figure: "Figure") -> None:
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix.lstrip(".") or "png", dpi=130)
