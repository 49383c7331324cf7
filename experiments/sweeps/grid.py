"""From a file of settings to the runs of a grid."""

import dataclasses
import itertools
import json
import math
import tomllib
from pathlib import Path
from typing import Any

from shifr import checks
from shifr.errors import ArgumentError
from shifr.experiments.runs import OPTIONS, Run
from shifr.experiments.tasks import FIELDS, Problem
from shifr.solvers import methods, names
from shifr.solvers.archive import PathLike

CELL_LIMIT = 100_000
_PROBLEM = [field.name for field in dataclasses.fields(Problem)]
_PLURALS = {"methods": "method", "solvers": "solver", "seeds": "seed"}
KEYS = (*_PROBLEM, "method", "particles", "steps", "seed", "dtype", "curve", *OPTIONS, *_PLURALS)


def read_grid(path: PathLike) -> list[Run]:
    """The runs of a TOML file. Paths in it are taken from the file's own folder."""
    try:
        raw = Path(path).read_bytes()
        grid = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise ArgumentError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise ArgumentError(f"{path} is not valid TOML in UTF-8: {error}.") from error

    def beside(value: Any) -> Any:
        full = Path(path).resolve().parent / str(value)
        return str(full) if ".py" in str(value) or full.is_file() else value

    return expand({key: list(map(beside, _listed(v))) if key in ("task", "data") else v for key, v in grid.items()})


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) else [value]


def expand(grid: dict[str, Any]) -> list[Run]:
    """Every combination of the values, each a list or one value.

    A setting is left out of the cells that have no use for it, so methods of all kinds can share a grid.
    """
    checks.keys("key", grid, KEYS)
    for plural, single in _PLURALS.items():
        if plural in grid and (single in grid or not isinstance(grid[plural], list | tuple | range)):
            raise ArgumentError(f"{plural} must be a list, and stands in place of {single}.")
    axes = {_PLURALS.get(key, key): _listed(value) for key, value in grid.items()}
    if "task" not in axes:
        raise ArgumentError('A sweep needs a task, such as task = "gmm".')
    for key, values in axes.items():
        if not values or not all(isinstance(value, str | int | float) for value in values):
            raise ArgumentError(f"{key} must be a number, a text or a list of them, not {values!r}.")
    size = math.prod(map(len, axes.values()))
    if size > CELL_LIMIT:
        raise ArgumentError(f"The grid has {size:,} cells, past the limit of {CELL_LIMIT:,}. Split it.")
    runs: dict[str, Run] = {}
    used: set[str] = set()
    for combination in itertools.product(*axes.values()):
        cell = _relevant(dict(zip(axes, combination, strict=True)))
        used.update(cell)
        run = Run.of(Problem(**{key: cell.pop(key) for key in _PROBLEM if key in cell}), **cell)
        runs[json.dumps(run.settings(), sort_keys=True)] = run
    if axes.keys() - used:
        raise ArgumentError(f"No cell of the grid uses {', '.join(sorted(axes.keys() - used))}. Leave it out.")
    return list(runs.values())


def _relevant(cell: dict[str, Any]) -> dict[str, Any]:
    method = checks.choice("method", cell.get("method", "WGAD-CA-BLOB"), methods.METHODS)
    task = str(cell["task"]).casefold()
    idle = set(_PROBLEM) - {"task", *FIELDS.get(task, FIELDS["file"])}
    idle |= {key for key in OPTIONS if not methods.uses(method, key)}
    if "solver" in idle or not names.is_adaptive(str(cell.get("solver", "euler"))):
        idle |= {"rtol", "atol"}
    return {key: value for key, value in cell.items() if key not in idle}
