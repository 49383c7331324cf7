"""Running a program, and serving its calls of other programs and of Python."""

import ctypes
import functools
import threading
import weakref
from collections.abc import Callable, Generator, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from shifr.compiler.costs import Costs
from shifr.compiler.errors import CheckFailed
from shifr.compiler.memory import Argument, Memory
from shifr.compiler.native import machine, pool
from shifr.compiler.record.library import LibraryCall
from shifr.compiler.simplify.graph import BOOL, Node
from shifr.compiler.write.program import Program
from shifr.compiler.write.table import (
    CHECK_FAILED,
    DISPATCHER,
    FIRST_ARGUMENT,
    IN_PYTHON,
    POLL,
    POOL,
    PYTHON,
    SCRATCH,
    STATUS,
    Site,
)

Signature = tuple[tuple[tuple[int, ...], torch.dtype], ...]
_WORTH_WAKING = 10**7  # operations, which take a few times as long as waking the threads does
_raised, _running = threading.local(), threading.local()


class Callee(Protocol):
    wary: bool

    @property
    def is_foreign(self) -> bool: ...

    @property
    def costs(self) -> Costs: ...

    def check(self) -> None: ...

    def __call__(self, *args: Argument) -> Sequence[Argument]: ...

    def in_python(self, *args: Argument) -> Sequence[Argument]: ...

    def compiled_for(self, signature: Signature) -> "Executable | None": ...


def signature_of(args: Sequence[Argument]) -> Signature:
    return tuple((tuple(arg.shape), arg.dtype) if isinstance(arg, Tensor) else ((), torch.float64) for arg in args)


class Executable:
    """A program with memory of its own, the tensors that it captured, and the functions that it calls.

    `parameters` are those whose gradients it adds up. `has_failed` says whether Python has had to stand in for it.
    """

    def __init__(
        self,
        program: Program,
        captured: Sequence[np.ndarray],
        callees: Sequence[Callee | LibraryCall],
        parameters: Sequence[Tensor] = (),
    ) -> None:
        self.program, self._parameters = program, parameters
        bodies = {graph: _Body(Executable(body, captured, callees)) for graph, body in program.bodies.items()}
        #: For each call in the program, what it calls.
        self.callees_by_site: list[Callee | LibraryCall] = [
            callees[site.callee] if isinstance(site.callee, int) else bodies[site.callee]
            for site in program.table.sites
        ]
        self.has_failed = False
        self._inputs, self._outputs = program.graph.inputs, program.graph.outputs
        self.memory = Memory(program.table, captured)
        self.table = self.memory.words
        self.address = self.table.ctypes.data
        self.table[DISPATCHER], self.table[SCRATCH] = pool.dispatcher(), self.address + 8 * len(program.table.slots)
        self._ends = slice(FIRST_ARGUMENT, FIRST_ARGUMENT + len(self._inputs) + len(self._outputs))
        self._own_ends = self.table[self._ends].copy()  # a caller puts its own arrays there
        self.rounds = 1000  # about as many as it has lately been repeated for
        self._signatures = [tuple((arg.shape, _torch_type(arg)) for arg in site.args) for site in program.table.sites]
        self._wary = False  # whether any function that it calls is
        self._strayed = False  # whether, in this call, the user's code has taken a branch that was not recorded
        self._retired: list[Executable] = []  # callees that may still be running
        self._linked: list[Executable | None] = [None] * len(program.table.sites)
        if program.table.sites or program.table.polls:
            server = _serve(weakref.ref(self))
            next(server)
            # A generator resumes inside its `try`, where a function would meet a waiting Ctrl-C before it.
            self._python = ctypes.CFUNCTYPE(None, ctypes.c_int64)(server.send)
            self.table[PYTHON] = ctypes.cast(self._python, ctypes.c_void_p).value

    def link(self) -> tuple[bool, int]:
        """Point each call at its callee's present code. Returns whether threads would help, and about the work."""
        threaded, work, self._wary = self.program.table.threaded, self.program.work, False
        for number, site in enumerate(self.program.table.sites):
            callee = self.callees_by_site[number].compiled_for(self._signatures[number])
            if callee is not self._linked[number]:
                self._linked[number] = callee
                self.table[site.slot : site.slot + 2] = (callee.program.address, callee.address) if callee else 0
            theirs, their_work = callee.link() if callee else (False, 10**6)
            threaded, work = threaded or theirs, work + their_work
            self._wary |= self.callees_by_site[number].wary or (callee is not None and callee._wary)
        return threaded, work

    def _called(self) -> dict[Callee, None]:
        """All the functions that it calls, and that those do."""
        found = dict.fromkeys(callee for callee in self.callees_by_site if not isinstance(callee, LibraryCall))
        for callee in dict.fromkeys(self._linked):
            found |= callee._called() if callee else {}
        return found

    def _distrust(self) -> None:
        """The user's Python has run. Check the wary functions that this program calls, or all if it has strayed."""
        checked = [callee for callee in self._called() if callee.wary or self._strayed]
        self._retired += self._executables() if checked else ()
        for callee in checked:
            callee.check()
        if checked:
            self.link()
            self._retired = list(dict.fromkeys(self._retired))

    def _executables(self) -> list["Executable"]:
        return [each for callee in dict.fromkeys(self._linked) if callee for each in (callee, *callee._executables())]

    def take_totals(self) -> list[tuple[Tensor, Tensor]]:
        """Each parameter, of this code and of all that it calls, with its gradient since they were last taken."""
        found = []
        for parameter, node in zip(self._parameters, self.program.graph.totals, strict=True):
            found.append((parameter, torch.from_numpy(self.memory.view(node).copy()).to(parameter.dtype)))
            self.memory.view(node)[...] = 0
        return found + [pair for callee in dict.fromkeys(self._linked) if callee for pair in callee.take_totals()]

    def _call_python(self, number: int) -> None:
        site: Site = self.program.table.sites[number]
        callee, threads = self.callees_by_site[number], pool.current() if self.table[POOL] else None
        if threads:
            threads.rest()
        args = list(map(self.memory.read, site.args))
        if (failed := self._linked[number]) is not None:
            failed.has_failed = True
        results = callee(*args) if failed is None else callee.in_python(*args)
        for node, values in zip(site.results, results, strict=True):
            if node in self.program.used_results:
                self.memory.write(node, values)
        if callee.compiled_for(self._signatures[number]) is not self._linked[number]:
            self.link()
        if not isinstance(callee, LibraryCall):
            outermost = _running.program
            outermost._strayed |= failed is not None and callee.is_foreign
            if outermost._strayed or outermost._wary:
                outermost._distrust()
        if threads:
            threads.wake()

    def call(self, args: Sequence[Argument], rounds: int, entry: Callable[..., None], *words: int) -> None:
        """`entry(table, *words)`, which runs the program about so many times."""
        self.table[self._ends], self.table[STATUS] = self._own_ends, 0
        self.memory.write_all(self._inputs, args)
        threaded, work = self.link()
        if self._wary:
            self._distrust()
        outer = getattr(_running, "program", None)
        try:
            _running.program = self
            with pool.current().borrowed(threaded and work * rounds > _WORTH_WAKING) as threads:
                self.table[POOL] = threads
                entry(self.address, *words)
        finally:
            _running.program, self._retired, self._strayed = outer, [], False

    def error(self) -> BaseException | None:
        """What Python has raised during the last call, if anything."""
        return vars(_raised).pop("error", KeyboardInterrupt()) if self.table[STATUS] == IN_PYTHON else None

    def run(self, args: Sequence[Argument]) -> list[Argument] | None:
        """Run the program once. The result is None if a check fails."""
        self.call(args, 1, _caller(self.program.address), 0, 0)
        if (error := self.error()) is not None:
            raise error
        self.has_failed |= bool(self.table[STATUS])
        return None if self.table[STATUS] else list(map(self.memory.read, self._outputs))


class _Body:
    """The body of a loop within a program. It has no Python of its own, so where it gives up, the program does."""

    wary = is_foreign = False

    def __init__(self, executable: Executable) -> None:
        self._executable = executable

    @property
    def costs(self) -> Costs:
        return functools.reduce(Costs.with_callee, (each.costs for each in self._executable.callees_by_site), Costs())

    def check(self) -> None:
        """The program that it is part of has the guards."""

    def __call__(self, *args: Argument) -> Sequence[Argument]:
        raise CheckFailed

    in_python = __call__

    def compiled_for(self, signature: Signature) -> Executable:
        return self._executable


def _serve(reference: Callable[[], Any]) -> Generator[None, int, None]:
    """Is sent the number of each call to Python. POLL only lets Python notice a Ctrl-C."""
    while True:
        try:
            while True:
                if (number := (yield)) != POLL:
                    reference()._call_python(number)
                    reference().table[STATUS] = 0
        except GeneratorExit:
            return
        except CheckFailed:
            reference().table[STATUS] = CHECK_FAILED
        except BaseException as error:
            _raised.error, reference().table[STATUS] = error, IN_PYTHON


def _torch_type(node: Node) -> torch.dtype:
    return torch.bool if node.dtype == BOOL else torch.float32 if node.dtype.itemsize == 4 else torch.float64


@functools.cache
def _caller(address: int) -> Callable[..., None]:
    return machine.caller(address, 3)
