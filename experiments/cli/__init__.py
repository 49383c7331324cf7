"""The command line. Its modules import torch inside their commands, so that `--help` answers at once."""

import os
import sys
import warnings

import typer

from shifr.errors import ShifrError
from shifr.experiments.cli import bench, fit, grids, run, study

app = typer.Typer(
    help="Particle-based variational inference as differential equations.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (run.run, fit.fit, study.study, grids.reproduce, grids.sweep, bench.bench, study.animate):
    app.command()(command)


def _show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    if not issubclass(category, DeprecationWarning):  # those pass between our dependencies
        print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    for library in ("JAX", "TENSORFLOW", "CUPY"):  # or POT spends seconds loading them
        os.environ.setdefault(f"POT_BACKEND_DISABLE_{library}", "1")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(prog_name="shifr")
    except (ShifrError, OSError) as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), file=sys.stderr)
        sys.exit(2)
    except MemoryError as error:
        print(f"Error: Out of memory. {error} Take fewer particles, dimensions or saves.", file=sys.stderr)
        sys.exit(2)
