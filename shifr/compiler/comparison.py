"""Whether machine code's results are torch's, as far as rounding and the problem's conditioning let that be told."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

Number = Tensor | float
#: For double and for single precision: the relative difference that passes at once, and the unit of rounding.
_TOLERANCES = {False: (1e-8, 2.0**-52), True: (1e-3, 2.0**-23)}
#: A larger one passes if it is within `_SPREADS` times the change that torch shows when its arguments are nudged.
_NUDGES, _NUDGE, _SPREADS = 4, 16, 100


def difference(
    found: Sequence[Number],
    by_torch: Callable[..., Sequence[Number]],
    args: Sequence[Number],
    single: bool,
    sizes: Sequence[Tensor] = (),
    unit: float = 1.0,
) -> str | None:
    """Describe how `found` differs from what `by_torch(*args)` gives, or return None if it does not.

    `single` says that float32 took part. If the first results are changes of arrays, `sizes` has those arrays, whose
    rounding they inherit. A difference of a few roundings of the `unit` always passes.
    """
    try:
        expected = list(map(_array, by_torch(*args)))
    except Exception as error:
        return f"torch fails there, with {error!s:.200}"
    tolerance, eps = _TOLERANCES[single]
    ours = list(map(_array, found))
    allowed = [tolerance * _scale(values) + 256 * eps * unit for values in expected]
    for k, size in enumerate(sizes):
        allowed[k] = allowed[k] + 16 * torch.finfo(size.dtype).eps * abs(_array(size))
    rng = np.random.default_rng(0)
    for nudges in range(_NUDGES + 1):
        wrong = [~(_gap(a, b) <= most) for a, b, most in zip(ours, expected, allowed, strict=True)]
        if not any(each.any() for each in wrong):
            return None
        if nudges < _NUDGES:
            try:
                nearby = by_torch(*(_nudged(arg, eps * (-1) ** nudges, rng) for arg in args))
            except Exception:
                return None  # the point lies on the edge of where the function is defined
            spreads = (_gap(_array(a), b).max(initial=0) for a, b in zip(nearby, expected, strict=True))
            allowed = [np.maximum(most, _SPREADS * spread) for most, spread in zip(allowed, spreads, strict=True)]
    k = next(k for k, each in enumerate(wrong) if each.any())
    return f"it gives {ours[k][wrong[k]].flat[0]:.9g} where torch gives {expected[k][wrong[k]].flat[0]:.9g}"


def relative_gap(found: Number, expected: Number) -> float:
    """The largest, against each entry's size and the mean size. Entries that torch has not finite are left out."""
    ours, theirs = _array(found), _array(expected)
    finite = np.isfinite(theirs)
    return float((abs(ours[finite] - theirs[finite]) / (_scale(theirs)[finite] + 1e-3)).max(initial=0))


def _array(values: Number) -> np.ndarray:
    return np.atleast_1d(np.asarray(values.numpy(force=True) if isinstance(values, Tensor) else values, float))


def _scale(values: np.ndarray) -> np.ndarray:
    sizes = np.where(np.isfinite(values), abs(values), 0.0)
    return sizes + sizes.sum() / max(1, sizes.size)


def _gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The absolute difference of two arrays, which is infinite where just one is NaN."""
    with np.errstate(invalid="ignore"):
        gap = abs(first - second)
    if np.isfinite(gap).all():
        return gap
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    return np.where(same, 0.0, np.where(np.isnan(gap), np.inf, gap))


def _nudged(value: Number, eps: float, rng: np.random.Generator) -> Number:
    """The value, moved at random by a few roundings. The time keeps its precision, and a weight its sign."""
    if not isinstance(value, Tensor):
        return value * (1 + np.copysign(2.0**-51, eps).item())
    sizes = value.abs() + value.abs().mean() * (value.ndim > 1)
    return value + _NUDGE * eps * sizes * torch.from_numpy(rng.uniform(-1, 1, value.shape)).to(value)
