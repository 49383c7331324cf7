"""The draws of `np.random.default_rng(words)`, from machine code.

NumPy's own C samplers are called, on a copy of its seeding and of its PCG64. The result is held against NumPy before
its first use.
"""

import ctypes
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from shifr.compiler.errors import Refusal
from shifr.compiler.native import machine
from shifr.compiler.native.llvm import DOUBLE, INT, Function, Type, Value, Variable

#: A generator's state is so many words of 32 bits: its own four, four of its increment, and two for spare bits.
STATE = 10
_SAMPLERS = {
    "standard_normal": "random_standard_normal_fill",
    "integers": "random_bounded_uint64_fill",
    "standard_exponential": "random_standard_exponential_fill",
    "random": "random_standard_uniform_fill",
}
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


def _advanced(code: Function, address: Value) -> Value:
    """PCG64's next 64 bits. The state at the address is followed by the increment."""
    state = code.load(address, _WIDE) * _MULTIPLIER + code.load(address + 16, _WIDE)
    code.store(address, state)
    bits, turn = (code.emit(f"trunc {part} to {INT}", INT) for part in (state ^ (state >> 64), state >> 122))
    return (bits >> turn) | (bits << ((64 - turn) & 63))


def _next(real: bool) -> int:
    """(state): the next 64 bits, or a `real` number below 1."""
    code = Function(1)
    bits = _advanced(code, code.arguments[0])
    code.result = code.cast(bits >> 11, DOUBLE) * 2.0**-53 if real else bits
    return machine.address_of(code)


def _next_half() -> int:
    """(state): the next 32 bits. The other half of each 64 is kept, behind the increment, with 2³² added to it."""
    code = Function(1)
    (address,) = code.arguments
    spare = code.load(address, INT, 4)
    bits = Variable(spare)
    code.store(address, code.cast(0, INT), 4)
    with code.when(spare.equals(0), [bits]):
        bits.value = _advanced(code, address)
        code.store(address, bits.value >> 32 | 2**32, 4)
    code.result = code.emit(f"trunc {bits.value} to i32", Type("i32"))
    return machine.address_of(code)


def _seeded(code: Function, words: list[Value]) -> Value:
    """The address of a new generator's state."""
    seeds = _seed_sequence(words)
    increment, state = _wide(seeds[4:]) << 1 | 1, code.stack(40)
    code.store(state, (increment + _wide(seeds[:4])) * _MULTIPLIER + increment)
    code.store(state + 16, increment)
    code.store(state, code.cast(0, INT), 4)
    return state


def _bit_generator(code: Function, state: Value, functions: Value) -> Value:
    """NumPy's bitgen_t, less the function that these samplers do not call."""
    generator = code.stack(40)
    code.store(generator, state)
    for slot in (1, 2, 3):
        code.store(generator, code.load(functions, INT, slot), slot)
    return generator


@functools.cache
def _filler() -> int:
    """(words, functions, size, out)."""
    code = Function(4)
    words, functions, size, out = code.arguments
    state = _seeded(code, [code.load(words, INT, k) for k in range(4)])
    code.call(code.load(functions), _bit_generator(code, state, functions), size, out)
    return machine.address_of(code)


@functools.cache
def _sampler(kind: str) -> int:
    """(given, functions, size, out), where all numbers are doubles. `out` has the next state, and then the draws.

    It is `given` four words for the kind "seed". For the others it is given a state, and for "integers" two bounds.
    """
    code = Function(4)
    given, functions, size, out = code.arguments
    numbers = (code.cast(code.load(given, DOUBLE, k), INT) for k in itertools.count())
    if kind == "seed":
        state = _seeded(code, list(itertools.islice(numbers, 4)))
    else:
        state, draws = code.stack(40), out + 8 * STATE
        for k in range(STATE // 2):
            code.store(state, next(numbers) | next(numbers) << 32, k)
        generator = _bit_generator(code, state, functions)
        if kind == "integers":
            low, high = next(numbers), next(numbers)
            code.call(code.load(functions), generator, low, high - low - 1, size, 0, draws)
            with code.loop(0, size) as entry:
                code.store(draws, code.cast(code.load(draws, INT, entry), DOUBLE), entry)
        else:
            code.call(code.load(functions), generator, size, draws)
    for word in range(STATE):
        code.store(out, code.cast(code.load(state, INT, word // 2) >> 32 * (word % 2) & _WORD, DOUBLE), word)
    return machine.address_of(code)


@functools.cache
def _functions() -> dict[str, np.ndarray]:
    """NumPy's sampler of each kind, with our three sources of bits. All are held against NumPy, one after another."""
    refusal = Refusal("machine code cannot repeat this NumPy's random numbers")
    try:
        library = ctypes.CDLL(np.random._generator.__file__)
        samplers = {kind: ctypes.cast(library[name], ctypes.c_void_p).value for kind, name in _SAMPLERS.items()}
    except (OSError, AttributeError) as error:
        raise refusal from error
    sources = _next(real=False), _next_half(), _next(real=True)
    functions = {kind: np.array([sampler, *sources], np.int64) for kind, sampler in samplers.items()}

    def sample(kind: str, given: Sequence[float], size: int) -> np.ndarray:
        numbers, found = np.array(given, float), np.empty(STATE + size)
        machine.caller(_sampler(kind), 4)(numbers.ctypes.data, functions[kind].ctypes.data, size, found.ctypes.data)
        return found

    functions["seed"], words = functions["random"], [7, _WORD, 2**31, 1]
    found, theirs = sample("seed", words, 0), np.random.default_rng(words)
    for kind in [*_SAMPLERS] * 2:
        bounds = (1, 1000) if kind == "integers" else ()
        found = sample(kind, [*found[:STATE], *bounds], 1001)
        if not np.array_equal(found[STATE:], getattr(theirs, kind)(*bounds, size=1001)):
            raise refusal
    return functions


def fill(kind: str) -> tuple[int, np.ndarray]:
    """The address of (words, functions, size, out), which draws by the generator's method `kind`, and its functions.

    There are four words, each below 2³².
    """
    return _filler(), _functions()[kind]


def sample(kind: str) -> tuple[int, np.ndarray]:
    """The same for a generator whose state is kept between its draws."""
    return _sampler(kind), _functions()[kind]
