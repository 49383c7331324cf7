"""What a recording leaves: torch's operations in their order, with no numbers but Python's.

A tape can be hashed, and the same tape always gives the same machine code.
"""

from collections.abc import Hashable
from typing import NamedTuple

import torch

from shifr.compiler.internals import Operation
from shifr.compiler.simplify.windows import Shape


class Layout(NamedTuple):
    """The shape, strides and type of a tensor that has a storage to itself."""

    shape: Shape
    strides: Shape
    dtype: torch.dtype


class Operand(NamedTuple):
    """A tensor, as a window on the storage of the tape's `value`. Values are numbered as they appear."""

    value: int
    shape: Shape
    strides: Shape
    offset: int


class Entry(NamedTuple):
    """An operation of torch's, or by name one of the compiler's own. It gives a new value for each of `results`.

    One that works `in_place` gives the next value of its first argument's storage.
    """

    operation: Operation | str
    args: tuple[Hashable, ...]
    keywords: tuple[tuple[str, Hashable], ...]
    results: tuple[Layout | None, ...]
    in_place: bool = False


class Tape(NamedTuple):
    """The recorded operations of a function of `particles` particles."""

    particles: int
    entries: tuple[Entry, ...]
    outputs: tuple[Operand, ...]
