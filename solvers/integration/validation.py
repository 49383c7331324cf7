"""The checks that a run must pass before its first step."""

import math
import warnings
from collections.abc import Sized

import numpy as np
import torch

from shifr import arrays, checks, compiler
from shifr.arrays import ArrayLike
from shifr.errors import ArgumentError, ShifrWarning
from shifr.metrics import KalmanWasserstein
from shifr.parts import original, overrides
from shifr.solvers.steppers.base import Stepper
from shifr.system import System

#: The most bytes of saved states.
HISTORY_LIMIT = 4 * 10**9
SAVE_LIMIT = 10**6


def check_combination(flow: System, packed: torch.Tensor, stepper: Stepper, steady: float | None, dense: bool) -> None:
    """Refuse what makes no sense, with the reason."""
    if overrides(flow, "__call__", beside="pack"):
        raise ArgumentError(
            f"solve builds the rates from the parts, so {type(flow).__name__}.__call__ would have no effect. Write the "
            "change as a part of the flow, or as the drift of a System."
        )
    stepper.check(flow)
    equations = flow.equations
    if (equations.stochastic or equations.noisy) and stepper.dt is None:
        cause = "The energy has random batches" if equations.energy else "A stochastic target has minibatch noise"
        raise ArgumentError(
            f"{equations.name_of_noise if equations.noisy else cause}, and error control would take that for the "
            "solver's error. "
            "Choose a solver with a fixed step, such as solver=Euler(dt)."
        )
    if dense and "noise" in equations.functions:
        raise ArgumentError("dense=True cannot bridge a noise that may depend on the state. Give save_at instead.")
    random = {
        "duplicate/kill": equations.jumps,
        "random batches" if equations.energy else "a stochastic target": equations.stochastic,
        "noise": equations.noisy,
    }
    for cause in filter(random.get, random):
        if steady is not None:
            raise ArgumentError(f"steady={steady:g} cannot be met: with {cause} the particles never come to rest.")
    check_weights(flow, packed)


def check_weights(flow: System, packed: torch.Tensor) -> None:
    aldi = flow.equations.noisy and isinstance(flow.metric, KalmanWasserstein)
    if not (flow.equations.jumps or aldi):
        return
    w = flow.equations.split(packed)[2].detach()
    if w.max() - w.min() > 1e-6 * w.max():
        raise ArgumentError(
            f"{'ALDI' if aldi else 'Duplicate/kill'} needs equal weights, but they range from {w.min():.3g} to "
            f"{w.max():.3g}. Leave w out{'' if aldi else ', or use Reweight'}."
        )


def check_history(name: str, count: int, state_bytes: int) -> None:
    if count * state_bytes > HISTORY_LIMIT or count > SAVE_LIMIT:
        size = f", {count * state_bytes / 1e9:.1f} GB" if state_bytes else ""
        raise ArgumentError(
            f"{name} asks for {count:,} states{size}. The limit is {SAVE_LIMIT:,} states and "
            f"{HISTORY_LIMIT / 1e9:g} GB. Save fewer, or reduce each state in a callback."
        )


def count_of(values: object) -> int:
    """How many numbers an array or a sequence holds, without making it."""
    if isinstance(values, np.ndarray | torch.Tensor):
        return math.prod(values.shape)
    return len(values) if isinstance(values, Sized) else 1


def times_within(name: str, values: ArrayLike | None, t0: float, t1: float) -> list[float]:
    """The distinct times, in the order in which a run from t0 to t1 meets them."""
    given = checks.finite(name, () if values is None else values).detach().ravel()
    times, (low, high) = arrays.to_numpy(given).astype(float), sorted((t0, t1))
    if not len(times):
        return []
    slack = 2 * torch.finfo(given.dtype).eps * max(abs(t0), abs(times).max())
    for t in times[(times < low - slack) | (times > high + slack)].tolist():
        raise ArgumentError(f"{name} holds {t!r}, which is outside the run from {t0:g} to {t1:g}.")
    return sorted(set(np.where(abs(times - t1) <= slack, t1, times.clip(low, high)).tolist()), reverse=t1 < t0)


def saved_times(save_at: ArrayLike | None, t0: float, t1: float, packed: torch.Tensor) -> list[float]:
    check_history("save_at", count_of(save_at), packed.numel() * packed.element_size())
    return times_within("save_at", save_at, t0, t1)


def check_backwards(flow: System, stepper: Stepper) -> None:
    """Refuse what cannot run backwards in time."""
    equations = flow.equations
    if equations.random:
        what = "noise" if equations.noisy else "jumps" if equations.jumps else "random batches"
        raise ArgumentError(f"t1 lies before t0, but a run with {what} cannot go backwards in time.")
    if not stepper.consistent:
        raise ArgumentError(
            f"t1 lies before t0, but {type(original(stepper)).__name__} does not follow the flow, so it cannot go "
            "backwards in time. Use another solver."
        )


def warn_if_slow(shape: torch.Size, steps: float, compiled: bool) -> None:
    """Warn if direct sums will take hours, at the rate of two ordinary cores."""
    count, dim = shape
    hours = compiler.work_of_pairs(count, dim) * (1e-10 if compiled else 1e-9) * steps / 3600
    if hours > 1 and count > 4096:
        warnings.warn(
            f"Direct sums over {count:,} particles will take some {hours:,.0f} hours or more. Sums in linear time need "
            "the RBF kernel and a smoothing other than KSDD, in up to three dimensions, without gradients.",
            ShifrWarning,
            stacklevel=5,
        )


def check_gradients(flow: System, recording: bool) -> None:
    if recording and flow.equations.jumps:
        raise ArgumentError(
            "The start or the flow requires a gradient, but duplicate/kill jumps are not differentiable. "
            "Use Reweight, or pass gradients=False."
        )


def warn_of_networks(parameters: list[torch.Tensor]) -> None:
    """Warn that these parameters of torch's modules will get no gradient from a run without a graph."""
    if parameters:
        warnings.warn(
            "The run uses a torch module whose parameters require a gradient, but no graph was kept, so they will get "
            "none. Pass gradients=True to train it, or gradients=False.",
            ShifrWarning,
            stacklevel=5,
        )


def end_time(t1: float, t0: float) -> float:
    """The checked t1. It may be infinite, and a time in single precision may lie before t0 by its rounding."""
    if isinstance(t1, float | torch.Tensor | np.floating) and count_of(t1) == 1 and abs(t1) == math.inf:
        return float(t1)
    value = checks.number("t1", t1)
    return t0 if math.isclose(value, t0, rel_tol=2e-7) and value < t0 else value


def warn_of_twins(flow: System, packed: torch.Tensor) -> None:
    """Particles with the same position and velocity stay together, unless something random parts them."""
    if flow.equations.noisy or flow.equations.jumps or not flow.equations.needs_pairs:
        return
    x, v, _ = flow.equations.split(packed.detach())
    first = np.sort(arrays.to_numpy(x[:, 0]))
    if (first[1:] == first[:-1]).any():
        twins = len(x) - len(np.unique(arrays.to_numpy(torch.cat([x, v], 1)), axis=0))
        if twins:
            warnings.warn(
                f"{twins} of the {len(x)} particles are identical to others, and will never part from them. Add a "
                "little noise to the start, or merge the duplicates into one with their total weight.",
                ShifrWarning,
                stacklevel=4,
            )
