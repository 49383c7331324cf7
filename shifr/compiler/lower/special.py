"""Special functions, from the elementwise functions that the machine code has."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from shifr.compiler.simplify.graph import Node

_SHIFT = 10  # past which the asymptotic series are right to rounding
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)


def log1p(x: Node) -> Node:
    u = 1 + x
    return u.log() - ((u > 0) & (u < math.inf)).where(((u - 1) - x) / u, 0.0)


def expm1(x: Node) -> Node:
    u = x.exp()
    return (abs(x) < 0.5).where(u.equals(1.0).where(x, (u - 1) * x / u.log()), u - 1)


def sign(x: Node) -> Node:
    return (x > 0).cast(x.dtype) - (x < 0).cast(x.dtype)


def sigmoid(x: Node) -> Node:
    """The logistic function. It shares its exponential with `softplus`, whose derivative it is."""
    decay = _decay(x)
    return (x < 0).where(decay, 1.0) / (1 + decay)


def softplus(x: Node) -> Node:
    return x.maximum(0.0) + x.graph.map("log1p_of_fraction", _decay(x))


def _decay(x: Node) -> Node:
    x = x.args[0] if x.op == "map" and x.data == "neg" else x
    return (-abs(x)).exp()


def cosh(x: Node) -> Node:
    growth = abs(x).exp()
    return 0.5 * growth + 0.5 / growth


def sinh(x: Node) -> Node:
    return x.graph.map("tanh", x) * cosh(x)


def _tail(x: Node) -> Node:
    """erfc |x|."""
    return (-(x * x)).exp() * x.graph.map("erfcx_of_positive", abs(x))


def erf(x: Node) -> Node:
    return (abs(x) < 1).where(x.graph.map("erf_of_fraction", x), x.graph.map("copysign", 1 - _tail(x), x))


def erfc(x: Node) -> Node:
    return (x < 0).where(2 - _tail(x), _tail(x))


def log_ndtr(x: Node) -> Node:
    """The logarithm of the normal distribution function."""
    scaled, exponent, left = 0.5 * x.graph.map("erfcx_of_positive", abs(x) * 0.5**0.5), -0.5 * (x * x), x < 0
    tail = scaled * exponent.exp()
    rest = 1 - tail
    return left.where(scaled, rest).log() + left.where(exponent, ((1 - rest) - tail) / rest)


def logaddexp(a: Node, b: Node) -> Node:
    return a.maximum(b) + a.graph.map("log1p_of_fraction", _decay(a.equals(b).where(0.0, a - b)))


def logsumexp(x: Node, axes: Sequence[int]) -> Node:
    peak = x.reduce("max", axes)
    peak = (abs(peak) < math.inf).where(peak, 0.0)
    terms = (x - peak).exp()
    total = terms.reduce("add", axes)
    result = total.log() + peak
    x.graph.exponentials[x - result] = terms / total  # which the backward pass asks for
    return result


def _asymptotic(x: Node, coefficient: Callable[[int], float]) -> tuple[Node, Node, Node]:
    """Whether x is small; z, which is x or else x + 10; and Σ_k B_2k coefficient(k) z^(2 − 2k).

    A negative x is left to torch.
    """
    x.graph.require(~(x < 0))
    small = x < _SHIFT
    z = small.where(x + _SHIFT, x)
    inverse, total = 1 / (z * z), z.full(0.0)
    for k, bernoulli in reversed(list(enumerate(_BERNOULLI, 1))):
        total = total * inverse + bernoulli * coefficient(k)
    return small, z, total


def _shifted(x: Node) -> Node:
    """x, x + 1, …, x + 9 along a new last axis."""
    return x.unsqueeze(-1) + x.graph.constant(np.arange(_SHIFT), x.dtype)


def lgamma(x: Node) -> Node:
    small, z, series = _asymptotic(x, lambda k: 1 / (2 * k * (2 * k - 1)))
    product = _shifted(x).reduce("mul", [-1]).reshape(*x.shape)
    value = (z - 0.5) * z.log() - z + math.log(2 * math.pi) / 2 + series / z - small.where(product, 1.0).log()
    return (x < math.inf).where(value, x)


def polygamma(order: int, x: Node) -> Node:
    """The derivative of that order of the digamma function."""
    factorial = math.factorial
    small, z, series = _asymptotic(x, lambda k: factorial(2 * k + order - 1) / factorial(2 * k))
    skipped = small.where((1 / _shifted(x) ** (order + 1)).sum(-1).reshape(*x.shape), 0.0)
    first = factorial(order - 1) / z**order if order else -z.log()
    return (-1) ** (order + 1) * (
        first + (factorial(order) / 2 + series / z) / z ** (order + 1) + factorial(order) * skipped
    )
