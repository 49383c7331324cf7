"""Watching a call. Machine code repeats a function's arithmetic, and nothing else that it does.

Each instruction of the user's that reads, writes or calls is judged before it runs. So a call is stopped before its
first effect, and there is nothing to undo.
"""

import contextlib
import dis
import functools
import gc
import logging
import os
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from shifr.compiler import internals
from shifr.compiler.errors import NotYetError, Refusal
from shifr.compiler.watch import allowed, origins
from shifr.compiler.watch.bytecode import Act, Path, acts_of
from shifr.compiler.watch.guards import Guards
from shifr.compiler.watch.operands import NEW, attribute, candidates
from shifr.compiler.watch.reach import Reach, described

#: What runs within these modules is no part of the call.
_ASIDE = {"importlib", "_frozen_importlib", "weakref", "_weakrefset", "warnings", "_py_warnings"}
_BY_ANY_NAME = {"vars", "__dict__", "attrgetter", "__getattribute__"}
_COPYING = ("copy", "dataclasses")  # modules, which read attributes in that way
_SEEDINGS = ("check_random_state", "random_state")  # with which these libraries begin to draw
_CONSTRUCTORS = ("__init__", "__post_init__", "__new__")
_ROUTINE = (Refusal, StopIteration, GeneratorExit)  # exceptions that say nothing about the arguments
_CATCHES = dis.opmap["CHECK_EXC_MATCH"]
#: The names in the libraries' functions, by their code's id, since code is slow to hash.
_LIBRARY_NAMES: dict[int, tuple[types.CodeType, frozenset[str]]] = {}
_MOST_KNOWN = 8192
_Trace = Callable[..., Any]


class Watcher:
    """The tracer that follows the user's Python during a recording.

    `foreign` says whether any of the user's code has run. Without `welcome`, the first of it is refused.

    `first` is where that began, and `guards` check all that the call has read. `branches` says whether the user's code
    might take another way with other arguments, by an `if` or an `except`.
    """

    def __init__(self, welcome: bool) -> None:
        self.foreign, self.guards, self._welcome = False, Guards(), welcome
        self.first, self.branches = "", False
        self.refusal: Refusal | None = None
        self._caught: Refusal | None = None
        self._reach, self._strict, self._first = Reach(guards=self.guards), False, ""
        self._reaches: list[Reach] = []
        self._libraries: dict[int, types.CodeType] = {}  # whose names the present reach has been told
        self._frames: list[types.FrameType] = []
        self._made: dict[int, object] = {}  # instances of the user's classes
        self._cells: dict[types.CodeType, set[str]] = {}  # the variables of enclosing functions that this call has made
        self._drawing = 0  # instructions, within which NumPy's compiled code may call Python for a seeded generator
        self._aside: types.FrameType | None = None
        self._depth, self._instructions, self._debugged = 0, 0, False

    def place(self) -> str:
        """The line of the user's that is running, or else the first that ran."""
        for frame in reversed(self._frames):
            if frame.f_globals.get("__name__") != "collections":
                return f"{frame.f_code.co_filename}:{frame.f_lineno}"
        return self._first

    def refuse(self, cause: str, kind: type[Refusal] = Refusal) -> Refusal:
        """Make a refusal, for the caller to raise. It is also kept, in case the recorded code swallows it."""
        self.refusal = self.refusal or kind(cause, self.place())
        return self.refusal

    def place_of_failure(self) -> str:
        """The user's line at which an exception has ended the call."""
        return self._caught.place if self._caught else self.place()

    def note_failure(self, error: BaseException) -> None:
        """The call is refused if it goes on, since with other arguments it might not have failed here."""
        self._caught = self._caught or Refusal(f"it catches an exception, {type(error).__name__}", self.place())

    def note_branch(self, frame: types.FrameType) -> None:
        """Take note that this frame asks for the truth of a recorded value."""
        self.branches |= frame in self._frames[-1:]

    def adopt(self, value: object) -> None:
        """Treat it as from outside."""
        self._reach.use(value)

    @property
    def holds_data(self) -> bool:
        """Whether the guards keep an array or an object of the user's alive."""
        kept = (value for reach in self._reaches for value in reach.objects.values())
        return bool(self.guards.size) or any(
            isinstance(value, torch.Tensor | np.ndarray)
            or (callable(value) and not isinstance(value, type) and origins.is_users(value))
            or origins.of_class(type(value)) == origins.USER
            for value in kept
        )

    @contextlib.contextmanager
    def watching(self, *roots: object) -> Iterator[None]:
        """Watch a call of code that can reach the `roots`. The outermost call is ours, and may leave them unused."""
        outer = self._reach, self._strict, self._first, self._libraries
        previous, collecting = sys.gettrace(), gc.isenabled()
        self._debugged = self._debugged if self._depth else _is_debugger(previous)
        self._strict, self._depth = self._depth > 0, self._depth + 1
        gc.disable()  # or anybody's callbacks could run in the middle of it
        try:
            with self.paused():
                self._reach, self._first, self._libraries = Reach(*roots, guards=self.guards), "", {}
            self._reaches.append(self._reach)
            self._check_doubt()
            sys._getframe().f_trace_opcodes = True  # Python 3.12 reports instructions only if it knows this first
            if self._depth == 1:
                sys.settrace(self._on_call)
            yield
            with self.paused(), internals.without_function_modes():
                self._verify()
        finally:
            self._depth -= 1
            self._reach, self._strict, self._first, self._libraries = outer
            if not self._depth:
                sys.settrace(previous)
            if collecting:
                gc.enable()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Pause the tracer for the compiler's own work."""
        tracer = pause()
        try:
            yield
        finally:
            resume(tracer)

    def _verify(self) -> None:
        """Check after the call that nothing it has read has changed.

        A library may have changed something on the user's behalf, where no instruction shows it.
        """
        self.refusal = self.refusal or self._caught
        if self.refusal is not None:
            raise self.refusal
        if self._first and not self._instructions:
            raise self.refuse("this Python does not report the instructions that it runs")
        if self._first and not self.guards.are_unchanged():
            raise self.refuse("what it reads has changed during its call")

    def _check_doubt(self) -> None:
        """Refuse the call if it has met something doubtful.

        Each is raised once, since the code that cleans up after a refusal must be able to run.
        """
        if (doubt := self._reach.doubt) and (self._strict or self._frames or self._first):
            self._reach.doubt = None
            raise self.refuse(doubt)

    def _on_call(self, frame: types.FrameType, event: str, _: object) -> _Trace | None:
        frames = self._frames
        if (id(frame.f_code) in self._libraries and not (frames and frame.f_back is frames[-1])) or self._aside:
            return None
        try:
            if (known := _LIBRARY_NAMES.get(id(frame.f_code))) and not self._is_called_by_user(frame):
                self._enter_library(*known)
                return None
            return self._enter(frame)
        except Refusal:
            frame.f_trace = _Rearming(self, frame.f_code)
            raise

    def _is_called_by_user(self, frame: types.FrameType) -> bool:
        return bool(self._frames) and frame.f_back is self._frames[-1] and not self._drawing

    def _enter(self, frame: types.FrameType) -> _Trace | None:
        code, module = frame.f_code, str(frame.f_globals.get("__name__"))
        origin = origins.of_code(code, frame.f_globals)
        if code.co_name == "__del__" or (origin == origins.PYTHON and module.partition(".")[0] in _ASIDE):
            self._aside, frame.f_trace_lines = frame, False
            return self._on_aside
        by_user = self._is_called_by_user(frame)
        if origin == origins.USER:
            self._enter_users(frame, by_user)
        elif code.co_name == "__get__" and origin == "torch":  # a lazy property, which could keep a stand-in
            if frame.f_locals.get("instance") in self._reach:
                raise self.refuse("it fills a cache")
            return None
        elif code.co_name in _SEEDINGS and origin in ("scipy", "pandas"):
            if frame.f_back is not None and frame.f_back.f_code.co_name != "__init__":  # as of a frozen distribution
                raise self.refuse(allowed.RANDOM)
            return None
        elif by_user and origin == origins.PYTHON and self._only_reads(frame, module):
            return None
        elif by_user and (cause := allowed.against_code(origin, module, code.co_name)):
            raise self.refuse(cause)
        elif not (by_user and module == "collections"):  # whose classes change as the built-in ones do
            if by_user and module in _COPYING:
                self._reach.read_any_name()
            if len(_LIBRARY_NAMES) < _MOST_KNOWN and not by_user:
                _LIBRARY_NAMES[id(code)] = code, _names_in(code)
            self._enter_library(code, _names_in(code))
            return None
        self._frames.append(frame)
        frame.f_trace_lines, frame.f_trace = False, _Rearming(self, frame.f_code)
        frame.f_trace_opcodes = True
        return frame.f_trace

    def _enter_library(self, code: types.CodeType, names: frozenset[str]) -> None:
        """Take note of a call of a library's function. It is not traced, and may read any attribute that it names."""
        self._libraries[id(code)] = code
        if self.refusal is None and code.co_name != "__exit__":
            self._reach.read_names(names)
            self._check_doubt()

    def _only_reads(self, frame: types.FrameType, module: str) -> bool:
        """Whether it looks up the environment, or logs at a level that is switched off."""
        name = frame.f_code.co_name
        if module == "os" and name in ("getenv", "__getitem__"):
            self._reach.use(os.environ)
            return True
        if module == "logging" and name in ("debug", "info") and (logger := frame.f_locals.get("self")):
            is_on = functools.partial(logger.isEnabledFor, getattr(logging, name.upper()))
            return not self.guards.same_object(is_on)
        return False

    def _enter_users(self, frame: types.FrameType, by_user: bool) -> None:
        code, reach = frame.f_code, self._reach
        self._first = self._first or f"{code.co_filename}:{code.co_firstlineno}"
        self.foreign, self.first = True, self.first or self._first
        if not self._welcome:
            raise self.refuse("the run is too short to repay compiling it", NotYetError)
        if self._debugged:
            raise self.refuse("a debugger is running")
        if code in reach.cached:
            raise self.refuse("it fills a cache")
        self.branches |= _CATCHES in code.co_code[::2]
        known, values = reach.enter(code), frame.f_locals
        if not known and code.co_freevars and code not in self._cells:
            self.guards.exact = False  # its closure is not known, only what that holds now
            reach.use([values.get(name) for name in code.co_freevars])
        made = {*code.co_cellvars, *(() if known else self._cells.get(code, ()))}
        self._cells |= {inner: made for inner in code.co_consts if isinstance(inner, types.CodeType)}
        first = values.get(code.co_varnames[0]) if code.co_argcount else None
        if code.co_name in _CONSTRUCTORS and first not in reach:
            self._made[id(first)] = first
        elif not by_user and id(first) not in self._made and origins.of_class(type(first)) == origins.USER:
            reach.use(first)
        self._check_doubt()
        _settle(frame)

    def _on_aside(self, frame: types.FrameType, event: str, _: object) -> _Trace:
        self._aside = None if event == "return" else self._aside
        return self._on_aside

    def on_event(self, acts: dict[int, Act], frame: types.FrameType, event: str, detail: Any) -> None:
        """Look at one event in a frame of the user's."""
        if event == "opcode":
            self._instructions += 1
            self._drawing = max(0, self._drawing - 1)
            if (act := acts.get(frame.f_lasti)) is not None:
                getattr(self, f"_{act.kind}")(frame, act)
                self._check_doubt()
                _settle(frame)
        elif event == "return" and frame in self._frames:
            del self._frames[self._frames.index(frame) :]
        elif event == "exception" and not issubclass(detail[0], _ROUTINE) and frame.f_code.co_name != "__getattr__":
            self.note_failure(detail[1])

    def rearm(self) -> None:
        """Python stops a tracer that raises. But the user's `except` and `finally` may yet run, and have effects."""
        if self._depth and self.refusal is not None and sys.gettrace() is None:
            for frame in self._frames[-1:]:
                frame.f_trace = frame.f_trace or _Rearming(self, frame.f_code)
            sys.settrace(self._on_call)

    def _read_global(self, frame: types.FrameType, act: Act) -> None:
        self._reach.read_key(frame.f_globals, act.name)
        if act.name not in frame.f_globals:
            self._reach.read_key(frame.f_builtins, act.name)
            self._note_reflection(act.name)

    def _note_reflection(self, name: str) -> None:
        if name in _BY_ANY_NAME:
            self._reach.read_any_name()
        if name in ("vars", "__dict__"):
            self._reach.expose_attributes()

    def _load(self, frame: types.FrameType, act: Act) -> None:
        modules = candidates(act.target, frame)
        if modules is None:
            raise self.refuse(f"it imports {act.name}")
        self._reach.use(modules[0])

    def _read_attribute(self, frame: types.FrameType, act: Act) -> None:
        reach, name, owners = self._reach, act.name, candidates(act.target, frame)
        if owners is not None and all(isinstance(owner, torch.Tensor) and not vars(owner) for owner in owners):
            return
        self._note_reflection(name)
        for owner in reach.changeable if owners is None else owners:
            self._read_of(owner, name, sure=owners is not None)
        if owners is None or not all(isinstance(owner, types.ModuleType) for owner in owners):
            reach.read_names([name])
        if owners is None and name in ("__setattr__", "__delattr__") and frame.f_code.co_name not in _CONSTRUCTORS:
            raise self.refuse(f"it changes an attribute, with {name}")

    def _read_of(self, owner: object, name: str, sure: bool) -> None:
        """Take note that an attribute is read.

        Unless it is `sure`, this object is only one of those that the attribute may be taken of.
        """
        reach = self._reach
        if isinstance(owner, types.ModuleType):
            attribute(owner, name)  # which a library may have to import first
            reach.read_key(vars(owner), name)
        elif isinstance(owner, torch.Tensor):
            if name in vars(owner):
                reach.read_key(vars(owner), name)
        elif name in allowed.CHANGING_METHODS and hasattr(type(owner), name) and owner in reach:
            if any(owner is other for other in reach.changeable) or isinstance(
                owner, (*allowed.CONTAINERS, np.ndarray)
            ):
                raise self.refuse(f"it {'changes' if sure else 'may change'} {described(owner)}")
        elif isinstance(owner, np.random.Generator | np.random.RandomState) and owner not in reach:
            return
        elif cause := allowed.against_value(attribute(owner, name)):
            raise self.refuse(cause)

    def _call(self, frame: types.FrameType, act: Act) -> None:
        positions = len(act.args) - len(act.keywords)
        for function in candidates(act.target, frame) or ():
            if isinstance(function, torch.Tensor):
                continue
            if self._draws_the_same(function, frame, act):
                self._drawing = 2
                continue
            if cause := allowed.against_value(function):
                raise self.refuse(cause)
            if function is getattr or function is hasattr:
                self._read_by_name(frame, *act.args[:2])
            if (place := allowed.written_argument(function)) is not None and place < positions:
                attributes = "attr" in function.__name__
                (self._set_attribute if attributes else self._change)(frame, Act("", target=act.args[place]))
        for path in act.args:
            for function in filter(callable, candidates(path, frame) or ()):
                if cause := allowed.against_handing_on(function):
                    raise self.refuse(cause)
        for keyword, path in zip(act.keywords, act.args[positions:], strict=True):
            if keyword == "out":
                self._change(frame, Act("", target=path))
            elif keyword == "inplace" and path != Path("constant", False) and act.target and act.target.of:
                self._check_change(candidates(act.target.of, frame) or [])

    def _spread(self, frame: types.FrameType, act: Act) -> None:
        """A call with * or **, whose arguments cannot be told apart."""
        for function in filter(callable, candidates(act.target, frame) or ()):
            if cause := allowed.against_value(function) or allowed.against_handing_on(function):
                raise self.refuse(cause)
            if allowed.written_argument(function) is not None:
                arrays = [each for each in self._reach.changeable if isinstance(each, np.ndarray)]
                self._check_change(arrays, "may change")

    def _read_by_name(self, frame: types.FrameType, owner: Path | None = None, name: Path | None = None) -> None:
        """Take note of an attribute that is read by its name, as `getattr` does."""
        names, owners = candidates(name, frame), candidates(owner, frame)
        if names is not None and all(isinstance(each, str) for each in names):
            for each in names:
                self._read_attribute(frame, Act("", each, owner))
        elif owners is not None and not any(map(self._reach.has_methods_in_c, owners)):
            self._reach.read_any_name()
        else:
            raise self.refuse("it reads an attribute whose name it computes")

    def _draws_the_same(self, function: object, frame: types.FrameType, act: Act) -> bool:
        """Whether it makes a generator from a fixed seed, or draws from one that this call has made."""
        if allowed.is_seeded_by_its_call(function):
            seeds = candidates(act.args[0], frame) if act.args else None
            if not seeds or not all(isinstance(seed, int | np.integer) or seed is NEW for seed in seeds):
                raise self.refuse(allowed.RANDOM)
            return True
        owners = (candidates(act.target.of, frame) if act.target and act.target.how == "attribute" else None) or [None]
        drawing = all(isinstance(each, np.random.Generator | np.random.RandomState) for each in owners)
        if drawing and act.target and act.target.name == "shuffle" and act.args:
            self._change(frame, Act("", target=act.args[0]))
        return drawing and not any(each in self._reach for each in owners)

    def _change(self, frame: types.FrameType, act: Act) -> None:
        """Check a change of an item, or one by an operator such as +=."""
        targets = candidates(act.target, frame)
        if targets is None:
            root = act.target
            while root is not None and root.of is not None:
                root = root.of
            self._check_change(
                [each for each in candidates(root, frame) or () if not isinstance(each, types.ModuleType)]
            )
            self._check_change(self._reach.changeable, "may change")
        self._check_change(targets or [])

    def _check_change(self, targets: list[Any], verb: str = "changes") -> None:
        for target in targets:
            changeable = not (isinstance(target, (torch.Tensor, tuple, types.ModuleType)) or callable(target))
            if changeable and target in self._reach:
                raise self.refuse(f"it {verb} {described(target)}")

    def _set_attribute(self, frame: types.FrameType, act: Act) -> None:
        targets = candidates(act.target, frame)
        if targets is None:
            raise self.refuse(f"it may change an attribute {act.name}".rstrip())
        for target in targets:
            lasting = isinstance(target, type | types.ModuleType) or origins.of_class(type(target)) == origins.SHIFR
            if target is not NEW and id(target) not in self._made and (lasting or target in self._reach):
                raise self.refuse(f"it changes an attribute of {described(target)}")

    def _set_global(self, frame: types.FrameType, act: Act) -> None:
        raise self.refuse(f"it changes the global {act.name}")

    def _set_variable(self, frame: types.FrameType, act: Act) -> None:
        if self._reach.enter(frame.f_code) or act.name not in self._cells.get(frame.f_code, ()):
            raise self.refuse(f"it changes the variable {act.name}")


class _Rearming(functools.partial[None]):
    """A frame's tracer. Python drops it when it raises, and it then asks the watcher to go on."""

    def __new__(cls, watcher: Watcher, code: types.CodeType) -> "_Rearming":
        return super().__new__(cls, watcher.on_event, acts_of(code))

    def __init__(self, watcher: Watcher, code: types.CodeType) -> None:
        self._watcher = watcher

    def __del__(self) -> None:
        self._watcher.rearm()


def _settle(frame: types.FrameType) -> None:
    """Keep the tracer from changing a frame's variables.

    Before Python 3.13, variables that a tracer has read are written back. Another thread may have set them since.
    """
    if frame.f_code.co_freevars:
        frame.f_locals  # noqa: B018


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> frozenset[str]:
    return frozenset(
        [*code.co_names, *(value for value in code.co_consts if isinstance(value, str) and len(value) < 40)]
    )


def _is_debugger(tracer: object) -> bool:
    """A measure of coverage is the one tracer that loses nothing if a line is run without it."""
    monitoring = getattr(sys, "monitoring", None)
    if monitoring is not None and monitoring.get_tool(monitoring.DEBUGGER_ID) is not None:
        return True
    return tracer is not None and type(getattr(tracer, "__self__", tracer)).__name__ not in ("CTracer", "PyTracer")


def pause() -> _Trace | None:
    """Stop tracing, for speed. From Python 3.12 that would cost more than it saves."""
    tracer = sys.gettrace()
    if tracer is not None and sys.version_info < (3, 12):
        sys.settrace(None)
        return tracer
    return None


def resume(tracer: _Trace | None) -> None:
    if tracer is not None:
        sys.settrace(tracer)
