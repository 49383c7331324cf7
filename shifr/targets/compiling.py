"""`compile=True`: a log density and its score as machine code, checked against autograd."""

import contextlib
import math
import threading
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shifr.codegen.graph import Graph, UntraceableError
from shifr.codegen.program import Memory, Program
from shifr.codegen.recording import Fence, Recorder, TooLargeError
from shifr.codegen.watch import Watch
from shifr.errors import ShifrError, ShifrWarning

#: From positions, and perhaps directions u, to log π and the score, or else to ∇²log π u.
Eager = Callable[..., tuple[Tensor, ...]]
_CHECK_EVERY = 500  # calls
_CHECKED_ROWS = 4096
_MOST_NOISE = 1e-4  # that is put down to rounding
_SCRATCH_LIMIT = 2**26  # bytes


class Trace(NamedTuple):
    """`tolerance` is how far rounding may take it from autograd, and `work` about its operations for a particle."""

    program: Program
    tolerance: float
    work: int


class CompiledDensity:
    """The traces of one target, for each dtype, of its density or with `curvature` of its Hessian products.

    A `trusted` target is one of ours. It is checked when it is traced, and not again.
    """

    def __init__(self, trusted: bool = False) -> None:
        self.trusted, self._lock = trusted, threading.RLock()
        self._traces: dict[tuple[np.dtype, bool], Trace | None] = {}
        self._watch: Watch | None = None
        self._memories: dict[Program, Memory] = {}
        self._sizes: set[int] = set()
        self._calls, self._warned, self.tracked = 0, False, False

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return CompiledDensity, (self.trusted,)

    def trace(self, eager: Eager, sources: tuple[object, ...], x: np.ndarray, curvature: bool) -> Trace | None:
        """One that is up to date with the `sources`, the user's functions; None if they cannot be compiled."""
        key = (x.dtype, curvature)
        with self._lock:
            if self._watch is not None and self._watch.changed():
                self._traces = {key: None for key, trace in self._traces.items() if trace is None}
                self._memories, self._watch = {}, None
            if key not in self._traces:
                if not np.isfinite(x).all():
                    return None
                self._record(eager, x, curvature)
                self._watch = Watch(*sources)
                self.tracked |= self._watch.tracked
            return self._traces.get(key)

    def _record(self, eager: Eager, x: np.ndarray, curvature: bool) -> None:
        """Where the target itself fails at x, nothing is recorded, and the caller meets that failure."""
        key, graph = (x.dtype, curvature), Graph(1, x.dtype)
        recorder, tensors = Recorder(graph), [torch.tensor(x[:1]) for _ in range(1 + curvature)]
        inputs = [graph.input(x.shape[1:]) for _ in tensors]
        for tensor, symbol in zip(tensors, inputs, strict=True):
            recorder.bind(tensor, symbol)
        try:
            expected = _eagerly(eager, x[:_CHECKED_ROWS], curvature)
        except ShifrError:
            return
        try:
            with Fence(recorder), recorder:
                results = eager(*tensors)
            outputs = [recorder.symbol(result[0].detach()) + inputs[0].sum(1).full(0.0) for result in results]
            work = sum(
                math.prod(np.broadcast_shapes(*(a.cell for a in s.args)))
                for s in graph.symbols
                if s.op in ("map", "reduce")
            )
            if sum(symbol.size for symbol in graph.symbols) * 32 > _SCRATCH_LIMIT:
                raise TooLargeError("its size")
            tolerance = 1e-3 if recorder.single or x.dtype == np.float32 else 1e-9
            trace = Trace(Program(graph, inputs, outputs, per_block=True), tolerance, work)
            agrees = self._agrees(trace, eager, x[:_CHECKED_ROWS], expected)
            if not (agrees and self._agrees_afar(trace, eager, x, curvature)):
                raise UntraceableError("a result that differs from autograd's, as if it mixed particles")
        except Exception as error:  # the same code has just run without the recorder
            self._traces[key] = None
            while not isinstance(error, UntraceableError) and isinstance(error.__cause__, Exception):
                error = error.__cause__
            if not isinstance(error, TooLargeError):
                self._warn(f"The log density cannot be compiled, because of {str(error).rstrip('.'):.200}.")
            return
        self.tracked = any(tensor.requires_grad for tensor in recorder.constants)
        self._traces[key], self._sizes = trace, {len(x)}

    def _warn(self, cause: str) -> None:
        if not (self._warned or self.trusted):
            self._warned = True
            warnings.warn(f"{cause} It runs under autograd, as without compile=True.", ShifrWarning, stacklevel=4)

    def run(self, trace: Trace, *arrays: np.ndarray) -> list[np.ndarray] | None:
        """None where an assertion in the code fails or a result is not finite. Autograd then decides."""
        count = len(arrays[0])
        with self._lock:
            memory = self._memories.get(trace.program)
            if memory is None or memory.count != count:
                memory = self._memories[trace.program] = Memory(trace.program, count)
            results = memory.run(*arrays, threaded=count * trace.work > 500_000)
        return results if results and all(np.isfinite(result).all() for result in results) else None

    def _agrees(self, trace: Trace, eager: Eager, x: np.ndarray, expected: list[np.ndarray]) -> bool:
        """On the rows where autograd's results are finite, and as far as its own rounding lets one tell."""
        rows, curvature = np.isfinite(np.column_stack(expected)).all(1), len(expected) == 1
        x, expected = x[rows], [part[rows] for part in expected]
        found = self.run(trace, *_inputs(x, curvature)) if len(x) else None
        if found is None:  # so the compiled code is not used at these points
            return True
        excess = _errors(found, expected) - trace.tolerance
        if (excess <= 0).all():
            return True
        with contextlib.suppress(ShifrError):  # an ill-conditioned density changes as much with the last bit of x
            noise = _errors(_eagerly(eager, x * (1 + np.finfo(x.dtype).eps), curvature), expected)
            return bool(excess.max() <= min(100 * noise.max(), _MOST_NOISE))
        return False

    def _agrees_afar(self, trace: Trace, eager: Eager, x: np.ndarray, curvature: bool) -> bool:
        """Beside rows that are far from them, the first rows must stay as they are."""
        near = x[:3]
        try:
            expected = _eagerly(eager, np.concatenate([near, 30 * near + 1, -30 * near - 1]), curvature)
        except ShifrError:
            return True
        return self._agrees(trace, eager, near, [part[: len(near)] for part in expected])

    def check(self, eager: Eager, sources: tuple[object, ...], x: np.ndarray, for_good: bool) -> bool:
        """Whether the density's trace still agrees with autograd at x. If not, it is made anew, or given up."""
        trace, x = self._traces.get((x.dtype, False)), x[:_CHECKED_ROWS]
        if trace is None or self.trusted:
            return True
        with self._lock:
            stale = self._watch is None or self._watch.changed()
            try:
                agrees = self._agrees(trace, eager, x, _eagerly(eager, x, False))
            except ShifrError:
                agrees = self.run(trace, x) is None
            if not stale:
                self._watch = Watch(*sources)  # the function may count its own calls
            if not agrees:
                self._traces = dict.fromkeys(self._traces) if for_good else {}
                if for_good:
                    self._warn("The log density has changed in mid-run, or mixes particles.")
        return agrees

    def is_due(self, count: int) -> bool:
        """For a check, which a new number of particles calls for too."""
        self._calls += 1
        new = count not in self._sizes and len(self._sizes) < 4
        self._sizes |= {count} if new else set()
        return new or self._calls % _CHECK_EVERY == 0


def _errors(found: list[np.ndarray], expected: list[np.ndarray]) -> np.ndarray:
    """For each row, relative to its own size and the usual one. A log density counts as at least 1."""
    errors = []
    for ours, theirs in zip(found, expected, strict=True):
        sizes, gaps = (abs(part).reshape(len(ours), -1).max(1) for part in (theirs, ours - theirs))
        errors.append(gaps / (sizes + np.median(sizes) + (ours.ndim == 1) + 1e-6))
    return np.asarray(np.max(errors, 0))


def _inputs(x: np.ndarray, curvature: bool) -> list[np.ndarray]:
    return [x, np.cos(x + np.arange(x.shape[1], dtype=x.dtype))] if curvature else [x]


def _eagerly(eager: Eager, x: np.ndarray, curvature: bool) -> list[np.ndarray]:
    return [result.detach().numpy() for result in eager(*map(torch.tensor, _inputs(x, curvature)))]
