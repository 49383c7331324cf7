"""A graph as loops.

An array is stored in blocks of particles: (blocks, entries of a cell, lanes). Spare lanes repeat the last particle.
Elementwise operations are computed where they are used, unless that would compute them twice.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from shifr.codegen.graph import Graph, Shape, Symbol
from shifr.compiler import elementary, machine, pool
from shifr.compiler.llvm import DOUBLE, INT, Function, Index, Type, Value, Variable

#: The first slots of a program's table. The addresses of its arrays follow.
COUNT, BLOCKS, POOL, DISPATCHER, SCRATCH, FAILED, _FIRST_FREE = range(7)
_IDENTITIES = {"add": 0.0, "mul": 1.0, "min": math.inf, "max": -math.inf}
_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}
Place = tuple[Index, ...]


def apply(code: Function, name: str, *operands: Value) -> Value:
    """An elementwise function. Those that are not named here are the C library's, lane by lane."""
    a, *others = values = code.alike(*operands)
    if name in _ARITHMETIC:
        return code.binary(_ARITHMETIC[name], *values)
    if name in _COMPARISONS:
        return code.select(code.binary(_COMPARISONS[name], *values), code.cast(1.0, a.type), 0.0)
    if name in _INTRINSICS:
        return code.intrinsic(_INTRINSICS[name], a)
    if name in ("min", "max"):  # NaN if either is
        return code.select(a.differs(a), a, (code.least if name == "min" else code.most)(*values))
    if name == "where":
        return code.select(a.differs(0.0), *others)
    if name in ("copy", "neg"):
        return a if name == "copy" else code.emit(f"fneg {a}", a.type)
    if name == "narrow":
        return code.cast(code.cast(a, Type("float")), DOUBLE)
    if not a.type.lanes:
        return code.external(name, *(code.cast(value, DOUBLE) for value in values))
    if name in ("exp", "log"):
        return elementary.exp(a) if name == "exp" else elementary.log(a)
    lanes = [code.stack(a.type.bytes) for _ in values]
    for address, value in zip(lanes, values, strict=True):
        code.store(address, value)
    with code.loop(0, a.type.lanes) as lane:
        result = apply(code, name, *(code.load(address, a.type.item, lane) for address in lanes))
        code.store(lanes[0], code.cast(result, a.type.item), lane)
    return code.load(lanes[0], a.type)


class Program:
    """The function (table, index, thread) that computes `outputs`, and sets FAILED where a condition is false.

    With `per_block`, no operation may cross particles. The function then does the block `index` alone, with the
    thread's own scratch memory. Otherwise it does them all.
    """

    def __init__(
        self, graph: Graph, inputs: Sequence[Symbol], outputs: Sequence[Symbol], per_block: bool = False
    ) -> None:
        self.graph, self.lanes, self.per_block = graph, machine.lanes_of(graph.dtype), per_block
        self.inputs = list(inputs)
        self.outputs = [Symbol(graph, "map", (out,), out.cell, out.varying, "copy") for out in outputs]
        #: What each slot holds: a number, an array of constants, a symbol's memory, or so many bytes of workspace.
        self.slots: list[int | np.ndarray | Symbol | range] = [0] * _FIRST_FREE
        self.slot_of: dict[Symbol, int] = {}
        self.layouts: dict[int, tuple[np.ndarray, np.ndarray, int]] = {}
        self.scratch = 0  # bytes for each thread
        for symbol in (*self.inputs, *self.outputs):
            self.slot_of[symbol] = self.new_slot(symbol)
        self.address = machine.address_of(Emitter(self).code)

    def new_slot(self, contents: int | np.ndarray | Symbol | range) -> int:
        self.slots.append(contents)
        return len(self.slots) - 1

    def type_of(self, symbol: Symbol) -> Type:
        """What all particles share is in double precision, short of large constants."""
        if symbol.varying:
            return self.lanes
        return self.lanes.item if symbol.op == "constant" and symbol.size > 1 else DOUBLE


class Emitter:
    """Writes a program's function."""

    def __init__(self, program: Program) -> None:
        self.program, self.code, self.lanes = program, Function(3), program.lanes
        self.table, self.block, self._thread = self.code.arguments
        self.symbol: Symbol
        self._local: dict[Symbol, int] = {}
        self._memo: dict[tuple[Symbol, ...] | tuple[Symbol, str], Value] = {}
        self._addresses: dict[Symbol, Value] = {}
        graph = program.graph
        checks = [Symbol(graph, "check", (condition,), (), condition.varying, None) for condition in graph.conditions]
        self._stored = _to_store([*program.outputs, *checks])
        work = sorted(
            (symbol for symbol in self._stored if symbol.op not in ("input", "constant", "result")), key=_order
        )
        for varying, run in itertools.groupby(work, lambda symbol: symbol.varying):
            for _ in self._blocks() if varying else [None]:
                for self.symbol in run:
                    self._memo, self._addresses = {}, {}
                    _WRITERS[self.symbol.op](self, self.symbol)

    def slot(self, number: int) -> Value:
        return self.code.load(self.table, INT, number)

    def parameter(self, contents: int | np.ndarray | range) -> Value:
        """A number, or the address of constants or of workspace. The code does not depend on it."""
        return self.slot(self.program.new_slot(contents))

    def results(self) -> list[Symbol]:
        """Those of the external operation that is being written."""
        return [s for s in self.program.graph.symbols if s.op == "result" and s.args[0] is self.symbol]

    def base(self, symbol: Symbol) -> Value:
        program = self.program
        if symbol not in program.slot_of:
            real = np.float32 if program.type_of(symbol).scalar == "float" else np.float64
            program.slot_of[symbol] = program.new_slot(
                np.array(symbol.data, real) if symbol.op == "constant" else symbol
            )
        return self.slot(program.slot_of[symbol])

    def dispatch(self, task: Value, arguments: Sequence[Value], count: Value) -> None:
        """Share `count` tasks among the threads."""
        block = self.code.stack(8 * len(arguments))
        for index, argument in enumerate(arguments):
            self.code.store(block, argument, index)
        self.code.call(self.slot(DISPATCHER), self.slot(POOL), task, block, count)

    def _blocks(self, carried: Sequence[Variable] = ()) -> Iterator[None]:
        if self.program.per_block:
            yield
            return
        with self.code.loop(0, self.slot(BLOCKS), carried) as self.block:
            yield

    def _address(self, symbol: Symbol) -> Value:
        """Of the symbol's cell, in the present block."""
        program, size = self.program, symbol.size * self.program.type_of(symbol).bytes
        if program.per_block and symbol.op != "constant" and symbol not in program.slot_of:
            if symbol not in self._local:
                self._local[symbol] = program.scratch
                program.scratch += -(-size // 64) * 64
            return self.code.load(self.slot(SCRATCH), INT, self._thread) + self._local[symbol]
        return self.base(symbol) + self.block * size if symbol.varying else self.base(symbol)

    def _prepare(self, symbol: Symbol, own: bool = True) -> None:
        """Find, ahead of the loops, the addresses that computing the symbol needs."""
        if symbol in self._stored and symbol not in self._addresses and symbol.op != "check":
            self._addresses[symbol] = self._address(symbol)
        if own or symbol not in self._stored:
            for arg in symbol.args:
                self._prepare(arg, False)

    def _value(self, symbol: Symbol, place: Place) -> Value:
        """At a place in any shape that the symbol's cell broadcasts to."""
        place = tuple(
            0 if size == 1 else k for size, k in zip(symbol.cell, place[len(place) - len(symbol.cell) :], strict=True)
        )
        key = (symbol, ",".join(map(str, place)))
        if key not in self._memo:
            stored = symbol in self._stored
            self._memo[key] = self._load(symbol, _flat(symbol.cell, place)) if stored else self._compute(symbol, place)
        return self._memo[key]

    def _load(self, symbol: Symbol, index: Index) -> Value:
        return self.code.load(self._addresses[symbol], self.program.type_of(symbol), index)

    def _compute(self, symbol: Symbol, place: Place) -> Value:
        if symbol.op == "map" and symbol.data == "present":
            return self.code.select(self.is_particle(self.block), self.code.cast(1.0, self.lanes), 0.0)
        if symbol.op == "map":
            return apply(self.code, str(symbol.data), *(self._value(arg, place) for arg in symbol.args))
        assert isinstance(symbol.data, np.ndarray)
        return self._load(symbol.args[0], self._look_up(symbol.data, place))

    def _look_up(self, places: np.ndarray, place: Place) -> Index:
        """places[place], by arithmetic where the places are evenly spaced."""
        if all(isinstance(k, int) for k in place):
            return int(places[place])  # type: ignore[index]
        first = int(places.flat[0])
        strides = [int(places.take(min(1, size - 1), axis).flat[0]) - first for axis, size in enumerate(places.shape)]
        even = first + np.tensordot(strides, np.indices(places.shape), 1)
        if (even == places).all():
            return sum((k * stride for k, stride in zip(place, strides, strict=True) if stride), first)
        return self.code.load(self.parameter(np.ascontiguousarray(places, np.int64)), INT, _flat(places.shape, place))

    def _places(self, cell: Shape, carried: Sequence[Variable] = ()) -> Iterator[Place]:
        if not cell:
            yield ()
            return
        for k in self.code.count(cell[0], carried, unrolled=2 if math.prod(cell) <= 4 else 1):
            for rest in self._places(cell[1:], carried):
                outer = dict(self._memo)
                yield (k, *rest)
                self._memo = outer

    def _store(self, symbol: Symbol, index: Index, value: Value) -> None:
        self.code.store(self._addresses[symbol], self.code.cast(value, self.program.type_of(symbol)), index)

    def _write_entries(self, symbol: Symbol) -> None:
        self._prepare(symbol)
        for place in self._places(symbol.cell):
            self._store(symbol, _flat(symbol.cell, place), self._compute(symbol, place))

    def _write_join(self, symbol: Symbol) -> None:
        self._prepare(symbol)
        for part, start in zip(
            symbol.args, itertools.accumulate([0, *(arg.size for arg in symbol.args)]), strict=False
        ):
            for place in self._places(part.cell):
                self._store(symbol, _flat(part.cell, place) + start, self._value(part, place))

    def _write_scatter(self, symbol: Symbol) -> None:
        self._prepare(symbol)
        (source,), places = symbol.args, np.asarray(symbol.data)
        for index in self.code.count(symbol.size):
            self._store(symbol, index, self.code.cast(0.0, DOUBLE))
        for place in self._places(source.cell):
            index = self._look_up(places.reshape(source.cell), place)
            self._store(symbol, index, self._load(symbol, index) + self._value(source, place))

    def _accumulate(self, kind: str, total: Value, factors: Sequence[Symbol], place: Place) -> Value:
        values = [self._value(factor, place) for factor in factors]
        return self.code.fma(values[0], values[1], total) if values[1:] else apply(self.code, kind, total, *values)

    def _write_reduce(self, symbol: Symbol) -> None:
        """Four results at a time, which share their loads as in a matrix product."""
        self._prepare(symbol)
        assert isinstance(symbol.data, tuple)
        (kind, axes), cell = symbol.data, symbol.cell
        blocked = max((axis for axis, size in enumerate(cell) if size > 1), default=0)
        reduced = tuple(size if axis in axes else 1 for axis, size in enumerate(_span(symbol)))
        for outer in self._places((*cell[:blocked], 1, *cell[blocked + 1 :])):
            for chunk in self.code.chunks(cell[blocked], 4 if math.prod(reduced) > 2 else 1):
                places = [(*outer[:blocked], k, *outer[blocked + 1 :]) for k in chunk]
                totals = [Variable(self.code.cast(_IDENTITIES[kind], self.program.type_of(symbol))) for _ in chunk]
                for inner in self._places(reduced, totals):
                    for place, total in zip(places, totals, strict=True):
                        whole = tuple(inner[axis] if axis in axes else k for axis, k in enumerate(place))
                        total.value = self._accumulate(kind, total.value, symbol.args, whole)
                for place, total in zip(places, totals, strict=True):
                    self._store(symbol, _flat(cell, place), total.value)

    def is_particle(self, block: Value) -> Value:
        """Which lanes of the block are not spare."""
        left = self.slot(COUNT) - block * self.lanes.lanes
        return self.code.lane_numbers(self.lanes) < self.code.cast(left, self.lanes)

    def _write_across(self, symbol: Symbol) -> None:
        code, (source,), kind = self.code, symbol.args, str(symbol.data)
        result = self._address(symbol)
        for place in self._places(symbol.cell):
            total = Variable(code.cast(_IDENTITIES[kind], self.lanes))
            for _ in self._blocks([total]):
                self._memo, self._addresses = {}, {}
                self._prepare(source, False)
                term = code.select(
                    self.is_particle(self.block), code.cast(self._value(source, place), self.lanes), _IDENTITIES[kind]
                )
                total.value = apply(code, kind, total.value, term)
            value = code.across(total.value, lambda a, b: apply(code, kind, a, b))
            code.store(result, code.cast(value, DOUBLE), _flat(symbol.cell, place))

    def _write_check(self, symbol: Symbol) -> None:
        self._prepare(symbol)
        code, (condition,) = self.code, symbol.args
        least = Variable(code.cast(1.0, self.program.type_of(condition)))
        for place in self._places(condition.cell, [least]):
            least.value = code.least(self._value(condition, place), least.value)
        with code.when((code.across(least.value, code.least) if condition.varying else least.value).equals(0.0)):
            code.store(self.table, self.slot(FAILED) | 1, FAILED)

    def _write_external(self, symbol: Symbol) -> None:
        assert callable(symbol.data)
        symbol.data(self)


_WRITERS: dict[str, Callable[[Emitter, Symbol], None]] = {
    "map": Emitter._write_entries,
    "take": Emitter._write_entries,
    "join": Emitter._write_join,
    "scatter": Emitter._write_scatter,
    "reduce": Emitter._write_reduce,
    "across": Emitter._write_across,
    "check": Emitter._write_check,
    "external": Emitter._write_external,
}


def _order(symbol: Symbol) -> float:
    """As recorded, with a check straight after its condition, so that nothing is called on what has failed."""
    return symbol.args[0].number + 0.5 if symbol.op == "check" else symbol.number


def _span(symbol: Symbol) -> Shape:
    """What an elementwise operation or a reduction loops over."""
    return np.broadcast_shapes(symbol.cell, *(arg.cell for arg in symbol.args))


def _flat(cell: Shape, place: Place) -> Index:
    index: Index = 0
    for size, k in zip(cell, place, strict=True):
        index = index * size + k
    return index


def _to_store(roots: list[Symbol]) -> set[Symbol]:
    """Of all that the roots need, what is kept in memory. The rest is computed in place."""
    stored, uses, depths = set(roots), Counter(roots), Counter[Symbol]()
    for symbol in reversed(roots[0].graph.symbols):
        if not uses[symbol]:
            continue
        if symbol.op not in ("map", "take") or (symbol.op == "map" and (uses[symbol] > 1 or depths[symbol] > 40)):
            stored.add(symbol)
        for arg in dict.fromkeys(symbol.args):
            uses[arg] += 1
            depths[arg] = 0 if symbol in stored else depths[symbol] + 1
            repeated = symbol.op in ("map", "reduce") and (
                arg.size < math.prod(_span(symbol)) or arg.varying != symbol.varying
            )
            if symbol.op in ("take", "external") or (repeated and arg.op == "map"):
                stored.add(arg)
    return stored


def _bytes(program: Program, contents: object, blocks: int) -> int:
    if isinstance(contents, Symbol):
        return contents.size * program.type_of(contents).bytes * (blocks if contents.varying else 1)
    return len(contents) if isinstance(contents, range) else 0


def _lay_out(program: Program, blocks: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The table, followed by the threads' scratch; which of its entries are offsets; and the bytes in all."""
    contents = [*program.slots, *[range(program.scratch)] * pool.size()]
    starts = np.cumsum([0, *(-(-_bytes(program, entry, blocks) // 64) * 64 for entry in contents)])
    table, marked = starts[:-1].copy(), np.ones(len(contents), np.int64)
    for slot, entry in enumerate(contents):
        if isinstance(entry, int | np.ndarray):
            table[slot], marked[slot] = entry if isinstance(entry, int) else entry.ctypes.data, 0
    return table, marked, int(starts[-1])


class Memory:
    """A program's table and arrays, for `count` particles."""

    def __init__(self, program: Program, count: int) -> None:
        self.program, self.count = program, count
        self.blocks = -(-count // program.lanes.lanes)
        if self.blocks not in program.layouts:
            program.layouts[self.blocks] = _lay_out(program, self.blocks)
        table, marked, size = program.layouts[self.blocks]
        self._arena = machine.aligned(size)
        self._origin = self._arena.ctypes.data
        self.table = table + marked * self._origin
        self.address = self.table.ctypes.data
        self.table[[COUNT, BLOCKS, DISPATCHER]] = count, self.blocks, pool.dispatcher()
        self.table[SCRATCH] = self.address + 8 * len(program.slots)
        self._views: dict[tuple[int, Symbol], np.ndarray] = {}

    def view(self, symbol: Symbol) -> np.ndarray:
        """(blocks, lanes, entries) if it varies. It follows the table, in which arrays may change places."""
        address = int(self.table[self.program.slot_of[symbol]])
        if (address, symbol) not in self._views:
            raw = self._arena[address - self._origin :][: _bytes(self.program, symbol, self.blocks)]
            self._views[address, symbol] = (
                raw.view(symbol.dtype).reshape(self.blocks, symbol.size, -1).transpose(0, 2, 1)
                if symbol.varying
                else raw.view(np.float64).reshape(symbol.cell)
            )
        return self._views[address, symbol]

    def write(self, symbol: Symbol, values: np.ndarray | float) -> None:
        view = self.view(symbol)
        if not symbol.varying:
            view[...] = values
            return
        rows = np.reshape(values, (self.count, symbol.size))
        whole, rest = divmod(self.count, view.shape[1])
        view[:whole] = rows[: self.count - rest].reshape(view[:whole].shape)
        if rest:
            view[whole, :rest], view[whole, rest:] = rows[-rest:], rows[-1]

    def read(self, symbol: Symbol) -> np.ndarray:
        values = self.view(symbol).copy()
        return values.reshape(-1, *symbol.cell)[: self.count] if symbol.varying else values

    def run(self, *inputs: np.ndarray | float, threaded: bool = False) -> list[np.ndarray] | None:
        """The outputs for the first so many inputs, or None if a condition is false."""
        program = self.program
        for symbol, values in zip(program.inputs, inputs, strict=False):
            self.write(symbol, values)
        with pool.current().borrowed(threaded) as threads:
            self.table[POOL], self.table[FAILED] = threads, 0
            _dispatch()(threads, program.address, self.address, self.blocks if program.per_block else 1)
        return None if self.table[FAILED] else [self.read(symbol) for symbol in program.outputs]


@functools.cache
def _dispatch() -> Callable[..., None]:
    return machine.caller(pool.dispatcher(), 4)
