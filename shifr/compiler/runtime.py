"""Running a program: its memory, its calls, and the loop that repeats it."""

import ctypes
import functools
import threading
import weakref
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from shifr.compiler.costs import Costs
from shifr.compiler.errors import CheckFailed
from shifr.compiler.native import machine, pool
from shifr.compiler.native.llvm import DOUBLE, INT, Function, Value
from shifr.compiler.record.library import LibraryCall
from shifr.compiler.simplify.graph import BOOL, SINGLE, Node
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
    storage_type,
)

#: A Python float is an argument like any other. While it is recorded, it is a tensor with no axes.
Argument = Tensor | float
Signature = tuple[tuple[tuple[int, ...], torch.dtype], ...]
_LOG_BYTES = 2**18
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


class Repeated(NamedTuple):
    """`last` is what the last of `count` rounds made of the state `before`. It is None if that round gave up.

    `logs` have a row for each round that was completed. `error` is what a call to Python raised.
    """

    count: int  # type: ignore[assignment]
    before: list[Argument]
    last: list[Argument] | None
    logs: list[np.ndarray]
    error: BaseException | None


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
        self.program, self._captured, self._callees, self._parameters = program, captured, callees, parameters
        self.has_failed = False
        self._inputs, self._outputs = program.graph.inputs, program.graph.outputs
        words, in_arena, size = program.table.template
        self._arena = machine.aligned(size)
        self.table = words + in_arena * self._arena.ctypes.data
        for slot, number in program.table.captured:
            self.table[slot] = captured[number].ctypes.data
        self.address = self.table.ctypes.data
        self.table[DISPATCHER], self.table[SCRATCH] = pool.dispatcher(), self.address + 8 * len(program.table.slots)
        self._ends = slice(FIRST_ARGUMENT, FIRST_ARGUMENT + len(self._inputs) + len(self._outputs))
        self._own_ends = self.table[self._ends].copy()  # a caller puts its own arrays there
        self._views: dict[tuple[int, Node], np.ndarray] = {}
        self._rounds = 1000  # about as many as `repeat` has lately made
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
            callee = self._callees[site.callee].compiled_for(self._signatures[number])
            if callee is not self._linked[number]:
                self._linked[number] = callee
                self.table[site.slot : site.slot + 2] = (callee.program.address, callee.address) if callee else 0
            theirs, their_work = callee.link() if callee else (False, 10**6)
            threaded, work = threaded or theirs, work + their_work
            self._wary |= self._callees[site.callee].wary or (callee is not None and callee._wary)
        return threaded, work

    @property
    def callees_by_site(self) -> list[Callee | LibraryCall]:
        return [self._callees[site.callee] for site in self.program.table.sites]

    def _called(self) -> dict[Callee, None]:
        """All the functions that it calls, and that those do."""
        found = dict.fromkeys(callee for callee in self._callees if not isinstance(callee, LibraryCall))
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
            found.append((parameter, torch.from_numpy(self._view(node).copy()).to(parameter.dtype)))
            self._view(node)[...] = 0
        return found + [pair for callee in dict.fromkeys(self._linked) if callee for pair in callee.take_totals()]

    def _call_python(self, number: int) -> None:
        site: Site = self.program.table.sites[number]
        callee, threads = self._callees[site.callee], pool.current() if self.table[POOL] else None
        if threads:
            threads.rest()
        args = list(map(self._read, site.args))
        if (failed := self._linked[number]) is not None:
            failed.has_failed = True
        results = callee(*args) if failed is None else callee.in_python(*args)
        for node, values in zip(site.results, results, strict=True):
            if node in self.program.used_results:
                self._write(node, values)
        if callee.compiled_for(self._signatures[number]) is not self._linked[number]:
            self.link()
        if not isinstance(callee, LibraryCall):
            outermost = _running.program
            outermost._strayed |= failed is not None and callee.is_foreign
            if outermost._strayed or outermost._wary:
                outermost._distrust()
        if threads:
            threads.wake()

    def _number(self, node: Node) -> ctypes.c_float | ctypes.c_double:
        address = self.table.item(self.program.table.slot_of(node))
        return (ctypes.c_float if node.dtype == SINGLE else ctypes.c_double).from_address(address)

    def _view(self, node: Node) -> np.ndarray:
        """With a particle axis it is (blocks, lanes, entries). It follows the table, in which arrays change places."""
        table = self.program.table
        address = self.table.item(table.slot_of(node))
        if (address, node) not in self._views:
            memory = (ctypes.c_char * table.bytes(node)).from_address(address)
            self._views[address, node] = self._shaped(np.frombuffer(memoryview(memory), storage_type(node)), node)[
                0, ...
            ]
        return self._views[address, node]

    def _shaped(self, memory: np.ndarray, node: Node, copies: int = 1) -> np.ndarray:
        table = self.program.table
        if not node.particles:
            return memory.reshape(copies, *node.shape)
        return memory.reshape(copies, table.blocks, node.size // table.count, table.lanes).swapaxes(2, 3)

    def _write(self, node: Node, values: Argument) -> None:
        if not node.shape:
            self._number(node).value = float(values)
            return
        self._fill(self._view(node)[None], node, values.numpy(force=True) if isinstance(values, Tensor) else values)

    def _fill(self, copies: np.ndarray, node: Node, array: np.ndarray | float) -> None:
        """Of what `_shaped` gives."""
        if not node.particles:
            copies[...] = array
            return
        count = self.program.table.count
        full, rest = divmod(count, copies.shape[2])
        if not rest:
            copies[...] = np.asarray(array).reshape(copies.shape)
            return
        rows = np.reshape(array, (len(copies), count, copies.shape[3]))
        copies[:, :full] = rows[:, : count - rest].reshape(copies[:, :full].shape)
        copies[:, full, :rest], copies[:, full, rest:] = rows[:, -rest:], rows[:, -1:]

    def _read(self, node: Node) -> Argument:
        if not node.shape:
            return self._number(node).value
        view = self._view(node)
        values = view.astype(node.dtype, order="C")
        if node.particles:
            values = values.reshape(view.shape[0] * view.shape[1], *node.shape[1:])[: node.shape[0]]
        return torch.from_numpy(values)

    def _call(self, args: Sequence[Argument], rounds: int, entry: Callable[..., None], *words: int) -> None:
        """`entry(table, *words)`, which runs the program about so many times."""
        self.table[self._ends], self.table[STATUS] = self._own_ends, 0
        for node, values in zip(self._inputs, args, strict=False):
            self._write(node, values)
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

    def _error(self) -> BaseException | None:
        return vars(_raised).pop("error", KeyboardInterrupt()) if self.table[STATUS] == IN_PYTHON else None

    def run(self, args: Sequence[Argument]) -> list[Argument] | None:
        """None if a check fails."""
        self._call(args, 1, _caller(self.program.address), 0, 0)
        if (error := self._error()) is not None:
            raise error
        self.has_failed |= bool(self.table[STATUS])
        return None if self.table[STATUS] else list(map(self._read, self._outputs))

    def repeat(
        self, state: Sequence[Argument], constants: Sequence[Argument], limit: int, feeds: Sequence[np.ndarray] = ()
    ) -> Repeated:
        """For a program of (*state, *constants, *fed) that gives (go on, *the next state, *logs).

        It runs at most `limit` times. Each of the `feeds` has a row for each round.
        """
        table, size = self.program.table, len(state)
        after, logged = self._outputs[1 : 1 + size], self._outputs[1 + size :]
        limit = limit if feeds else min(limit, 1 + _LOG_BYTES // (1 + sum(map(table.bytes, logged))))
        fed = self._inputs[size + len(constants) :]
        streams = [np.empty(limit * table.bytes(node), np.uint8) for node in (*fed, *logged)]
        for node, stream, feed in zip(fed, streams, feeds, strict=False):
            self._fill(self._shaped(stream.view(storage_type(node)), node, limit), node, feed)
        logs = streams[len(fed) :]
        plan = [0, limit, table.slot_of(self._outputs[0]), size, len(fed), len(streams)]
        plan += [table.slot_of(node) for pair in zip(self._inputs, after, strict=False) for node in pair]
        for node, stream in zip((*fed, *logged), streams, strict=True):
            plan += [table.slot_of(node), table.bytes(node), stream.ctypes.data]
        words = np.array(plan, np.int64)
        self._call([*state, *constants], self._rounds, _driver(), self.program.address, words.ctypes.data)
        count, gave_up = int(words[0]), bool(self.table[STATUS])
        self._rounds = max(count, self._rounds // 2)
        rows = [self._rows(log, node, count - gave_up) for node, log in zip(logged, logs, strict=True)]
        before = list(state) if count == 1 else list(map(self._read, self._inputs[:size]))
        return Repeated(count, before, None if gave_up else list(map(self._read, after)), rows, self._error())

    def _rows(self, log: np.ndarray, node: Node, count: int) -> np.ndarray:
        table = self.program.table
        rows = self._shaped(log[: count * table.bytes(node)].view(storage_type(node)), node, count)
        if node.particles:
            rows = rows.reshape(count, table.blocks * table.lanes, rows.shape[-1])[:, : table.count]
        return rows.reshape(count, *node.shape).astype(node.dtype)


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


@functools.cache
def _driver() -> Callable[..., None]:
    """(table, program, plan), for the plan that `repeat` makes. It counts the rounds in the plan's first word."""
    code = Function(3)
    table, program, plan = code.arguments
    limit, go_on_slot, pairs, feeds, streams = (code.load(plan, INT, k) for k in range(1, 6))

    def ends_of(stream: Value, done: Value) -> tuple[Value, Value, Value]:
        """The addresses of its array and of its present row, and their size."""
        slot, size, rows = (code.load(plan, INT, 6 + pairs * 2 + stream * 3 + k) for k in range(3))
        return code.load(table, INT, slot), rows + done * size, size

    with code.repeat() as go_on:
        done = code.load(plan)
        with code.loop(0, feeds) as stream:
            code.external("memcpy", *ends_of(stream, done))
        code.call(program, table, 0, 0)
        code.store(plan, done + 1)
        with code.loop(feeds, streams) as stream:
            array, row, size = ends_of(stream, done)
            code.external("memcpy", row, array, size)
        wanted = code.load(code.load(table, INT, go_on_slot), DOUBLE).differs(0.0)
        go_on(code.load(table, INT, STATUS).equals(0) & wanted & (done + 1 < limit))
        with code.loop(0, pairs) as pair:
            slots = [code.load(plan, INT, 6 + pair * 2 + side) for side in (0, 1)]
            for slot, address in zip(slots, [code.load(table, INT, slot) for slot in slots[::-1]], strict=True):
                code.store(table, address, slot)
    return machine.caller(machine.address_of(code), 3)
