"""The draws of `np.random.default_rng(words)`, from machine code.

NumPy's own C samplers are called, on a copy of its seeding and of its PCG64. The result is held against NumPy before
its first use.
"""

import ctypes
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from shifr.compiler.errors import Refusal
from shifr.compiler.native import machine
from shifr.compiler.native.llvm import DOUBLE, INT, Function, Type, Value

_WIDE = Type("i128")
_WORD = 2**32 - 1
_MULTIPLIER = 2549297995355413924 << 64 | 4865540595714422341


def _hashes(start: int, factor: int) -> Iterator[tuple[int, int]]:
    return itertools.pairwise(itertools.accumulate(itertools.repeat(factor), lambda a, b: a * b & _WORD, initial=start))


def _folded(value: Value) -> Value:
    word = value & _WORD
    return word ^ (word >> 16)


def _hashed(value: Value, hashes: Iterator[tuple[int, int]]) -> Value:
    mask, factor = next(hashes)
    return _folded((value ^ mask) * factor)


def _seed_sequence(words: list[Value]) -> list[Value]:
    """The eight words of state that a `SeedSequence` makes of four."""
    hashes = _hashes(0x43B0D7E5, 0x931E8875)
    pool = [_hashed(word, hashes) for word in words]
    for source, sink in itertools.permutations(range(4), 2):
        pool[sink] = _folded(pool[sink] * 0xCA01F9DD - _hashed(pool[source], hashes) * 0x4973F715)
    hashes = _hashes(0x8B51F9DD, 0x58F38DED)
    return [_hashed(word, hashes) for word in pool * 2]


def _wide(words: list[Value]) -> Value:
    parts = [word.code.emit(f"zext {word} to {_WIDE}", _WIDE) for word in words]
    return parts[0] << 64 | parts[1] << 96 | parts[2] | parts[3] << 32


def _next(real: bool) -> int:
    """(state): PCG64's next 64 bits, or a `real` number below 1. The state is followed by the increment."""
    code = Function(1)
    (address,) = code.arguments
    state = code.load(address, _WIDE) * _MULTIPLIER + code.load(address + 16, _WIDE)
    code.store(address, state)
    bits, turn = (code.emit(f"trunc {part} to {INT}", INT) for part in (state ^ (state >> 64), state >> 122))
    bits = (bits >> turn) | (bits << ((64 - turn) & 63))
    code.result = code.cast(bits >> 11, DOUBLE) * 2.0**-53 if real else bits
    return machine.address_of(code)


@functools.cache
def _filler() -> tuple[int, int, int]:
    """(words, functions, size, out), where the functions are a sampler and the other two addresses returned here."""
    code = Function(4)
    words, functions, size, out = code.arguments
    seeds = _seed_sequence([code.load(words, INT, k) for k in range(4)])
    increment, state = _wide(seeds[4:]) << 1 | 1, code.stack(32)
    code.store(state, (increment + _wide(seeds[:4])) * _MULTIPLIER + increment)
    code.store(state + 16, increment)
    generator = code.stack(40)  # NumPy's bitgen_t, less the two functions that these samplers do not call
    for slot, value in ((0, state), (1, code.load(functions, INT, 1)), (3, code.load(functions, INT, 2))):
        code.store(generator, value, slot)
    code.call(code.load(functions), generator, size, out)
    return machine.address_of(code), _next(False), _next(True)


@functools.cache
def _functions(kind: str) -> np.ndarray:
    try:
        sampler = ctypes.CDLL(np.random._generator.__file__)[f"random_{kind}_fill"]
    except (OSError, AttributeError) as error:
        raise Refusal("machine code cannot repeat this NumPy's random numbers") from error
    functions = np.array([ctypes.cast(sampler, ctypes.c_void_p).value, *_filler()[1:]], np.int64)
    words, found = np.array([7, _WORD, 2**31, 1], np.int64), np.empty(5000)
    machine.caller(_filler()[0], 4)(words.ctypes.data, functions.ctypes.data, len(found), found.ctypes.data)
    if not np.array_equal(found, getattr(np.random.default_rng(words.tolist()), kind)(len(found))):
        raise Refusal("machine code cannot repeat this NumPy's random numbers")
    return functions


def fill(kind: str) -> tuple[int, np.ndarray]:
    """The address of (words, functions, size, out), which draws by the generator's method `kind`, and its functions.

    There are four words, each below 2³².
    """
    return _filler()[0], _functions(kind)
