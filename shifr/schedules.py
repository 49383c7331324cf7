"""Coefficients, such as the damping and the reaction rate. They may need a gradient, and some may depend on time."""

import math
from collections.abc import Callable

import torch

from shifr import checks, compiler
from shifr.arrays import Scalar
from shifr.errors import ArgumentError

#: A number, a tensor of one element, or a function from the time (a float) to either.
Schedule = Scalar | Callable[[float], Scalar]


def check_coefficient(name: str, value: Scalar, positive: bool = False) -> Scalar:
    """A tensor that requires a gradient as it is, and anything else as a float."""
    tracked = isinstance(value, torch.Tensor) and value.requires_grad
    plain = value.detach() if isinstance(value, torch.Tensor) else value
    number = checks.number(name, plain, above=0 if positive else None, least=0)
    return value if tracked else number


def check_schedule(name: str, schedule: Schedule) -> Schedule:
    return schedule if callable(schedule) else check_coefficient(name, schedule)


def value_at(name: str, schedule: Schedule, t: float, positive: bool = False) -> Scalar:
    """A float, or a tensor where a gradient is being recorded."""
    if isinstance(schedule, float):
        return schedule
    t = compiler.plain(t)

    def value(t: float) -> list[Scalar]:
        return [_checked_value(name, schedule, t, positive)]

    def alone(t: float) -> list[Scalar]:
        return [compiler.as_tensor(value_at(name, schedule, t, positive))]

    if callable(schedule) and compiler.is_unknown(t):
        return compiler.part(name, schedule, lambda: value(t), alone, [t], [compiler.as_tensor(t)])[0]
    return value(t)[0]


def _checked_value(name: str, schedule: Schedule, t: float, positive: bool) -> Scalar:
    try:
        value = compiler.plain(schedule(compiler.for_user(t))) if callable(schedule) else schedule
    except (ArithmeticError, TypeError) as error:
        if compiler.is_unknown(t):
            raise
        raise ArgumentError(
            f"{name}({t:g}) failed: {error}. It is given the time as a float. If it is singular there, "
            "start later with t0=."
        ) from error
    if type(value) is float and 0 <= value < math.inf:
        return value
    if isinstance(value, torch.Tensor) and value.numel() == 1 and compiler.is_unknown(t):
        # The machine code then reads the tensor and checks it, so that another value needs no new recording.
        value = value if compiler.is_unknown(value) else value.reshape(()).double() + 0.0 * t
    if isinstance(value, torch.Tensor) and compiler.is_unknown(value):
        compiler.require((value > 0 if positive else value >= 0) & (value < math.inf))
        return value.reshape(()).double()
    value = check_coefficient(name if compiler.is_unknown(t) else f"{name} at t = {t:g}", value, positive)
    if isinstance(value, torch.Tensor):
        return value.reshape(()) if torch.is_grad_enabled() else value.item()
    return value
