"""A run that is set up and recorded once, and then made many times."""

from __future__ import annotations

import threading
import warnings
from typing import Any, NamedTuple

import torch

from shifr import checks, compiler
from shifr.errors import ArgumentError, ShifrWarning
from shifr.graphs import refuse_forward_mode
from shifr.particles import Particles, Start, as_particles
from shifr.solvers.integration.driver import drive
from shifr.solvers.integration.integrator import Integrator
from shifr.solvers.integration.run import autograd
from shifr.solvers.solution import Solution
from shifr.solvers.steppers.base import Stepper
from shifr.system import System

_OF_THE_DRIVER = ("callback", "progress")


def prepare(flow: System, start: Start, t1: float, solver: Stepper | str | None = None, **options: Any) -> Prepared:
    """Record a run once, with the Python values that it reads frozen as they are now, as under `jax.jit`.

    The result is a function `run(start, seed=...)` that gives a `Solution`, as `solve` would, with gradients. It is for
    loops of training, calibration and inference, where each call of `solve` would record your functions again.

    Each call reads the same tensors anew, so a step of an optimiser, or any other change in place, is seen. A variable
    that is given another tensor or number is not. A part that stays Python is called as it is, and sees everything.

    Parameters
    ----------
    flow, start, t1, solver
        As for `solve`. A call with a start of another shape or type records once more.
    **options
        Those of `solve`, except for a checkpoint.

    Examples
    --------
    >>> rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    >>> run = shifr.prepare(shifr.System(lambda t, p: -rate * p.x), [1.0], 1.0, shifr.solvers.Euler(0.1))
    >>> optimiser = torch.optim.SGD([rate], lr=2.0)
    >>> for _ in range(50):
    ...     optimiser.zero_grad()
    ...     (run([1.0]).final.x - 0.5).square().sum().backward()
    ...     optimiser.step()
    >>> round(rate.item(), 3)  # (1 − rate/10)¹⁰ = 0.5
    0.67
    """
    return Prepared(flow, start, t1, solver, options)


class _Recorded(NamedTuple):
    """An integrator with its machine code. It `can_record` if that has a backward pass."""

    integrator: Integrator
    live: compiler.Live
    can_record: bool


class Prepared:
    """What `prepare` returns: a function of a start and a seed."""

    def __init__(
        self, flow: System, start: Start, t1: float, solver: Stepper | str | None, options: checks.Options
    ) -> None:
        for name in options.keys() & {"checkpoint", "checkpoint_every"}:
            raise ArgumentError(f"A checkpoint belongs to one run, so a prepared run cannot take {name}. Use solve.")
        self._of_the_driver = {name: options[name] for name in _OF_THE_DRIVER if name in options}
        self._options = {name: value for name, value in options.items() if name not in _OF_THE_DRIVER}
        checks.keys("option of prepare", self._options, Integrator.__init__.__kwdefaults__ or ())
        self._problem, self._start = (flow, t1, solver), _checked(start)
        self._lock, self._is_running, self._is_stale = threading.RLock(), False, False
        self._recorded: dict[tuple[object, ...], _Recorded] = {}
        self._recorded[self._kind_of(self._start)] = self._record(self._start)

    def __repr__(self) -> str:
        return f"Prepared(to t = {self._problem[1]:g}, from {self._start!r})"

    def __call__(self, start: Start | None = None, seed: int | None = None) -> Solution:
        """The solution from this start and with this seed. By default they are those that it was prepared with."""
        refuse_forward_mode()
        particles = self._start if start is None else _checked(start)
        seed = checks.integer("seed", self._options.get("seed", 0) if seed is None else seed, 0)
        with self._lock:
            if self._is_running:
                raise ArgumentError("A prepared run cannot be called from within itself. Prepare a second one.")
            try:
                self._is_running = True
                return self._solve(particles, seed)
            finally:
                self._is_running = False

    def _kind_of(self, start: Particles) -> tuple[object, ...]:
        """A key that is equal for calls that can share their machine code."""
        wanted = torch.is_grad_enabled() and self._options.get("gradients") is not False
        tracked = wanted and any(part.requires_grad for part in (start.x, start.v, start.w))
        return start.x.shape, start.x.dtype, start.x.device, wanted + tracked

    def _record(self, start: Particles) -> _Recorded:
        (flow, t1, solver), live = self._problem, compiler.Live()
        with live.in_use():
            integrator = Integrator(flow, start, t1, solver, **self._options)
            with autograd(False):
                integrator._run.bursts.prepare(integrator._run.first)
        return _Recorded(integrator, live, integrator._run.recording)

    def _serving(self, start: Particles) -> _Recorded | None:
        """A recording for this call, with its tensors read anew. One that was made for more gradients will do."""
        *shape, needs = kind = self._kind_of(start)
        for key, recorded in list(self._recorded.items()):
            run = recorded.integrator._run
            if key[:-1] != tuple(shape) or not (recorded.can_record or key[-1] >= needs):  # type: ignore[operator]
                continue
            try:
                with recorded.live.in_use():
                    recorded.live.read_tensors()
                if not run.bursts.compilation.changes and run.bursts.is_trusted:
                    return recorded
            except compiler.ChangedError:
                pass
            finally:
                self._is_stale |= recorded.live.is_stale
            del self._recorded[key]
        self._recorded[kind] = self._record(start)
        return None

    def _solve(self, start: Particles, seed: int) -> Solution:
        served = self._serving(start)
        integrator, live, can_record = served or self._recorded[self._kind_of(start)]
        run, recordings = integrator._run, live.count
        run.wanted = bool(self._kind_of(start)[-1])
        run.recording = can_record and run.wanted
        if live.is_stale:
            run.bursts.audit.switch_off()
        with live.in_use():
            integrator._restart(start, seed)
            solution = drive(integrator, **self._of_the_driver)
        in_python = run.field.has_used_python or run.events.events or (run.output.record and run.recording)
        if self._is_stale and (not served or (live.is_stale and (in_python or live.count > recordings))):
            warnings.warn(
                "A Python value that the prepared run reads has changed. Its machine code keeps the old value, but a "
                "part of this call has seen the new one. Keep the value in a tensor, or call prepare again.",
                ShifrWarning,
                stacklevel=3,
            )
        return solution


def _checked(start: Start) -> Particles:
    if isinstance(start, Solution):
        raise ArgumentError("A prepared run starts at its own t0, and cannot go on from a solution. Give its .final.")
    return as_particles(start)
