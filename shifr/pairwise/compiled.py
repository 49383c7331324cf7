"""The compiled back end: tiled sums, into which the kernel's profile is inlined."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import cast

import numpy as np
from torch import Tensor

from shifr import compiler
from shifr.arrays import Scalar
from shifr.graphs import is_tracked
from shifr.numpy_parts import Shared
from shifr.pairwise.interface import Factors, Gram, Pairs
from shifr.pairwise.plain import TorchPairs

# glibc hands freed memory back to the system, to be faulted in again by the next step, until it has once freed a
# block larger than a step's temporaries. This block is never touched. In high dimensions it saves up to a third.
np.empty(30 * 2**20, np.uint8)


class Workspace:
    """What the evaluations of a run share on the compiled back end. `method` is "direct", or one of `LinearPairs`'.

    `used` has the kinds of sum that have been made, and `functions` the sums that Python has asked for one by one.
    """

    def __init__(self, method: str = "direct") -> None:
        self.method = method
        self.used: set[str] = set()
        self.functions: dict[Hashable, compiler.Function] = {}
        self.admits_foreign = self.wary = False


class RecordedPairs(Shared):
    """`Pairs` while the compiler records."""

    def __init__(self, x: Tensor) -> None:
        self.centred = x - x.mean(0)

    @cached_property
    def _distances(self) -> compiler.Distances:
        return compiler.Distances(self.centred)

    def nearest(self) -> Tensor:
        return self._distances.nearest().mean()

    def median(self) -> Tensor:
        return self._distances.median()

    def sums(self, gram: Gram, order: int, values: Tensor | None, factors: Factors | None) -> tuple[Tensor, Tensor]:
        found = self._distances.kernel_sum(
            lambda distance: gram.derivative(distance, order),
            lambda distance: gram.derivative(distance, order + 1, at_zero=False),
            values,
            factors,
        )
        return gram.scaled(order, *found)


class CompiledPairs(Shared):
    """`Pairs` for code that runs in Python. Each sum is a compiled function of its own."""

    def __init__(self, x: Tensor, workspace: Workspace) -> None:
        self._x, self._workspace = x, workspace

    @cached_property
    def centred(self) -> Tensor:
        return self._x - self._x.mean(0)

    def _run(self, key: tuple[Hashable, ...], task: Callable[..., Sequence[Scalar]], *args: Scalar) -> Sequence[Scalar]:
        """`task(pairs, *args)`. The key's last entry is the kernel, if there is one."""
        functions, slot = self._workspace.functions, (*key[:-1], id(key[-1]))

        def on_pairs(x: Tensor, *args: Scalar) -> Sequence[Scalar]:
            pairs: Pairs = RecordedPairs(x) if compiler.is_recording() else TorchPairs(x)
            return task(pairs, *args)

        if any(map(is_tracked, args)):
            return on_pairs(self._x, *args)
        if slot not in functions:
            functions[slot] = compiler.Function(on_pairs, roots=key[-1:], key=key)
        function = functions[slot] if len(functions) <= _MOST_FUNCTIONS else functions.pop(slot)
        function.wary = self._workspace.wary
        function.admit_foreign(self._workspace.admits_foreign and slot in functions)
        return function(self._x, *args)

    def nearest(self) -> Scalar:
        return self._run(("nearest", None), lambda pairs: [pairs.nearest()])[0]

    def median(self) -> Scalar:
        return self._run(("median", None), lambda pairs: [pairs.median()])[0]

    def sums(self, gram: Gram, order: int, values: Tensor | None, factors: Factors | None) -> tuple[Tensor, Tensor]:
        kernel, has_values, has_factors = gram.kernel, values is not None, factors is not None

        def task(pairs: Pairs, h: Scalar, *arrays: Tensor) -> Sequence[Tensor]:
            given = arrays[0] if has_values else None, Factors(*arrays[-2:]) if has_factors else None
            return pairs.sums(Gram(pairs, kernel, h), order, *given)

        self._workspace.used.add("direct")
        arrays = [array.to(self._x) for array in (values, *(factors or ())) if array is not None]
        found = self._run(
            ("sums", order, has_values, has_factors, kernel),
            task,
            gram.h if is_tracked(gram.h) else float(gram.h),
            *arrays,
        )
        return cast(tuple[Tensor, Tensor], tuple(found))


_MOST_FUNCTIONS = 32  # a part may make a new kernel at each call
