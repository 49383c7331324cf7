"""What a graph means, in slow and plain NumPy. The machine code is tested against it."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, special

from shifr.compiler.errors import CheckFailed
from shifr.compiler.simplify.graph import Graph, Node, needed
from shifr.compiler.simplify.windows import Window

_STATE = 10  # words of a generator
_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative, "pow": np.power},
    **{"min": np.minimum, "max": np.maximum, "lt": np.less, "le": np.less_equal, "eq": np.equal},
    **{"and": np.logical_and, "or": np.logical_or, "not": np.logical_not, "cast": np.copy},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
}


Callee = Callable[..., Sequence[np.ndarray]]


def interpret(
    graph: Graph,
    inputs: Sequence[np.ndarray],
    captured: Sequence[np.ndarray] = (),
    callees: Sequence[Callee] = (),
) -> list[np.ndarray]:
    values: dict[Node, np.ndarray] = {}
    results: dict[Node, Sequence[np.ndarray]] = {}
    with np.errstate(all="ignore"):
        for node in needed(graph):
            if node.op == "call":
                args = [values[arg] for arg in node.args[1:]]
                is_loop = isinstance(node.data, Graph)
                results[node] = _repeat(node.data, args, captured, callees) if is_loop else callees[node.data](*args)
            elif node.op == "result":
                values[node] = results[node.args[0]][node.data]
            elif node.op in ("input", "captured"):
                values[node] = np.asarray((inputs if node.op == "input" else captured)[node.data], node.dtype)
            else:
                found = np.asarray(_evaluate(node, *(values[arg] for arg in node.args)), node.dtype)
                values[node] = found if node.pairwise else found.reshape(node.shape)
    return [values[node] for node in graph.outputs]


def _repeat(
    body: Graph, args: list[np.ndarray], captured: Sequence[np.ndarray], callees: Sequence[Callee]
) -> list[np.ndarray]:
    state, constants = args[: len(body.outputs)], args[len(body.outputs) :]
    while state[0]:
        state = interpret(body, [*state, *constants], captured, callees)
    return state


def _sample(kind: str, given: list[int], size: int) -> np.ndarray:
    """A generator's next state, as words of 32 bits, and then its draws."""
    rng = np.random.Generator(bits := np.random.PCG64(given[:4]))
    draws = np.empty(0)
    if kind != "seed":
        state, increment = (sum(word << 32 * k for k, word in enumerate(given[at : at + 4])) for at in (0, 4))
        spare = {"uinteger": given[8], "has_uint32": given[9]}
        bits.state = {"bit_generator": "PCG64", "state": {"state": state, "inc": increment}, **spare}  # type: ignore[typeddict-item]
        draws = getattr(rng, kind)(*given[_STATE:], size=size)
    after = bits.state
    words = [number >> 32 * k & 2**32 - 1 for number in after["state"].values() for k in range(4)]  # type: ignore[operator]
    return np.array([*words, after["uinteger"] * after["has_uint32"], after["has_uint32"], *draws], float)


def _function(name: str) -> Callable[..., np.ndarray]:
    return _FUNCTIONS.get(name) or getattr(np if hasattr(np, name) and name != "i0" else special, name)


def _entries(window: Window) -> np.ndarray:
    steps = (index * stride for index, stride in zip(np.indices(window.shape), window.strides, strict=True))
    return np.asarray(sum(steps, np.array(window.offset)))


def _evaluate(node: Node, *args: np.ndarray) -> np.ndarray | float:
    match node.op:
        case "literal" | "constant":
            return np.asarray(node.data)
        case "map":
            return _function(node.data.partition("_of_")[0])(*args) if isinstance(node.data, str) else args[0]
        case "total":
            return args[0]
        case "view":
            return args[0].ravel()[_entries(node.data)]
        case "reduce":
            return np.asarray(_function(node.data).reduce(args[0].reshape(node.size, -1), 1))  # type: ignore[attr-defined]
        case "subtotals":
            kind, group = node.data
            return np.asarray(_function(kind).reduceat(args[0], range(0, args[0].shape[-1], group), -1))  # type: ignore[attr-defined]
        case "concat":
            return np.concatenate(args, node.data)
        case "update":
            changed = args[0].flatten()
            changed[_entries(node.data)] = args[1]
            return changed
        case "take":
            index = np.nan_to_num(args[1]).clip(0, args[0].shape[node.data] - 1)
            return np.take_along_axis(args[0], index.astype(int), node.data)
        case "scatter":
            return _scatter(args[0], args[1], args[2], *node.data)
        case "routine":
            core = "(n)" if node.data.startswith("cum") else "(n,n)" if node.data == "cholesky" else ""
            signature = f"{core}->{core}" if core else ",".join(["(a,b)", "(c,d)"][: len(args)]) + "->(e,f)"
            return np.asarray(np.vectorize(_ROUTINES[node.data], signature=signature)(*args))
        case "draws":
            return np.asarray(getattr(np.random.default_rng(args[0].astype(int).tolist()), node.data)(node.shape))
        case "sample":
            return _sample(node.data, args[0].astype(np.int64).tolist(), node.size - _STATE)
        case "check":
            if not args[0]:
                raise CheckFailed
            return True
    return _over_pairs(node, *args)


def _scatter(old: np.ndarray, index: np.ndarray, new: np.ndarray, axis: int, adds: bool) -> np.ndarray:
    changed, places = old.copy(), list(np.indices(index.shape))
    places[axis] = np.nan_to_num(index).clip(0, old.shape[axis] - 1).astype(int)
    if adds:
        np.add.at(changed, tuple(places), new)
    else:
        changed[tuple(places)] = new
    return changed


def _over_pairs(node: Node, first: np.ndarray, *args: np.ndarray) -> np.ndarray | float:
    """A pairwise node is here a whole matrix."""
    if node.op == "distance":
        return np.asarray(np.square(first[:, None] - first).sum(2))
    if node.op == "nearest":
        return np.asarray(np.where(np.eye(len(first)), np.inf, first).min(1))
    if node.op == "median":
        return float(np.median(first[np.triu_indices(len(first), 1)]))
    (width, rank), (kernel, slope, values, left, right, x) = node.data, args
    columns = [np.broadcast_to(kernel, first.shape) @ values] if width else []
    if rank:
        weights = (left @ right.T) * slope
        columns += [weights @ x, weights.sum(1, keepdims=True)]
    return np.hstack(columns)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return matrix * np.nan


def _eliminate(matrix: np.ndarray) -> np.ndarray:
    rows = matrix.copy()
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            if abs(rows[i, k]) > abs(rows[k, k]):
                rows[k], rows[i] = rows[i].copy(), -rows[k]
        rows[k + 1 :] -= np.outer(np.where(rows[k + 1 :, k], rows[k + 1 :, k] / rows[k, k], 0), rows[k])
    return rows


_ROUTINES: dict[str, Callable[..., np.ndarray]] = {
    "cumadd": np.cumsum,
    "cummul": np.cumprod,
    "cummax": np.maximum.accumulate,
    "cumlogaddexp": np.logaddexp.accumulate,
    "cholesky": _cholesky,
    "substitute": lambda lower, right: linalg.solve_triangular(lower, right, lower=True, check_finite=False),
    "eliminate": _eliminate,
    "partition": lambda row, rank: np.partition(row, int(rank[0, 0])),
    "diagonalise": lambda matrix: np.linalg.eigvalsh(matrix)[None],
}
