"""About how long a function takes as machine code and in plain torch. This follows from its tape, and from no clock."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from shifr.compiler.lower.tape import Tape

#: In nanoseconds: torch's time for an operation, for an entry of its result, and for a pair in a sum over pairs.
_AN_OPERATION, _AN_ENTRY, _A_PAIR = 12_000, 3.0, 20.0
#: The same for machine code, for a call and for a unit of a program's `work`.
_A_CALL, _A_UNIT = 500, 0.018
_OVER_PAIRS = ("pairs", "nearest", "median")


class Costs(NamedTuple):
    """A function's estimated times, in nanoseconds.

    `largest` counts the entries of torch's largest array, and `single` says if any is float32.
    """

    machine: float = 0.0
    torch: float = 0.0
    largest: int = 0
    single: bool = False

    def with_callee(self, other: "Costs") -> "Costs":
        largest, single = max(self.largest, other.largest), self.single or other.single
        return Costs(self.machine + other.machine, self.torch + other.torch, largest, single)


def costs_of(tape: Tape, work: int) -> Costs:
    """The estimated times of a tape, without those of the functions that it calls."""
    computed = [entry for entry in tape.entries if entry.operation not in ("input", "captured", "literal")]
    layouts = [layout for entry in computed for layout in entry.results if layout is not None]
    sizes = [math.prod(layout.shape) for layout in layouts]
    operations = sum(any(layout and layout.shape for layout in entry.results) for entry in computed)
    pairs = sum(entry.operation in _OVER_PAIRS for entry in computed) * tape.particles**2
    plain = _AN_OPERATION * operations + _AN_ENTRY * sum(sizes) + _A_PAIR * pairs
    return Costs(_A_CALL + _A_UNIT * work, max(plain, 6 * _A_UNIT * work), max(sizes, default=0), is_single(tape))


def costs_of_library(tensors: Sequence[torch.Tensor]) -> Costs:
    """The estimated times of a product or a factorisation with these operands and results, which is the same work on
    both paths.
    """
    largest = max(tensors, key=torch.Tensor.numel)
    shortest = min((size for tensor in tensors if tensor.ndim > 1 for size in tensor.shape[-2:]), default=1)
    cost = _AN_OPERATION + largest.numel() * (_AN_ENTRY + _A_UNIT * shortest)
    return Costs(cost, cost)


def is_single(tape: Tape) -> bool:
    return any(layout and layout.dtype == torch.float32 for entry in tape.entries for layout in entry.results)
