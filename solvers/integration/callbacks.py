"""A run's callback. It sees each step once, from within the compiled loop or after it."""

import contextlib
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from shifr import compiler
from shifr.particles import Particles
from shifr.solvers.integration.edits import Edits
from shifr.solvers.steppers.field import weights_of

UserCallback = Callable[[float, Particles], object]


class Callback:
    """A run's callback.

    For the loop, `function` maps (whether to call, steps, t, x, v, the solver's w or log w) to whether to go on.

    The loop ends with a step at which the callback stops the run, raises, or may have changed what is compiled.
    """

    def __init__(self, log_weights: bool) -> None:
        self._log_weights = log_weights
        self._given: UserCallback | None = None
        self._seen, self._stops = 0, False
        self._error: BaseException | None = None
        self.function = compiler.Function(compiler.Method(self, "_visit"), compiler.first_argument, record=False)

    def __bool__(self) -> bool:
        return self._given is not None

    def use(self, given: UserCallback, holds: Callable[[], bool], edits: Edits) -> None:
        """Use the user's callback from now on.

        `holds` says whether the machine code is still right. The callback gets the caller's present modes.
        """
        self._given, self._holds, self._edits = given, holds, edits
        self._modes = torch.is_inference_mode_enabled(), torch.is_grad_enabled(), np.geterr()

    def forget(self) -> None:
        """Be ready for another run."""
        self._seen, self._stops, self._error = 0, False, None

    def _visit(self, wanted: float, steps: float, t: float, x: Tensor, v: Tensor, w: Tensor) -> list[float]:
        if not wanted:
            return [1.0]
        particles = Particles.unchecked(x, v, weights_of(w, self._log_weights))
        inference, gradients, errors = self._modes
        mode = torch.inference_mode() if inference else contextlib.nullcontext()
        with mode, torch.set_grad_enabled(gradients), np.errstate(**errors):
            self._ask(int(steps), t, particles)
        return [float(not self._stops and self._holds() and not self._edits.noticed())]

    def _ask(self, steps: int, t: float, particles: Particles) -> None:
        """An error waits until the step is committed."""
        assert self._given is not None
        self._seen = steps
        self._edits.watch()
        try:
            self._stops = _is_true(compiler.plain(self._given(compiler.for_user(t), particles)))
        except BaseException as error:
            self._stops, self._error = True, error

    def stops_after(self, steps: int, t: float, particles: Callable[[], Particles]) -> bool:
        """Whether the callback stops the run, once the step of that number is committed.

        Raises what the callback has raised.
        """
        if steps != self._seen:
            self._ask(steps, t, particles())
        if self._error is not None:
            raise self._error
        return self._stops


def _is_true(answer: object) -> bool:
    """Whether a callback has asked to stop.

    Only a truth value counts: a callback may well end in an expression with some other value.
    """
    return (
        answer.item() if isinstance(answer, np.generic | np.ndarray | torch.Tensor) and not answer.shape else answer
    ) is True
