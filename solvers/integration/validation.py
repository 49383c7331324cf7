"""The checks that a run must pass before its first step."""

import math
import warnings
from typing import Any

import torch

from shifr import checks
from shifr.errors import ArgumentError, ShifrWarning
from shifr.flow import Flow
from shifr.graphs import captured, leaves
from shifr.reactions import DuplicateKill
from shifr.solvers.steppers.base import Stepper
from shifr.targets.base import Density, Target

#: The most bytes of saved states.
HISTORY_LIMIT = 4 * 10**9
SAVE_LIMIT = 10**6


def check_combination(flow: Flow, packed: torch.Tensor, stepper: Stepper, steady: float | None) -> None:
    """Refuse what makes no sense, with the reason."""
    getattr(stepper, "check", lambda flow: None)(flow)
    jumps = isinstance(flow.reaction, DuplicateKill)
    if flow.target.stochastic and stepper.dt is None:
        raise ArgumentError(
            "This target is stochastic, and error control would take its minibatch noise for the solver's error. "
            "Choose a solver with a fixed step, such as solver=Euler(dt)."
        )
    if steady is not None and (jumps or flow.target.stochastic):
        cause = "duplicate/kill" if jumps else "a stochastic target"
        raise ArgumentError(f"steady={steady:g} cannot be met: with {cause} the particles never come to rest.")
    w = flow._split(packed)[2].detach()
    if jumps and w.max() - w.min() > 1e-6 * w.max():
        raise ArgumentError(
            f"Duplicate/kill needs equal weights, but they range from {w.min():.3g} to {w.max():.3g}. "
            "Leave w out, or use Reweight."
        )


def check_history(name: str, count: int, state_bytes: int) -> None:
    if count * state_bytes > HISTORY_LIMIT or count > SAVE_LIMIT:
        size = f", {count * state_bytes / 1e9:.1f} GB" if state_bytes else ""
        raise ArgumentError(
            f"{name} asks for {count:,} states{size}. The limit is {SAVE_LIMIT:,} states and "
            f"{HISTORY_LIMIT / 1e9:g} GB. Save fewer, or reduce each state in a callback."
        )


def count_of(values: Any) -> int:
    """How many numbers an array or a sequence holds, without making it."""
    if hasattr(values, "shape"):
        return math.prod(values.shape)
    return len(values) if hasattr(values, "__len__") else 1


def saved_times(save_at: Any, t0: float, t1: float, packed: torch.Tensor) -> list[float]:
    """The distinct times, in order."""
    check_history("save_at", count_of(save_at), packed.numel() * packed.element_size())
    given = checks.finite("save_at", () if save_at is None else save_at).detach().ravel()
    slack = 2 * torch.finfo(given.dtype).eps * max(abs(t0), abs(t1))
    times = given.tolist()
    for t in times:
        if not t0 - slack <= t <= t1 + slack:
            raise ArgumentError(f"save_at holds {t!r}, which is outside the run from {t0:g} to {t1:g}.")
    return sorted({t1 if t >= t1 - slack else max(t, t0) for t in times})


def parameters(
    flow: Flow, target: Target, x: torch.Tensor, density: Density, times: list[float], gradients: bool | None
) -> list[torch.Tensor]:
    """The tensors within the flow to record gradients for.

    A torch module in a log density does not by itself ask for a graph, which would grow with every step.
    """
    if not torch.is_grad_enabled():
        return []
    if x.requires_grad:  # the start's own leaves are not the flow's
        density = target.evaluate(x.detach())
    ahead = gradients or x.requires_grad or leaves(*flow._coefficients(times[0]), density.log_prob)
    coefficients = leaves(*(value for t in (times if ahead else times[:1]) for value in flow._coefficients(t)))
    inside = [leaf for leaf in leaves(density.log_prob, density.score) if leaf is not density.point]
    asked = gradients or coefficients or x.requires_grad
    if not asked and all(isinstance(leaf, torch.nn.Parameter) for leaf in inside):
        return []
    found = list({id(leaf): leaf for leaf in (*coefficients, *inside)}.values())
    # A gradient may be asked for by a tensor between the leaves and the flow, as torch's `hessian` does.
    return found and found + captured(lambda: (target.evaluate(x.detach()), *map(flow._coefficients, times)))


def warn_of_dropped_gradient(flow: Flow, times: list[float]) -> None:
    """After a run without a graph, whose damping or rate may have come to require a gradient on the way."""
    if any(leaves(*flow._coefficients(t)) for t in times):
        warnings.warn(
            "The damping or the rate requires a gradient, but not at the start, so no graph was kept. "
            "Pass gradients=True, or gradients=False.",
            ShifrWarning,
            stacklevel=3,
        )


def check_gradients(flow: Flow, recording: bool) -> None:
    if recording and isinstance(flow.reaction, DuplicateKill):
        raise ArgumentError(
            "The start or the flow requires a gradient, but duplicate/kill jumps are not differentiable. "
            "Use Reweight, or pass gradients=False."
        )
