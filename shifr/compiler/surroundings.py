"""The state that a function can reach, copied, so that a change to it can be seen and undone."""

import collections
import contextlib
import dis
import functools
import itertools
import operator
import random
import sys
import types
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

#: Their code is taken to have no effects but those on what it is given, and on NumPy's global random state.
LIBRARIES = frozenset({"shifr", "torch", "numpy", "scipy", "pandas", "pyro", "opt_einsum", "torchdiffeq"})
_PLAIN = (type(None), int, float, complex, str, bytes, range, slice, np.generic, np.dtype, np.ufunc, torch.dtype)
_CALLABLES = (types.MethodDescriptorType, types.WrapperDescriptorType, types.GenericAlias, staticmethod)
_STORES = ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF", "STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR", "DELETE_ATTR")
_CHANGING = {"append", "extend", "insert", "pop", "remove", "clear", "update", "add", "fill", "setdefault", "copyto"}
_CHANGING |= {"setattr", "step", "load_state_dict", "train", "eval", "put", "shuffle"}
_FOLLOWED = 1000  # entries of a container
_ABSENT = object()


def package_of(module: object) -> str:
    return module.partition(".")[0] if isinstance(module, str) else ""


def _is_foreign(module: object) -> bool:
    return package_of(module) not in LIBRARIES and package_of(module) not in sys.stdlib_module_names


def _identical(first: Iterable[object], second: Iterable[object]) -> bool:
    return all(a is b for a, b in itertools.zip_longest(first, second, fillvalue=_ABSENT))


class _Copy(NamedTuple):
    what: str
    is_intact: Callable[[], bool]
    restore: Callable[[], object]


class Surroundings:
    """All that `roots` hold, and the globals that `add_code` is told of.

    `doubt` says why there may be more that cannot be copied, and is otherwise empty.
    """

    def __init__(self, *roots: object) -> None:
        self._places: dict[Hashable, str | None] = {}  # with the name that a binding has
        self.doubt = ""
        self._copies: list[_Copy] = []
        self._tensors: list[torch.Tensor] = []
        self._seen: dict[int, object] = {}
        self._modules: list[types.ModuleType] = []
        self._names: set[str] = set()
        self._waiting: list[object] = []
        self.add(*roots)

    def add(self, *roots: object) -> None:
        self._waiting += roots
        self._walk()

    def add_code(self, code: types.CodeType, namespace: dict[str, Any]) -> None:
        if id(code) not in self._seen:
            self._seen[id(code)] = code
            self._add_names(namespace, code.co_names)
            self._waiting += [sys.modules[name] for name in code.co_names if name in sys.modules]
            for module in self._modules:
                self._add_names(vars(module), set(code.co_names) - self._names)
            self._names.update(code.co_names)
            self._walk()

    def may_change(self, other: "Surroundings") -> bool:
        """Whether the user's code here, run or not, could write to something that the other's could read."""
        instructions = [each for code in self._all_code() for each in dis.get_instructions(code)]
        other._all_code()
        if not any(map(_writes, instructions)):
            return False
        stored = {None, *(each.argval for each in instructions if each.opname in _STORES)}
        return any(name in stored and place in other._places for place, name in self._places.items())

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

    def copy_tensors(self) -> None:
        """Notice changes to them too. While a function is recorded, the recorder does."""
        for tensor in self._tensors:
            if tensor.device.type == "cpu" and not tensor.is_sparse:
                self._add_array(tensor.detach().numpy())

    def is_intact(self) -> bool:
        return all(copy.is_intact() for copy in self._copies)

    def undo(self) -> str | None:
        """What had changed, if anything."""
        changed = [copy for copy in self._copies if not copy.is_intact()]
        for copy in changed:
            copy.restore()
        return changed[0].what if changed else None

    def _walk(self) -> None:
        while self._waiting:
            value = self._waiting.pop()
            if not isinstance(value, _PLAIN) and id(value) not in self._seen:
                self._seen[id(value)] = value
                self._visit(value)

    def _visit(self, value: Any) -> None:
        if isinstance(value, torch.Tensor):
            self._places[id(value)] = None
            self._tensors.append(value)
        elif isinstance(value, np.ndarray):
            self._add_array(value)
        elif isinstance(value, types.ModuleType):
            self._modules.append(value)
            self._add_names(vars(value), self._names)
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, types.FunctionType):
            self._add_function(value)
        elif isinstance(value, types.MethodType | types.BuiltinMethodType | types.MethodWrapperType):
            owner = value.__self__
            self._waiting += [getattr(value, "__func__", None), None if isinstance(owner, types.ModuleType) else owner]
        elif isinstance(value, np.random.Generator | np.random.RandomState | np.random.BitGenerator | random.Random):
            self._add_generator(value)
        else:
            self._add_contents(value)
            self._add_object(value)

    def _keep(self, place: Hashable, what: str, is_intact: Callable[[], bool], restore: Callable[[], object]) -> None:
        self._places.setdefault(place, None)
        self._copies.append(_Copy(what, is_intact, restore))

    def _add_names(self, namespace: dict[str, Any], names: Iterable[str]) -> None:
        if not _is_foreign(namespace.get("__name__")):
            self._waiting += [namespace[name] for name in names if name in namespace]
            return
        for name in names:
            self._add_binding((id(namespace), name), f"the global {name}", namespace, name)

    def _add_binding(self, place: Hashable, what: str, owner: Any, name: str) -> None:
        """An entry of a namespace, or an attribute."""
        keyed = type(owner) is dict

        def read() -> object:
            try:
                return owner[name] if keyed else object.__getattribute__(owner, name)
            except (KeyError, AttributeError, ValueError):
                return _ABSENT

        def restore() -> None:
            if before is _ABSENT:
                (dict.__delitem__ if keyed else object.__delattr__)(owner, name)
            else:
                (dict.__setitem__ if keyed else object.__setattr__)(owner, name, before)

        before, self._places[place] = read(), name
        self._waiting.append(None if before is _ABSENT else before)
        self._keep(place, f"it changes {what}", lambda: read() is before, restore)

    def _add_array(self, array: np.ndarray) -> None:
        if array.flags.writeable:
            before = array.tobytes()
            self._keep(
                id(array),
                "it changes a NumPy array",
                lambda: array.tobytes() == before,
                lambda: np.copyto(array, np.frombuffer(before, array.dtype).reshape(array.shape)),
            )

    def _add_generator(self, generator: Any) -> None:
        if isinstance(generator, random.SystemRandom):
            return
        read, write = _state_of(generator)
        before = read()
        what = "it draws random numbers"
        self._keep(id(generator), what, lambda: _same_state(read(), before), lambda: write(before))

    def _add_class(self, kind: type) -> None:
        if _is_foreign(kind.__module__):
            before = dict(vars(kind))

            def restore() -> None:
                for name in vars(kind).keys() - before.keys():
                    delattr(kind, name)
                for name, value in before.items():
                    if vars(kind).get(name, _ABSENT) is not value:
                        setattr(kind, name, value)

            what = f"it changes an attribute of the class {kind.__name__}"
            self._keep(id(kind), what, lambda: _identical(vars(kind).values(), before.values()), restore)
            self._waiting += [*kind.__bases__, *(value for name, value in before.items() if not name.startswith("__"))]
            self._waiting.append(before.get("__call__"))

    def _add_function(self, function: types.FunctionType) -> None:
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            self._add_binding(id(cell), f"the variable {name}", cell, "cell_contents")
            self._places[id(cell)] = name
        self._waiting += [function.__defaults__, function.__kwdefaults__]
        if _is_foreign(function.__module__):
            self._add_dictionary(vars(function), f"an attribute of {function.__name__}")

    def _add_dictionary(self, entries: dict[Any, Any], what: str) -> None:
        before = dict(entries)

        def is_intact() -> bool:
            return len(entries) == len(before) and all(map(operator.is_, entries.values(), before.values()))

        def restore() -> None:
            entries.clear()
            for key, value in before.items():
                entries[key] = value

        self._keep(id(entries), f"it changes {what}", is_intact, restore)
        self._waiting += itertools.islice(before.values(), _FOLLOWED)

    def _add_contents(self, value: Any) -> None:
        if isinstance(value, dict):
            self._add_dictionary(value, "a dictionary")
        elif isinstance(value, list | set | collections.deque | bytearray):
            before, refill = list(value), value.update if isinstance(value, set) else value.extend
            what = f"it changes a {type(value).__name__}"
            self._keep(id(value), what, lambda: _identical(value, before), lambda: (value.clear(), refill(before)))
            self._waiting += before[:_FOLLOWED]
        elif isinstance(value, tuple | frozenset):
            self._waiting += itertools.islice(value, _FOLLOWED)
        elif isinstance(value, functools.partial):
            self._waiting += [value.func, value.args, value.keywords]
        elif isinstance(value, staticmethod | classmethod | property):
            self._waiting.append(value.fget if isinstance(value, property) else value.__func__)

    def _add_object(self, value: object) -> None:
        kind = type(value)
        if hasattr(kind, "__next__") and not isinstance(kind.__next__, types.FunctionType):
            self.doubt = f"it holds a {kind.__name__}, which changes as it is used"
            return
        if _is_opaque_function(value):
            self.doubt = f"it can call {getattr(value, '__name__', kind.__name__)}, whose effects cannot be seen"
            return
        what = f"an attribute of a {kind.__name__}"
        with contextlib.suppress(AttributeError, TypeError):
            self._add_dictionary(object.__getattribute__(value, "__dict__"), what)
        for base in kind.__mro__:
            for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
                if isinstance(slot, types.MemberDescriptorType):
                    self._add_binding((id(value), name), what, value, name)
        self._waiting.append(kind)


def _writes(instruction: dis.Instruction) -> bool:
    if instruction.opname in ("LOAD_METHOD", "LOAD_ATTR", "LOAD_GLOBAL"):
        return instruction.argval in _CHANGING or (instruction.argval.endswith("_") and instruction.argval[0] != "_")
    in_place = instruction.opname.startswith("INPLACE") or (instruction.opname == "BINARY_OP" and "=" in instruction.argrepr)
    return in_place or instruction.opname in _STORES


def _is_opaque_function(value: object) -> bool:
    """One of an extension module, whose calls Python does not report."""
    call = getattr(type(value), "__call__", None)  # noqa: B004
    if not callable(value) or isinstance(call, types.FunctionType) or isinstance(value, _CALLABLES):
        return False
    packages = {package_of(getattr(value, "__module__", None)), package_of(type(value).__module__)}
    return not packages & {*LIBRARIES, "functools", "operator", "weakref"}


def _state_of(generator: Any) -> tuple[Callable[[], Any], Callable[[Any], object]]:
    if isinstance(generator, random.Random):
        return generator.getstate, generator.setstate
    if isinstance(generator, np.random.RandomState):
        return functools.partial(generator.get_state, legacy=False), generator.set_state
    bits = getattr(generator, "bit_generator", generator)
    return lambda: bits.state, functools.partial(setattr, bits, "state")


def _same_state(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(_same_state(value, second[key]) for key, value in first.items())
    return first.tobytes() == second.tobytes() if isinstance(first, np.ndarray) else bool(first == second)
