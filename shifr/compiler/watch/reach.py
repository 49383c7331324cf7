"""The objects from outside that a function can reach, found as its code names them.

Only references are held. An attribute is followed once some code has used its name, and a closure once its function
runs, so what a function does not read costs nothing.
"""

import collections
import functools
import gc
import sys
import types
import weakref
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import torch

from shifr.compiler.recent import Recent
from shifr.compiler.watch import allowed, origins
from shifr.compiler.watch.guards import ABSENT, Guards
from shifr.compiler.weak import Method

_SKIPPED = (*allowed.UNCHANGING, Recent, Method, Guards)
_SEQUENCES = (*allowed.CONTAINERS, tuple, frozenset)
#: An object of these classes, and of classes that Python code derives from them, has no state that Python cannot show.
_PLAIN = (object, *_SEQUENCES, collections.OrderedDict, collections.defaultdict, types.SimpleNamespace, torch.nn.Module)
_PLAIN += (functools.partial, staticmethod, classmethod, property)  # type: ignore[assignment]
_FUNCTIONS = (types.FunctionType, types.MethodType, functools.partial, staticmethod, classmethod, property)
_CALLED = (*_FUNCTIONS, functools.cached_property, allowed.CACHE, torch.nn.Module)
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8
#: Of a NumPy array, whose reads cannot be seen, and of a container. Larger ones are not compared.
_MOST_BYTES, _MOST_ENTRIES = 2**20, 10_000
Read = Callable[[], object]


class Reach:
    """What the `roots` lead to. `guards` check all of it that has been read.

    `doubt` says why something that has been read could act unseen, and is otherwise None.
    """

    def __init__(self, *roots: object, guards: Guards) -> None:
        self.guards = guards
        self.doubt: str | None = None
        self.objects: dict[int, object] = {}
        self.changeable: list[object] = []  # containers, arrays, and what cannot be looked into
        self.cached: set[types.CodeType] = set()  # of the functions whose results are kept
        self.names: set[str] = set()
        self._unread: dict[str, list[Read]] = {}
        self._unvetted: dict[str, list[object]] = {}  # attributes that are guarded, but that no code has named yet
        self._functions: dict[types.CodeType, list[types.FunctionType]] = {}
        self._entered: set[types.CodeType] = set()
        self._bound: set[tuple[int, str]] = set()
        self._hidden: dict[int, object] = {}
        self._any_name, self._in_modules = False, True
        self._waiting: list[object] = []
        for root in roots:
            self.use(root)

    def __contains__(self, value: object) -> bool:
        """Whether it is from outside, or is an array on memory that is."""
        while isinstance(value, np.ndarray) and id(value) not in self.objects and value.base is not None:
            if not isinstance(value := value.base, np.ndarray):
                return True
        return id(value) in self.objects or id(value) in self._hidden

    def has_methods_in_c(self, value: object) -> bool:
        """Whether it is a module or an object of which some function could act unseen."""
        return isinstance(value, types.ModuleType) or any(value is other for other in self.changeable)

    def use(self, value: object) -> None:
        """Take note of a value that code has in hand, and may call."""
        if not _is_a(value, _SKIPPED):
            self._vet(value)
            self._add(value)

    def read_key(self, namespace: Mapping[str, object], name: str) -> None:
        """Take note that a global, or an attribute of a module, is read."""
        if (id(namespace), name) not in self._bound:
            self._bound.add((id(namespace), name))
            self.use(self.guards.same_object(functools.partial(namespace.get, name, ABSENT)))

    def read_names(self, names: Collection[str]) -> None:
        """Take note that some code may read these attributes, of any object."""
        self.names.update(names)
        for name in self._unvetted.keys() & names:
            for value in self._unvetted.pop(name, ()):
                self.use(value)
        for name in self._unread.keys() & names:
            for read in self._unread.pop(name, ()):
                self.use(self.guards.same_object(read))

    def read_any_name(self, of_modules: bool = True) -> None:
        """Take note that some code may read any attribute, as `getattr` may."""
        self._in_modules = of_modules
        if not self._any_name:
            self._any_name = True
            while waiting := {*self._unread, *self._unvetted}:
                self.read_names(waiting)

    def expose_attributes(self) -> None:
        """Code has asked for an object's `__dict__`, so a dictionary of unknown origin may be one."""
        self.changeable.append(some := dict[str, object]())
        self._hidden[id(some)] = some

    def enter(self, code: types.CodeType) -> bool:
        """A function of the user's starts. Returns whether it is one from outside."""
        if code not in self._entered:
            self._entered.add(code)
            for function in list(self._functions.get(code, ())):
                self._open(function)
        return code in self._functions

    def _vet(self, value: object) -> None:
        self.doubt = self.doubt or _doubt(value)

    def _add(self, value: object) -> None:
        self._waiting.append(value)
        if len(self._waiting) > 1:
            return  # the walk is under way
        for found in self._waiting:
            if type(found) in weakref.ProxyTypes:  # even a question about its class goes to an object that may be gone
                self.guards.exact = False
            elif not _is_a(found, _SKIPPED) and found is not ABSENT and id(found) not in self.objects:
                self.objects[id(found)] = found
                try:
                    self._visit(found)
                except Exception as error:  # any object can be met here, and none may end a run
                    self.guards.exact = False
                    self.doubt = self.doubt or f"it holds {described(found)} that raises {type(error).__name__}"
        self._waiting.clear()

    def _visit(self, value: Any) -> None:
        if isinstance(value, torch.Tensor):
            return  # the recorder sees what is read of it
        if isinstance(value, types.ModuleType):
            self._add_module(value)
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, types.FunctionType):
            self._add_function(value)
        elif isinstance(value, types.MethodType | types.BuiltinMethodType | types.MethodWrapperType):
            owner = value.__self__
            self._waiting += [getattr(value, "__func__", None), None if isinstance(owner, types.ModuleType) else owner]
        elif isinstance(value, np.ndarray):
            self._add_array(value)
        elif _is_plain(type(value)):
            self._add_object(value)
        elif not allowed.is_stateless(value):
            self._add_opaque(value)

    def _add_attribute(self, name: str, read: Read, eagerly: bool, methods: bool = True) -> None:
        """A library may read its own attributes by any name, and Python calls a special method without naming it."""
        if self._any_name or name in self.names:
            self.use(self.guards.same_object(read))
        elif eagerly or (methods and _is_a(read(), _CALLED)):
            self._add(value := self.guards.same_object(read))
            self._unvetted.setdefault(name, []).append(value)
        else:
            self._unread.setdefault(name, []).append(read)

    def _add_module(self, module: types.ModuleType) -> None:
        origin = origins.of_module(module)
        self._note_library(origin)
        if origin == origins.USER:
            any_name, self._any_name = self._any_name, self._any_name and self._in_modules
            self._add_attributes(vars(module), False, methods=False)
            self._any_name = any_name

    def _note_library(self, origin: str) -> None:
        if origin == "pyro":
            self._add(sys.modules["pyro"].get_param_store())

    def _add_attributes(self, attributes: Mapping[str, object], eagerly: bool, methods: bool = True) -> None:
        self.guards.same_value(attributes.__len__)
        self._hidden[id(attributes)] = attributes
        for name in list(attributes):
            if name != "__builtins__":
                self._add_attribute(name, functools.partial(attributes.get, name, ABSENT), eagerly, methods)

    def _add_class(self, kind: type) -> None:
        if origins.of_class(kind) == origins.USER:
            self._add_attributes(vars(kind), False)
            self._waiting += kind.__bases__

    def _add_function(self, function: types.FunctionType) -> None:
        origin = origins.of_code(function.__code__, function.__globals__)
        if origin != origins.USER:
            self._note_library(origin)
            for cell in function.__closure__ or ():  # as of a decorator
                self._add(self.guards.same_object(functools.partial(_contents_of, cell)))
            return
        self._functions.setdefault(function.__code__, []).append(function)
        self._add_attributes(vars(function), False)
        if function.__code__ in self._entered:
            self._open(function)

    def _open(self, function: types.FunctionType) -> None:
        for name in ("__code__", "__defaults__", "__kwdefaults__"):
            self.use(self.guards.same_object(functools.partial(getattr, function, name)))
        for cell in function.__closure__ or ():
            self.use(self.guards.same_object(functools.partial(_contents_of, cell)))

    def _add_array(self, array: np.ndarray) -> None:
        self.changeable.append(array)
        if array.base is not None:
            self._hidden[id(array.base)] = array.base
        if array.dtype.hasobject or array.nbytes > _MOST_BYTES:
            self.guards.exact = False
            self._waiting += array.ravel().tolist() if array.dtype.hasobject else ()
        else:
            self.guards.same_value(functools.partial(getattr, array, "shape"))
            self.guards.same_numbers(np.asarray(array))

    def _add_object(self, value: Any) -> None:
        kind = type(value)
        if isinstance(value, allowed.CONTAINERS):
            self.changeable.append(value)
            self.guards.exact &= len(value) <= _MOST_ENTRIES
            if self.guards.exact:
                self.guards.same_entries(value)
        self._waiting += _contents(value)
        if isinstance(value, functools.cached_property):
            self.cached.add(getattr(value.func, "__code__", None))  # type: ignore[arg-type]
        eagerly = origins.of_class(kind) != origins.USER or isinstance(value, torch.distributions.Distribution)
        if kind not in _PLAIN:
            self.guards.same_object(functools.partial(type, value))
        if kind.__dictoffset__:
            self._add_attributes(object.__getattribute__(value, "__dict__"), eagerly)
        for name, slot in _slots(kind):
            self._add_attribute(name, functools.partial(_slot_of, slot, value), eagerly)
        self._waiting.append(kind)

    def _add_opaque(self, value: object) -> None:
        """Add an object whose state cannot be compared. What it holds is from outside all the same."""
        self.guards.exact = False
        self.changeable.append(value)
        if isinstance(value, allowed.CACHE):
            self.cached.add(getattr(value.__wrapped__, "__code__", None))  # type: ignore[arg-type]
        self._waiting += [value()] if type(value) is weakref.ref else []
        held = [value]
        for outer in held:
            for inner in gc.get_referents(outer):
                if _is_a(inner, (*_FUNCTIONS, torch.Tensor)):
                    self._waiting += [inner] if outer is value or isinstance(inner, torch.Tensor) else []
                elif not _is_a(inner, (*_SKIPPED, type, types.ModuleType)) and id(inner) not in self._hidden:
                    self._hidden[id(inner)] = inner
                    held += [inner] if len(held) < _MOST_ENTRIES else []


def described(value: object) -> str:
    """A value in words, for the cause of a refusal."""
    return "a NumPy array" if isinstance(value, np.ndarray) else f"a {type(value).__name__}"


def _is_a(value: object, kinds: tuple[type, ...]) -> bool:
    """Unlike `isinstance`, this runs no code of the value's."""
    return issubclass(type(value), kinds)


def _doubt(value: Any, depth: int = 4) -> str | None:
    """About the value, or about what it holds, which can be taken out of it without a name."""
    if type(value) in weakref.ProxyTypes:
        return "it uses a weak proxy"
    owner = value.__self__ if isinstance(value, types.BuiltinMethodType | types.MethodWrapperType) else None
    if isinstance(owner, (*allowed.CONTAINERS, np.ndarray)) and value.__name__ in allowed.CHANGING_METHODS:
        return f"it changes {described(owner)}"
    if cause := allowed.against_value(value):
        return cause
    for inner in _contents(value) if depth else ():
        if not _is_a(inner, (torch.Tensor,)):
            cause = _doubt(inner, depth - 1) or allowed.against_handing_on(inner)
            if cause and isinstance(value, _SEQUENCES) and not _is_a(inner, _SEQUENCES):
                return f"it reads {described(value)} through which it may be that {cause}"
            if cause:
                return cause
    return None


def _contents(value: Any) -> list[object]:
    """What a container or a wrapper of a function holds, but for plain numbers and strings."""
    if isinstance(value, functools.partial):
        return [value.func, *value.args, value.keywords]
    if isinstance(value, staticmethod | classmethod | property):
        return [value.fget if isinstance(value, property) else value.__func__]
    if not isinstance(value, _SEQUENCES):
        return []
    views: list[Any] = [dict.keys(value), dict.values(value)] if isinstance(value, dict) else [value]
    mixed = [list(view) for view in views if not set(map(type, view)) <= {int, float, str, bool}]
    return [entry for entries in mixed for entry in entries if not _is_a(entry, _SKIPPED)]


def _contents_of(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return ABSENT


def _slot_of(slot: types.MemberDescriptorType, owner: object) -> object:
    try:
        return slot.__get__(owner)
    except AttributeError:
        return ABSENT


def _slots(kind: type) -> list[tuple[str, types.MemberDescriptorType]]:
    members = (item for base in kind.__mro__ if "__slots__" in vars(base) for item in vars(base).items())
    return [(name, slot) for name, slot in members if isinstance(slot, types.MemberDescriptorType)]


def _is_plain(kind: type) -> bool:
    """Whether an instance has no state but what Python shows."""
    return kind in _PLAIN or (
        origins.of_class(kind) not in ("pandas", "scipy")
        and all(base in _PLAIN or _is_written_in_python(base) for base in kind.__mro__)
    )


def _is_written_in_python(kind: type) -> bool:
    mutable = kind.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE
    return mutable and not isinstance(vars(kind).get("__new__"), types.BuiltinFunctionType)
