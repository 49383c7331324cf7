"""What the user's code could read, whether it runs or not. This guides choices that are made before any recording."""

import sys
import types

import numpy as np
import torch

from shifr.compiler.watch import origins
from shifr.compiler.watch.bytecode import acts_of
from shifr.compiler.watch.guards import Guards
from shifr.compiler.watch.reach import Reach


class _Unguarded(Guards):
    def same_numbers(self, array: np.ndarray) -> None:
        """Nothing will be compared."""

    def same_entries(self, container: object) -> None:
        """Nor here."""


class Survey:
    """All that the `roots` hold, with the globals that their functions name. If it is `guarded`, it has `guards`."""

    def __init__(self, *roots: object, guarded: bool = False) -> None:
        self._reach = reach = Reach(guards=Guards() if guarded else _Unguarded())
        self._attributes: set[str] = set()
        reach.read_any_name(of_modules=False)
        reach.use(roots)
        done = 0
        while done < len(reach.objects):
            found, done = list(reach.objects.values())[done:], len(reach.objects)
            for function in found:
                if isinstance(function, types.FunctionType) and origins.is_users(function):
                    self._read(function.__code__, function.__globals__)
        self._objects = list(reach.objects.values())
        self._tensors = [value for value in self._objects if isinstance(value, torch.Tensor)]

    def _read(self, code: types.CodeType, namespace: dict[str, object]) -> None:
        self._reach.enter(code)
        self._reach.read_names(code.co_names)
        self._attributes.update(code.co_names)
        for act in acts_of(code).values():
            if act.kind == "read_global":
                self._reach.read_key(namespace, act.name)
            elif act.kind == "load":
                self._reach.use(sys.modules.get(act.name))
        for inner in code.co_consts:
            if isinstance(inner, types.CodeType):
                self._read(inner, namespace)

    @property
    def guards(self) -> Guards:
        return self._reach.guards

    def _origins(self) -> set[str]:
        return set(map(_origin, self._objects))

    @property
    def has_foreign_code(self) -> bool:
        return origins.USER in self._origins() or self._reach.doubt is not None

    @property
    def has_data(self) -> bool:
        """Whether there are arrays, or objects of the user's."""
        return self.has_foreign_code or any(isinstance(value, torch.Tensor | np.ndarray) for value in self._objects)

    @property
    def tracked(self) -> list[torch.Tensor]:
        """The tensors that require a gradient."""
        return [tensor for tensor in self._tensors if tensor.requires_grad]

    @property
    def may_need_gradient(self) -> bool:
        return bool(self.tracked) or not self._reach.guards.exact

    @property
    def reaches_torch(self) -> bool:
        """Whether the code could meet a tensor or a function of torch's, other than its arguments."""
        return bool(self._tensors or self._attributes & {"numpy", "detach"}) or "torch" in self._origins()


def place_of(owner: object) -> str:
    """The file and the first line of the user's code in it, if it has any."""
    functions = (value for value in Survey(owner)._objects if isinstance(value, types.FunctionType))
    codes = (function.__code__ for function in functions if origins.is_users(function))
    named = (code for code in codes if not code.co_filename.startswith("<") or code.co_name == "<lambda>")
    return next((f"{code.co_filename}:{code.co_firstlineno}" for code in named if code.co_name != "__init__"), "")


def _origin(value: object) -> str:
    if isinstance(value, types.ModuleType):
        return origins.of_module(value)
    if isinstance(value, types.FunctionType):
        return origins.of_code(value.__code__, value.__globals__)
    if isinstance(value, types.BuiltinFunctionType):
        return origins.of_name(value.__module__ or "builtins")
    return origins.of_class(value if isinstance(value, type) else type(value))
