"""What the driver needs of an integrator."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from shifr import checks
from shifr.arrays import Array
from shifr.errors import ArgumentError
from shifr.solvers.integration.field import Field


class Step(NamedTuple):
    """The new state, an estimate of its local error, and arrays to find in `field.memory` at the next step."""

    y: Array
    error: Array = None
    memory: tuple[Array, ...] = ()


class Stepper(Protocol):
    """An integrator holds only numerics: it takes one step when asked, and keeps no state.

    `dt` is its step size. With `dt = None` the driver chooses the steps, from `Step.error` and the stepper's
    `rtol`, `atol` and `order` (the power of the step size in that error).

    Optional: `log_weights = True` to step log w in place of w; `takes_numpy = True` if it works on NumPy arrays
    as well as tensors; and `check(flow)`, to refuse a flow.
    """

    @property
    def dt(self) -> float | None: ...

    def step(self, field: Field, t: float, y: Array, dt: float) -> Array | Step:
        """The state at t + dt. `field(t, y)` is dy/dt. `dt` may be shorter than `self.dt`. Leave y as it is."""


@dataclass(frozen=True)
class FixedStepper:
    """The common part of our steppers of fixed step size."""

    dt: float
    takes_numpy: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.settle(self, dt=checks.number("dt", self.dt, above=0))


def check_stepper(stepper: Any) -> None:
    checks.provides("solver", stepper, ["step"], "Euler(dt=0.1)")
    if getattr(stepper, "dt", None) is not None:
        checks.number("solver.dt", stepper.dt, above=0)
    elif not all(hasattr(stepper, name) for name in ("rtol", "atol", "order")):
        raise ArgumentError(f"{stepper!r} needs a step size dt, or else rtol, atol and order.")


def take_step(stepper: Stepper, field: Field, t: float, y: Array, dt: float) -> Step:
    """One call of the stepper, held to the protocol."""
    version = getattr(y, "_version", 0)
    result = stepper.step(field, t, y, dt)
    step = result if isinstance(result, Step) else Step(result)
    if getattr(y, "_version", 0) != version:
        raise ArgumentError(f"{type(stepper).__name__}.step changed y in place. It must return a new state.")
    if type(step.y) is not type(y) or step.y.shape != y.shape or step.y.dtype != y.dtype:
        raise ArgumentError(
            f"{type(stepper).__name__}.step must return a state like y, of shape {tuple(y.shape)} and "
            f"dtype {y.dtype}, not {step.y!r}."
        )
    return step
