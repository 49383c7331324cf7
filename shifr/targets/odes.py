"""`torchdiffeq.odeint` within a model, for a whole batch of points at once.

Its solvers branch on the error and write into plain tensors, which `vmap` refuses, and one point's failure is an
assertion. So while a model runs, their `integrate` is replaced for that thread. Each point then has steps of its own,
by the same tableau and tolerances, and a point at which the solver fails gets NaN.
"""

import contextlib
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from shifr.compiler import internals
from shifr.targets.supports import Hook, is_guarded

#: An object of one of torchdiffeq's private classes.
Solver = Any
_MOST_STEPS = 20_000
#: With `impatience`, the last points get so many times the steps that half of the batch took, but at least so many.
_STRAGGLING, _FEW_STEPS, _IMPATIENT_STEPS = 4, 60, 2000
_impatient = ContextVar("impatient", default=False)


@contextlib.contextmanager
def impatience() -> Iterator[None]:
    """A context in which a point is given up if it is far stiffer than the rest of its batch."""
    token = _impatient.set(True)
    try:
        yield
    finally:
        _impatient.reset(token)


def _share(flags: Tensor) -> float:
    """The share of the batch's points that are flagged."""
    return internals.unwrapped(flags).cpu().double().mean().item()


def _fixed(solver: Solver, times: Tensor) -> Tensor:
    grid, y = solver.grid_constructor(solver.func, solver.y0, times), solver.y0
    path, wanted = [y], list(times.unbind())[:0:-1]
    for start, end in itertools.pairwise(grid):
        last, y = y, y + solver._step_func(solver.func, start, end - start, end, y)[0]
        while wanted and end >= wanted[-1]:
            path.append(solver._linear_interp(start, end, last, y, wanted.pop()))
    return torch.stack(path).to(solver.y0.dtype)


def _step(solver: Solver, t: Tensor, y: Tensor, slope: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The new state, its slope, and the error over the tolerance."""
    (nodes, rows, weights, errors), slopes = solver.tableau, [slope]
    for node, row in zip(nodes, rows, strict=True):
        new = y + dt * (torch.stack(slopes, -1) @ row)
        slopes.append(solver.func(t + node * dt, new).to(y.dtype))
    stages, slope = torch.stack(slopes, -1), slopes[-1]
    if not torch.equal(weights[:-1], rows[-1]):
        new = y + dt * (stages @ weights)
        slope = solver.func(t + dt, new).to(y.dtype)
    with torch.no_grad():
        ratios = dt * (stages @ errors) / (solver.atol + solver.rtol * torch.maximum(y.abs(), new.abs()))
        plain = solver.norm.__name__ == "_rms_norm"  # a tuple's norm branches, and the largest entry bounds it
        return new, slope, solver.norm(ratios) if plain else ratios.abs().max()


def _adaptive(solver: Solver, times: Tensor) -> Tensor:
    """The steps land on the wanted times. A point that is there, or has failed, waits with steps of size 0."""
    times, y = times.to(solver.dtype), solver.y0
    t, slope = times[0], solver.func(times[0], y).to(y.dtype)
    wanted = solver.first_step if solver.first_step is not None else (times[1] - t).detach() / 100
    path, alive, steps, usual = [y], torch.tensor(True, device=y.device), 0, 0
    for end in times[1:]:
        taken = 0
        while (busy := _share(going := alive & (t < end))) > 0:
            usual += busy >= 0.5 * _share(alive)
            if taken >= solver.max_num_steps or _is_too_long(steps, usual, len(path)):
                alive = alive & ~going
                break
            lands = t + wanted.clamp(max=solver.max_step) >= end
            dt = torch.where(going, torch.where(lands, end - t, wanted.clamp(max=solver.max_step)), 0.0)
            new, new_slope, error = _step(solver, t, y, slope, dt.to(y.dtype))
            accepted = going & (error <= 1)
            t = torch.where(accepted, torch.where(lands, end, t + dt), t)
            y, slope = torch.where(accepted, new, y), torch.where(accepted, new_slope, slope)
            factor = (solver.safety * error ** (-1 / solver.order)).clamp(solver.dfactor, solver.ifactor)
            wanted = torch.where(going & ~(accepted & lands & (factor > 1)), dt.detach() * factor, wanted)
            alive = alive & (t + wanted > t)  # which a NaN fails too
            steps, taken = steps + 1, taken + 1
        path.append(torch.where(alive, y, torch.nan))
    return torch.stack(path)


def _is_too_long(steps: int, usual: int, outputs: int) -> bool:
    if not _impatient.get():
        return steps > outputs + _MOST_STEPS
    return steps > outputs + min(_IMPATIENT_STEPS, max(_FEW_STEPS, _STRAGGLING * usual))


def _is_plain(solver: Solver, times: Tensor) -> bool:
    """Whether it has none of the options and callbacks that only torchdiffeq's own loop knows."""
    from torchdiffeq._impl.misc import _all_callback_names, _null_callback

    silent = all(getattr(solver.func, name, _null_callback) is _null_callback for name in _all_callback_names)
    if hasattr(solver, "interp"):
        return silent and solver.interp == "linear" and not hasattr(solver, "prev_f")
    marked = solver.step_t is not None or solver.jump_t is not None or solver.min_step > 0
    return silent and not marked and len(times) > 1


def _replacement(ours: Callable[[Solver, Tensor], Tensor], theirs: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def integrate(solver: Solver, times: Tensor) -> Tensor:
        return (ours if is_guarded() and _is_plain(solver, times) else theirs)(solver, times)

    return integrate


@functools.cache
def _hook() -> Hook:
    from torchdiffeq._impl.rk_common import RKAdaptiveStepsizeODESolver
    from torchdiffeq._impl.solvers import FixedGridODESolver

    pairs = ((FixedGridODESolver, _fixed), (RKAdaptiveStepsizeODESolver, _adaptive))
    return Hook([(kind, "integrate", _replacement(ours, kind.integrate)) for kind, ours in pairs])


def batched() -> contextlib.AbstractContextManager[None]:
    """The context that a model runs in."""
    return _hook() if "torchdiffeq" in sys.modules else contextlib.nullcontext()
