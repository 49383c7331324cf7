"""What code needs beside torch, so that one text serves when it runs as it is and when it is recorded."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from shifr.compiler import internals
from shifr.compiler.function import Function, Results, as_tensor
from shifr.compiler.memory import Argument
from shifr.compiler.record.boundary import unwatched
from shifr.compiler.record.recording import active
from shifr.compiler.scalars import Recorded, as_number, plain

_Number = TypeVar("_Number", bound=Argument)
_FEW = 1024  # particles, whose arrays over pairs cost torch less than a recording does
Profile = Callable[[Tensor], Tensor]


def is_recording() -> bool:
    return active() is not None


def is_differentiating() -> bool:
    """Whether what is being recorded will be differentiated."""
    recorder = active()
    return recorder is not None and recorder.anchor is not None


def is_unknown(value: object) -> bool:
    """Whether it is being recorded, and depends on the arguments. Python must then not look at it."""
    recorder, value = active(), plain(value)
    if recorder is None or not isinstance(value, Tensor):
        return False
    with internals.without_function_modes():
        return recorder.follows(value)


def for_user(number: Argument) -> float:
    """The time or a step's size, as the user's code is given it. See `scalars`."""
    if isinstance(number, Tensor) and is_recording():
        return cast(float, Recorded(number))
    return cast(float, as_number(number))


def identity(number: Argument) -> Hashable:
    """A key that is equal for numbers that are sure to be equal, whatever the arguments are."""
    recorder = active()
    return unwatched(recorder.operand)(number) if recorder is not None and isinstance(number, Tensor) else float(number)


def require(condition: bool | Tensor) -> bool:
    """Whether it holds everywhere. A recording takes that for granted, and its machine code gives up where it fails.

    So `if not require(ok): raise …` raises in the same way on both paths, since Python then runs the code again.
    """
    recorder, condition = active(), plain(condition)
    if recorder is None or not is_unknown(condition):
        return bool(condition.all() if isinstance(condition, Tensor) else condition)
    recorder.write("require", [condition, True], [])
    return True


def require_within(values: Tensor, low: float | Tensor, high: float | Tensor) -> None:
    """Require of recorded values that they are finite, and that low ≤ values < high."""
    recorder = active()
    assert recorder is not None
    recorder.write("within", [values, low, high], [])


def select(condition: bool | Tensor, then: _Number, otherwise: _Number) -> _Number:
    """An `if` on numbers that can be recorded."""
    if not isinstance(condition := plain(condition), Tensor):
        return then if condition else otherwise
    return cast(_Number, torch.where(condition, as_tensor(then), as_tensor(otherwise)))


def repeat(body: Callable[..., Sequence[Any]], go_on: bool | Tensor, *state: Any) -> Sequence[Any]:
    """The state after `while go_on: go_on, *state = body(*state)`, as a loop that can be recorded.

    The state keeps its shapes and types, and a Python number in it counts as a float. The body may read what its
    caller has computed. It may change its own arguments in place, but nothing else.
    """
    recorder = active()
    if recorder is None or not (is_unknown(go_on) or go_on):
        while go_on:
            go_on, *state = body(*state)  # type: ignore[assignment]
        return state
    first = [_as_flag(go_on), *map(as_tensor, state)]
    with internals.without_dispatch(), internals.without_function_modes():
        inner, results = ([each.detach().clone(memory_format=torch.contiguous_format) for each in first] for _ in "ab")
    recorder.real = False
    with recorder.scope():
        recorder.write("begin", [first], inner)
        go_on, *after = body(*inner[1:])
        recorder.write("end", [[_as_flag(go_on), *map(as_tensor, after)]], results)
    return results[1:]


def _as_flag(condition: bool | Tensor) -> Tensor:
    return as_tensor(condition).double()


def when(condition: bool | Tensor, compute: Callable[[], Sequence[Any]], *otherwise: Any) -> Sequence[Any]:
    """`compute() if condition else otherwise`. Where it does not hold, machine code does not compute it either."""
    if is_differentiating() and is_unknown(condition):  # autograd must see the computation
        return [select(condition, *pair) for pair in zip(compute(), otherwise, strict=True)]
    return repeat(lambda *_: (False, *compute()), condition, *otherwise)


def floor(number: _Number) -> _Number:
    number = plain(number)
    return cast(_Number, number.floor() if isinstance(number, Tensor) else math.floor(number))


def draws(kind: str, words: Sequence[Argument], shape: Sequence[int]) -> Tensor:
    """What the method `kind` of `np.random.default_rng(words)` draws first, for four words."""
    recorder = active()
    if recorder is None:
        return torch.from_numpy(getattr(np.random.default_rng([int(word) for word in words]), kind)(tuple(shape)))
    if any(word >= 2**32 for word in words if not isinstance(word, Tensor)):
        raise recorder.watcher.refuse("its seed has more than 64 bits")
    result = torch.ones(tuple(shape), dtype=torch.float64, device="cpu")
    recorder.real = False
    recorder.write("draws", [kind, torch.stack(list(map(as_tensor, words)))], [result])
    return result


def without_pair_arrays(function: Callable[..., Sequence[Tensor]], args: Sequence[Argument], owner: object) -> Results:
    """`function(*args)`, which runs the code of `owner`. For many particles it is machine code, if that can serve.

    Torch would need memory for each array over all pairs.
    """
    arrays = [arg for arg in args if isinstance(arg, Tensor) and arg.ndim]
    tracked = torch.is_grad_enabled() and any(array.requires_grad for array in arrays)
    if tracked or is_recording() or not any(array.is_cpu and len(array) > _FEW for array in arrays):
        return function(*args)
    compiled = Function(function, roots=[owner])
    compiled.executable(*args)
    return function(*args) if compiled.has_parameters and torch.is_grad_enabled() else compiled(*args)


def part(
    name: str,
    owner: object,
    inline: Callable[[], Results],
    in_python: Callable[..., Results],
    args: Sequence[Argument],
    like: Sequence[Tensor],
) -> Results:
    """Record `inline()`, which runs the code of `owner`, as the part of that name.

    If that cannot be compiled, the machine code calls `in_python(*args)` in its place, for results `like` these.
    """
    if is_refused(name):
        apart = (recorder := active()) is not None and name in recorder.apart
        function = Function(in_python, lambda *_: like, record=apart)
        function.wary = apart
        return function(*args)
    with watched(name, owner):
        return inline()


def is_refused(name: str) -> bool:
    """Whether the part of that name is to be left out of the present recording."""
    recorder = active()
    return recorder is not None and name in recorder.refused


@contextlib.contextmanager
def watched(name: str | None, owner: object) -> Iterator[None]:
    """Watch the code of `owner` while it runs. Without a `name`, its refusal is the whole function's."""
    recorder = active()
    if recorder is None:
        yield
        return
    outer, recorder.part = recorder.part, name if recorder.anchor is None else None  # Python keeps no totals
    with recorder.watcher.watching(owner):
        yield
    recorder.part = outer


class Distances:
    """The recorded squared distances |x_i − x_j|² of all pairs of the positions x (M, d).

    No M × M array stands for them.
    """

    def __init__(self, x: Tensor) -> None:
        self._x = x
        self._any = self._write("distance", [x], ())

    def _write(self, name: str, args: Sequence[object], shape: Sequence[int]) -> Tensor:
        recorder, result = active(), self._x.new_ones(shape)
        assert recorder is not None
        recorder.real = False
        recorder.write(name, args, [result])
        return result

    def nearest(self) -> Tensor:
        """min_{j≠i} |x_i − x_j|², (M,)."""
        return self._write("nearest", [self._any], self._x.shape[:1])

    def median(self) -> Tensor:
        """The median over i < j."""
        return self._write("median", [self._any], ())

    def kernel_sum(
        self, kernel: Profile, slope: Profile, values: Tensor | None, factors: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, Tensor]:
        """Σ_j kernel_ij values_j, and Σ_j (left_i · right_j) slope_ij (x_i − x_j) for the `factors` (left, right).

        Both functions are given the squared distance of a pair, and their code is inlined into the tiled sums.
        """
        x, nothing = self._x, self._x.new_empty((len(self._x), 0))
        arrays = [nothing if values is None else values, *(factors or (nothing, nothing))]
        kernels = [self._any if values is None else kernel(self._any), slope(self._any) if factors else self._any]
        width = arrays[0].shape[1]
        found = self._write("pairs", [self._any, kernels, arrays], (len(x), width + (x.shape[1] + 1) * bool(factors)))
        return found[:, :width], x * found[:, -1:] - found[:, width:-1] if factors else nothing
