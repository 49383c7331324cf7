"""From a flow and a start to a solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from shifr.arrays import ArrayLike
from shifr.errors import ArgumentError
from shifr.particles import Particles, Start
from shifr.solvers.integration.callbacks import UserCallback
from shifr.solvers.integration.checkpoint import Checkpoint
from shifr.solvers.integration.events import Event
from shifr.solvers.integration.integrator import Integrator
from shifr.solvers.integration.output import Records
from shifr.solvers.integration.progress import Progress
from shifr.solvers.solution import Solution
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.storage.archive import PathLike
from shifr.system import System

_BURST = 0.1  # seconds of stepping between looks at the progress bar and the checkpoint


def solve(
    flow: System,
    start: Start | Solution,
    t1: float,
    solver: Stepper | str | None = None,
    *,
    t0: float = 0.0,
    save_at: ArrayLike = (),
    seed: int = 0,
    steady: float | None = None,
    max_evaluations: int | None = None,
    gradients: bool | None = None,
    callback: Callable[[float, Particles], object] | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 30.0,
    record: Records | None = None,
    events: Event | Iterable[Event] | None = None,
    dense: bool = False,
    brownian_step: float | None = None,
    stops: ArrayLike = (),
    max_position: float | None = None,
) -> Solution:
    """Integrate a flow from t0 to t1, making its jumps on the way.

    It solves y′ = f(t, y) for the particles y = (x, v, w), and returns a `Solution`.

    Parameters
    ----------
    flow : Flow or System
    start : Particles, positions (M, d), or a Solution
        The run goes on from a solution as if it had never stopped, by default with its seed and its solver, and the
        result holds its history too.
    t1, t0 : float
        t1 may be infinite, if an event, `steady` or the callback is to end the run. If t1 is before t0, the run goes
        backwards in time, which noise and jumps cannot.
    solver : a stepper, or the name of an adaptive one
        By default Torchdiffeq("bosh3", rtol=1e-3, atol=1e-4).
    save_at : times
        States to keep beside the last. They do not change the run.
    seed : int
        For jumps, noise and minibatches.
    steady : float, optional
        Stop once the weighted root mean squares of x′, v′ and w′/w are all below this.
    max_evaluations : int, optional
        By default a million, and 1,000 more for each step of a fixed grid.
    gradients : bool, optional
        Whether to keep a graph. By default, only if the start, the damping, the rate or a tensor in the target
        requires a gradient. A `torch.nn.Parameter` in a target counts only with True.
    callback : (t, Particles) -> bool, optional
        Called after each accepted step and its jumps. True stops the run.
    progress : bool
        Show a bar for a slow run, if standard error is a terminal.
    checkpoint : path, optional
        Written every `checkpoint_every` seconds and at the end. If it exists, the run goes on from it.
    record : dict of (t, Particles) -> number or array, optional
        Evaluated at the start and after each step, into `solution.records`. No states are kept for it.
    events : list of Event, optional
    dense : bool
        Keep an interpolant, so that `solution(t)` gives the particles at any time.
    brownian_step : float, optional
        Runs whose dt are multiples of this, with the same seed and t0, share one Brownian path.
    stops : times
        Steps end at these times, and see the flow on their own side of each. Give the times at which it jumps.
    max_position : float, optional
        The run has diverged once a coordinate is this large. By default that is 1e30 times the largest at the start,
        or 1e12 times for a `Flow` with a fixed step, where such growth means that the step is unstable.

    Raises
    ------
    DivergenceError, StiffnessError, BudgetError
        These, and a KeyboardInterrupt, carry the solution so far as `partial`.

    Examples
    --------
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> flow = shifr.Flow(target, damping=2.0)
    >>> solution = shifr.solve(flow, [-2.0, 3.0], t1=20.0, save_at=[1, 5])
    >>> solution.times, solution.final.x.shape
    ([1.0, 5.0, 20.0], torch.Size([2, 1]))
    """
    run = Integrator(
        flow,
        start,
        t1,
        solver,
        t0=t0,
        save_at=save_at,
        seed=seed,
        steady=steady,
        max_evaluations=max_evaluations,
        gradients=gradients,
        record=record,
        events=events,
        dense=dense,
        brownian_step=brownian_step,
        stops=stops,
        max_position=max_position,
    )
    return drive(run, callback, progress, checkpoint, checkpoint_every)


def drive(
    integrator: Integrator,
    callback: UserCallback | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 30.0,
) -> Solution:
    """Take a run to its end. The arguments are those of `solve`."""
    run, options = integrator._run, integrator._run.options
    if callback is not None and not callable(callback):
        raise ArgumentError(f"callback must be a function of (t, particles), not {callback!r}.")
    if math.isinf(integrator.t1) and not (options.events or options.steady or callback or options.max_evaluations):
        raise ArgumentError("Nothing would end a run to t1=inf. Give an event, steady= or a callback, or a finite t1.")
    keeper = None if checkpoint is None else Checkpoint(checkpoint, checkpoint_every, integrator)
    burst = min(_BURST, _BURST if keeper is None else checkpoint_every)
    run.undisturbed = callback is None
    if callback is not None:
        if type(callback).__module__.startswith("shifr."):
            integrator._edits.rule_out()
        run.bursts.call_back(callback, integrator._edits)
    try:
        with Progress("solving", abs(integrator.t1 - integrator.t0), progress) as bar:
            while not integrator.done:
                integrator.step(burst)
                if keeper is not None:
                    keeper.write_if_due()
                bar.update(abs(integrator.t - integrator.t0))
    except BaseException as error:
        vars(error)["partial"] = integrator.solution
        raise
    finally:
        if keeper is not None:
            keeper.write()
    return integrator.solution
