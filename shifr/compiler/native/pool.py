"""Threads for generated code. `torch.set_num_threads` sets their number.

Helpers are Python threads that wait inside machine code, so a step can share out a few microseconds of work. The
caller takes tasks too, and never waits for a helper that has not come. Which thread runs a task changes no result.
"""

import contextlib
import ctypes
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch

from shifr.compiler.native import machine
from shifr.compiler.native.llvm import INT, Function, Type, Value, Variable

#: The byte offsets of what the threads share. The counters have a cache line each.
_TASK, _ARGUMENTS, _HELPERS, _IN_PYTHON, _WAITING, _DONE = 0, 8, 16, 24, 64, 128
_SPINS = 10_000  # looks for a task, some tenths of a millisecond, after which a thread sleeps between looks
_PATIENCE = _SPINS + 20  # and after which a helper sleeps until it is woken, if the caller is in Python
_MOST = 32
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def _take_tasks(code: Function, pool: Value, thread: Value | int) -> Value:
    """Run tasks until none is waiting. Returns whether there were any."""
    seen = Variable(code.cast(0, INT))
    with code.repeat([seen]) as go_on:
        waiting = code.emit(f"load atomic i64, {code.pointer(pool + _WAITING, INT)} acquire, align 8", INT)
        go_on(waiting > 0)
        index, seen.value = waiting - 1, code.cast(1, INT)
        swap = code.emit(f"cmpxchg {code.pointer(pool + _WAITING, INT)}, {waiting}, {index} acq_rel acquire", INT)
        with code.when(code.emit(f"extractvalue {{i64, i1}} {swap.text}, 1", (index > 0).type)):
            code.call(code.load(pool + _TASK), code.load(pool + _ARGUMENTS), index, thread)
            code.emit(f"atomicrmw add {code.pointer(pool + _DONE, INT)}, i64 1 release", INT)
    return seen.value > 0


def _wait(code: Function, looks: Value) -> None:
    """Pause a thread that waits for work. After so many looks in vain, it gives the core to a thread that has some."""
    if "+sse2" in machine.processor()[1]:
        code.procedure("llvm.x86.sse2.pause")  # leaves the core to its other hardware thread
    if os.name == "posix":
        with code.when(looks > _SPINS):
            code.external("usleep", code.cast(20, Type("i32")))


@functools.cache
def dispatcher() -> int:
    """(pool, task, arguments, count): calls task(arguments, index, thread) for each index. A pool of 0 is none."""
    code = Function(4)
    pool, task, arguments, count = code.arguments
    with code.when(pool.equals(0) | (count < 2)), code.loop(0, count) as index:
        code.call(task, arguments, index, 0)
    with code.when(pool.differs(0) & (count > 1)):
        code.store(pool + _TASK, task)
        code.store(pool + _ARGUMENTS, arguments)
        code.store(pool + _DONE, code.cast(0, INT))
        code.statement(f"store atomic {count}, {code.pointer(pool + _WAITING, INT)} release, align 8")
        _take_tasks(code, pool, 0)
        looks = Variable(code.cast(0, INT))
        with code.repeat([looks]) as go_on:
            go_on(code.emit(f"load atomic i64, {code.pointer(pool + _DONE, INT)} acquire, align 8", INT) < count)
            _wait(code, looks.value)
            looks.value = looks.value + 1
    return machine.address_of(code)


@functools.cache
def _server() -> int:
    code = Function(2)
    pool, thread = code.arguments
    idle = Variable(code.cast(0, INT))
    with code.repeat([idle]) as go_on:
        wanted = code.emit(f"load atomic i64, {code.pointer(pool + _HELPERS, INT)} acquire, align 8", INT)
        away = code.emit(f"load atomic i64, {code.pointer(pool + _IN_PYTHON, INT)} acquire, align 8", INT)
        go_on((idle.value * away < _PATIENCE) & (thread <= wanted))
        _wait(code, idle.value)
        idle.value = code.select(_take_tasks(code, pool, thread), 0, idle.value + 1)
    return machine.address_of(code)


@functools.cache
def size() -> int:
    """The most threads that can be in a task at once."""
    return min(_MOST, os.cpu_count() or 1, _quota())


def _quota() -> int:
    """The cores that a container may keep busy."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files).split())
            return math.ceil(quota / period) if quota > 0 else _MOST
    return _MOST


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else _MOST


class Pool:
    def __init__(self) -> None:
        self._shared = machine.aligned(192).view(np.int64)
        self._lock = threading.Lock()
        self._alarms: list[threading.Event] = []
        self._borrower: int | None = None

    @contextlib.contextmanager
    def borrowed(self, wanted: bool) -> Iterator[int]:
        """The pool's address, or 0 if it is not wanted or is in use."""
        helpers = min(torch.get_num_threads(), size(), _cores()) - 1 if wanted else 0
        if helpers and self._borrower == threading.get_ident():  # from Python that the machine code has called
            self.wake()
            yield self._shared.ctypes.data
            self.rest()
            return
        if not (helpers and self._lock.acquire(False)):
            yield 0
            return
        try:
            while len(self._alarms) < helpers:
                self._alarms.append(threading.Event())
                serve = machine.caller(_server(), 2)
                threading.Thread(target=self._help, args=[serve, len(self._alarms)], daemon=True).start()
            self._shared[_HELPERS // 8], self._borrower = helpers, threading.get_ident()
            self.wake()
            yield self._shared.ctypes.data
        finally:
            self._shared[_HELPERS // 8] = 0  # or they would spin while torch's threads work
            self._borrower = None
            self._lock.release()

    def rest(self) -> None:
        """The caller has work in Python, for which torch may want the cores."""
        self._shared[_IN_PYTHON // 8] = 1

    def wake(self) -> None:
        self._shared[_IN_PYTHON // 8] = 0
        for alarm in self._alarms[: self._shared[_HELPERS // 8]]:
            alarm.set()

    def _help(self, serve: Callable[..., None], thread: int) -> None:
        alarm = self._alarms[thread - 1]
        while alarm.wait():
            alarm.clear()
            serve(self._shared.ctypes.data, thread)


@functools.cache
def _pool_of(process: int) -> Pool:
    return Pool()


def current() -> Pool:
    """A fork has none of its parent's threads, and makes its own."""
    return _pool_of(os.getpid())


def share(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """`function` of each item, on these threads. That pays if it runs without Python's lock."""
    results: dict[int, _Result] = {}
    errors: list[BaseException] = []

    def task(_arguments: int, index: int, _thread: int) -> None:
        try:
            if not errors:
                results[index] = function(items[index])
        except BaseException as error:
            errors.append(error)

    callback = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(task)
    with current().borrowed(len(items) > 1) as threads:
        machine.caller(dispatcher(), 4)(threads, ctypes.cast(callback, ctypes.c_void_p).value, 0, len(items))
    if len(results) < len(items):
        raise errors[0] if errors else KeyboardInterrupt  # which came before the task's `try`
    return [results[index] for index in range(len(items))]
