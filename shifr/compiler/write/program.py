"""A graph as machine code: its stages, in functions small enough for LLVM."""

from collections import defaultdict
from collections.abc import Iterator

from shifr.compiler.errors import SizeRefusal
from shifr.compiler.native import machine
from shifr.compiler.native.llvm import DOUBLE
from shifr.compiler.plan.bands import MOST_KERNELS, Band, split
from shifr.compiler.plan.schedule import Schedule, Stage
from shifr.compiler.simplify.graph import PASSES, Graph, Node
from shifr.compiler.simplify.verifier import verify
from shifr.compiler.write.access import Access, Span
from shifr.compiler.write.loops import WRITERS
from shifr.compiler.write.passes import Passes, work_of_pairs
from shifr.compiler.write.sharing import dispatch
from shifr.compiler.write.table import BLOCKS, STATUS, Buffer, Table

_WORTH_THREADS = 60_000  # operations of a stage
_TASKS, _LONGEST_TASK = 32, 10**8  # of a stage, unless each would then have more operations
_SCRATCH_LIMIT, _MEMORY_LIMIT = 2**27, 2**32  # bytes


class Program:
    """The machine code of a graph. `address` is that of the function (table, 0, 0), and `work` about its operations.

    `used_results` are those results of its calls that it reads, and `bodies` the programs of its loops. One that
    `repeats` is such a body: it runs for as long as its first result, and at first its first argument, is not zero.
    """

    def __init__(self, graph: Graph, repeats: bool = False) -> None:
        verify(graph)
        self.graph, self.table = graph, Table(graph)
        self._schedule = schedule = Schedule(graph)
        stages = [split(stage, schedule, self.table.lanes) for stage in schedule.stages]
        self._stages = [(stage, self._scratch_for(stage)) for stage in stages]
        shared = sum(map(self.table.bytes, schedule.stored - schedule.local))
        if self.table.scratch > _SCRATCH_LIMIT or shared > _MEMORY_LIMIT:
            raise SizeRefusal("its arrays are so large that torch is as fast")
        self._passes = Passes(self.table, schedule)
        self.work = sum(self._work(kernel) for stage in schedule.stages for kernel in stage.kernels)
        self.used_results = {arg for node in graph.nodes for arg in node.args if arg.op == "result"}
        self.address = self._repeated(self._main()) if repeats else self._main()
        callees = (site.callee for site in self.table.sites)
        self.bodies = {callee: Program(callee, repeats=True) for callee in callees if isinstance(callee, Graph)}

    def _repeated(self, address: int) -> int:
        """The caller's arguments must stay as they are, so each round reads a copy of the last one's results."""
        access, state = self._new_function({}), list(zip(self.graph.inputs, self.graph.outputs, strict=False))
        code, sizes = access.code, [access.parameter(self.table.bytes(given)) for given, _ in state]
        for (given, result), size in zip(state, sizes, strict=True):
            code.external("memcpy", access.base(result), access.base(given), size)
            code.store(access.address, access.parameter(Buffer(self.table.bytes(given))), self.table.slot_of(given))
        with code.repeat() as go_on:
            go_on(access.slot(STATUS).equals(0) & code.load(access.base(state[0][1]), DOUBLE).differs(0.0))
            for (given, result), size in zip(state, sizes, strict=True):
                code.external("memcpy", access.base(given), access.base(result), size)
            code.call(access.parameter(address), *code.arguments)
        return machine.address_of(code)

    def _work(self, kernel: Node) -> int:
        return work_of_pairs(*kernel.args[0].args[0].shape) if kernel.op in PASSES else self._schedule.work(kernel)

    def _scratch_for(self, stage: list[Band]) -> dict[Node, int]:
        """The offset of each local array. It takes the place of one of its size that is no longer needed."""
        local, reads = self._schedule.local, self._schedule.reads
        last_reader = {read: kernel for band in stage for kernel in band.kernels for read in reads[kernel]}
        free: defaultdict[int, list[int]] = defaultdict(list)
        offsets, sizes, end = {}, {}, 0
        for band in stage:
            whole = {each for kernel in band.axes for each in (kernel, *reads[kernel])} - band.short
            steps = [([kernel], [kernel]) for kernel in band.kernels]  # the whole ones last as long as the band
            for made, done in [(band.kernels, []), *steps, ([], band.kernels)]:
                at_an_end = not (made and done)
                for kernel in (each for each in made if each in local and (each in whole) == at_an_end):
                    size = self.table.block_bytes(kernel)
                    sizes[kernel] = size = size // band.rows * band.height if kernel in band.short else size
                    if not free[size]:
                        free[size].append(end)
                        end += -(-size // 64) * 64
                    offsets[kernel] = free[size].pop()
                for read in (each for kernel in done for each in reads[kernel] if last_reader[each] is kernel):
                    if read in local and (read in whole) == at_an_end:
                        free[sizes[read]].append(offsets[read])
        self.table.scratch = max(self.table.scratch, end)
        return offsets

    def _new_function(self, offsets: dict[Node, int]) -> Access:
        return Access(self.table, self._schedule, offsets)

    def _main(self) -> int:
        pieces, main = [], self._new_function({})
        for stage, (stage_bands, offsets) in zip(self._schedule.stages, self._stages, strict=True):
            if len(main.code) > 100 * MOST_KERNELS:
                pieces.append(machine.address_of(main.code))
                main = self._new_function({})
            main.offsets = offsets
            if not stage.by_blocks:
                self._write(main, stage_bands)
            elif sum(map(self._work, stage.kernels)) > _WORTH_THREADS and self.table.blocks > 1:
                self._share_out(main, stage, stage_bands)
            else:
                with main.code.loop(0, main.slot(BLOCKS)) as main.block:
                    self._write(main, stage_bands)
                main.block = main.code.arguments[1]
        if not pieces:
            return machine.address_of(main.code)
        whole = self._new_function({})
        for piece in (*pieces, machine.address_of(main.code)):
            whole.code.call(whole.parameter(piece), *whole.code.arguments)
        return machine.address_of(whole.code)

    def _share_out(self, main: Access, stage: Stage, stage_bands: list[Band]) -> None:
        groups = (kernel.data[1] // self.table.lanes for kernel in stage.kernels if kernel.op == "subtotals")
        work = sum(map(self._work, stage.kernels))
        tasks = max(_TASKS, work // _LONGEST_TASK)
        task, length = self._new_function(main.offsets), next(groups, -(-self.table.blocks // tasks))
        span = task.parameter(length)
        first = task.block * span
        with task.code.loop(first, task.code.least(first + span, task.slot(BLOCKS))) as task.block:
            self._write(task, stage_bands)
        address = main.parameter(machine.address_of(task.code))
        dispatch(main, address, main.address, -(-self.table.blocks // length), work)
        self.table.threaded = True

    def _write(self, access: Access, stage_bands: list[Band]) -> None:
        if sum(len(band.kernels) for band in stage_bands) <= MOST_KERNELS:
            for band in stage_bands:
                self._write_band(access, band)
            return
        for half in (stage_bands[: len(stage_bands) // 2], stage_bands[len(stage_bands) // 2 :]):
            piece = self._new_function(access.offsets)
            self._write(piece, half)
            address = access.parameter(machine.address_of(piece.code))
            access.code.call(address, access.address, access.block, access.thread)

    def _write_band(self, access: Access, band: Band) -> None:
        access.band = band
        for rows in _rows_of(access, band):
            access.rows = rows
            for kernel in band.kernels:
                if kernel.op in PASSES:
                    self._passes.write(access, kernel)
                else:
                    arrays = [] if kernel.op == "call" else [*self._schedule.reads[kernel], kernel]
                    access.prepare([array for array in arrays if array.op != "check"])
                    WRITERS[kernel.op](access, kernel)


def _rows_of(access: Access, band: Band) -> Iterator[Span]:
    """Write the loop over a band's rows, and then the rows that are left, for use in a `for`."""
    full, rest = divmod(band.rows, band.height or 1)
    if full:
        with access.code.loop(0, band.rows - rest, step=band.height) as first:
            yield Span(band.height, first)
    if rest or not full:
        yield Span(rest, band.rows - rest)
