"""Saying which parts of a run are machine code, and why the others are not."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable

import torch

from shifr.errors import ShifrWarning
from shifr.particles import Start
from shifr.solvers.integration.compilation import LONG_RUN
from shifr.solvers.integration.events import Event
from shifr.solvers.integration.integrator import Integrator
from shifr.solvers.integration.output import Records
from shifr.solvers.steppers import names
from shifr.solvers.steppers.base import Stepper
from shifr.system import System

_MACHINE_CODE = "machine code"


class Explanation(str):
    """A line for each part. `causes` has each part's name, with why it runs in Python, or None."""

    causes: dict[str, str | None]

    def __repr__(self) -> str:
        return str(self)


def explain(
    flow: System,
    start: Start,
    solver: Stepper | str | None = None,
    *,
    t0: float = 0.0,
    record: Records | None = None,
    events: Event | Iterable[Event] | None = None,
    gradients: bool | None = None,
) -> Explanation:
    """Which parts `solve` would run as machine code, and for each of the others the cause, with its file and line.

    The arguments are those of `solve`. It compiles the run, and takes no more than its first steps.

    Examples
    --------
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> shifr.explain(shifr.Flow(target), [-2.0, 3.0], shifr.solvers.Euler(0.1)).causes
    {'target': None, 'metric': None, 'smoothing': None, 'solver': None}
    """
    stepper = names.resolve(solver)
    t1 = t0 + 2 * LONG_RUN * stepper.dt if stepper.dt else t0 + max(1.0, 1e6 * math.ulp(t0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ShifrWarning)
        run = Integrator(flow, start, t1, stepper, t0=t0, record=record, events=events, gradients=gradients)
        with torch.no_grad():
            causes = _causes(run)
    width = max(map(len, causes))
    lines = [
        f"{name:{width}}  {_MACHINE_CODE if cause is None else f'Python, because {cause}'}"
        for name, cause in causes.items()
    ]
    if run._run.bursts.compilation.has_foreign_code:
        lines.append(f"Your own code is compiled in a run of {LONG_RUN} steps or more.")
    explanation = Explanation("\n".join(lines))
    explanation.causes = causes
    return explanation


def _causes(integrator: Integrator) -> dict[str, str | None]:
    """A multistep method is compiled once its memory has its full size."""
    run = integrator._run
    run.bursts.compilation.assume_long_run()
    if run.recording and run.stepper.dt is None:  # a gradient's code is tried on a step of known size
        integrator.step()
    run.bursts.compile(integrator._carry)
    while run.bursts.loop.is_waiting and not integrator.done and integrator._carry.steps < 12:
        integrator.step()
    return run.bursts.causes(run.obstacle(integrator._carry.y))
