"""A graph as machine code: its stages, in functions small enough for LLVM."""

from collections import defaultdict

from shifr.compiler import machine
from shifr.compiler.access import Access
from shifr.compiler.errors import SizeRefusal
from shifr.compiler.graph import Graph
from shifr.compiler.loops import WRITERS
from shifr.compiler.nodes import Node
from shifr.compiler.passes import Passes, work_of_pairs
from shifr.compiler.schedule import PASSES, Schedule, Stage
from shifr.compiler.sharing import dispatch
from shifr.compiler.table import BLOCKS, Table
from shifr.compiler.verifier import verify

_KERNELS_A_FUNCTION = 60  # LLVM's time, and the depth of its recursion, grow faster than a function's length
_WORTH_THREADS = 60_000  # operations of a stage
_MOST_TASKS = 32
_SCRATCH_LIMIT, _MEMORY_LIMIT = 2**27, 2**32  # bytes


class Program:
    """`address` is that of the function (table, 0, 0), and `work` about its operations."""

    def __init__(self, graph: Graph) -> None:
        verify(graph)
        self.graph, self.table = graph, Table(graph)
        self._schedule = schedule = Schedule(graph)
        self._offsets: dict[Node, int] = {}
        for stage in schedule.stages:
            self._lay_out_scratch(stage)
        shared = sum(map(self.table.bytes, schedule.stored - schedule.local))
        if self.table.scratch > _SCRATCH_LIMIT or shared > _MEMORY_LIMIT:
            raise SizeRefusal("its arrays are so large that torch is as fast")
        self._passes = Passes(self.table, schedule)
        self.work = sum(self._work(kernel) for stage in schedule.stages for kernel in stage.kernels)
        self.address = self._main()

    def _work(self, kernel: Node) -> int:
        return work_of_pairs(*kernel.args[0].args[0].shape) if kernel.op in PASSES else self._schedule.work(kernel)

    def _lay_out_scratch(self, stage: Stage) -> None:
        """An array takes the place of one of its size that is no longer needed."""
        local, reads = self._schedule.local, self._schedule.reads
        last_reader = {read: kernel for kernel in stage.kernels for read in reads[kernel]}
        free: defaultdict[int, list[int]] = defaultdict(list)
        end = 0
        for kernel in stage.kernels:
            if kernel in local:
                size = self.table.block_bytes(kernel)
                if not free[size]:
                    free[size].append(end)
                    end += -(-size // 64) * 64
                self._offsets[kernel] = free[size].pop()
            for read in reads[kernel]:
                if read in local and last_reader[read] is kernel:
                    free[self.table.block_bytes(read)].append(self._offsets[read])
        self.table.scratch = max(self.table.scratch, end)

    def _new_function(self) -> Access:
        return Access(self.table, self._schedule, self._offsets)

    def _main(self) -> int:
        pieces, main = [], self._new_function()
        for stage in self._schedule.stages:
            if len(main.code) > 100 * _KERNELS_A_FUNCTION:
                pieces.append(machine.address_of(main.code))
                main = self._new_function()
            if not stage.by_blocks:
                self._write(main, stage.kernels)
            elif sum(map(self._work, stage.kernels)) > _WORTH_THREADS and self.table.blocks > 1:
                self._share_out(main, stage)
            else:
                with main.code.loop(0, main.slot(BLOCKS)) as main.block:
                    self._write(main, stage.kernels)
                main.block = main.code.arguments[1]
        if not pieces:
            return machine.address_of(main.code)
        whole = self._new_function()
        for piece in (*pieces, machine.address_of(main.code)):
            whole.code.call(whole.parameter(piece), *whole.code.arguments)
        return machine.address_of(whole.code)

    def _share_out(self, main: Access, stage: Stage) -> None:
        task, length = self._new_function(), -(-self.table.blocks // _MOST_TASKS)
        span = task.parameter(length)
        first = task.block * span
        with task.code.loop(first, task.code.least(first + span, task.slot(BLOCKS))) as task.block:
            self._write(task, stage.kernels)
        address, work = main.parameter(machine.address_of(task.code)), sum(map(self._work, stage.kernels))
        dispatch(main, address, main.address, -(-self.table.blocks // length), work)
        self.table.threaded = True

    def _write(self, access: Access, kernels: list[Node]) -> None:
        if len(kernels) > _KERNELS_A_FUNCTION:
            for first in range(0, len(kernels), _KERNELS_A_FUNCTION):
                piece = self._new_function()
                self._write(piece, kernels[first : first + _KERNELS_A_FUNCTION])
                address = access.parameter(machine.address_of(piece.code))
                access.code.call(address, access.address, access.block, access.thread)
            return
        for kernel in kernels:
            if kernel.op in PASSES:
                self._passes.write(access, kernel)
            else:
                arrays = [] if kernel.op == "call" else [*self._schedule.reads[kernel], kernel]
                access.prepare([array for array in arrays if array.op != "check"])
                WRITERS[kernel.op](access, kernel)
