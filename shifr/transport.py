"""The cost of optimal transport, W2², between points x (m, d) and y (n, d) with positive weights a and b."""

import math
import warnings

import numpy as np

from shifr.errors import ArgumentError, ShifrError

#: The most pairs in a transport problem; the network simplex needs about 50 bytes for each.
TRANSPORT_LIMIT = 50_000_000
_SIMPLEX_ITERATIONS = 2_000_000_000
#: A share of a weight below this is its rounding error, which must not be carried to a far point.
_SLIVER = 1e-11
#: How closely the bounds on W2² must agree.
_GAP = 1e-6
#: The simplex has a tolerance relative to the largest cost. So costs are capped, at these multiples of the best total.
_CAPS = (math.inf, 1e5, 1e5, 1e5, 1e8, 1e3, 1e11)


def transport_cost(x: np.ndarray, a: np.ndarray, y: np.ndarray, b: np.ndarray) -> float:
    """W2². Each set of weights is scaled to sum to one."""
    with np.errstate(over="ignore", invalid="ignore"):
        cost = _by_sorting(x[:, 0], a, y[:, 0], b) if x.shape[1] == 1 else _by_simplex(x, a / a.sum(), y, b / b.sum())
    if not math.isfinite(cost):
        raise ArgumentError("Squared distances between the particles and the reference overflow.")
    return cost


def _by_sorting(x: np.ndarray, a: np.ndarray, y: np.ndarray, b: np.ndarray) -> float:
    """∫ (F⁻¹ − G⁻¹)², with the distribution functions in whole numbers, so that no light point is rounded away."""
    rows, columns = x.argsort(), y.argsort()
    a, b = _whole_numbers(a[rows]), _whole_numbers(b[columns])
    a, b = a * b.sum(keepdims=True), b * a.sum(keepdims=True)
    ends_x, ends_y = a.cumsum(), b.cumsum()
    ends = np.sort(np.concatenate([ends_x, ends_y]), kind="stable")
    masses = np.diff(ends, prepend=0)
    i, j = ends_x.searchsorted(ends), ends_y.searchsorted(ends)
    counts = masses > np.minimum(a[i], b[j]) // round(1 / _SLIVER)
    distances = x[rows[i[counts]]] - y[columns[j[counts]]]
    return float(((masses[counts] / ends[-1]).astype(float) * distances * distances).sum())


def _whole_numbers(w: np.ndarray) -> np.ndarray:
    """Integers exactly in proportion to the weights."""
    if w.min() == w.max():
        return np.ones(len(w), np.int64)
    mantissas, exponents = np.frexp(w)
    whole: np.ndarray = (mantissas * 2.0**53).astype(np.int64).astype(object)
    return whole << (exponents - exponents.min()).astype(object)


def _by_simplex(x: np.ndarray, a: np.ndarray, y: np.ndarray, b: np.ndarray) -> float:
    """The cost of POT's plan, once a dual solution shows that none is cheaper."""
    if len(x) * len(y) > TRANSPORT_LIMIT:
        raise ArgumentError(
            f"A transport problem of {len(x):,} x {len(y):,} points is past the limit of {TRANSPORT_LIMIT:,} "
            "pairs. Pass subsample=5000."
        )
    from scipy.spatial.distance import cdist

    cost = cdist(x, y, "sqeuclidean")
    if not math.isfinite(cost.max()):
        return math.inf
    unavoidable = _take_out_minima(cost, a) + _take_out_minima(cost.T, b)
    largest = float(cost.max())
    lower, upper, tried = unavoidable, unavoidable + largest, math.inf
    for multiple in _CAPS:
        cap = min(largest, multiple * upper)
        if cap and not tried / 2 < cap <= tried:
            least, most = _bounds(cost, a, b, cap)
            lower, upper, tried = max(lower, unavoidable + least), min(upper, unavoidable + most), cap
        if abs(upper - lower) <= _GAP * upper:
            return upper
    raise ShifrError(
        f"W2 could only be placed between {lower**0.5:.6g} and {upper**0.5:.6g}: the distances or the weights span "
        "too many orders of magnitude. Leave out the farthest or the lightest points."
    )


def _take_out_minima(cost: np.ndarray, weights: np.ndarray) -> float:
    """Subtract from each row what it pays under any plan, and return the total."""
    minima = cost.min(1)
    cost -= minima[:, None]
    return float(weights @ minima)


def _bounds(cost: np.ndarray, a: np.ndarray, b: np.ndarray, cap: float) -> tuple[float, float]:
    """A lower and an upper bound on the optimum, from the problem whose costs are capped."""
    import ot

    capped = np.minimum(cost, cap)
    capped /= cap
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # POT reports failure by a warning, and by the result code
        plan, log = ot.emd(a, b, capped, numItermax=_SIMPLEX_ITERATIONS, log=True)
    if log["result_code"] != 1:
        raise ShifrError(f"The transport problem was not solved ({log['warning']}). Try subsample=.")
    u = cap * log["u"]
    v = np.subtract(cost, u[:, None], out=capped).min(0)  # feasible for the true costs, whatever u is
    rounding = 16 * np.finfo(float).eps * (a @ abs(u) + b @ abs(v))
    return float(a @ u + b @ v - rounding), _cost_of(plan, cost, a, b)


def _cost_of(plan: np.ndarray, cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """The cost of the plan once it meets the weights. The simplex's rounding is absolute, and swamps a light point."""
    i, j = plan.nonzero()
    masses = plan[i, j]
    counts = masses > _SLIVER * np.minimum(a[i], b[j])
    i, j, masses = i[counts], j[counts], masses[counts]
    masses *= a[i] / np.bincount(i, masses)[i]
    masses *= np.minimum(1, b[j] / np.bincount(j, masses)[j])
    left_x, left_y = a - np.bincount(i, masses, len(a)), b - np.bincount(j, masses, len(b))
    return float(masses @ cost[i, j]) + _cost_of_rest(left_x, cost, a, b) + _cost_of_rest(left_y, cost.T, b, a)


def _cost_of_rest(left: np.ndarray, cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """What is left of each row goes to the nearest column that is too heavy to notice."""
    rows = np.flatnonzero(left > _SLIVER * a)
    heavy = np.flatnonzero(b * _SLIVER >= left[rows].sum() / 100)
    return float(left[rows] @ cost[np.ix_(rows, heavy)].min(1, initial=math.inf))
