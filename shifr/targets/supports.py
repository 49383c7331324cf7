"""Zero density outside the support of a torch distribution, point by point and under `vmap`.

torch's validation refuses a whole batch for one bad point. Without it, `log_prob` outside the support is often finite
and wrong. So while a model runs, an attribute hook on `Distribution` hides the validation from that thread and guards
each `log_prob`. No flag is set, other threads see no change, and the hook goes when the last model returns.
"""

import copy
import functools
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, HalfCauchy, constraints, transform_to

from shifr import compiler
from shifr.compiler import internals

#: Stands for log 0 within a model. It is finite, so that a mask's 0 removes it; a mixture ignores it as it should.
LOG_ZERO = -1e30
#: A sum past this holds a `LOG_ZERO`.
_SWAMPED = 1e20
#: These leave the question to their parts, whose own `log_prob` is guarded. A part may be masked, or one of several.
_COMPOSITES = {
    *("Independent", "MixtureSameFamily", "MaskedMixture"),
    *("MaskedDistribution", "ExpandedDistribution", "ZeroInflatedDistribution"),
}
#: These round a value to their parameters' dtype, so that Gamma(0.01, 0.01) would end at float32's 1e-38.
_ROUNDING = (Gamma, HalfCauchy)
#: A breach of these gives NaN or a failed factorisation without our help.
_SELF_EVIDENT = (type(constraints.real), type(constraints.positive_definite), type(constraints.dependent))


class Breach(NamedTuple):
    """Values outside a support. `terms` is what stood in for their log densities, and `valid` marks the others."""

    site: str | None
    distribution: Distribution
    support: constraints.Constraint
    value: Tensor
    valid: Tensor
    terms: Tensor


class Guard:
    """A context in which torch distributions have no density outside their supports. Pass the sum to `total`.

    With `tracing`, for one point outside `vmap`, it lists the `breaches`, and in `crossed` each distribution whose
    `log_prob` met a column with a row. `site` is the caller's name for what is being evaluated.
    """

    def __init__(self, tracing: bool = False) -> None:
        self.site: str | None = None
        self.breaches: list[Breach] = []
        self.crossed: list[tuple[Distribution, Tensor]] = []
        self._tracing, self._breached = tracing, False

    def __enter__(self) -> Self:
        self._token = _guard.set(self)
        hook.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        hook.__exit__()
        _guard.reset(self._token)

    def total(self, log_density: Tensor) -> Tensor:
        """The log density, as −inf wherever a breach counts towards it."""
        return torch.where(log_density.abs() > _SWAMPED, -torch.inf, log_density) if self._breached else log_density

    def log_prob(self, distribution: Distribution, unguarded: Callable[..., Tensor], value: Any, **options: Any) -> Any:
        """`LOG_ZERO` for a value outside the support, and NaN for a parameter outside its range."""
        if isinstance(distribution, _ROUNDING) and getattr(value, "dtype", None) == torch.float64:
            unguarded = functools.partial(type(distribution).log_prob, _in_float64(distribution))
        support = _support(distribution)
        valid = (
            None
            if support is None or _needs_no_check(support, value)
            else _unless_all(support.check(torch.as_tensor(value)))
        )
        if support is None or valid is None:
            terms = unguarded(value, **options)
        else:
            self._breached, value = True, torch.as_tensor(value)
            terms = unguarded(_brought_inside(value, valid, support), **options)
            stand_in = torch.full_like(terms, LOG_ZERO).requires_grad_() if self._tracing else LOG_ZERO
            terms = torch.where(valid, terms, stand_in)
            if isinstance(stand_in, Tensor):
                valid = valid.expand(terms.shape)
                self.breaches.append(Breach(self.site, distribution, support, value, valid, stand_in))
        if self._tracing and torch.is_tensor(value) and _is_crossed(distribution, value, terms):
            self.crossed.append((distribution, value))
        proper = _proper_parameters(distribution)
        return terms if proper is None else torch.where(proper, terms, torch.nan)


def _in_float64(part: Any) -> Any:
    if not isinstance(part, Distribution):
        return part.double() if torch.is_tensor(part) and part.is_floating_point() else part
    wide = copy.copy(part)
    vars(wide).update({name: _in_float64(inner) for name, inner in vars(part).items()})
    return wide


def _needs_no_check(support: constraints.Constraint, value: object) -> bool:
    """Whether a value can be left unchecked against its support.

    On the real line only NaN is outside. Data may be masked for that, but a parameter's NaN should spread.
    """
    return support is constraints.real and torch.is_tensor(value) and internals.is_batched(value)


def _unless_all(valid: Tensor) -> Tensor | None:
    """The mask, or None where it is cheap to see that all is well, at all points of a `vmap` too."""
    cheap = valid.device.type == "cpu" and not compiler.is_unknown(valid)
    return None if cheap and internals.is_all_true(valid) else valid


def _support(distribution: Distribution) -> constraints.Constraint | None:
    try:
        support = distribution.support
    except NotImplementedError:
        return None
    if isinstance(support, constraints.multinomial):  # its log_prob takes the total from the counts
        return constraints.independent(constraints.nonnegative, 1)
    return None if support is None or constraints.is_dependent(support) else support


def _brought_inside(value: Tensor, valid: Tensor, support: constraints.Constraint) -> Tensor:
    """Harmless values in place of the invalid ones, whose NaN gradient or bad index a mask would not remove."""
    if support.event_dim:
        return value.nan_to_num()
    if support.is_discrete or not value.is_floating_point():
        return torch.where(valid, value, getattr(support, "lower_bound", int(not support.is_discrete)))
    try:
        return torch.where(valid, value, transform_to(support)(value.new_zeros(())))
    except NotImplementedError:
        return value


def _proper_parameters(distribution: Distribution) -> Tensor | None:
    """Which members of the batch have parameters within their ranges; None for all."""
    try:
        ranges = distribution.arg_constraints
    except NotImplementedError:
        return None
    proper = None
    for name, constraint in ranges.items():
        parameter = vars(distribution).get(name)  # not one that is derived on demand
        if torch.is_tensor(parameter) and not isinstance(elementwise(constraint), _SELF_EVIDENT):
            valid = _unless_all(constraint.check(parameter))
            if valid is not None:
                valid = valid if valid.ndim <= len(distribution.batch_shape) else valid.all()
                proper = valid if proper is None else proper & valid
    return proper


def elementwise(constraint: constraints.Constraint) -> constraints.Constraint:
    """The constraint on each entry, if it is one repeated; otherwise the constraint itself."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _is_crossed(distribution: Distribution, value: Tensor, terms: Tensor) -> bool:
    """Whether n observations have met n distributions in n² terms."""
    count = distribution.batch_shape.numel()
    return count > 1 and value.numel() == count and terms.numel() == count**2 and not value.requires_grad


@functools.cache
def _is_composite(kind: type) -> bool:
    return any(base.__name__ in _COMPOSITES for base in kind.__mro__)


def _attribute(distribution: Distribution, name: str) -> Any:
    found = object.__getattribute__(distribution, name)
    if name not in ("log_prob", "_validate_args") or (guard := _guard.get()) is None:
        return found
    if name == "_validate_args":
        return False
    kind: type = type(distribution)
    return found if _is_composite(kind) else functools.partial(guard.log_prob, distribution, found)


class Hook:
    """A context that sets each (class, name, value) for as long as any thread needs it."""

    def __init__(self, attributes: list[tuple[type, str, object]]) -> None:
        self._attributes, self._own = attributes, [vars(kind).get(name) for kind, name, _ in attributes]
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._holders += 1
            for kind, name, value in self._attributes if self._holders == 1 else ():
                setattr(kind, name, value)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            for (kind, name, _value), own in zip(self._attributes, self._own, strict=True) if not self._holders else ():
                if own is None:
                    delattr(kind, name)
                else:
                    setattr(kind, name, own)


def is_guarded() -> bool:
    """Whether this thread is running a model."""
    return _guard.get() is not None


_guard: ContextVar[Guard | None] = ContextVar("guard", default=None)
#: A context. Setting the hook costs as much as a small model, so a loop over evaluations holds it throughout.
hook = Hook([(Distribution, "__getattribute__", _attribute)])
