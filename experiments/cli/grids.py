"""shifr sweep and shifr reproduce."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from shifr.experiments.cli import options
from shifr.experiments.cli.options import (
    Categorical,
    Column,
    Drop,
    DropMissing,
    Json,
    Out,
    Quick,
    Retry,
    Scheduler,
    Workers,
)

if TYPE_CHECKING:
    from pandas import DataFrame

    from shifr.experiments.sweeps import Sweep


def sweep(
    file: Annotated[Path, Argument(help="A TOML file of settings, each one value or a list.")],
    workers: Workers = None,
    scheduler: Scheduler = None,
    retry: Retry = False,
    out: Out = None,
    json: Json = False,
) -> None:
    """Run a grid of settings. A rerun does only what is missing."""
    from shifr.experiments import sweeps
    from shifr.experiments.output.publishing import publishing
    from shifr.experiments.sweeps.workers import complete

    runs = sweeps.read_grid(file)
    folder = options.folder(out, f"sweep-{file.stem}")
    result = complete(runs, folder, workers, scheduler, retry)
    with publishing(folder) as staging:
        result.save_tables(staging)
    table = result.summary
    constant = [name for name in table.loc[:, :"seeds"].columns[:-1] if table[name].map(repr).nunique() == 1]
    _report(result, table if json else table.drop(columns=constant), folder, json)


def reproduce(
    task: Annotated[str, Argument(help="sg, gmm, gp or bnn.")],
    method: Annotated[list[str] | None, Option(help="Only these methods.")] = None,
    particles: Annotated[list[str] | None, Option(help="Only these numbers of particles.")] = None,
    data: Annotated[list[str] | None, Option(help="Only these data sets or files.")] = None,
    seeds: Annotated[int | None, Option(help="Repeats, or splits for bnn. The paper has 10.")] = None,
    steps: Annotated[int | None, Option(help="10,000 by default, and 30,000 for bnn.")] = None,
    quick: Quick = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    retry: Retry = False,
    out: Out = None,
    json: Json = False,
    target: Column = None,
    drop: Drop = None,
    drop_missing: DropMissing = False,
    categorical: Categorical = None,
    step_sizes: options.StepSizes = "tuned",
) -> None:
    """Make a table and the figures of the paper. The default is its full grid, which takes hours."""
    from shifr.experiments.output import reports
    from shifr.experiments.output.publishing import publishing
    from shifr.experiments.paper import figures
    from shifr.experiments.paper.reproduce import Scope, compare
    from shifr.experiments.sweeps.workers import complete

    chosen = (options.several("--method", method), options.several("--particles", particles, int))
    reading = options.columns(drop, drop_missing, categorical) | ({} if target is None else {"target": target})
    scope = Scope(task, quick, *chosen, options.several("--data", data), seeds, steps, reading, step_sizes)
    runs = scope.runs()
    folder = options.folder(out, f"reproduce-{scope.task}")
    result = complete(runs, folder, workers, scheduler, retry)
    with publishing(folder) as staging:
        result.save_tables(staging)
        table = compare(scope, runs, result, folder)
        reports.write_csv(staging / "table.csv", table)
        drawn = dict(figures.curves(result, table))
        if scope.task == "gp":
            drawn["contours"] = figures.contour_grid(runs[0])
        if scope.task == "bnn":
            drawn["errors"] = figures.errors(table)
        for name, figure in drawn.items():
            reports.write_figure(staging / f"{name}.png", figure)
    _report(result, table, folder, json)


def _report(result: "Sweep", table: "DataFrame", folder: Path, json: bool) -> None:
    from shifr.experiments.output import reports

    counts = {"cells": len(result.cells), "computed": result.computed, "failed": len(result.failed)}
    if json:
        print(reports.to_json(counts | {"table": table.to_dict("records")}))
    else:
        reports.print_table(table)
        print("{cells} cells, {computed} computed now, {failed} failed.".format(**counts), f"Wrote {folder}.")
    if result.failed:
        first = result.failed[0]
        name = ", ".join(f"{key} {reports.format_cell(value)}" for key, value in first["settings"].items())
        print(f"The first failure (cells.csv has all): {first['error']}\nIts cell: {name}", file=sys.stderr)
