"""Elementary functions of a vector, by polynomials. They are right to rounding."""

import functools
import math
from collections.abc import Callable

import numpy as np

from shifr.compiler.native.llvm import Value

_LN2_HIGH, _LN2_LOW = 0.693359375, -2.121944400546905827679e-4  # the first has few bits, so its multiples are exact
_HALF_PI = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21  # likewise, for the first two


def _format(value: Value) -> tuple[int, int]:
    """The bits of the mantissa, and the bias of the exponent."""
    return (52, 1023) if value.type.scalar == "double" else (23, 127)


def _polynomial(x: Value, coefficients: list[float]) -> Value:
    """Evaluate a polynomial by Estrin's scheme, whose chains of operations are short.

    The constant term comes last, for its rounding.
    """
    first, *terms = (x.code.cast(coefficient, x.type) for coefficient in coefficients)
    power = x
    while len(terms) > 1:
        pairs = [x.code.fma(high, power, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return x.code.fma(terms[0], x, first)


@functools.cache
def _exp2_coefficients(mantissa: int) -> list[float]:
    """The coefficients of 2^r on |r| ≤ 1/2."""
    degree = 11 if mantissa == 52 else 6
    series = [math.log(2) ** k / math.factorial(k) for k in range(degree + 6)]
    return [1.0, *_economised(series, degree, 0.5)[1:]]


def _economised(taylor: list[float], degree: int, radius: float) -> list[float]:
    """The series, shortened to that degree by Chebyshev's polynomials on |r| ≤ radius."""
    series = np.array(taylor)
    while len(series) > degree + 1:
        chebyshev = np.polynomial.chebyshev.cheb2poly([0] * (len(series) - 1) + [1]) / radius ** np.arange(len(series))
        series = (series - chebyshev * series[-1] / chebyshev[-1])[:-1]
    return list(series.tolist())


def _nearest_power(t: Value) -> tuple[Value, Value]:
    """The integer n nearest to t, and 2^n."""
    mantissa, bias = _format(t)
    rounder = 1.5 * 2.0**mantissa + bias  # adding it leaves n + bias in the lowest bits
    rounded = t + rounder
    return rounded - rounder, t.code.bits(t.code.bits(rounded, t.type.integer) << mantissa, t.type)


def exp2(t: Value) -> Value:
    """2^t, for a kernel. It is zero well before underflow, since products of subnormal numbers are slow."""
    mantissa, bias = _format(t)
    t = t.code.least(bias + 1.0, t)
    n, power = _nearest_power(t)
    value = _polynomial(t - n, _exp2_coefficients(mantissa)) * power
    return t.code.select(t < (-700 if mantissa == 52 else -90), 0.0, value)


def exp(x: Value) -> Value:
    code, (mantissa, bias) = x.code, _format(x)
    bound = 1.2 * bias * math.log(2)
    x = code.most(-bound, code.least(bound, x))
    n, _ = _nearest_power(x * (1 / math.log(2)))
    half, one = _nearest_power(n * 0.5)  # in two factors, which overflow and underflow as exp does
    _, other = _nearest_power(n - half)
    rest = code.fma(n, -_LN2_LOW, code.fma(n, -_LN2_HIGH, x)) * (1 / math.log(2))
    return _polynomial(rest, _exp2_coefficients(mantissa)) * one * other


def log(x: Value) -> Value:
    """x = 2^n m with m near 1, and log m = 2 artanh((m − 1)/(m + 1))."""
    code, integer, (mantissa, bias) = x.code, x.type.integer, _format(x)
    subnormal = x < 2.0 ** (1 - bias)
    raw = code.bits(code.select(subnormal, x * 2.0**mantissa, x), integer)
    exponent = (raw + int((2 - 2**0.5) * 2**mantissa)) >> mantissa  # carries where the mantissa is past √2
    m = code.bits(raw - ((exponent - bias) << mantissa), x.type)
    magic = 2.0**mantissa  # its lowest bits count in ones
    n = code.bits(exponent | code.bits(code.cast(magic, x.type), integer), x.type) - (magic + bias)
    n = code.select(subnormal, n - mantissa, n)
    s = (m - 1.0) / (m + 1.0)
    series = _polynomial(s * s, [2 / (2 * k + 1) for k in range(11 if mantissa == 52 else 5)])
    value = code.fma(n, _LN2_HIGH, code.fma(s, series, n * _LN2_LOW))
    value = code.select(x < math.inf, value, x)
    return code.select(x > 0.0, value, code.select(x.equals(0.0), code.cast(-math.inf, x.type), math.nan))


def tanh(x: Value) -> Value:
    """−u/(u + 2), with u = exp(−2|x|) − 1 = 2^n (2^r − 1) + (2^n − 1), which keeps its digits near zero."""
    code, mantissa = x.code, _format(x)[0]
    t = code.most(-60.0, code.intrinsic("fabs", x) * (-2 / math.log(2)))
    n, power = _nearest_power(t)
    rest = t - n
    series = [math.log(2) ** k / math.factorial(k) for k in range(1, 18)]
    u = code.fma(_polynomial(rest, _economised(series, 11 if mantissa == 52 else 5, 0.5)), rest * power, power - 1.0)
    return code.intrinsic("copysign", u / (u + 2.0), x)


def log1p_of_fraction(x: Value) -> Value:
    """log(1 + x) for 0 ≤ x ≤ 1, as 2 artanh(s) with s = x/(x + 2)."""
    series = [0.0 if k % 2 else 2 / (k + 1) for k in range(41)]
    even = _economised(series, 22 if _format(x)[0] == 52 else 10, 1 / 3)[::2]
    s = x / (x + 2.0)
    return s * _polynomial(s * s, [2.0, *even[1:]])


@functools.cache
def _erfcx_coefficients() -> list[float]:
    """The coefficients of (1 + 2x) erfcx(x), which stays between 1 and 1.3, in t = (x − 4)/(x + 4)."""
    from scipy.special import erfcx

    angles = np.pi * (np.arange(4096) + 0.5) / 4096  # so many that their rounding averages out
    x = 4 / np.tan(angles / 2) ** 2
    values = (1 + 2 * x) * erfcx(x) - 1.125
    series = [math.fsum(values * np.cos(k * angles)) / 2048 for k in range(23)]
    return list(np.polynomial.chebyshev.cheb2poly([1.125 + series[0] / 2, *series[1:]]).tolist())


def erfcx_of_positive(x: Value) -> Value:
    """exp(x²) erfc(x), for x ≥ 0."""
    return _polynomial(1.0 - 8.0 / (x + 4.0), _erfcx_coefficients()) / x.code.fma(x, 2.0, 1.0)


def erf_of_fraction(x: Value) -> Value:
    """The error function for |x| ≤ 1."""
    taylor = [0.0 if k % 2 else (-1) ** (k // 2) / (math.factorial(k // 2) * (k + 1)) for k in range(41)]
    even = _economised([2 / math.sqrt(math.pi) * term for term in taylor], 22 if _format(x)[0] == 52 else 12, 1)[::2]
    return x * _polynomial(x * x, even)


def _sine(x: Value, quarters: int) -> tuple[Value, Value]:
    """sin(x + quarters π/2), from x = n π/2 + r. The rest r is found in double precision."""
    code, rest = x.code, x.code.cast(x, x.type._replace(scalar="double"))
    rounder = 1.5 * 2.0**52 + quarters  # adding it leaves n + quarters in the lowest bits
    rounded = code.fma(rest, 2 / math.pi, rounder)
    for part in _HALF_PI:
        rest = code.fma(rounded - rounder, -part, rest)
    r, terms, quadrant = code.cast(rest, x.type), 9 if _format(x)[0] == 52 else 5, code.bits(rounded, rest.type.integer)
    sine, cosine = (
        _polynomial(r * r, [(-1) ** k / math.factorial(2 * k + odd) for k in range(terms)]) for odd in (1, 0)
    )
    value = code.select((quadrant & 1).equals(0), r * sine, cosine)
    return code.select((quadrant & 2).equals(0), value, 0.0 - value), code.intrinsic("fabs", x) < 1e6


def _power(base: Value, exponent: Value) -> tuple[Value, Value]:
    """A power, and the lanes in which it holds.

    Its error grows with the result's logarithm. Whole and half exponents, often exact, are left out.
    """
    code, logarithm = base.code, log(base) * exponent
    inexact = code.intrinsic("floor", exponent * 2.0) < exponent * 2.0
    return exp(logarithm), inexact & (code.intrinsic("fabs", logarithm) < math.inf)


OF_VECTORS = {
    function.__name__: function
    for function in (exp, exp2, log, tanh, log1p_of_fraction, erf_of_fraction, erfcx_of_positive)
}
#: These also give the lanes in which their result holds.
IN_A_RANGE: dict[str, Callable[..., tuple[Value, Value]]] = {
    "sin": functools.partial(_sine, quarters=0),
    "cos": functools.partial(_sine, quarters=1),
    "pow": _power,
}
