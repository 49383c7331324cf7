"""The optimisers of `torch.optim`, as steppers for a first-order flow."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from shifr import arrays, checks, compiler
from shifr.checks import Options
from shifr.devices import widened
from shifr.errors import ArgumentError
from shifr.solvers.steppers.base import Step, Stepper
from shifr.solvers.steppers.field import Field
from shifr.system import System

Kind = Callable[..., torch.optim.Optimizer]
#: The change of x, and the optimiser's next state.
_Update = tuple[Tensor, Sequence[Tensor]]
_ROUNDING = 1e-6  # of the share of a step


@dataclass(frozen=True, init=False)
class Optimizer(Stepper):
    """Hands −x′ to an optimiser as its gradient, with the learning rate dt. Log-weights take Euler's step.

    It has the flow's fixed points, but is no consistent integrator: its time is the count of steps times dt. One step
    takes one evaluation. Within a step the particles move along a line, so saved times and events leave the optimiser's
    state alone. That state follows a particle through duplicate/kill.

    Parameters
    ----------
    kind : a class of `torch.optim`, or its name
        Adam and Adagrad run as machine code, and can be differentiated. The others are called in Python.
    dt : float
    **options
        The optimiser's own, such as betas.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> adam = shifr.solvers.Optimizer(torch.optim.Adam, dt=0.1)
    >>> round(shifr.solve(decay, [1.0], 0.1, adam).final.x.item(), 3)  # its first step has the length dt
    0.9
    """

    kind: Kind
    dt: float
    options: tuple[tuple[str, object], ...]
    order = 1
    log_weights = True
    consistent = False
    keeps_memory = True

    def __init__(self, kind: Kind | str, dt: float, **options: Any) -> None:
        if isinstance(kind, str):
            known = [name for name, value in vars(torch.optim).items() if isinstance(value, type)]
            kind = getattr(torch.optim, checks.choice("optimiser", kind, set(known) - {"Optimizer"}))
        if not callable(kind) or kind in (torch.optim.LBFGS, torch.optim.SparseAdam):
            raise ArgumentError(f"kind must be a dense first-order optimiser, such as torch.optim.Adam, not {kind!r}.")
        for name in options.keys() & {"lr", "maximize"}:
            raise ArgumentError(f"{name} cannot be given: the learning rate is dt, and the direction is the flow's.")
        settings = tuple((name, tuple(value) if isinstance(value, list) else value) for name, value in options.items())
        checks.settle(self, kind=kind, dt=checks.number("dt", dt, above=0), options=settings)
        if options or self._formula is None:
            self._optimiser(torch.zeros(2, 2, device="cpu"))

    def check(self, flow: System) -> None:
        if flow.equations.second_order:
            raise ArgumentError(
                "An Optimizer keeps its own momentum and moves the positions alone, so it takes no damped flow and no "
                "system of second order. Leave the damping out, or use SemiImplicitEuler."
            )
        if flow.equations.noisy:
            raise ArgumentError("An Optimizer rescales the drift and not the noise, which changes the law. Use Euler.")

    def step(self, field: Field, t: float, y: Tensor, dt: float) -> Step:
        """Take one step of the optimiser.

        Its memory is the whole step's change of y, the share of it that is left, and the optimiser's state.
        """
        change, left, *state = field.memory or (y, y.new_zeros(()))
        if compiler.require(left == 0):
            motion, acceleration, rest = field.split(field(t, y))
            update = self._formula or self._by_torch
            move, after = update(field.split(y)[0], -motion, state)
            change, left, state = arrays.join(move, acceleration, self.dt * rest), y.new_ones(()), list(after)
        left = left - dt / self.dt
        return Step(y + change * (dt / self.dt), memory=(change, left * (left > _ROUNDING), *state))

    def after_jump(self, field: Field, memory: Sequence[Tensor], source: int, victim: int) -> tuple[Tensor, ...]:
        change, *others = (array.clone() for array in memory)
        x = field.split(change)[0]
        for rows in (x, *(array for array in others if array.ndim == 2 and len(array) == len(x))):
            rows[victim] = rows[source]
        return change, *others

    @property
    def _formula(self) -> Callable[[Tensor, Tensor, Sequence[Tensor]], _Update] | None:
        """The update in plain torch, where that covers the options.

        Torch's own takes its count of steps out as a number.
        """
        options: Options = dict(self.options)
        formula = _adam if self.kind is torch.optim.Adam else _adagrad if self.kind is torch.optim.Adagrad else None
        if formula is None or options.keys() - inspect.signature(formula).parameters.keys():
            return None
        return functools.partial(formula, self.dt, **options)

    def _optimiser(self, parameter: Tensor) -> torch.optim.Optimizer:
        try:
            return self.kind([parameter], lr=self.dt, **dict(self.options))
        except (TypeError, ValueError, RuntimeError) as error:
            raise ArgumentError(f"The optimiser cannot be made with these options: {error}") from error

    def _by_torch(self, x: Tensor, gradient: Tensor, state: Sequence[Tensor]) -> _Update:
        if compiler.is_recording():
            raise compiler.Refusal("it is an optimiser of torch's other than a plain Adam or Adagrad")
        if gradient.requires_grad:
            raise ArgumentError("Of the optimisers only a plain Adam or Adagrad gives gradients. Pass gradients=False.")
        parameter = x.detach().clone()
        optimiser, parameter.grad = self._optimiser(parameter), gradient.clone()
        if state:
            optimiser.step()  # which shows what its state consists of
            known = _state_of(optimiser, parameter)
            for (name, old), saved in zip(known.items(), state, strict=True):
                optimiser.state[parameter][name] = (
                    saved.to(old, copy=True) if torch.is_tensor(old) else type(old)(saved)
                )
            parameter.copy_(x).grad = gradient.clone()
        optimiser.step()
        return parameter - x, [torch.as_tensor(value).to(x) for value in _state_of(optimiser, parameter).values()]


def _state_of(optimiser: torch.optim.Optimizer, parameter: Tensor) -> dict[str, Any]:
    found = {name: value for name, value in sorted(optimiser.state[parameter].items()) if value is not None}
    for name, value in found.items():
        if not isinstance(value, Tensor | int | float):
            raise ArgumentError(f"The optimiser's state must be tensors and numbers, but {name!r} is {value!r:.60}.")
    return found


def _adam(
    rate: float,
    x: Tensor,
    gradient: Tensor,
    state: Sequence[Tensor],
    betas: tuple[float, float] = (0.9, 0.999),
    eps: float = 1e-8,
    weight_decay: float = 0.0,
) -> _Update:
    count, mean, square = state or (x.new_zeros(()), torch.zeros_like(x), torch.zeros_like(x))
    count, gradient = count + 1, gradient + weight_decay * x
    mean = betas[0] * mean + (1 - betas[0]) * gradient
    square = betas[1] * square + (1 - betas[1]) * gradient * gradient
    first, second = (1 - beta ** widened(count) for beta in betas)
    return mean * (-rate / first) / (_root(square) / second.sqrt() + eps), (count, mean, square)


def _adagrad(
    rate: float,
    x: Tensor,
    gradient: Tensor,
    state: Sequence[Tensor],
    lr_decay: float = 0.0,
    initial_accumulator_value: float = 0.0,
    eps: float = 1e-10,
    weight_decay: float = 0.0,
) -> _Update:
    count, total = state or (x.new_zeros(()), torch.full_like(x, initial_accumulator_value))
    gradient = gradient + weight_decay * x
    total = total + gradient * gradient
    return gradient * (-rate / (1 + count * lr_decay)) / (_root(total) + eps), (count + 1, total)


def _root(square: Tensor) -> Tensor:
    """The square root, with a finite derivative at zero."""
    return square.clamp(min=torch.finfo(square.dtype).tiny).sqrt()
