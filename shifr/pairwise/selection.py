"""The median of the squared distances, by selection."""

from collections.abc import Callable

import numpy as np

from shifr.compiled.lanes import loop
from shifr.pairwise.interface import Pieces

_DIGIT = 16  # bits


def middle(
    between: Callable[[float, float], tuple[np.ndarray, int]], count: int, sample: np.ndarray
) -> tuple[float, float]:
    """The two middle ones of `count` values, equal if `count` is odd.

    `between(least, most)` gives the values in a range and the number below it. A `sample` of the values suggests
    a narrow range, and if that misses the middle, all are taken.
    """
    margin, half = int(1.5 * len(sample) ** 0.5), len(sample) // 2
    ranks = [max(0, half - margin), min(len(sample) - 1, half + margin)]
    sample.sort()
    values, below = between(*sample[ranks].tolist())
    if not (below <= (count - 1) // 2 and count // 2 < below + len(values)):
        values, below = between(0.0, np.inf)
    upper = count // 2 - below
    values.partition(upper)
    return float(values[upper] if count % 2 else values[:upper].max()), float(values[upper])


def middle_of_pieces(pieces: Pieces, count: int, dtype: np.dtype) -> tuple[float, float]:
    """`middle` for `count` values that are too many to hold at once.

    Non-negative floats are ordered like their bits, so each pass over the pieces fixes one more digit.
    """
    integers = np.dtype(f"i{dtype.itemsize}")

    def select(ranks: list[int], prefix: int, shift: int) -> list[int]:
        if shift < 0:
            return [prefix] * len(ranks)
        counts = np.zeros(2**_DIGIT, np.int64)
        for piece in pieces():
            _count_digits(piece.view(integers), prefix, shift, counts)
        before = np.concatenate([[0], counts.cumsum()])
        digits = (np.searchsorted(before[:-1], ranks, side="right") - 1).tolist()
        found = []
        for digit in sorted(set(digits)):
            inner = [rank - int(before[digit]) for rank, d in zip(ranks, digits, strict=True) if d == digit]
            found += select(inner, prefix << _DIGIT | digit, shift - _DIGIT)
        return found

    bits = select([(count - 1) // 2, count // 2], 0, 8 * dtype.itemsize - _DIGIT)
    low, high = np.array(bits, np.uint64).astype(integers).view(dtype).tolist()
    return low, high


@loop
def _count_digits(keys: np.ndarray, prefix: int, shift: int, counts: np.ndarray) -> None:
    for key in keys:
        leading = key >> shift
        if leading >> _DIGIT == prefix:
            counts[leading & (2**_DIGIT - 1)] += 1
