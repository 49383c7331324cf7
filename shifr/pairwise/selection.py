"""The median of the squared distances, by selection, for the torch back end."""

import numpy as np

from shifr.pairwise.interface import Pieces

_DIGIT = 16  # bits


def middle_of_pieces(pieces: Pieces, count: int, dtype: np.dtype) -> tuple[float, float]:
    """The two middle ones of `count` values that are too many to hold at once, equal if `count` is odd.

    Non-negative floats are ordered like their bits, so each pass over the pieces fixes one more digit.
    """
    integers = np.dtype(f"i{dtype.itemsize}")

    def select(ranks: list[int], prefix: int, shift: int) -> list[int]:
        if shift < 0:
            return [prefix] * len(ranks)
        counts = np.zeros(2**_DIGIT, np.int64)
        for piece in pieces():
            leading = piece.view(integers) >> shift
            counts += np.bincount(leading[leading >> _DIGIT == prefix] & (2**_DIGIT - 1), minlength=2**_DIGIT)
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
