"""The compiled back end, for NumPy arrays: each of `TracedPairs`' operations as a program of its own."""

import functools
from typing import NamedTuple, cast

import numpy as np

from shifr.arrays import Array, Scalar
from shifr.codegen.graph import Graph, Symbol
from shifr.codegen.program import Memory, Program
from shifr.compiler import machine
from shifr.kernels import IMQ, RBF, Kernel
from shifr.pairwise.interface import Factors, Gram
from shifr.pairwise.tiles import Contents
from shifr.pairwise.traced import Table, TracedPairs, merits_threads, table_bytes

_BY_POWER = {kernel.power: kernel for kernel in (RBF(), IMQ())}

# glibc hands freed memory back to the system, to be faulted in again by the next step, until it has once freed a
# block larger than a step's temporaries. This block is never touched. In high dimensions it saves up to a third.
np.empty(30 * 2**20, np.uint8)


class _Request(NamedTuple):
    """`kept` is the size of the table, and `finds` what it holds."""

    shape: tuple[int, ...]
    dtype: np.dtype
    kept: int
    finds: Contents
    goal: str
    kernel: Kernel | None = None
    order: int = 0
    widths: tuple[int, ...] = ()


@functools.lru_cache(maxsize=256)
def _program(request: _Request) -> tuple[Program, Contents]:
    """Of (table, x, h, values, left, right), and what it leaves in the table."""
    graph = Graph(request.shape[0], request.dtype)
    address, x, h = graph.input(varying=False), graph.input(request.shape[1:]), graph.input(varying=False)
    table, given = Table(graph, address), [graph.input((width,)) for width in request.widths if width]
    pairs = TracedPairs(x, table, centred=True)
    gram = Gram(pairs, cast(Kernel, request.kernel), cast(Scalar, h))
    table.holds = (request.finds, (x, gram.power, h) if request.finds == "kernel" and request.kernel else x)
    outputs: list[Scalar | Array]
    if request.goal == "sums":
        width, rank, _ = request.widths
        arrays = cast(list[Array], given)
        both = pairs.sums(gram, request.order, arrays[0] if width else None, Factors(*arrays[-2:]) if rank else None)
        outputs = [result for result, wanted in zip(both, (width, rank), strict=True) if wanted]
    else:
        outputs = [pairs.nearest() if request.goal == "nearest" else pairs.median()]
    return Program(graph, [address, x, h, *given], cast(list[Symbol], outputs)), table.holds[0]


class Workspace:
    """The memory that the evaluations of a run use in turn. `holds` says whose numbers are in the table.

    Fresh memory for each would cost more in page faults than the sums do.
    """

    def __init__(self) -> None:
        self.table = np.empty(0, np.uint8)
        self.holds: tuple[Contents, object, object] = ("positions", None, None)
        #: The kinds of sum that have been made.
        self.used: set[str] = set()
        self.memories: dict[Program, Memory] = {}


class CompiledPairs:
    """`Pairs` for positions x (M, d)."""

    def __init__(self, x: np.ndarray, workspace: Workspace) -> None:
        self.centred = x - np.einsum("ik->k", x) / len(x)
        self._identity, self._workspace = object(), workspace
        size = table_bytes(len(x), x.dtype)
        if len(workspace.table) != size:
            workspace.table = machine.aligned(size)

    def _run(
        self, goal: str, h: float = 1.0, *arrays: Array | None, gram: Gram | None = None, order: int = 0
    ) -> list[np.ndarray]:
        x, workspace, kernel = self.centred, self._workspace, gram and (gram.power, h)
        contents, owner, applied = workspace.holds
        finds = contents if owner is self._identity and (contents == "distances" or applied == kernel) else "positions"
        widths = tuple(0 if array is None else array.shape[1] for array in arrays)
        kind = None if gram is None else _BY_POWER[gram.power]
        program, leaves = _program(_Request(x.shape, x.dtype, len(workspace.table), finds, goal, kind, order, widths))
        if program not in workspace.memories:
            workspace.memories[program] = Memory(program, len(x))
        if leaves != "positions":
            workspace.holds = ("positions", None, None)  # while it is being written
        given = [np.asarray(array) for array in arrays if array is not None]
        results = workspace.memories[program].run(
            workspace.table.ctypes.data, x, h, *given, threaded=merits_threads(*x.shape)
        )
        if leaves != "positions":
            workspace.holds = (leaves, self._identity, kernel)
        assert results is not None
        return results

    def nearest(self) -> float:
        return float(self._run("nearest")[0])

    def median(self) -> float:
        return float(self._run("median")[0])

    def sums(self, gram: Gram, order: int, values: Array | None, factors: Factors | None) -> tuple[Array, Array]:
        self._workspace.used.add("direct")
        results = self._run("sums", float(gram.h), values, *factors or (None, None), gram=gram, order=order)
        return results[0], results[-1]
