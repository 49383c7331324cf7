"""Coefficients that may depend on time: the damping and the reaction rate."""

import math
from collections.abc import Callable
from typing import Any

import torch

from shifr import checks
from shifr.errors import ArgumentError

#: A number, a tensor of one element, or a function from the time (a float) to either.
Schedule = float | torch.Tensor | Callable[[float], Any]


def check_schedule(name: str, schedule: Any) -> Any:
    """A function or a tensor that requires a gradient as it is, and anything else as a float."""
    if callable(schedule):
        return schedule
    value = checks.number(name, schedule, least=0)
    return schedule if torch.is_tensor(schedule) and schedule.requires_grad else value


def value_at(name: str, schedule: Any, t: float) -> Any:
    """A float, or a tensor where a gradient is being recorded."""
    if isinstance(schedule, float):
        return schedule
    try:
        value = schedule(t) if callable(schedule) else schedule
    except (ArithmeticError, TypeError) as error:
        raise ArgumentError(
            f"{name}({t:g}) failed: {error}. It is given the time as a float. If it is singular there, "
            "start later with t0=."
        ) from error
    if type(value) is float and 0 <= value < math.inf:
        return value
    number = checks.number(f"{name} at t = {t:g}", value, least=0)
    return value.reshape(()) if torch.is_tensor(value) and value.requires_grad and torch.is_grad_enabled() else number
