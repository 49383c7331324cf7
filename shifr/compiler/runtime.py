"""Running a program: its memory, its calls, and the loop that repeats it."""

import ctypes
import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from shifr.compiler.costs import Costs
from shifr.compiler.errors import CheckFailed
from shifr.compiler.native import machine, pool
from shifr.compiler.native.llvm import DOUBLE, INT, Function, Value, Variable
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


class Stream(NamedTuple):
    """Rows that pass through a repeated program, which is given a row of each of the `feeds` and gives so many `logs`.

    The stream moves on to its next row after each round for which the program says so, and the repetition ends when it
    has no more. It has as many rows as its feeds, or fewer if the logs would take more than `limit` bytes.
    """

    logs: int = 0
    feeds: Sequence[np.ndarray] = ()
    limit: float = _LOG_BYTES


class Repeated(NamedTuple):
    """`last` is what the last of `count` rounds made of the state `before`. It is None if that round gave up.

    `logs` has the logs of each stream, with the rows that it has moved past. `error` is what a call to Python raised.
    """

    count: int  # type: ignore[assignment]
    before: list[Argument]
    last: list[Argument] | None
    logs: list[list[Tensor]]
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
        self.program, self._captured, self._parameters = program, captured, parameters
        bodies = {graph: _Body(Executable(body, captured, callees)) for graph, body in program.bodies.items()}
        #: For each call in the program, what it calls.
        self.callees_by_site: list[Callee | LibraryCall] = [
            callees[site.callee] if isinstance(site.callee, int) else bodies[site.callee]
            for site in program.table.sites
        ]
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
            found.append((parameter, torch.from_numpy(self._view(node).copy()).to(parameter.dtype)))
            self._view(node)[...] = 0
        return found + [pair for callee in dict.fromkeys(self._linked) if callee for pair in callee.take_totals()]

    def _call_python(self, number: int) -> None:
        site: Site = self.program.table.sites[number]
        callee, threads = self.callees_by_site[number], pool.current() if self.table[POOL] else None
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
        self, state: Sequence[Argument], constants: Sequence[Argument], limit: int, streams: Sequence[Stream] = ()
    ) -> Repeated:
        """Run a program at most `limit` times, each on the state that the last round has left.

        It takes the state, the constants and each stream's feeds. It gives whether to go on, the next state, and for
        each stream whether that moves on, followed by its logs.
        """
        table, size = self.program.table, len(state)
        after, given = self._outputs[1 : 1 + size], iter(self._outputs[1 + size :])
        taken = iter(self._inputs[size + len(constants) :])
        plan = [0, limit, table.slot_of(self._outputs[0]), size, len(streams)]
        plan += [table.slot_of(node) for pair in zip(self._inputs, after, strict=False) for node in pair]
        buffers = []
        for stream in streams:
            flag, *logged = itertools.islice(given, 1 + stream.logs)
            rows = min(limit, 1 + stream.limit // (1 + sum(map(table.bytes, logged))), *map(len, stream.feeds))
            fed = list(itertools.islice(taken, len(stream.feeds)))
            memory = {node: np.empty(int(rows) * table.bytes(node), np.uint8) for node in (*fed, *logged)}
            for node, feed in zip(fed, stream.feeds, strict=True):
                self._fill(
                    self._shaped(memory[node].view(storage_type(node)), node, int(rows)), node, feed[: int(rows)]
                )
            buffers.append((len(plan), logged, memory))
            plan += [0, int(rows), table.slot_of(flag), len(fed), len(memory)]
            for node, array in memory.items():
                plan += [table.slot_of(node), table.bytes(node), array.ctypes.data]
        words = np.array(plan, np.int64)
        self._call([*state, *constants], self._rounds, _driver(), self.program.address, words.ctypes.data)
        count, gave_up = int(words[0]), bool(self.table[STATUS])
        self._rounds = max(count, self._rounds // 2)
        logs = [[self._rows(memory[node], node, words.item(at)) for node in logged] for at, logged, memory in buffers]
        before = list(state) if count == 1 else list(map(self._read, self._inputs[:size]))
        return Repeated(count, before, None if gave_up else list(map(self._read, after)), logs, self._error())

    def _rows(self, log: np.ndarray, node: Node, count: int) -> Tensor:
        table = self.program.table
        rows = self._shaped(log[: count * table.bytes(node)].view(storage_type(node)), node, count)
        rows = rows.astype(node.dtype, order="C")
        if node.particles:
            rows = rows.reshape(count, table.blocks * table.lanes, rows.shape[-1])[:, : table.count]
        return torch.from_numpy(rows.reshape(count, *node.shape))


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


@functools.cache
def _driver() -> Callable[..., None]:
    """(table, program, plan), for the plan that `repeat` makes. It counts the rounds in the plan's first word."""
    code = Function(3)
    table, program, plan = code.arguments
    limit, go_on_slot, pairs, streams = (code.load(plan, INT, k) for k in range(1, 5))

    def is_set(slot: Value) -> Value:
        return code.load(code.load(table, INT, slot), DOUBLE).differs(0.0)

    def each_stream(*carried: Variable) -> Iterator[Value]:
        """The address of its plan: its row, its rows, its flag, its feeds, and all its arrays with three words each."""
        stream = Variable(plan + 8 * (5 + 2 * pairs))
        with code.loop(0, streams, [stream, *carried]):
            yield stream.value
            stream.value += 8 * (5 + 3 * code.load(stream.value, INT, 4))

    def ends_of(stream: Value, number: Value) -> tuple[Value, Value, Value]:
        """The addresses of one of its arrays and of the present row, and their size."""
        slot, size, rows = (code.load(stream, INT, 5 + number * 3 + k) for k in range(3))
        return code.load(table, INT, slot), rows + code.load(stream) * size, size

    with code.repeat() as go_on:
        for stream in each_stream():
            with code.loop(0, code.load(stream, INT, 3)) as number:
                code.external("memcpy", *ends_of(stream, number))
        code.call(program, table, 0, 0)
        code.store(plan, code.load(plan) + 1)
        is_well = code.load(table, INT, STATUS).equals(0)
        has_room = Variable(code.load(plan) < limit)
        for stream in each_stream(has_room):
            with code.when(is_well & is_set(code.load(stream, INT, 2))):
                with code.loop(code.load(stream, INT, 3), code.load(stream, INT, 4)) as number:
                    array, row, size = ends_of(stream, number)
                    code.external("memcpy", row, array, size)
                code.store(stream, code.load(stream) + 1)
            has_room.value &= code.load(stream) < code.load(stream, INT, 1)
        go_on(is_well & is_set(go_on_slot) & has_room.value)
        with code.loop(0, pairs) as pair:
            slots = [code.load(plan, INT, 5 + pair * 2 + side) for side in (0, 1)]
            for slot, address in zip(slots, [code.load(table, INT, slot) for slot in slots[::-1]], strict=True):
                code.store(table, address, slot)
    return machine.caller(machine.address_of(code), 3)
