"""shifr run."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from shifr.errors import ArgumentError, ShifrError
from shifr.experiments.cli import options
from shifr.experiments.cli.options import Bandwidth, Categorical, Column, Data, Dim, Drop, DropMissing, Json, Out, Seed

if TYPE_CHECKING:
    from shifr.checks import Findings, Options
    from shifr.experiments.runs import Outcome, Run
    from shifr.experiments.tables import Table

_FILES = ("solution.npz", "summary.json", "figure.png")


def run(
    task: Annotated[
        str, Argument(help="gmm, sg, gp, bnn, or FILE.py:NAME for your own target, energy, flow or system.")
    ],
    method: Annotated[str, Option(help="Such as SVGD, KWGAD-DK-GFSD or ULA.")] = "WGAD-CA-BLOB",
    solver: Annotated[str | None, Option(help="Such as euler, strang, rk4, dopri5 or FILE.py:NAME.")] = None,
    particles: Annotated[int, Option(help="How many.")] = 128,
    steps: Annotated[int | None, Option(help="10,000 by default, and 30,000 for bnn.")] = None,
    data: Data = None,
    target: Column = None,
    dim: Dim = None,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
    eta_pos: Annotated[float | None, Option(help="The step size of the positions.")] = None,
    eta_vel: Annotated[float | None, Option(help="The step size of the velocities.")] = None,
    eta_wei: Annotated[float | None, Option(help="The step size of the weights.")] = None,
    gamma: Annotated[float | None, Option(help="The damping, or the momentum of WNES.")] = None,
    bandwidth: Bandwidth = None,
    ridge: Annotated[float | None, Option(help="Of the Kalman-Wasserstein metric.")] = None,
    order: Annotated[str | None, Option(help="jacobi or velocity-first.")] = None,
    warmup: Annotated[str | None, Option(help="Of the weights' step: paper, dpvi or none.")] = None,
    printed: Annotated[bool, Option("--printed", help="The KW or Stein update as the paper prints it.")] = False,
    jitter: Annotated[float | None, Option(help="The noise on a duplicate.")] = None,
    clock: Annotated[str | None, Option(help="Of duplicate/kill: step or exact.")] = None,
    rtol: Annotated[float | None, Option(help="Of an adaptive solver.")] = None,
    atol: Annotated[float | None, Option(help="Of an adaptive solver.")] = None,
    dtype: Annotated[str | None, Option(help="float64 by default, and float32 for bnn.")] = None,
    saves: Annotated[int, Option(min=2, help="States to save and score.")] = 12,
    header: Annotated[bool | None, Option(help="Whether the table names its columns, if that is unclear.")] = None,
    decimal: Annotated[str | None, Option(help="The table's decimal mark, if that is unclear.")] = None,
    sheet: Annotated[str | None, Option(help="The workbook's sheet, if it has several.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint in the output folder.")] = False,
    checkpoint_every: Annotated[float, Option(metavar="SECONDS", help="Between checkpoints.")] = 30.0,
    drop: Drop = None,
    drop_missing: DropMissing = False,
    categorical: Categorical = None,
    kernel: options.Kernel = None,
    anneal: Annotated[float | None, Option(help="The share of the run in which β rises from 0.01 to 1.")] = None,
    dt: Annotated[float | None, Option(help="The step size of a whole flow, energy or system from a file.")] = None,
    compile: options.Compile = False,
    step_sizes: options.StepSizes = "tuned",
    explain: options.Explain = False,
) -> None:
    """Run one method on one task, by default at the paper's step sizes."""
    from shifr.experiments.output import figures, reports
    from shifr.experiments.output.publishing import publishing
    from shifr.experiments.runs import Run
    from shifr.experiments.tasks import Problem

    given: Options = {"eta_pos": eta_pos, "eta_vel": eta_vel, "eta_wei": eta_wei, "gamma": gamma}
    given |= {"bandwidth": options.number_or_word(bandwidth), "ridge": ridge, "order": order, "warmup": warmup}
    given |= {"printed": printed or None, "jitter": jitter, "clock": clock, "solver": solver, "rtol": rtol}
    given |= {"kernel": kernel, "anneal": anneal, "dt": dt}
    problem = Problem(
        task,
        dim,
        data,
        target,
        header,
        decimal,
        sheet,
        compile=compile,
        **options.columns(drop, drop_missing, categorical),
    )
    planned = Run.of(problem, method, particles, steps, seed, dtype, saves, step_sizes=step_sizes, atol=atol, **given)
    folder = options.folder(out, problem.kind)
    if explain:
        print(planned.explain(), file=sys.stderr if json else sys.stdout, flush=True)
    outcome = _execute(planned, folder, resume, checkpoint_every)
    summary = planned.settings() | _table_facts(problem.load(seed).table) | outcome.results
    with publishing(folder, [*_FILES, "solution.gif"]) as staging:
        outcome.solution.save(staging / "solution.npz")
        reports.write_json(staging / "summary.json", summary)
        reports.write_figure(staging / "figure.png", figures.run_figure(planned, outcome))
    for name in ("checkpoint.npz", "checkpoint.json"):
        (folder / name).unlink(missing_ok=True)
    print(reports.to_json(summary) if json else _in_words(planned, summary, folder))


def _execute(planned: "Run", folder: Path, resume: bool, every: float) -> "Outcome":
    """Make the planned run. Only a run that was interrupted leaves its checkpoint behind."""
    checkpoint = folder / "checkpoint.npz"
    if checkpoint.exists() and not resume:
        raise ArgumentError(f"{checkpoint} holds an unfinished run. Add --resume to go on with it, or delete it.")
    _tie_to_problem(checkpoint, planned)
    try:
        outcome = planned.execute(checkpoint=checkpoint, checkpoint_every=every)
    except KeyboardInterrupt:
        print(f"\nInterrupted. The work so far is in {checkpoint}: add --resume to go on.", file=sys.stderr)
        raise
    except ShifrError as error:
        if error.partial is not None:
            checkpoint.replace(folder / "partial.npz")
            checkpoint.with_suffix(".json").unlink()
            error.add_note(f"The run so far is in {folder / 'partial.npz'}.")
        raise
    return outcome


def _tie_to_problem(checkpoint: Path, planned: "Run") -> None:
    """A checkpoint knows the flow's values at the start alone. A file beside it has the hash of the user's file."""
    from shifr.experiments.output import reports

    record, identity = checkpoint.with_suffix(".json"), planned.identity()
    now = {name: identity[name] for name in ("data", *planned.problem.settings(), *planned.files) if name in identity}
    if checkpoint.exists() and record.exists():
        try:
            before = dict(json.loads(record.read_bytes()))
        except (ValueError, TypeError) as error:
            raise ArgumentError(f"{record} is damaged. Delete it to resume without checking your file.") from error
        changed = [name for name in now | before if now.get(name) != before.get(name)]
        if changed:
            file = planned.problem.file
            cause = f"{file.name} has changed" if file and changed == ["data"] else f"{', '.join(changed)} changed"
            raise ArgumentError(
                f"The checkpoint {checkpoint} is from another run: {cause}. Restore that, or choose another --out."
            )
    reports.write_json(record, now)


def _table_facts(table: "Table | None") -> "Findings":
    if table is None:
        return {}
    return {
        "target": table.target,
        "rows": len(table.y),
        "inputs": len(table.names),
        "skipped_rows": table.skipped,
        "incomplete_rows": table.incomplete,
        "dropped_columns": table.dropped,
        "categories": table.categories,
    }


def _in_words(planned: "Run", summary: "Findings", folder: Path) -> str:
    from shifr.experiments.output.reports import format_cell

    names = {
        "w2": "W2",
        "ksd": "KSD",
        "energy": "energy",
        "spread": "spread",
        "rmse": "test RMSE",
        "nll": "test NLL",
        "ess": "effective sample size",
    }
    lines = [f"{planned.method} on {planned.problem.task}: {planned.particles:,} particles, {planned.steps:,} steps"]
    if "rows" in summary:
        skipped = ", ".join(map(str, summary["skipped_rows"][:10]))
        lines.append(
            f"  data      {summary['rows']:,} rows, {summary['inputs']} input(s), target {summary['target']!r}"
            + (f"; left out the text in row(s) {skipped}" if skipped else "")
        )
        done = {
            f"left out {len(summary['incomplete_rows']):,} row(s) with gaps": summary["incomplete_rows"],
            f"left out the column(s) {', '.join(summary['dropped_columns'])}": summary["dropped_columns"],
            f"encoded the categories of {', '.join(summary['categories'])}": summary["categories"],
        }
        lines += [f"            {words}" for words, which in done.items() if which]
    lines += [
        "  settings  " + ", ".join(f"{name} {format_cell(value)}" for name, value in planned.options.items()),
        "  result    " + ", ".join(f"{label} {summary[name]:.4g}" for name, label in names.items() if name in summary),
        f"  cost      {summary['evaluations']:,} evaluations, {summary['jumps']:,} jumps, {summary['seconds']:.1f} s",
        f"  wrote     {folder}: {', '.join(_FILES)}",
    ]
    if summary["iteration"] < planned.steps:
        lines.insert(-2, f"            at iteration {summary['iteration']:,}, the best on the validation rows")
    return "\n".join(lines)
