"""The state that a function can reach, copied, so that a change to it can be seen and undone.

The walk knows a fixed list of kinds of object. Anything else makes it *incomplete*, and it then vouches for nothing.
"""

import collections
import dis
import functools
import random
import sys
import types
from collections.abc import Collection, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from shifr.compiler import internals
from shifr.compiler.recent import Recent
from shifr.compiler.watch import copies
from shifr.compiler.watch.copies import Copy
from shifr.compiler.weak import Method

#: Their code is taken to have no effects but those on what it is given, and on NumPy's global random state.
LIBRARIES = frozenset(
    {"shifr", "torch", "numpy", "scipy", "pandas", "pyro", "opt_einsum", "torchdiffeq", "sympy", "typing_extensions"}
)
_UNCHANGING = (
    *(type(None), type(...), type(NotImplemented), int, float, complex, str, bytes, range, slice),
    *(
        np.generic,
        np.dtype,
        np.ufunc,
        torch.Size,
        torch.dtype,
        torch.device,
        torch.layout,
        torch.memory_format,
        torch.finfo,
    ),
    *(types.MethodDescriptorType, types.WrapperDescriptorType, types.MemberDescriptorType),
    *(types.GetSetDescriptorType, types.GenericAlias, types.UnionType, types.CodeType, Recent, Method),
)
_WALKED = (object, dict, list, set, tuple, frozenset, bytearray, collections.deque, collections.OrderedDict)
_WALKED += (collections.defaultdict, types.SimpleNamespace, functools.partial, staticmethod, classmethod, property)  # type: ignore[assignment]
#: What Python itself keeps in a class.
_BOOKKEEPING = {"_abc_impl", "__annotations__", "__dataclass_fields__", "__dataclass_params__", "__orig_bases__"}
_STORES = {"STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF", "STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR", "DELETE_ATTR"}
_CHANGING = {"append", "extend", "insert", "pop", "remove", "clear", "update", "add", "fill", "setdefault", "copyto"}
_CHANGING |= {"setattr", "step", "load_state_dict", "train", "eval", "put", "shuffle"}
_BY_ANY_NAME = {"getattr", "hasattr", "vars", "__dict__", "attrgetter"}
_FOLLOWED = 1000  # objects in one container
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8


def package_of(module: object) -> str:
    return module.partition(".")[0] if isinstance(module, str) else ""


def _is_foreign(module: object) -> bool:
    return package_of(module) not in LIBRARIES and package_of(module) not in sys.stdlib_module_names


class _Bytecode(NamedTuple):
    """The globals that it uses, the names that it assigns to, and whether it could change anything at all."""

    globals: frozenset[str]
    stored: frozenset[str]
    writes: bool


@functools.lru_cache(maxsize=1024)
def _read(code: types.CodeType) -> _Bytecode:
    steps = list(dis.get_instructions(code))
    names = {step.argval for step in steps if step.opname.endswith(("_GLOBAL", "_NAME"))}
    stores = [step for step in steps if step.opname in _STORES]
    in_place = any(
        step.opname.startswith("INPLACE") or (step.opname == "BINARY_OP" and "=" in step.argrepr) for step in steps
    )
    methods = any(name in _CHANGING or (name.endswith("_") and name[0] != "_") for name in code.co_names)
    stored = frozenset(step.argval for step in stores if step.argval is not None)
    return _Bytecode(frozenset(names), stored, bool(stores) or in_place or methods)


class Surroundings:
    """All that `roots` hold, and the globals that `add_code` is told of.

    `doubt` names something there whose use has effects that could not be seen, and is otherwise empty.
    """

    def __init__(self, *roots: object) -> None:
        self.doubt, self.complete = "", True
        self._copies: list[Copy] = []
        self._generators: list[Copy] = []
        self._tensors: list[torch.Tensor] = []
        self._places: dict[Hashable, str | None] = {}  # what could change, with the name that a binding has
        self._seen: dict[int, object] = {}
        self._modules: list[types.ModuleType] = []
        self._names: set[str] = set()
        self._waiting: list[object] = []
        self._default_dtype = torch.get_default_dtype()
        self.add(*roots)

    def add(self, *roots: object) -> None:
        self._waiting += roots
        while self._waiting:
            value = self._waiting.pop()
            if not isinstance(value, _UNCHANGING) and id(value) not in self._seen and value is not copies.ABSENT:
                self._seen[id(value)] = value
                self._visit(value)

    def add_code(self, code: types.CodeType, namespace: dict[str, Any]) -> None:
        if id(code) not in self._seen:
            self._seen[id(code)] = code
            self._add_names(namespace, _read(code).globals)
            for module in self._modules:
                self._add_names(vars(module), set(code.co_names) - self._names)
            self._names.update(code.co_names)
            self.add(*(sys.modules[name] for name in _read(code).globals - namespace.keys() if name in sys.modules))

    @property
    def hold_data(self) -> bool:
        """Whether there are arrays, or objects of the user's."""
        modules = (getattr(value, "__module__", "builtins") for value in self._seen.values())
        return any(isinstance(value, torch.Tensor | np.ndarray) for value in self._seen.values()) or any(
            map(_is_foreign, modules)
        )

    def may_need_gradient(self) -> bool:
        """Whether the user's code here, run or not, could read a tensor that requires one."""
        return bool(self.tracked()) or not self.complete

    def tracked(self) -> list[torch.Tensor]:
        """Those that it is known to reach."""
        self._all_code()
        return [tensor for tensor in self._tensors if tensor.requires_grad]

    def reaches_torch(self) -> bool:
        """Whether the user's code here could meet a tensor or a function of torch's, other than its arguments."""
        self._all_code()
        modules = (
            getattr(value, "__module__", None) or getattr(value, "__name__", None) for value in self._seen.values()
        )
        return bool(self._tensors or self._names & {"numpy", "detach"}) or "torch" in map(package_of, modules)

    def undo(self) -> str | None:
        """Put back what has changed, and say what that was."""
        changed = [copy for copy in (*self._generators, *self._copies) if not copy.is_intact()]
        for copy in changed:
            copy.restore()
        return changed[0].change if changed else None

    def seal(self) -> None:
        """After a recording, for `is_intact`."""
        if self._names & _BY_ANY_NAME and any(_is_foreign(module.__name__) for module in self._modules):
            self.complete = False
        try:
            self._copies += map(copies.of_tensor, self._tensors if self.complete else ())
        except (TypeError, RuntimeError):  # NumPy has no such array
            self.complete = False

    def is_intact(self) -> bool:
        """Whether it is certain that nothing has changed."""
        same = self.complete and self._default_dtype is torch.get_default_dtype()
        return same and all(copy.is_intact() for copy in self._copies)

    def may_change(self, other: "Surroundings") -> bool:
        """Whether the user's code here, run or not, could write to something that the other's could read."""
        codes = list(map(_read, self._all_code()))
        other._all_code()
        stored = {None, *(name for code in codes for name in code.stored)}
        shared = any(name in stored and place in other._places for place, name in self._places.items())
        return shared and any(code.writes for code in codes)

    def _all_code(self) -> list[types.CodeType]:
        """Of every function of the user's that can be reached. Their globals are added."""
        codes: list[types.CodeType] = []
        done = 0
        while done < len(self._seen):
            found, done = list(self._seen.values())[done:], len(self._seen)
            for function in found:
                if isinstance(function, types.FunctionType) and _is_foreign(function.__module__):
                    own = [function.__code__]
                    for code in own:
                        own += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
                        self.add_code(code, function.__globals__)
                    codes += own
        return codes

    def _visit(self, value: Any) -> None:
        if isinstance(value, torch.Tensor):
            self._places[id(value)] = None
            self._tensors.append(value)
        elif isinstance(value, np.ndarray):
            self.complete &= not value.dtype.hasobject and not isinstance(value, np.memmap)
            if not isinstance(value, np.memmap):
                self._keep(id(value), copies.of_array(value))
        elif isinstance(value, types.ModuleType):
            self.complete &= package_of(value.__name__) != "pyro"  # it has a store of parameters
            self._modules.append(value)
            self._add_names(vars(value), self._names)
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, types.FunctionType):
            self._add_function(value)
        elif isinstance(value, types.MethodType | types.BuiltinMethodType | types.MethodWrapperType):
            owner = value.__self__
            self._waiting += [getattr(value, "__func__", None), None if isinstance(owner, types.ModuleType) else owner]
        elif isinstance(value, copies.GENERATORS):
            self._generators += [] if isinstance(value, random.SystemRandom) else [copies.of_generator(value)]
        else:
            self._add_contents(value)
            self._add_object(value)

    def _keep(self, place: Hashable, copy: Copy, name: str | None = None) -> None:
        self._places[place] = name
        self._copies.append(copy)

    def _follow(self, values: Collection[object]) -> None:
        objects = [value for value in values if not isinstance(value, _UNCHANGING)]
        self.complete &= len(objects) <= _FOLLOWED
        self._waiting += objects[:_FOLLOWED]

    def _add_binding(self, owner: object, name: str, what: str, called: str | None = None) -> None:
        self._keep((id(owner), name), copies.of_binding(owner, name, what), called or name)
        self._waiting.append(copies.bound(owner, name))

    def _add_names(self, namespace: dict[str, Any], names: Iterable[str]) -> None:
        foreign = _is_foreign(namespace.get("__name__"))
        for name in names:
            if foreign or name in namespace:
                self._add_binding(namespace, name, f"the global {name}")

    def _add_class(self, kind: type) -> None:
        if _is_foreign(kind.__module__):
            self._keep(id(kind), copies.of_class(kind))
            self._follow([*kind.__bases__, *(value for name, value in vars(kind).items() if name not in _BOOKKEEPING)])

    def _add_function(self, function: types.FunctionType) -> None:
        self.complete &= package_of(function.__module__) != "pyro"
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            self._add_binding(cell, "cell_contents", f"the variable {name}", name)
        if _is_foreign(function.__module__):
            for name in ("__code__", "__defaults__", "__kwdefaults__"):
                self._add_binding(function, name, f"the function {function.__name__}")
            self._add_dictionary(vars(function), f"an attribute of {function.__name__}")

    def _add_dictionary(self, entries: dict[Any, Any], what: str) -> None:
        self._keep(id(entries), copies.of_dictionary(entries, what))
        self._follow(entries.values())

    def _add_contents(self, value: Any) -> None:
        if isinstance(value, dict):
            self._add_dictionary(value, "a dictionary")
        elif isinstance(value, list | set | collections.deque | bytearray):
            self._keep(id(value), copies.of_entries(value))
            self._follow(value)
        elif isinstance(value, tuple | frozenset):
            self._follow(value)
        elif isinstance(value, functools.partial):
            self._waiting += [value.func, value.args, value.keywords]
        elif isinstance(value, staticmethod | classmethod | property):
            self._waiting.append(value.fget if isinstance(value, property) else value.__func__)

    def _add_object(self, value: object) -> None:
        kind = type(value)
        if hasattr(kind, "__next__") and not isinstance(kind.__next__, types.FunctionType):
            self.doubt, self.complete = f"it holds a {kind.__name__}, which changes as it is used", False
            return
        if _is_opaque_function(value):
            name = getattr(value, "__name__", kind.__name__)
            self.doubt, self.complete = f"it can call {name}, whose effects cannot be seen", False
            return
        self.complete &= _is_transparent(kind) or _is_function_of_a_library(value)
        what, attributes = f"an attribute of a {kind.__name__}", copies.bound(value, "__dict__")
        if isinstance(attributes, dict) and not _is_function_of_a_library(value):
            self._add_dictionary(attributes, what)
        for base in kind.__mro__:
            for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
                if isinstance(slot, types.MemberDescriptorType):
                    self._add_binding(value, name, what)
        self._waiting.append(kind)


def _is_transparent(kind: type) -> bool:
    """Whether an instance has no state but what Python shows."""
    return kind.__name__ == "_tuplegetter" or all(
        base in _WALKED
        or (
            base.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE
            and not isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)
        )
        for base in kind.__mro__
    )


def _is_function_of_a_library(value: object) -> bool:
    return type(value).__name__ == "_ArrayFunctionDispatcher" or isinstance(value, internals.Overloads)


def _is_opaque_function(value: object) -> bool:
    """One of an extension module, whose calls Python does not report."""
    call = getattr(type(value), "__call__", None)  # noqa: B004
    if not callable(value) or isinstance(call, types.FunctionType) or isinstance(value, staticmethod):
        return False
    packages = {package_of(getattr(value, "__module__", None)), package_of(type(value).__module__)}
    return not packages & {*LIBRARIES, "functools", "operator", "weakref"}
