"""Repeating a program in machine code, each round on the state that the last one has left."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shifr.compiler.memory import Argument
from shifr.compiler.native import machine
from shifr.compiler.native.llvm import DOUBLE, INT, Function, Value, Variable
from shifr.compiler.runtime import Executable
from shifr.compiler.write.table import STATUS

_LOG_BYTES = 2**18


class Stream(NamedTuple):
    """Rows that pass through a repeated program, which is given a row of each of the `feeds` and gives so many `logs`.

    The stream moves on to its next row after each round for which the program says so, and the repetition ends when it
    has no more. It has as many rows as its feeds, or fewer if the logs would take more than `limit` bytes.
    The last so many `raw` logs stay bytes, which is quicker. Those can only be the feeds of another program.
    """

    logs: int = 0
    feeds: Sequence[np.ndarray] = ()
    limit: float = _LOG_BYTES
    raw: int = 0


class Repeated(NamedTuple):
    """The outcome of repeating a program.

    `last` is what the last of `count` rounds made of the state `before`. It is None if that round gave up.

    `logs` has the logs of each stream, with the rows that it has moved past. `error` is what a call to Python raised.
    """

    count: int  # type: ignore[assignment]
    before: list[Argument]
    last: list[Argument] | None
    logs: list[list[Tensor]]
    error: BaseException | None


def run_repeatedly(
    executable: Executable,
    state: Sequence[Argument],
    constants: Sequence[Argument],
    limit: int,
    streams: Sequence[Stream] = (),
) -> Repeated:
    """Run a program at most `limit` times.

    It takes the state, the constants and each stream's feeds. It gives whether to go on, the next state, and for each
    stream whether that moves on, followed by its logs.
    """
    program, memory, size = executable.program, executable.memory, len(state)
    inputs, outputs, slots, sizes = (
        program.graph.inputs,
        program.graph.outputs,
        program.table.slots_by_node,
        program.table.bytes,
    )
    after, given, taken = outputs[1 : 1 + size], iter(outputs[1 + size :]), iter(inputs[size + len(constants) :])
    plan = [0, limit, slots[outputs[0]], size, len(streams)]
    plan += [slots[node] for pair in zip(inputs, after, strict=False) for node in pair]
    buffers = []
    for stream in streams:
        flag, *logged = itertools.islice(given, 1 + stream.logs)
        rows = int(min(limit, 1 + stream.limit / (1 + sum(map(sizes, logged))), *map(len, stream.feeds)))
        feeds = {node: memory.laid_out(node, feed[:rows]) for feed, node in zip(stream.feeds, taken, strict=False)}
        logs = {node: np.empty((rows, sizes(node)), np.uint8) for node in logged}
        buffers.append((len(plan), feeds, logs))
        plan += [0, rows, slots[flag], len(feeds), len(feeds) + len(logs)]
        for node, array in (feeds | logs).items():
            plan += [slots[node], sizes(node), array.__array_interface__["data"][0]]
    words = np.array(plan, np.int64)
    executable.call([*state, *constants], min(limit, executable.rounds), _driver(), program.address, words.ctypes.data)
    count, gave_up = words.item(0), bool(memory.words[STATUS])
    executable.rounds = max(count, executable.rounds // 2)

    def rows_of(stream: Stream, place: int, logs: dict) -> list[Tensor]:
        filled = [(node, log[: words.item(place)]) for node, log in logs.items()]
        values = [memory.values_in(*pair) for pair in filled[: stream.logs - stream.raw]]
        return values + [torch.from_numpy(log) for _, log in filled[len(values) :]]

    found = [rows_of(stream, place, logs) for stream, (place, _, logs) in zip(streams, buffers, strict=True)]
    before = list(state) if count == 1 else memory.read_all(inputs[:size])
    return Repeated(count, before, None if gave_up else memory.read_all(after), found, executable.error())


@functools.cache
def _driver() -> Callable[..., None]:
    """(table, program, plan), for the plan of `run_repeatedly`. It counts the rounds in the plan's first word."""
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
