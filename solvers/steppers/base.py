"""What the driver needs of an integrator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from shifr import checks, compiler
from shifr.compiler import internals
from shifr.errors import ArgumentError
from shifr.numpy_parts import call_in_numpy, wants_numpy
from shifr.parts import Part, original
from shifr.solvers.steppers.field import Field
from shifr.system import System


class Step(NamedTuple):
    """What a stepper of your own may return in place of the new state alone.

    `y` is the new state, and `error` an estimate of its local error, of the same shape. The next step finds the arrays
    of `memory` in `field.memory`.

    Examples
    --------
    >>> class Heun:
    ...     dt, order, rtol, atol = None, 2, 1e-2, 1e-3
    ...     def step(self, field, t, y, dt):
    ...         euler = y + dt * field(t, y)
    ...         heun = (y + euler + dt * field(t + dt, euler)) / 2
    ...         return shifr.solvers.Step(heun, error=heun - euler)
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> round(shifr.solve(decay, [1.0], 1.0, Heun()).final.x.item(), 2)
    0.37
    """

    y: Tensor
    error: Tensor | None = None
    memory: tuple[Tensor, ...] = ()


class Curve(NamedTuple):
    """The quartic through a step: its `start`, its `change`, dt times its two slopes, and its change halfway."""

    start: Tensor
    change: Tensor
    first: Tensor
    last: Tensor
    halfway: Tensor

    @staticmethod
    def weights(share: np.ndarray) -> list[np.ndarray]:
        """What each of the five is multiplied by, for the states at these shares of their steps."""
        bump, rest = 16 * (share * (1 - share)) ** 2, 1 - share
        cubic = share**2 * (3 - 2 * share), share * rest**2, -(share**2) * rest
        return [1 + 0 * share, cubic[0] - bump / 2, cubic[1] - bump / 8, cubic[2] + bump / 8, bump]


class CurvedStep(Step):
    """A step that can give the `Curve` of the states within it, with no further evaluation."""

    curve: Callable[[], Curve] | None = None

    def along(self, curve: Callable[[], Curve] | None) -> CurvedStep:
        self.curve = curve
        return self


def curve_of(step: Step) -> Callable[[], Curve] | None:
    return step.curve if isinstance(step, CurvedStep) else None


class Stepper(Part):
    """An integrator holds only numerics: it takes one step when asked, and keeps no state.

    Attributes
    ----------
    dt : float or None
        The step size. With None the driver chooses the steps, from `Step.error`, `rtol`, `atol` and `order`,
        starting with `first_step` and up to `max_step`, where those are given.
    order : int
        For error control, the power of the step size in `Step.error`. It also sets the degree of dense output.
    log_weights : bool
        Whether it steps log w in place of w.
    adds_noise : bool
        Whether it adds a Langevin flow's noise itself. Otherwise that follows each step, as in Euler-Maruyama.
    keeps_memory : bool
        Whether `Step.memory` lasts through jumps and events. Otherwise it is empty after each.
    consistent : bool
        Whether its path tends to the flow's as dt falls.
    """

    dt: float | None
    rtol: float
    atol: float
    order = 4
    first_step: float | None = None
    max_step: float | None = None
    log_weights = False
    adds_noise = False
    keeps_memory = False
    consistent = True
    _remembers_field = False  # whether its memory is only an evaluation of the flow, which it can make again
    _iterates = False  # whether it solves equations by differences, so that rounding can change a step much
    _curves = False  # whether it gives a `CurvedStep`
    _noise_parts = 1  # the increments of the Brownian path that a step takes

    def check(self, flow: System) -> None:
        """Raise to refuse a flow."""

    def after_jump(self, field: Field, memory: Sequence[Tensor], source: int, victim: int) -> tuple[Tensor, ...]:
        """The memory once the victim has become a copy of the source, for a stepper that `keeps_memory`."""
        return tuple(memory)

    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Tensor | Step:
        """The state at t + dt. `field(t, y)` is dy/dt. `dt` may be shorter than `self.dt`. Leave y as it is."""
        raise NotImplementedError


@dataclass(frozen=True)
class FixedStepper(Stepper):
    """The common part of our steppers of fixed step size."""

    dt: float
    order = 1
    takes_numpy = True

    def __post_init__(self) -> None:
        checks.settle(self, dt=checks.number("dt", self.dt, above=0))


@dataclass(frozen=True)
class AdaptiveStepper(Stepper):
    """The common part of our methods of order 2 for stiff flows."""

    rtol: float = 1e-3
    atol: float = 1e-4
    dt = None
    order = 3
    log_weights = True
    takes_numpy = True

    def __post_init__(self) -> None:
        checks.settle(
            self, rtol=checks.number("rtol", self.rtol, above=0), atol=checks.number("atol", self.atol, above=0)
        )


def check_stepper(stepper: Stepper) -> None:
    checks.provides("solver", stepper, ["step"], "Euler(dt=0.1)")
    if getattr(stepper, "dt", None) is not None:
        checks.number("solver.dt", stepper.dt, above=0)
    elif not all(hasattr(stepper, name) for name in ("dt", "rtol", "atol", "order")):
        raise ArgumentError(f"{stepper!r} needs a step size dt, or else dt = None with rtol, atol and order.")


def take_step(stepper: Stepper, field: Field, t: float, y: Tensor, dt: float) -> Step:
    """One call of the stepper, held to the protocol, and then any noise."""
    version, field.time = internals.version_of(y), compiler.for_user(t)
    in_numpy = field.workspace is not None and wants_numpy(stepper, stepper.step) and not compiler.is_recording()
    time, size = map(compiler.for_user, (t, dt)) if compiler.is_users(stepper.step) else (t, dt)
    result = call_in_numpy(stepper.step, field, time, y, size) if in_numpy else stepper.step(field, time, y, size)
    step = result if isinstance(result, Step) else Step(result)
    name = type(original(stepper)).__name__
    if internals.version_of(y) != version:
        raise ArgumentError(f"{name}.step changed y in place. It must return a new state.")
    if not isinstance(step.y, Tensor) or step.y.shape != y.shape or step.y.dtype != y.dtype:
        raise ArgumentError(
            f"{name}.step must return a state like y, of shape {tuple(y.shape)} and dtype {y.dtype}, not {step.y!r}."
        )
    if field.equations.noisy and not stepper.adds_noise:
        return step._replace(y=step.y + field.noise(t, y, dt))
    return step
