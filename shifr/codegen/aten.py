"""torch's operations on symbols. A rule has the arguments of the operation, with a symbol for each real tensor."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from shifr.codegen import functions
from shifr.codegen.graph import Operand, Symbol, UntraceableError

Axes = Sequence[int] | int | None
#: These only move entries about. Each is followed by running it on the entries' numbers.
MOVES = {
    *("cat", "stack", "index", "index_select", "gather", "take", "masked_select", "flip", "roll", "repeat"),
    *("select_backward", "slice_backward", "diagonal_backward", "select_scatter", "slice_scatter", "diagonal_scatter"),
    *("tril", "triu", "diag_embed", "index_copy", "masked_scatter", "scatter", "index_put", "clone", "_unsafe_view"),
}
#: These read only the shape of their first argument.
SHAPED_LIKE = {
    *("zeros_like", "ones_like", "full_like", "empty_like", "zero"),
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided"),
}


def _axes(x: Symbol, dim: Axes) -> list[int]:
    listed = [dim] if isinstance(dim, int) else dim or range(len(x.cell))
    return list(listed) if x.cell else []


def _reduction(kind: str) -> Callable[..., Symbol]:
    def rule(x: Symbol, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Symbol:
        return x.reduce(kind, _axes(x, dim))

    return rule


def _mean(x: Symbol, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Symbol:
    total = x.reduce("add", _axes(x, dim))
    return total * (total.size / x.size)


def positions(length: int, dim: int, ndim: int) -> np.ndarray:
    """0, 1, … along one axis."""
    return np.arange(length).reshape([-1 if axis == dim % ndim else 1 for axis in range(ndim)])


def _extreme(kind: str) -> Callable[..., Symbol | tuple[Symbol, Symbol]]:
    def rule(x: Symbol, other: Symbol | int | None = None, keepdim: bool = False) -> Symbol | tuple[Symbol, Symbol]:
        if not isinstance(other, int):
            return x.reduce(kind, _axes(x, None)) if other is None else x.graph.map(kind, x, other)
        value, numbers = x.reduce(kind, [other]), positions(x.cell[other], other, len(x.cell))
        return value, x.graph.where(x.equals(value), numbers, math.inf).reduce("min", [other])

    return rule


def _variance(x: Symbol, dim: Axes = None, correction: float | None = None, keepdim: bool = False) -> Symbol:
    total = ((x - _mean(x, dim)) ** 2).reduce("add", _axes(x, dim))
    return total / (x.size / total.size - (1 if correction is None else correction))


def _differences(a: Symbol, b: Symbol, p: float) -> Symbol:
    if p != 2:
        raise UntraceableError(f"cdist with p={p:g}")
    return a.take(a.places[..., None, :]) - b.take(b.places[..., None, :, :])


def _distances_backward(gradient: Symbol, a: Symbol, b: Symbol, p: float, distances: Symbol) -> Symbol:
    share = a.graph.where(distances, gradient / distances, 0.0)
    return (share.take(share.places[..., None]) * _differences(a, b, p)).reduce("add", [-2])


def _mapped(name: str) -> Callable[..., Symbol]:
    return lambda x, *others: x.graph.map(name, x, *others)


def _scaled(x: Symbol, factor: float) -> Symbol:
    return x if factor == 1 else x * factor


def _clamp(x: Symbol, min: Operand | None = None, max: Operand | None = None) -> Symbol:
    x = x if min is None else x.graph.map("max", x, min)
    return x if max is None else x.graph.map("min", x, max)


def _divide(a: Symbol, b: Operand, rounding_mode: str | None = None) -> Symbol:
    if rounding_mode == "trunc":
        return a.graph.map("trunc", a / b)
    if rounding_mode:
        return a.graph.map("floor", a / b)
    divisor = a.graph.symbol(b)
    return a * (1 / divisor) if divisor.compact().size < a.size else a / divisor


def _norm(x: Symbol, ord: float = 2, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Symbol:
    if ord == 0 or math.isinf(ord):
        raise UntraceableError(f"the norm of order {ord}")
    return (abs(x) ** ord).reduce("add", _axes(x, dim)) ** (1 / ord)


def _logaddexp(a: Symbol, b: Symbol) -> Symbol:
    return a.graph.map("max", a, b) + functions.log1p((-abs(a.graph.where(a.equals(b), 0.0, a - b))).exp())


def _product(a: Symbol, b: Symbol) -> Symbol:
    """Of matrices, stacks of them, or vectors."""
    a = a.take(a.places[None]) if len(a.cell) == 1 else a
    return functions.matmul(a, b.take(b.places[:, None]) if len(b.cell) == 1 else b)


def _added_product(start: Symbol, a: Symbol, b: Symbol, beta: float = 1, alpha: float = 1) -> Symbol:
    product = _scaled(_product(a, b), alpha)
    return _scaled(start, beta) + (product.take(product.places[:, 0]) if len(b.cell) == 1 else product)


def _solve_triangular(a: Symbol, b: Symbol, upper: bool, left: bool = True, unitriangular: bool = False) -> Symbol:
    def turned(x: Symbol) -> Symbol:
        return x.take(x.places.swapaxes(-1, -2))

    if not left:
        return turned(_solve_triangular(turned(a), turned(b), not upper, True, unitriangular))
    if unitriangular:
        a = a.graph.where(np.eye(a.cell[-1]), 1.0, a)
    if a.op == "constant":
        return functions.matmul(a.graph.symbol(np.linalg.inv((np.triu if upper else np.tril)(np.asarray(a.data)))), b)
    if not upper:
        return functions.solve_lower(a, b)
    backwards = functions.solve_lower(a.take(a.places[..., ::-1, ::-1]), b.take(b.places[..., ::-1, :]))
    return backwards.take(backwards.places[..., ::-1, :])


def _cross_entropy(x: Symbol, target: Symbol, weight: None = None, positive: None = None, reduction: int = 1) -> Symbol:
    if weight is not None or positive is not None:
        raise UntraceableError("a weighted cross entropy")
    loss = (1 - target) * x + functions.softplus(-x)
    return loss if reduction == 0 else _mean(loss) if reduction == 1 else loss.sum()


#: An operation without a rule is taken apart by torch's own decompositions.
RULES: dict[str, Callable[..., Symbol | tuple[Symbol, Symbol]]] = {
    **{name: _mapped(name) for name in ("neg", "abs", "exp", "log", "sqrt", "floor", "ceil", "trunc", "mul", "where")},
    **{name: _mapped(name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh")},
    **{name: _mapped(name) for name in ("asinh", "acosh", "atanh", "erf", "erfc", "hypot", "lt", "le", "eq")},
    "add": lambda a, b, alpha=1: a + _scaled(b, alpha),
    "sub": lambda a, b, alpha=1: a - _scaled(b, alpha),
    "rsub": lambda a, b, alpha=1: b - _scaled(a, alpha),
    "div": _divide,
    "pow": lambda a, b: a**b if isinstance(a, Symbol) else b.graph.map("pow", a, b),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: x**-0.5,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "ne": lambda a, b: ~a.equals(b),
    "isnan": lambda x: ~x.equals(x),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: ~(~a | ~a.graph.symbol(b))),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: ~(~a & ~a.graph.symbol(b))),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: ~x),
    **dict.fromkeys(("sign", "sgn"), functions.sign),
    "maximum": _mapped("max"),
    "minimum": _mapped("min"),
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "relu": lambda x: _clamp(x, 0.0),
    "masked_fill": lambda x, mask, value: x.graph.where(mask, value, x),
    "_to_copy": lambda x, **_: x,
    **dict.fromkeys(("copy", "fill"), lambda x, value, *_: x.full(0.0) + value),
    **{name: getattr(functions, name) for name in ("log1p", "expm1", "tanh", "sigmoid", "lgamma", "digamma")},
    "softplus": lambda x, beta=1, threshold=20: x.graph.where(
        x * beta > threshold, x, functions.softplus(x * beta) / beta
    ),
    "softplus_backward": lambda g, x, beta, threshold: (
        g * x.graph.where(x * beta > threshold, 1.0, functions.sigmoid(x * beta))
    ),
    "sigmoid_backward": lambda g, y: g * (1 - y) * y,
    "tanh_backward": lambda g, y: g * (1 - y * y),
    "threshold_backward": lambda g, x, threshold: x.graph.where(x <= threshold, 0.0, g),
    "log_sigmoid_forward": lambda x: -functions.softplus(-x),
    "log_sigmoid_backward": lambda g, x, _: g * functions.sigmoid(-x),
    "logaddexp": _logaddexp,
    "xlogy": lambda a, b: a.graph.where(~a & a.graph.map("eq", b, b), 0.0, a * a.graph.map("log", b)),
    "binary_cross_entropy_with_logits": _cross_entropy,
    **{name: _reduction(kind) for name, kind in (("sum", "add"), ("prod", "mul"), ("amax", "max"), ("amin", "min"))},
    **dict.fromkeys(("all", "_is_all_true"), lambda x, *rest: ~_reduction("max")(~x, *rest)),
    **dict.fromkeys(("any", "_is_any_true"), lambda x, *rest: ~_reduction("min")(~x, *rest)),
    "max": _extreme("max"),
    "min": _extreme("min"),
    "mean": _mean,
    "var": _variance,
    "std": lambda *args, **kwargs: _variance(*args, **kwargs) ** 0.5,
    "_cdist_forward": lambda a, b, p, _: _norm(_differences(a, b, p), 2, -1),
    "_euclidean_dist": lambda a, b: _norm(_differences(a, b, 2), 2, -1),
    "_cdist_backward": _distances_backward,
    "linalg_vector_norm": _norm,
    "logsumexp": lambda x, dim, keepdim=False: functions.logsumexp(x, _axes(x, dim)),
    "_log_softmax": lambda x, dim, _: x - functions.logsumexp(x, [dim]),
    "_softmax": lambda x, dim, _: (x - functions.logsumexp(x, [dim])).exp(),
    "_log_softmax_backward_data": lambda g, y, dim, _: g - y.exp() * g.reduce("add", [dim]),
    "_softmax_backward_data": lambda g, y, dim, _: y * (g - (g * y).reduce("add", [dim])),
    "cumsum": lambda x, dim, dtype=None: functions.accumulate(x, dim, "add"),
    "cumprod": lambda x, dim, dtype=None: functions.accumulate(x, dim, "mul"),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _added_product),
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": lambda x, upper=False, **_: (root := functions.cholesky(x)).take(
        root.places.swapaxes(-1, -2) if upper else root.places
    ),
}
