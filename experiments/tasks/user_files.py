"""A target or a flow from the user's own Python file."""

import contextlib
import inspect
import sys
import types
from pathlib import Path
from typing import Any

from shifr import checks
from shifr.errors import ArgumentError, ShifrError
from shifr.experiments.snapshots import Snapshot
from shifr.flow import Flow
from shifr.targets.base import Target


def split(spec: str) -> tuple[Path, str]:
    file, _, name = spec.rpartition(":")
    if not file.endswith(".py") or not name:
        raise ArgumentError(f"Name the object in the file too, as in {spec.rstrip(':')}:target.")
    return Path(file), name


def locate(spec: str) -> Path:
    path = split(spec)[0]
    if not path.is_file():
        raise ArgumentError(f"There is no file {path}.")
    return path


def load(file: Snapshot, spec: str, dim: int | None) -> Target | Flow:
    """FILE.py:NAME is a Target, a Flow, a function that returns one, or a batched log density with `dim`."""
    path, name = split(spec)
    module = types.ModuleType(f"_shifr_user_{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(Path(file.folder, path.name)), module
    if file.folder not in sys.path:
        sys.path.append(file.folder)  # for the file's own imports
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output may be JSON
            exec(compile(file.contents, path, "exec"), vars(module))
            checks.keys(f"name in {path}:", [name], [known for known in vars(module) if not known.startswith("__")])
            found = vars(module)[name]
            if callable(found) and not isinstance(found, Flow) and _takes_nothing(found):
                found = found()
    except ShifrError:
        raise
    except (Exception, SystemExit) as error:
        raise ArgumentError(f"{path} failed: {type(error).__name__}: {error}") from error
    if isinstance(found, Target | Flow):
        own = found.dim if isinstance(found, Target) else found.target.dim
        if dim not in (None, own):
            raise ArgumentError(f"{spec} has dimension {own}, not {dim}. Leave --dim out.")
        return found
    if not callable(found):
        raise ArgumentError(f"{spec} is a {type(found).__name__}, not a shifr.Target or a log density.")
    if dim is None:
        raise ArgumentError(f"{spec} is a function, so its dimension is unknown. Give it with --dim.")
    return Target(found, dim)


def _takes_nothing(function: Any) -> bool:
    try:
        signature = inspect.signature(function)
        signature.bind()
    except (TypeError, ValueError):
        return False
    return all(p.kind is not p.VAR_POSITIONAL for p in signature.parameters.values())
