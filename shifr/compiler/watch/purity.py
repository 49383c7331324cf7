"""Watching a call for effects. Machine code repeats a function's arithmetic, and nothing else that it does.

A watched call leaves no trace. It is ended before it prints or writes, and what it has changed is put back.
"""

import contextlib
import gc
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from shifr.compiler.errors import Refusal
from shifr.compiler.watch.surroundings import LIBRARIES, Surroundings, package_of

_HARMLESS = {*LIBRARIES, "builtins", "math", "cmath", "_operator", "itertools", "_functools", "_abc", "collections"}
_HARMLESS |= {"_collections", "_bisect", "_heapq", "_contextvars", "contextvars", "re", "_sre", "_thread", "functools"}
_EFFECTS = {
    "print": "it prints",
    "open": "it opens a file",
    **{name: f"it calls {name}" for name in ("input", "exec", "eval", "globals", "breakpoint", "tofile")},
    **{name: "it uses random numbers" for name in ("manual_seed", "seed")},
}
_STANDARD = sys.stdlib_module_names
_STATELESS = {"abc", "collections", "contextlib", "copy", "dataclasses", "enum", "functools", "numbers", "typing"}
#: What runs within these is no part of the call.
_ASIDE = {"importlib", "_frozen_importlib", "weakref", "_weakrefset"}
_RANDOM = ("_random", "random")


class NotYetError(Refusal):
    """The user's code was reached, and was not to be recorded."""


class Watcher:
    """`foreign` says whether any of the user's code has run. Without `welcome`, the first of it is refused.

    `seen` has the surroundings of the outermost call, and of each that reached the user's code.
    """

    def __init__(self, welcome: bool) -> None:
        self.foreign = False
        self.refusal: Refusal | None = None
        self._welcome = welcome
        self.seen: list[Surroundings] = []
        self._surroundings: Surroundings | None = None
        self._frames: list[types.FrameType] = []
        self._first = ""
        self._aside: types.FrameType | None = None

    def place(self) -> str:
        """The line of the user's that is running, or else the first that ran."""
        own = [frame for frame in self._frames if package_of(frame.f_globals.get("__name__")) not in _STANDARD]
        return f"{own[-1].f_code.co_filename}:{own[-1].f_lineno}" if own else self._first

    def refuse(self, cause: str, kind: type[Refusal] = Refusal) -> Refusal:
        """To be raised. It is also kept, in case the recorded code swallows it."""
        self.refusal = self.refusal or kind(cause, self.place())
        return self.refusal

    @contextlib.contextmanager
    def watching(self, *roots: object) -> Iterator[None]:
        """For a call of code that can reach the `roots`."""
        outer, previous, collecting = (self._surroundings, self._first), sys.getprofile(), gc.isenabled()
        sys.setprofile(None)
        gc.disable()  # or anybody's callbacks could run in the middle of it
        try:
            self._first = ""
            self._surroundings = surroundings = Surroundings(*roots)
            try:
                sys.setprofile(self.observe)
                yield
            finally:
                sys.setprofile(None)
                change = surroundings.undo()
            if self._first or outer[0] is None:
                self.seen.append(surroundings)
            if change or self.refusal:
                raise self.refuse(change or "")
        finally:
            self._surroundings, self._first = outer
            if collecting:
                gc.enable()
            resume(previous)

    def observe(self, frame: types.FrameType, event: str, function: Any) -> None:
        frames = self._frames
        if self._aside is not None:
            self._aside = None if event == "return" and frame is self._aside else self._aside
        elif event == "call":
            package = package_of(frame.f_globals.get("__name__"))
            if package in LIBRARIES or package.startswith("namedtuple_"):
                return
            if package in _ASIDE or frame.f_code.co_name == "__del__":
                self._aside = frame
            elif package not in _STANDARD:
                self._enter(frame)
            elif frames and frame.f_back is frames[-1]:
                frames.append(frame)
                if package not in _STATELESS and self._surroundings is not None:
                    self._surroundings.complete = False
        elif frames and frame is frames[-1]:
            if event == "return":
                frames.pop()
            elif event == "c_call":
                self._check(function)

    def _enter(self, frame: types.FrameType) -> None:
        self._frames.append(frame)
        surroundings, code = self._surroundings, frame.f_code
        assert surroundings is not None
        if not self._first:
            self._first = f"{code.co_filename}:{code.co_firstlineno}"
        self.foreign = True
        if not self._welcome:
            raise self.refuse("the run is too short to repay compiling it", NotYetError)
        surroundings.add_code(code, frame.f_globals)
        surroundings.add(np.random.mtrand._rand)  # SciPy's distributions draw from it unseen
        if surroundings.doubt:
            raise self.refuse(surroundings.doubt)

    def _check(self, function: types.BuiltinFunctionType) -> None:
        owner, name = function.__self__, function.__name__
        is_method = owner is not None and not isinstance(owner, types.ModuleType)
        kind = owner if isinstance(owner, type) else type(owner)
        definer = next((base for base in kind.__mro__ if name in vars(base)), kind)
        package = package_of(definer.__module__ if is_method else function.__module__ or "builtins")
        if name in _EFFECTS:
            raise self.refuse(_EFFECTS[name])
        if package in _RANDOM:
            raise self.refuse("it draws random numbers")
        if package not in _HARMLESS and (package, name) != ("sys", "_getframe"):
            raise self.refuse(f"it calls {package.lstrip('_')}.{name}, which may have effects")


def resume(profiler: Any) -> None:
    """`cProfile`'s is an object that must be switched on again."""
    if profiler is None or callable(profiler):
        sys.setprofile(profiler)
    else:
        profiler.enable()
