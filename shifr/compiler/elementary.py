"""The exponential and the logarithm of a vector, right to rounding."""

import functools
import math

import numpy as np

from shifr.compiler.llvm import Value

_LN2_HIGH, _LN2_LOW = 0.693359375, -2.121944400546905827679e-4  # the first has few bits, so its multiples are exact


def _format(value: Value) -> tuple[int, int]:
    """The bits of the mantissa, and the bias of the exponent."""
    return (52, 1023) if value.type.scalar == "double" else (23, 127)


def _polynomial(x: Value, coefficients: list[float]) -> Value:
    total = x.code.cast(coefficients[-1], x.type)
    for coefficient in coefficients[-2::-1]:
        total = x.code.fma(total, x, coefficient)
    return total


@functools.cache
def _exp2_coefficients(mantissa: int) -> list[float]:
    """Of 2^r on |r| ≤ 1/2: the Taylor series, shortened by Chebyshev economisation."""
    degree = 11 if mantissa == 52 else 6
    series = np.array([math.log(2) ** k / math.factorial(k) for k in range(degree + 6)])
    while len(series) > degree + 1:
        chebyshev = np.polynomial.chebyshev.cheb2poly([0] * (len(series) - 1) + [1]) * 2.0 ** np.arange(len(series))
        series = (series - chebyshev * series[-1] / chebyshev[-1])[:-1]
    return [1.0, *series[1:].tolist()]


def _nearest_power(t: Value) -> tuple[Value, Value]:
    """The integer n nearest to t, and 2^n."""
    mantissa, bias = _format(t)
    rounder = 1.5 * 2.0**mantissa + bias  # adding it leaves n + bias in the lowest bits
    rounded = t + rounder
    return rounded - rounder, t.code.bits(t.code.bits(rounded, t.type.integer) << mantissa, t.type)


def decay(t: Value) -> Value:
    """2^t for t ≤ 0. It is zero well before underflow, since products of subnormal numbers are slow."""
    mantissa, _ = _format(t)
    n, power = _nearest_power(t)
    value = _polynomial(t - n, _exp2_coefficients(mantissa)) * power
    return t.code.select(t < (-700 if mantissa == 52 else -90), 0.0, value)


def exp(x: Value) -> Value:
    code, (mantissa, bias) = x.code, _format(x)
    bound = 1.2 * bias * math.log(2)
    x = code.most(-bound, code.least(bound, x))
    first, one = _nearest_power(x * (0.5 / math.log(2)))  # in two factors, which overflow and underflow as exp does
    second, other = _nearest_power(code.fma(x, 1 / math.log(2), 0.0 - first))
    n = first + second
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
