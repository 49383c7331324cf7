"""Whose code it is. A library is known by where its file lies, and never by its name."""

import functools
import sys
import sysconfig
import types
from collections.abc import Mapping
from pathlib import Path

USER, PYTHON, SHIFR = "user", "python", "shifr"
_LIBRARIES = ("torch", "numpy", "scipy", "pandas", "pyro", "opt_einsum", "torchdiffeq", "sympy", "typing_extensions")
_STANDARD = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib")]
_STANDARD.append(Path(sys.base_exec_prefix, "DLLs").resolve())
_PACKAGE = Path(__file__).resolve().parents[2]
_IMMUTABLE_TYPE = 1 << 8


def _folder(name: str) -> Path:
    """The folder of one of our subpackages, which in a checkout lie beside the package."""
    inside = _PACKAGE / name
    return inside.resolve() if inside.is_dir() else _PACKAGE.parent / name


_OURS = (_PACKAGE, _folder("solvers"), _folder("experiments"))
_BENCHMARKS = _folder("experiments") / "bench"  # which are to be treated as a user's code is


@functools.cache
def _is_installed(folder: Path, name: str) -> bool:
    """Whether an installer has left its record of the library there."""
    module = sys.modules.get(name) if name in ("torch", "numpy") else None  # which may be built in place
    if module is not None:
        return Path(module.__path__[0]).resolve().parent == folder
    return any(folder.glob(f"{name}[-_]*-info"))


@functools.lru_cache(maxsize=4096)
def _of_file(file: str) -> str:
    path = Path(file).resolve()
    if any(map(path.is_relative_to, _OURS)):
        return USER if path.is_relative_to(_BENCHMARKS) else SHIFR
    for part in (path, *path.parents):
        if part.stem in _LIBRARIES and _is_installed(part.parent, part.stem):
            return part.stem
    installed = "site-packages" in path.parts or "dist-packages" in path.parts
    return PYTHON if not installed and any(map(path.is_relative_to, _STANDARD)) else USER


def of_code(code: types.CodeType, namespace: Mapping[str, object]) -> str:
    """Whose code it is: `USER`, `PYTHON`, `SHIFR` or the name of a library.

    Generated code belongs to the module that it is made for.
    """
    file: object = code.co_filename
    if code.co_filename.startswith("<"):
        if code.co_filename.startswith("<frozen ") or "_tuple_new" in namespace:  # the latter is a named tuple's
            return PYTHON
        file = namespace.get("__file__")
    return _of_file(file) if isinstance(file, str) else USER


def of_module(module: object) -> str:
    if not isinstance(module, types.ModuleType):
        return USER
    file, name = vars(module).get("__file__"), vars(module).get("__name__", "")
    if isinstance(file, str):
        return _of_file(file)
    if "." in name:  # a part of an extension module
        return of_name(name.partition(".")[0])
    return PYTHON if name in sys.builtin_module_names and sys.modules.get(name) is module else USER


def of_name(module: object) -> str:
    """Whose code a class or a function is, by its `__module__`."""
    name = module if isinstance(module, str) else ""
    return of_module(sys.modules.get(name) or sys.modules.get(name.partition(".")[0]))


def of_class(kind: type) -> str:
    origin = of_name(kind.__module__)
    if origin != PYTHON or kind.__flags__ & _IMMUTABLE_TYPE:
        return origin
    made_for_another = vars(sys.modules.get(kind.__module__, sys)).get(kind.__name__) is not kind
    return USER if made_for_another else PYTHON


def is_users(function: object) -> bool:
    """Whether a function, a method or another callable object is the user's own."""
    function = getattr(function, "__func__", function)
    if isinstance(function, types.FunctionType):
        return of_code(function.__code__, function.__globals__) == USER
    return of_class(type(function)) != SHIFR
