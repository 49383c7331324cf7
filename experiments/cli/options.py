"""Options that several commands share."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from shifr.errors import ArgumentError

if TYPE_CHECKING:
    from shifr.checks import Options

Out = Annotated[Path | None, Option(metavar="DIR", help="Where to write. By default a folder in runs/.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the summary.")]
Quick = Annotated[bool, Option("--quick", help="A small version that takes seconds.")]
Dim = Annotated[int | None, Option(help="The dimension of gmm, sg or your own log density.")]
Data = Annotated[str | None, Option(metavar="FILE", help="A table, or lidar, concrete, kin8nm, wine or space.")]
Column = Annotated[str | None, Option(metavar="COLUMN", help="A name or a number; by default the last.")]
Drop = Annotated[list[str] | None, Option(metavar="COLUMN", help="Leave out these columns of the table.")]
DropMissing = Annotated[bool, Option("--drop-missing", help="Leave out the table's rows that have gaps.")]
Categorical = Annotated[list[str] | None, Option(metavar="COLUMN", help="Give each category of these an input.")]
Compile = Annotated[bool, Option("--compile", help="Compile your own density at once, and warn if that fails.")]
Explain = Annotated[bool, Option("--explain", help="First say which parts are machine code, and why others are not.")]
Seed = Annotated[int, Option(help="Of the start, the jumps and the minibatches.")]
Bandwidth = Annotated[str | None, Option(help="nearest, median, silverman, a number, or FILE.py:NAME.")]
Kernel = Annotated[str | None, Option(help="rbf, imq, or FILE.py:NAME.")]
Workers = Annotated[int | None, Option(help="Local processes. By default one for each core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
StepSizes = Annotated[str, Option(help="tuned, or paper. They differ for bnn under the KW and Stein metrics.")]
Retry = Annotated[bool, Option("--retry", help="Run failed cells again.")]


def folder(out: Path | None, name: str) -> Path:
    """The output folder, tried now so that no finished work is lost to it."""
    path = out or Path("runs") / name
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise ArgumentError(f"Cannot write to the folder {path}: {error.strerror}. Choose another --out.") from error
    return path


def columns(drop: list[str] | None, drop_missing: bool, categorical: list[str] | None) -> "Options":
    """The options of a table that were given, under their names in a `Problem`."""
    given = {"drop": drop, "drop_missing": drop_missing, "categorical": categorical}
    return {name: value for name, value in given.items() if value}


def number_or_word(text: str | None) -> float | str | None:
    try:
        return float(text or "")
    except ValueError:
        return text


def several(flag: str, values: list[str] | None, kind: Callable[[str], Any] = str) -> tuple[Any, ...]:
    """An option may be repeated, or hold values with commas between them."""
    try:
        return tuple(kind(part.strip()) for value in values or () for part in value.split(","))
    except ValueError as error:
        raise ArgumentError(f"{flag} takes numbers with commas between them, not {values}.") from error
