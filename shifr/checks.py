"""Checks of arguments, whose messages name the argument, its value and a remedy."""

import difflib
import math
import numbers
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import torch

from shifr import compiler
from shifr.devices import widened
from shifr.errors import RUN_FAILURES, ArgumentError, EvaluationError, ShifrError, ShifrWarning

#: Keyword arguments on their way to a function that checks them.
Options = dict[str, Any]
#: Named results as plain data, for a table or for JSON.
Findings = dict[str, Any]
#: The most numbers in one array whose size follows from an argument.
ARRAY_LIMIT = 10**8
#: How the assertions of torchdiffeq's solvers begin.
_ODE_FAILURES = ("max_num_steps exceeded", "underflow in dt", "non-finite values in state")


def number(name: str, value: object, *, above: float | None = None, least: float | None = None) -> float:
    """`value` as a finite float that is greater than `above` and no less than `least`."""
    if isinstance(value, torch.Tensor) and value.requires_grad and torch.is_grad_enabled():
        warnings.warn(f"No gradient flows to {name}, which is taken as a plain number.", ShifrWarning, stacklevel=3)
    if isinstance(value, torch.Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ArgumentError(f"{name} must be a finite number, not {value!r}.")
    if above is not None and float(value) <= above:
        raise ArgumentError(f"{name} must be greater than {above:g}, not {value!r}.")
    if least is not None and float(value) < least:
        raise ArgumentError(f"{name} must be at least {least:g}, not {value!r}.")
    return float(value)


def integer(name: str, value: object, least: int = 1) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ArgumentError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def memory(what: str, count: int, remedy: str) -> None:
    """Refuse, before it is allocated, an array of `count` numbers that is past the limit."""
    if count > ARRAY_LIMIT:
        raise ArgumentError(f"{what} would hold {count:,} numbers, past the limit of {ARRAY_LIMIT:,}. {remedy}")


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """The option that `value` spells, in any letter case. The error suggests the nearest one."""
    spellings = {option.casefold(): option for option in options}
    if str(value).casefold() not in spellings:
        raise _unknown(name, value, spellings.values())
    return spellings[str(value).casefold()]


def keys(name: str, given: Iterable[str], known: Collection[str]) -> None:
    """Require each given key to be a known one, exactly."""
    for key in given:
        if key not in known:
            raise _unknown(name, key, known)


def _unknown(name: str, value: object, options: Iterable[str]) -> ArgumentError:
    spellings = {option.casefold(): option for option in options}
    nearest = difflib.get_close_matches(str(value).casefold(), spellings, n=1, cutoff=0.5)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    if not nearest or len(spellings) <= 20:
        hint += f" Choose from: {', '.join(spellings.values())}."
    return ArgumentError(f"Unknown {name} {value!r}.{hint}")


def provides(name: str, value: object, methods: Iterable[str], example: str) -> None:
    """Require an object, not a class, with the given methods."""
    if isinstance(value, type) or not all(callable(getattr(value, method, None)) for method in methods):
        raise ArgumentError(f"{name} must be an object such as {example}, not {value!r}.")


def tensor(name: str, value: object) -> torch.Tensor:
    """A tensor keeps its device, and float32 or float64. Shorter floats become float32, and all else float64."""
    value = compiler.plain(value)
    if isinstance(value, torch.Tensor) and value.is_floating_point():
        return value if value.element_size() >= 4 else value.float()
    if isinstance(value, torch.Tensor) and not value.is_complex():
        return widened(value)
    if isinstance(value, list | tuple) and any(map(compiler.is_unknown, value)):
        return torch.stack([tensor(name, item).double() for item in value])
    try:
        if np.iscomplexobj(np.asarray(value)):
            raise TypeError("it is complex")
        return torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ArgumentError(f"{name} must be a rectangular array of real numbers: {error}") from error


def call(name: str, function: Callable[..., object], *arguments: object) -> object:
    """What a user's function returns. Its failure becomes an error of ours."""
    try:
        answer = function(*arguments)
    except RUN_FAILURES as error:
        raise EvaluationError(f"{name} calls solve, which has failed. {error}") from error
    except ShifrError:
        raise
    except Exception as error:
        # torch.distributions answers a point outside the support with a ValueError, where others give NaN.
        refusal = isinstance(error, ValueError | torch.linalg.LinAlgError) or str(error).startswith(_ODE_FAILURES)
        kind = EvaluationError if refusal else ArgumentError
        given = arguments[0]
        on = f" on a {given.dtype} tensor of shape {tuple(given.shape)}" if isinstance(given, torch.Tensor) else ""
        raise kind(f"{name} failed{on}: {type(error).__name__}: {error}") from error
    if answer is None:
        raise ArgumentError(f"{name} returned None. It must return a number or an array.")
    return answer


def result(
    name: str, function: Callable[..., object], *arguments: object, shape: tuple[int, ...] | None = None
) -> torch.Tensor:
    """Call a user's function, and check that it gives a tensor of that shape."""
    values = tensor(f"The result of {name}", call(name, function, *arguments))
    if shape is not None and values.shape != shape:
        raise ArgumentError(f"{name} returned shape {tuple(values.shape)}, but must return shape {shape}.")
    return values


def finite(name: str, value: object) -> torch.Tensor:
    """The value as a tensor, which must hold no NaN or infinity."""
    result = tensor(name, value)
    surely = not compiler.is_unknown(result) and math.isfinite(result.detach().sum())  # which is quicker
    if not surely and (bad := ~result.isfinite()).any():
        index = bad.nonzero()[0].tolist()
        raise ArgumentError(f"{name} must be finite, but {name}{index} is {result[tuple(index)].item()}.")
    return result


def settle(instance: object, **fields: object) -> None:
    """Store the checked form of fields on a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
