"""The lists of what a recorded function may call. Whatever is not on them leaves the function in Python.

Each function here gives the cause for which something is refused, or None.
"""

import collections
import functools
import inspect
import types
from collections.abc import Callable

import numpy as np
import torch

from shifr.compiler import internals
from shifr.compiler.watch import origins

RANDOM = "it draws random numbers"
_BUILT_IN = "abs all any bin callable chr divmod format getattr hasattr hash hex id isinstance issubclass iter len max"
_BUILT_IN += " min next ord pow repr round sorted sum vars setattr delattr __build_class__"
#: The C functions of Python's own, by module. None stands for all of a module's.
_FUNCTIONS = {
    "builtins": set(_BUILT_IN.split()),
    "_functools": {"reduce"},
    "_bisect": {"bisect_left", "bisect_right"},
    **dict.fromkeys(("math", "cmath", "_operator", "itertools", "_abc")),
}
#: The modules of Python's whose classes and Python functions only compute.
_MODULES = {"abc", "builtins", "collections", "contextlib", "copy", "dataclasses", "enum", "fractions", "functools"}
_MODULES |= {"itertools", "numbers", "operator", "statistics", "types", "typing", "_collections_abc", "_functools"}
#: The parts of each library that a user's code may call. A library that is not named is allowed whole.
_OF_TORCH = "autograd nn distributions functional func _functorch _higher_order_ops _tensor _ops _library _refs _VF _C"
_OF_TORCH += " linalg special signal fft overrides masked _jit_internal _compile _lowrank _lobpcg compiler amp testing"
_OF_TORCH += " utils jit _vmap_internals sparse"
_PARTS = {"torch": set(_OF_TORCH.split()), "pandas": {"core", "util", "_libs"}}
_EXCEPT = ("torch.utils.data", "torch.utils.tensorboard", "numpy.random", "scipy.io", "scipy.stats._qmc")
#: How the names of the libraries' functions begin that have effects all the same.
_EFFECTS = "save load dump tofile fromfile genfromtxt to_csv to_pickle to_excel to_parquet to_json to_hdf register_"
_EFFECTS += " set_default set_num set_print seterr"
_DRAWS = ("rvs", "resample", "seed", "manual_seed", "set_rng")
_CAUSES = {"print": "it prints", "open": "it opens a file"}

#: These change the argument in that place.
_WRITERS = {"setattr", "delattr", "setitem", "delitem", "iadd", "isub", "imul", "itruediv", "iconcat", "ior", "at"}
_WRITERS |= {"copyto", "put", "place", "putmask", "fill_diagonal", "put_along_axis"}
#: The methods of the built-in containers, arrays and tables that change them.
_CHANGING = "append appendleft extend extendleft insert pop popleft popitem remove discard clear sort reverse rotate"
_CHANGING += " add update setdefault move_to_end difference_update intersection_update symmetric_difference_update"
_CHANGING += " fill put resize partition itemset setfield setflags byteswap __setitem__ __delitem__ __setattr__"
_CHANGING += " __delattr__ __iadd__ __isub__ __imul__ __itruediv__ __ior__ __iand__"
CHANGING_METHODS = frozenset(_CHANGING.split())
CONTAINERS = (list, dict, set, collections.deque, bytearray)
UNCHANGING = (
    *(type(None), type(...), type(NotImplemented), int, float, complex, str, bytes, range, slice),
    *(np.generic, np.dtype, np.finfo, np.iinfo, torch.Size, torch.dtype, torch.device, torch.layout, torch.finfo),
    *(torch.iinfo, torch.memory_format, internals.Overloads, internals.Operation),
    *(types.MemberDescriptorType, types.GetSetDescriptorType, types.GenericAlias, types.UnionType, types.CodeType),
)
_UNDERSTOOD = (*UNCHANGING, *CONTAINERS, tuple, frozenset, types.MappingProxyType, np.ndarray, np.ufunc, torch.Tensor)
_BUILT_IN_METHODS = (types.BuiltinFunctionType, types.MethodWrapperType)
_DESCRIPTORS = (types.MethodDescriptorType, types.WrapperDescriptorType, types.ClassMethodDescriptorType)
CACHE = type(functools.cache(len))
_NUMPY_FUNCTION = type(np.concatenate)


def _of_library(library: str, module: str, name: str) -> str | None:
    if module.startswith(("numpy.random", "torch.random")) or name.startswith(_DRAWS):
        return RANDOM
    effect = name.startswith(tuple(_EFFECTS.split())) and not module.startswith("torch.autograd")
    part = module.split(".")[1:2]
    listed = library not in _PARTS or not part or part[0] in _PARTS[library]
    if listed and not module.startswith(_EXCEPT) and not effect:
        return None
    return _unlisted(module, name)


def _unlisted(module: object, name: str) -> str:
    module = str(module).lstrip("_")
    if module in ("random", "secrets"):
        return RANDOM
    if module in ("threading", "thread") or module.startswith(("concurrent", "multiprocessing")):
        return f"it uses another thread or process, through {module}"
    return _CAUSES.get(name) or f"it calls {module}.{name}, which is not known to be free of effects"


def against_code(origin: str, module: str, name: str) -> str | None:
    """Why the user's code may not call this Python function of a library's, if it may not."""
    if origin == origins.PYTHON:
        listed = module.partition(".")[0] in _MODULES or module.startswith("namedtuple_")
        return None if listed else _unlisted(module, name)
    if origin == origins.SHIFR:
        return None
    return RANDOM if (origin, name) == ("pandas", "sample") else _of_library(origin, module, name)


def is_seeded_by_its_call(function: object) -> bool:
    """Whether it makes a generator of NumPy's. Given a whole number, that draws the same at each call."""
    return function is np.random.default_rng or function is np.random.RandomState


def against_value(value: object) -> str | None:
    """Why a value may not be used, if it can act without running any Python that the watcher would see."""
    kind = type(value)
    if is_seeded_by_its_call(value):
        return None
    if isinstance(value, type):
        return _against_class(value)
    if hasattr(kind, "__next__") and not isinstance(kind.__next__, types.FunctionType):
        return f"it uses a {kind.__name__}, which changes as it is used"
    if not callable(value) or isinstance(value, (*UNCHANGING, types.FunctionType, np.ufunc)):
        return None
    if isinstance(value, types.MethodType | CACHE):
        return against_value(getattr(value, "__func__", None) or value.__wrapped__)
    if isinstance(value, _BUILT_IN_METHODS):
        return _against_built_in(value)
    if isinstance(value, _DESCRIPTORS):
        return _against_method(value.__objclass__, value.__name__)
    if isinstance(value, functools.partial | staticmethod) or isinstance(kind.__call__, types.FunctionType):
        return None
    if isinstance(value, _NUMPY_FUNCTION):
        return _of_library("numpy", value.__module__, value.__name__)
    if origins.of_class(kind) == "torch" or kind.__name__ in ("itemgetter", "attrgetter", "ReferenceType"):
        return None
    module, name = getattr(value, "__module__", None) or kind.__module__, getattr(value, "__name__", kind.__name__)
    return _of_library("numpy", module, name) if origins.of_name(module) == "numpy" else _unlisted(module, name)


def _against_class(kind: type) -> str | None:
    """One that is written in Python is judged by the code that it runs."""
    origin = origins.of_class(kind)
    if origin in (origins.USER, origins.SHIFR) or isinstance(kind.__init__, types.FunctionType):  # type: ignore[misc]
        return None
    if origin != origins.PYTHON:
        return RANDOM if kind.__module__.startswith("numpy.random") else None
    listed = kind.__module__.partition(".")[0] in _MODULES and kind.__name__ != "methodcaller"
    return None if listed else _unlisted(kind.__module__, kind.__name__)


def _against_built_in(function: Callable[..., object]) -> str | None:
    owner, name = getattr(function, "__self__", None), function.__name__
    if owner is not None and not isinstance(owner, types.ModuleType) and type(owner).__name__ != "PyCapsule":
        return _against_method(owner if isinstance(owner, type) else type(owner), name)
    module = function.__module__ or getattr(owner, "__name__", "")
    origin = origins.of_name(module)
    if origin == origins.PYTHON:
        listed = module in _FUNCTIONS and name in (_FUNCTIONS[module] or [name])
        return None if listed else _unlisted(module, name)
    return _unlisted(module, name) if origin == origins.USER else _of_library(origin, module, name)


def _against_method(kind: type, name: str) -> str | None:
    """Whether it changes its object is judged elsewhere."""
    definer = next((base for base in kind.__mro__ if name in vars(base)), kind)
    origin = origins.of_class(definer)
    if origin in ("torch", "numpy"):
        return _of_library(origin, definer.__module__, name)
    understood = definer in (object, type, super, property) or issubclass(definer, _UNDERSTOOD)
    if understood or (definer.__name__, name) == ("ContextVar", "get") or definer.__module__ == "itertools":
        return None
    return _unlisted(definer.__module__, f"{definer.__name__}.{name}")


def written_argument(function: object) -> int | None:
    """The place of the argument that a C function or one of NumPy's changes, if it is given one."""
    if isinstance(function, np.ufunc):
        return function.nin
    if is_writer(function):
        return 0
    if isinstance(function, _NUMPY_FUNCTION):
        return _place_of_out(function.__name__)
    if isinstance(getattr(function, "__self__", None), np.ndarray):
        place = _place_of_out(function.__name__)  # type: ignore[attr-defined]
        return place and place - 1
    return None


@functools.cache
def _place_of_out(name: str) -> int | None:
    try:
        parameters = inspect.signature(getattr(np, name)).parameters.values()
        return [each.name for each in parameters if each.kind < each.VAR_POSITIONAL].index("out")
    except (AttributeError, TypeError, ValueError):
        return 2 if name == "dot" else None  # older NumPy has no signature for it


def is_writer(function: object) -> bool:
    """Whether it changes its first argument. It may be called, but not handed on, since its argument is then unseen."""
    if isinstance(function, _DESCRIPTORS):
        return function.__name__ in CHANGING_METHODS
    is_method = isinstance(getattr(function, "__self__", None), np.ndarray | torch.Tensor)
    in_c = isinstance(function, (types.BuiltinFunctionType, _NUMPY_FUNCTION))
    return in_c and not is_method and function.__name__ in _WRITERS  # type: ignore[attr-defined]


def against_handing_on(function: object) -> str | None:
    """Why a function may not be handed on, if it is safe only where the watcher sees its arguments."""
    if is_seeded_by_its_call(function):
        return RANDOM
    if is_writer(function) or function is getattr:
        return f"it passes {function.__name__} on, whose arguments cannot be seen"  # type: ignore[attr-defined]
    return None


def is_stateless(value: object) -> bool:
    """Whether an object that Python cannot look into is known to have no state."""
    return isinstance(value, (np.ufunc, _NUMPY_FUNCTION, *_DESCRIPTORS)) or type(value).__name__ == "_tuplegetter"
