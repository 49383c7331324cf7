"""Sharing out a program's tasks among the threads, in a way that Ctrl-C can interrupt."""

import functools

from shifr.compiler.native import machine
from shifr.compiler.native.llvm import INT, Function, Value
from shifr.compiler.write.access import Access
from shifr.compiler.write.table import DISPATCHER, POLL, POOL, PYTHON, STATUS

_LONG = 5 * 10**7  # operations, which take some milliseconds


def dispatch(access: Access, task: Value, arguments: Value, count: int, work: int) -> None:
    """Call task(arguments, index, thread) for each index below `count`."""
    code = access.code
    if work > _LONG:
        access.table.polls, block = True, code.stack(24)
        for place, word in enumerate((access.address, task, arguments)):
            code.store(block, word, place)
        task, arguments = access.parameter(_interruptible()), block
    code.call(access.slot(DISPATCHER), access.slot(POOL), task, arguments, access.parameter(count))


@functools.cache
def _interruptible() -> int:
    """A task that runs another, unless the program has failed. The caller's thread first looks in on Python."""
    code = Function(3)
    block, index, thread = code.arguments
    table, task, arguments = (code.load(block, INT, place) for place in range(3))
    with code.when(thread.equals(0) & code.load(table, INT, STATUS).equals(0)):
        code.call(code.load(table, INT, PYTHON), POLL)
    with code.when(code.load(table, INT, STATUS).equals(0)):
        code.call(task, arguments, index, thread)
    return machine.address_of(code)
