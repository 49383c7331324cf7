"""A target, a flow or a part of one from the user's own Python file."""

import contextlib
import functools
import inspect
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeGuard

import cloudpickle

from shifr import checks
from shifr.checks import Options
from shifr.energies import Energy, Objective
from shifr.errors import ArgumentError, ShifrError
from shifr.experiments.snapshots import Snapshot
from shifr.flow import Flow
from shifr.kernels import IMQ, RBF, Kernel
from shifr.particles import Start
from shifr.smoothings import Functional
from shifr.system import System
from shifr.targets.base import Target
from shifr.targets.programs import Param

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


@contextlib.contextmanager
def _running(path: Path) -> Iterator[None]:
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output may be JSON
            yield
    except ShifrError:
        raise
    except (Exception, SystemExit) as error:
        raise ArgumentError(f"{path} failed: {type(error).__name__}: {error}") from error


def _look_up(file: Snapshot, spec: str) -> Any:
    path, name = split(spec)
    with _running(path):
        known = vars(_module(file))
    checks.keys(f"name in {path}:", [name], [other for other in known if not other.startswith("__")])
    return known[name]


def find(file: Snapshot, spec: str) -> Any:
    """The object that FILE.py:NAME names. A class or a function that needs no arguments is called."""
    found = _look_up(file, spec)
    with _running(split(spec)[0]):
        return (
            found() if callable(found) and not isinstance(found, System | Energy) and _takes_nothing(found) else found
        )


def model(spec: str, dim: int | None) -> Options:
    """The arguments of `fit`: FILE.py:NAME, and the file's `params`, or its `args` and `kwargs`, and its `derived`."""
    file = Snapshot.of(locate(spec))
    found, known = _look_up(file, spec), vars(_module(file))
    derived = {"derived": known["derived"]} if callable(known.get("derived")) else {}
    if dim is not None or not callable(found) or isinstance(found, System | Energy):
        loaded = load(file, spec, dim)
        if has_no_density(loaded):
            raise ArgumentError(f"{spec} has no density to fit. Use shifr run or shifr study.")
        return {"log_density": loaded.target if isinstance(loaded, Flow) else loaded} | derived
    params = known["params"] if isinstance(known.get("params"), Mapping) else {}
    if any(isinstance(param, Param) for param in params.values()) and _takes(found, params):
        return {"log_density": found, "params": params} | derived
    args = known["args"] if isinstance(known.get("args"), tuple | list) else ()
    kwargs = known["kwargs"] if isinstance(known.get("kwargs"), Mapping) else {}
    if (args or kwargs) and _takes(found, *args, **kwargs):
        return {"log_density": found, "args": args, "kwargs": kwargs} | derived
    if not _takes(found):
        raise ArgumentError(
            f'{spec} needs arguments. For a log density, put params = {{"mu": shifr.Param()}} or the like in the '
            "file, or give --dim if it takes a batch of rows. For a Pyro model, put args = (y,) there."
        )
    made = find(file, spec)  # a target, or else the function is a Pyro model
    return {"log_density": made if isinstance(made, Target) else found} | derived


def part(value: Any, file: Snapshot | None = None) -> Any:
    """A setting as it is, or what it names in a file."""
    return find(file or Snapshot.of(locate(value)), value) if names_file(value) else value


def kernel(value: object, file: Snapshot | None = None) -> Kernel:
    found: Kernel = part(value, file) if names_file(value) else _KERNELS[checks.choice("kernel", value, _KERNELS)]
    return found


def has_no_density(found: object) -> TypeGuard[System | Energy]:
    """Whether it is an energy, or a system with something else in a target's place."""
    return isinstance(found, Energy) or (isinstance(found, System) and bool(found.equations.functions))


def load(file: Snapshot, spec: str, dim: int | None) -> Target | System | Energy:
    """FILE.py:NAME is a target, an energy or a system, a function that gives one, or a log density with `dim`."""
    found = find(file, spec)
    if isinstance(found, Functional):
        return Objective(found.objective)
    if has_no_density(found):
        return found
    if isinstance(found, Target | Flow):
        own = found.dim if isinstance(found, Target) else found.equations.dim
        if dim not in (None, own):
            raise ArgumentError(f"{spec} has dimension {own}, not {dim}. Leave --dim out.")
        return found
    if not callable(found):
        raise ArgumentError(f"{spec} is a {type(found).__name__}, not a shifr.Target or a log density.")
    if dim is None:
        raise ArgumentError(f"{spec} is a function, so its dimension is unknown. Give it with --dim.")
    return Target(found, dim)


def start(file: Snapshot) -> Callable[[int, int], Start] | None:
    """The file's function start(count, seed), if it has one."""
    found = vars(_module(file)).get("start")
    if found is not None and not (callable(found) and _takes(found, 2, 0)):
        raise ArgumentError(f"start in {file.name} must be a function of the count and the seed, not {found!r:.60}.")
    return found


def _takes(function: Callable[..., object], /, *args: object, **kwargs: object) -> bool:
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except (TypeError, ValueError):
        return False
    return True


def _takes_nothing(function: Callable[..., object]) -> bool:
    return _takes(function) and all(
        p.kind is not p.VAR_POSITIONAL for p in inspect.signature(function).parameters.values()
    )
