"""shifr fit."""

import contextlib
import sys
import warnings
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from shifr.errors import ShifrWarning
from shifr.experiments.cli import options
from shifr.experiments.cli.options import Json, Out

if TYPE_CHECKING:
    from shifr.checks import Options

_FILES = ("posterior.npz", "summary.json", "summary.csv", "draws.csv", "pairs.png")


def fit(
    model: Annotated[str, Argument(help="FILE.py:NAME, for a log density, a Pyro model or a Target.")],
    dim: Annotated[int | None, Option(help="The dimension, if the log density takes a batch of rows.")] = None,
    draws: Annotated[int, Option(min=1, help="The rows of draws.csv.")] = 4000,
    method: Annotated[str, Option(help="Of the flow.")] = "WGAD-CA-BLOB",
    solver: Annotated[str | None, Option(help="Of the flow.")] = None,
    particles: Annotated[int | None, Option(help="Of the flow.")] = None,
    seed: Annotated[int, Option(help="Of the fit and the draws.")] = 0,
    compile: options.Compile = False,
    out: Out = None,
    json: Json = False,
    explain: options.Explain = False,
) -> None:
    """Fit your own model. The file's params, args, kwargs and derived are used as in shifr.fit."""
    import pandas

    from shifr.experiments.output import reports
    from shifr.experiments.output.publishing import publishing
    from shifr.experiments.tasks import user_files
    from shifr.solvers.fitting.fit import fit as fit_model
    from shifr.solvers.fitting.posterior import columns

    arguments, stepper = user_files.model(model, dim), user_files.part(solver)
    folder = options.folder(out, "fit")
    if explain:
        print(_explanation(arguments), file=sys.stderr if json else sys.stdout, flush=True)
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ShifrWarning)
        posterior = fit_model(
            **arguments, method=method, solver=stepper, particles=particles, seed=seed, compile=compile or None
        )
    for warning in caught:  # the posterior prints its own
        if json or str(warning.message) not in posterior.warnings:
            warnings.warn(warning.message, stacklevel=1)
    table = posterior.summary()
    summary = {"model": model, **posterior.diagnostics, "warnings": posterior.warnings, "summary": table.T.to_dict()}
    with publishing(folder, _FILES) as staging:
        posterior.save(staging / "posterior.npz")
        reports.write_json(staging / "summary.json", summary)
        reports.write_csv(staging / "summary.csv", table.reset_index(names="name"))
        reports.write_csv(staging / "draws.csv", pandas.DataFrame(columns(posterior.draws(draws, seed))))
        reports.write_figure(staging / "pairs.png", posterior.plot())
    print(reports.to_json(summary) if json else f"{posterior}\nWrote {folder}: {', '.join(_FILES)}")


def _explanation(arguments: "Options") -> str:
    """What `explain` says of the density, which is where a fit spends its time."""
    import numpy as np

    from shifr.flow import Flow
    from shifr.solvers import Euler
    from shifr.solvers.fitting.fit import as_target
    from shifr.solvers.fitting.log_density import LogDensity
    from shifr.solvers.integration.explanation import explain

    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(sys.stderr):  # the fit gives them again
        given: Options = {"params": None, "args": (), "kwargs": {}} | arguments
        target = as_target(given["log_density"], given["params"], given["args"], given["kwargs"] or {})
        start = LogDensity(target).starts(32, np.random.default_rng(0)).x
        return explain(Flow(target), start, Euler(1e-9)).splitlines()[0]
