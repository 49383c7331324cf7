"""torch's operations on nodes. A rule has the arguments of the operation, with a node for each tensor.

Its result need only have the right entries: it is reshaped or broadcast, and cast, to what torch gave. An operation
without a rule is taken apart by torch's own decompositions.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from shifr.compiler.lower import indexing, linalg, special
from shifr.compiler.lower.masks import Selection
from shifr.compiler.simplify import profiles
from shifr.compiler.simplify.graph import BOOL, DOUBLE, Node, Operand

Axes = Sequence[int] | int | None
Result = Node | Selection | linalg.Factors | None


def _axes(x: Node, dim: Axes) -> Sequence[int]:
    return [dim] if isinstance(dim, int) else dim or range(x.ndim)


def _reduction(kind: str) -> Callable[..., Node]:
    def rule(x: Node, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Node:
        return (x if dtype is None else x.cast(DOUBLE)).reduce(kind, _axes(x, dim))

    return rule


def _mean(x: Node, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Node:
    total = _reduction("add")(x, dim, keepdim, dtype)
    return total / x.graph.constant(x.size / max(1, total.size), total.dtype)


def _place_of(x: Node, value: Node, axis: int) -> Node:
    """The first."""
    return (x.equals(value) | ~x.equals(x)).where(x.positions(axis), math.inf).reduce("min", [axis])


def _extreme(kind: str) -> Callable[..., Node | tuple[Node, Node]]:
    def rule(x: Node, other: Node | int | None = None, keepdim: bool = False) -> Node | tuple[Node, Node]:
        if not isinstance(other, int):
            return x.reduce(kind) if other is None else x.graph.map(kind, x, other)
        value = x.reduce(kind, [other])
        return value, _place_of(x, value, other)

    return rule


def _place_of_extreme(kind: str) -> Callable[..., Node]:
    def rule(x: Node, dim: int | None = None, keepdim: bool = False) -> Node:
        x, dim = (x.reshape(-1), 0) if dim is None else (x, dim)
        return _place_of(x, x.reduce(kind, [dim]), dim)

    return rule


def _variance(x: Node, dim: Axes = None, correction: float | None = None, keepdim: bool = False) -> Node:
    total = ((x - _mean(x, dim)) ** 2).reduce("add", _axes(x, dim))
    return total / x.graph.constant(max(0, x.size / total.size - (1 if correction is None else correction)), x.dtype)


def _norm(x: Node, ord: float = 2, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Node:
    if math.isinf(ord):
        return abs(x).reduce("max" if ord > 0 else "min", _axes(x, dim))
    if ord == 0:
        return x.cast(BOOL).reduce("add", _axes(x, dim))
    return ((x if ord == 2 else abs(x)) ** ord).reduce("add", _axes(x, dim)) ** (1 / ord)


def _differences(a: Node, b: Node) -> Node:
    return a.unsqueeze(-2) - b.unsqueeze(-3)


def _distances_backward(slope: Node, a: Node, b: Node, p: float, distances: Node) -> Node:
    if not 1 <= p < math.inf:
        raise NotImplementedError
    gaps, share = _differences(a, b), distances.where(slope / distances ** (p - 1), 0.0)
    return (share.unsqueeze(-1) * (gaps if p == 2 else special.sign(gaps) * abs(gaps) ** (p - 1))).sum(-2)


def _scan(kind: str) -> Callable[..., Node]:
    def rule(x: Node, dim: int, dtype: object = None) -> Node:
        return x.graph.routine(f"cum{kind}", [x.swap(dim, -1)], (x.shape[dim],)).swap(dim, -1) if x.ndim else x

    return rule


def _running_maximum(x: Node, dim: int) -> tuple[Node, Node]:
    peaks = _scan("max")(x, dim)
    return peaks, _scan("max")(x.equals(peaks).where(x.positions(dim), 0.0), dim)


def _mapped(name: str) -> Callable[..., Node]:
    return lambda x, *others: x.graph.map(name, x, *others)


def _logical(name: str) -> Callable[..., Node]:
    """The rule for a logical operation of truth values.

    On whole numbers, torch's operation of this name works bit by bit.
    """

    def rule(*operands: Any) -> Any:
        if any(operand.dtype != BOOL for operand in operands if isinstance(operand, Node)):
            raise NotImplementedError
        return RULES[f"logical_{name}"](*operands)

    return rule


def _clamp(x: Node, min: Operand | None = None, max: Operand | None = None) -> Node:
    x = x if min is None else x.maximum(min)
    return x if max is None else x.minimum(max)


def _divide(a: Node, b: Operand, rounding_mode: str | None = None) -> Node:
    divisor = a.graph.node(b, a.dtype)
    if rounding_mode == "trunc":
        return a.graph.map("trunc", a / divisor)
    if rounding_mode:
        return divisor.equals(0.0).where(a / divisor, a.graph.map("rint", (a - _remainder(a, divisor)) / divisor))
    return a / divisor


def _remainder(a: Node, b: Operand) -> Node:
    rest = a.graph.map("fmod", a, b)
    divisor = a.graph.node(b, a.dtype)
    return (((rest < 0) & (divisor > 0)) | ((rest > 0) & (divisor < 0))).where(rest + divisor, rest)


def _times_logarithm(a: Node, b: Operand, logarithm: Callable[[Node], Node]) -> Node:
    b = a.graph.node(b, a.dtype)
    return (a.equals(0.0) & b.equals(b)).where(0.0, a * logarithm(b))


def _cross_entropy(
    x: Node, target: Node, weight: Node | None = None, positive: Node | None = None, reduction: int = 1
) -> Node:
    loss = (1 - target) * x + special.softplus(-x) * (1 if positive is None else (positive - 1) * target + 1)
    loss = loss if weight is None else loss * weight
    return loss if reduction == 0 else _mean(loss) if reduction == 1 else loss.reduce("add")


def _softmax(x: Node, dim: int, half_to_float: bool = False) -> Node:
    shifted = (x - x.reduce("max", [dim])).exp()
    return shifted * (1 / shifted.sum(dim))


def _log_softmax(x: Node, dim: int, half_to_float: bool = False) -> Node:
    shifted = x - x.reduce("max", [dim])
    return shifted - shifted.exp().sum(dim).log()


def _cross(a: Node, b: Node, dim: int = -1) -> Node:
    def turned(x: Node, steps: int) -> Node:
        return indexing.roll(x, [-steps], [dim - max(a.ndim, b.ndim) if dim >= 0 else dim])

    return turned(a, 1) * turned(b, 2) - turned(a, 2) * turned(b, 1)


def _within(x: Node, low: Operand, high: Operand) -> None:
    x.graph.require((x > low if low == -math.inf else x >= low) & (x < high))


def _distance(x: Node) -> Node:
    return x.graph.add("distance", [x.graph.stored(x)], (), x.dtype)


def _median_distance(distance: Node) -> Node:
    x = distance.args[0]
    guess = x.graph.stored((2 * _mean((x * x).sum(1))).reshape().cast(DOUBLE))
    return x.graph.add("median", [distance, guess], (), x.dtype)


_OF_THE_MACHINE = (
    *("neg", "abs", "exp", "log", "sqrt", "floor", "ceil", "trunc", "mul", "where", "lt", "le", "eq", "fmod"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "hypot"),
    *("log2", "log10", "erfinv", "tanh", "i0", "copysign"),
)

RULES: dict[str, Callable[..., Any]] = {
    **indexing.RULES,
    **linalg.RULES,
    **{name: _mapped(name) for name in _OF_THE_MACHINE},
    **{f"special_{name}": _mapped(name) for name in ("erfcx", "ndtri", "i0e", "i1", "i1e")},
    "exp2": lambda x: x.graph.map("pow", 2.0, x),
    "linalg_cross": _cross,
    "igamma": _mapped("gammainc"),
    "igammac": _mapped("gammaincc"),
    "round": lambda x, decimals=0: x.graph.map("rint", x * 10.0**decimals) / 10.0**decimals,
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": _remainder,
    "pow": lambda a, b: a**b,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: x**-0.5,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "ne": lambda a, b: ~a.equals(b),
    "isnan": lambda x: ~x.equals(x),
    **{f"logical_{name}": _mapped(name) for name in ("and", "or", "not")},
    "logical_xor": lambda a, b: ~a.cast(BOOL).equals(a.graph.node(b).cast(BOOL)),
    **{f"bitwise_{name}": _logical(name) for name in ("and", "or", "not", "xor")},
    **dict.fromkeys(("sign", "sgn"), special.sign),
    "maximum": _mapped("max"),
    "minimum": _mapped("min"),
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "relu": lambda x: _clamp(x, 0.0),
    "masked_fill": lambda x, mask, value: mask.where(x.graph.node(value).cast(x.dtype), x),
    **dict.fromkeys(("_to_copy", "clone"), lambda x, **_: x),
    **dict.fromkeys(("copy", "fill"), lambda x, value, *_: x.graph.node(value).broadcast(x.shape)),
    "zero": lambda x: x.full(0.0),
    **{name: getattr(special, name) for name in ("log1p", "expm1", "sigmoid", "lgamma", "logaddexp")},
    **{name: getattr(special, name) for name in ("sinh", "cosh", "erf", "erfc")},
    "special_log_ndtr": special.log_ndtr,
    "digamma": lambda x: special.polygamma(0, x),
    "polygamma": special.polygamma,
    "softplus": lambda x, beta=1, threshold=20: (x * beta > threshold).where(x, special.softplus(x * beta) / beta),
    "softplus_backward": lambda g, x, beta, threshold: g * (x * beta > threshold).where(1.0, special.sigmoid(x * beta)),
    "sigmoid_backward": lambda g, y: g * (1 - y) * y,
    "tanh_backward": lambda g, y: g * (1 - y * y),
    "threshold_backward": lambda g, x, threshold: (x <= threshold).where(0.0, g),
    "log_sigmoid_forward": lambda x: (-special.softplus(-x), x.graph.node(0.0)),
    "log_sigmoid_backward": lambda g, x, _: g * special.sigmoid(-x),
    "xlogy": lambda a, b: _times_logarithm(a, b, Node.log),
    "special_xlog1py": lambda a, b: _times_logarithm(a, b, special.log1p),
    "binary_cross_entropy_with_logits": _cross_entropy,
    **{name: _reduction(kind) for name, kind in (("sum", "add"), ("prod", "mul"), ("amax", "max"), ("amin", "min"))},
    **dict.fromkeys(("all", "_is_all_true"), lambda x, *rest: ~_reduction("add")(~x, *rest)),
    **dict.fromkeys(("any", "_is_any_true"), lambda x, *rest: _reduction("add")(x.cast(BOOL), *rest).cast(BOOL)),
    **{kind: _extreme(kind) for kind in ("max", "min")},
    **{f"arg{kind}": _place_of_extreme(kind) for kind in ("max", "min")},
    "mean": _mean,
    "var": _variance,
    "std": lambda *args, **keywords: _variance(*args, **keywords).sqrt(),
    "linalg_vector_norm": _norm,
    "_cdist_forward": lambda a, b, p, _: _norm(_differences(a, b), p, -1),
    "_euclidean_dist": lambda a, b: _norm(_differences(a, b), 2, -1),
    "_cdist_backward": _distances_backward,
    "logsumexp": lambda x, dim, keepdim=False: special.logsumexp(x, _axes(x, dim)),
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "_log_softmax_backward_data": lambda g, y, dim, _: g - y.exp() * g.sum(dim),
    "_softmax_backward_data": lambda g, y, dim, _: y * (g - (g * y).sum(dim)),
    "cumsum": _scan("add"),
    "cumprod": _scan("mul"),
    "logcumsumexp": _scan("logaddexp"),
    "cummax": _running_maximum,
    "cummin": lambda x, dim: (-_running_maximum(-x, dim)[0], _running_maximum(-x, dim)[1]),
}

#: The compiler's own operations, from `primitives`.
PRIMITIVES: dict[str, Callable[..., Any]] = {
    "require": lambda condition, answer: condition.graph.require(condition if answer else ~condition),
    "within": _within,
    "total": lambda array: array.graph.total(array),
    "diagonal": lambda on, off: on.graph.diagonal(on, off),
    "distance": _distance,
    "nearest": lambda d: d.graph.add("nearest", [d], (d.graph.count,), d.dtype, None, (0,)),
    "median": _median_distance,
    "pairs": profiles.pair_sums,
}
