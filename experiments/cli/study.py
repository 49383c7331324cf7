"""shifr study and shifr animate."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from shifr.errors import ArgumentError
from shifr.experiments.cli import options
from shifr.experiments.cli.options import (
    Bandwidth,
    Categorical,
    Column,
    Data,
    Dim,
    Drop,
    DropMissing,
    Json,
    Out,
    Quick,
    Seed,
)

if TYPE_CHECKING:
    from shifr.checks import Options


def study(
    name: Annotated[str, Argument(help="order, stability, energy, work, race, mean-field or jumps.")],
    task: Annotated[
        str | None, Option(help="gmm, sg, gp, or FILE.py:NAME for your own target, energy, flow or system.")
    ] = None,
    dim: Dim = None,
    data: Data = None,
    metric: Annotated[str | None, Option(help="wasserstein, kalman-wasserstein, stein or FILE.py:NAME.")] = None,
    smoothing: Annotated[str | None, Option(help="blob, gfsd, ksdd, langevin or FILE.py:NAME.")] = None,
    bandwidth: Bandwidth = None,
    damping: Annotated[str | None, Option(help="γ, or none for a first-order flow.")] = None,
    inertia: Annotated[float | None, Option(help="μ.")] = None,
    reaction: Annotated[str | None, Option(help="reweight, duplicate-kill, none or FILE.py:NAME.")] = None,
    rate: Annotated[float | None, Option(help="λ.")] = None,
    particles: Annotated[list[str] | None, Option(help="How many; for mean-field a list.")] = None,
    t1: Annotated[float | None, Option(help="The end time.")] = None,
    solver: Annotated[list[str] | None, Option(help="The solvers to compare.")] = None,
    dt: Annotated[list[str] | None, Option(help="Step sizes; for mean-field one.")] = None,
    dampings: Annotated[list[str] | None, Option(help="The rows of the stability map.")] = None,
    method: Annotated[list[str] | None, Option(help="The methods that work and race set side by side.")] = None,
    jitter: Annotated[list[str] | None, Option(help="The jitters that jumps compares.")] = None,
    sampling: Annotated[str | None, Option(help="The starts of mean-field: random, sobol or quantile.")] = None,
    unsmoothed: Annotated[bool, Option("--unsmoothed", help="mean-field: measure against h = 0.")] = False,
    seeds: Annotated[int | None, Option(help="Repeats, for work, race, mean-field, jumps, and weak order.")] = None,
    seed: Seed = 0,
    quick: Quick = False,
    out: Out = None,
    json: Json = False,
    target: Column = None,
    drop: Drop = None,
    drop_missing: DropMissing = False,
    categorical: Categorical = None,
    kernel: options.Kernel = None,
    anneal: Annotated[float | None, Option(help="The time by which β has risen from 0.01 to 1.")] = None,
    compile: options.Compile = False,
    t0: Annotated[float, Option(help="The start time.")] = 0.0,
    power: Annotated[float | None, Option(help="mean-field: h is the bandwidth times M^(−power).")] = None,
    start: Annotated[str | None, Option(help="A table, .npy or saved solution, or FILE.py:NAME.")] = None,
    reference: Annotated[
        str | None, Option(help="Draws for W2, or the limit for mean-field. Given like --start.")
    ] = None,
    score: Annotated[str | None, Option(help="FILE.py:NAME, a function of the particles.")] = None,
    entries: Annotated[str | None, Option(help="race: FILE.py:NAME, a dict of entries under labels.")] = None,
    steps: Annotated[int | None, Option(help="race: the iterations.")] = None,
    workers: Annotated[int | None, Option(help="Local processes. By default this one does the work.")] = None,
    scheduler: options.Scheduler = None,
    strong: Annotated[bool, Option("--strong", help="order: the strong order, on one Brownian path.")] = False,
) -> None:
    """Study discretisation or the mean-field limit, and write CSV, JSON and a figure."""
    from shifr import checks
    from shifr.experiments.output import reports
    from shifr.experiments.output.publishing import publishing
    from shifr.experiments.parallel.workers import Workers
    from shifr.experiments.studies import presets

    name = checks.choice("study", name, presets.STUDIES)
    parts = {"metric": metric, "smoothing": smoothing, "inertia": inertia, "reaction": reaction, "rate": rate}
    parts |= {"bandwidth": options.number_or_word(bandwidth), "damping": options.number_or_word(damping)}
    parts |= {"kernel": kernel, "anneal": anneal}
    settings: Options = {
        "particles": options.several("--particles", particles, int) or None,
        "solver": options.several("--solver", solver) or None,
        "dt": options.several("--dt", dt, float) or None,
        "dampings": options.several("--dampings", dampings, float) or None,
        "method": options.several("--method", method) or None,
        "jitter": options.several("--jitter", jitter, float) or None,
        **{"t1": t1, "sampling": sampling, "unsmoothed": unsmoothed or None, "seeds": seeds, "power": power},
        **{"reference": reference, "score": score, "entries": entries, "steps": steps, "strong": strong or None},
        "workers": Workers(workers, scheduler).scheduler or workers,
    }
    folder = options.folder(out, f"study-{name}")
    reading = {"target": target, "compile": compile, **options.columns(drop, drop_missing, categorical)}
    results = presets.run(name, presets.Request(task, dim, data, parts, seed, quick, reading, t0, start), settings)
    with publishing(folder) as staging:
        for result in results:
            result.save(staging)
    if json:
        print(reports.to_json({result.name: result.findings for result in results}))
        return
    for result in results:
        if len(result.table) <= 40:
            reports.print_table(result.table)
        reports.print_findings(result.name, result.findings)
    print(f"Wrote {', '.join(result.name for result in results)} to {folder}, as .csv, .json, .png and .pdf.")


def animate(
    file: Annotated[Path, Argument(help="A saved solution.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="The GIF. By default beside the solution.")] = None,
    coordinates: Annotated[tuple[int, int], Option(help="Which two to show, from 0.")] = (0, 1),
    fps: Annotated[float, Option(help="Frames a second.")] = 8,
) -> None:
    """Animate the saved states of a solution."""
    from shifr.experiments.output import animation
    from shifr.experiments.output.publishing import publishing
    from shifr.solvers.loading import load
    from shifr.solvers.solution import Solution

    solution, path = load(file), out or file.with_suffix(".gif")
    if not isinstance(solution, Solution):
        raise ArgumentError(f"{file} holds a posterior, which has no path in time. Give a solution.")
    with publishing(path.parent, beside=path) as staging:
        animation.animate(solution, staging / path.name, coordinates, fps)
    print(f"Wrote {path}, from {len(solution.states)} saved state(s).")
