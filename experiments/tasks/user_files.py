"""A target, a flow or a part of one from the user's own Python file."""

import contextlib
import functools
import inspect
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from shifr import checks
from shifr.errors import ArgumentError, ShifrError
from shifr.experiments.snapshots import Snapshot
from shifr.flow import Flow
from shifr.kernels import IMQ, RBF, Kernel
from shifr.targets.base import Target

_KERNELS = {"rbf": RBF(), "imq": IMQ()}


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


def names_file(value: object) -> bool:
    return isinstance(value, str) and ".py" in value


@functools.lru_cache(maxsize=16)
def _module(file: Snapshot) -> types.ModuleType:
    path = Path(file.name)
    module = types.ModuleType(f"_shifr_user_{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(Path(file.folder, path.name)), module
    if file.folder not in sys.path:
        sys.path.append(file.folder)  # for the file's own imports
    exec(compile(file.contents, path, "exec"), vars(module))
    cloudpickle.register_pickle_by_value(module)  # a worker could not import it
    return module


def find(file: Snapshot, spec: str) -> Any:
    """The object that FILE.py:NAME names. A class or a function that needs no arguments is called."""
    path, name = split(spec)
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output may be JSON
            known = vars(_module(file))
            checks.keys(f"name in {path}:", [name], [other for other in known if not other.startswith("__")])
            found = known[name]
            return found() if callable(found) and not isinstance(found, Flow) and _takes_nothing(found) else found
    except ShifrError:
        raise
    except (Exception, SystemExit) as error:
        raise ArgumentError(f"{path} failed: {type(error).__name__}: {error}") from error


def part(value: Any, file: Snapshot | None = None) -> Any:
    """A setting as it is, or what it names in a file."""
    return find(file or Snapshot.of(locate(value)), value) if names_file(value) else value


def kernel(value: object, file: Snapshot | None = None) -> Kernel:
    found: Kernel = part(value, file) if names_file(value) else _KERNELS[checks.choice("kernel", value, _KERNELS)]
    return found


def load(file: Snapshot, spec: str, dim: int | None) -> Target | Flow:
    """FILE.py:NAME is a Target, a Flow, a function that returns one, or a batched log density with `dim`."""
    found = find(file, spec)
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


def _takes_nothing(function: Callable[..., object]) -> bool:
    try:
        signature = inspect.signature(function)
        signature.bind()
    except (TypeError, ValueError):
        return False
    return all(p.kind is not p.VAR_POSITIONAL for p in signature.parameters.values())
