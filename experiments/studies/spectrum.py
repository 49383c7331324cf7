"""The largest stable step of a solver, predicted from the extreme eigenvalues of a flow's Jacobian."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from shifr import arrays
from shifr.cloud import Cloud
from shifr.experiments.studies import common
from shifr.flow import Flow
from shifr.particles import Particles
from shifr.reactions import Reweight
from shifr.smoothings import Smoothing
from shifr.solvers.integration.driver import solve
from shifr.solvers.steppers.names import Solver
from shifr.system import System
from shifr.targets import Gaussian

_AMPLITUDE = 1e-5
_NUDGE = 1e-3  # of the spread: well above the rounding of a target that works in float32
_SMALL = 1024  # the most entries of x and v for which a System's whole spectrum is found


class Spectrum(NamedTuple):
    """The fastest modes of a flow near a state.

    `stiffness` is κ in x″ = −γ x′ − κ x, or in x′ = −κ x. `reaction` is the weights' fastest rate of decay.

    A `System` has no such form. κ is the size of its largest eigenvalue, and its `modes` are that one and those that
    decay, since a slower mode with little damping may be the first that a solver amplifies.
    """

    stiffness: float
    reaction: float
    modes: tuple[complex, ...] = ()


def with_damping(flow: System, damping: float | None, state: Particles) -> System:
    """The flow with another damping, if it has one to change."""
    if not isinstance(flow, Flow) or flow.damping is None:
        return flow
    return dataclasses.replace(flow, damping=damping).for_start(state)


def spectrum(flow: System, state: Particles, t: float) -> Spectrum:
    """Find the fastest modes by Arnoldi's method on differences of the flow, for the block of x and v and for that of
    w.

    Without damping the first block has the eigenvalues ±i√κ, so κ is found once for every damping.
    """
    moving = with_damping(flow, 0.0, state)
    y, size = arrays.to_numpy(flow.pack(state)), state.x.numel()
    spread = max(float(common.spread(state).min()), 1e-6 * float(state.x.abs().max())) or 1.0
    whole = not isinstance(flow, Flow) and 2 * size <= _SMALL
    modes = _eigenvalues(moving, t, y, slice(0, 2 * size), np.full(2 * size, spread), whole)
    fastest, reaction = float(abs(modes).max()), 0.0
    if not isinstance(flow, Flow):
        limiting = (abs(modes) == fastest) | (modes.real < -_NUDGE * fastest)
        return Spectrum(fastest, reaction, tuple(modes[limiting].tolist()))
    if flow.reaction is not None:
        reaction = float(abs(_eigenvalues(flow, t, y, slice(2 * size, None), y[2 * size :])).max())
    return Spectrum(fastest**2 if flow.equations.second_order else fastest, reaction)


def _eigenvalues(
    flow: System, t: float, y: np.ndarray, block: slice, scale: np.ndarray, whole: bool = False
) -> np.ndarray:
    """The two largest, or the whole spectrum."""
    from scipy.sparse.linalg import LinearOperator, eigs

    def product(u: np.ndarray) -> np.ndarray:
        nudge, change = _NUDGE / (abs(u).max() or 1.0), np.zeros_like(y)
        change[block] = nudge * scale * u
        return np.asarray((flow(t, y + change) - flow(t, y - change))[block] / (2 * nudge * scale))

    first = np.random.default_rng(0).standard_normal(len(scale))
    image = product(first)
    if whole or len(scale) < 4 or not image.any():  # too small, or too empty, for ARPACK
        return np.linalg.eigvals([product(unit) for unit in np.eye(len(scale))])
    operator = LinearOperator((len(scale), len(scale)), product, dtype=float)
    return np.asarray(eigs(operator, 2, v0=first, tol=1e-4, return_eigenvectors=False))


@dataclasses.dataclass(frozen=True)
class _Uncoupled(Smoothing):
    """U = log w − log π: each particle is an oscillator, and each weight relaxes at the rate λ."""

    def variation(self, cloud: Cloud) -> tuple[torch.Tensor, torch.Tensor]:
        return cloud.w.log(), -cloud.density.score


def predicted_step(solver: Solver, found: Spectrum, damping: float | None, longest: float) -> float:
    """The step size where the solver first amplifies the stiffest mode, the softest one or the weights; inf past
    `longest`.

    One step on a linear model of those modes gives the amplification, so any one-step solver will do.
    """
    if "adams" in getattr(common.varied(solver, 1.0), "method", ""):
        return math.nan
    target = Gaussian([0.0, 0.0], np.diag([1.0, 1e9]) / found.stiffness)
    model = Flow(target, smoothing=_Uncoupled(), damping=damping, reaction=Reweight(found.reaction))
    unit = _AMPLITUDE * torch.tensor([[1.0, 1.0], [0.0, 0.0]], dtype=torch.float64)
    start = Particles(unit, unit.flip(0), [0.5 + _AMPLITUDE, 0.5 - _AMPLITUDE])

    def damps_model(dt: float) -> bool:
        solution, _ = common.attempt(solve, model, start, dt, common.varied(solver, dt))
        if solution is None:
            return False
        end = solution.final
        matrices = torch.stack([end.x.T, end.v.T], 1).numpy() / _AMPLITUDE
        growth = abs(matrices[:, 0, 0] if damping is None else np.linalg.eigvals(matrices)).max()
        return bool(max(growth, abs(end.w[0].item() - 0.5) / _AMPLITUDE) <= 1 + 1e-7)

    def damps_modes(dt: float) -> bool:
        modes = torch.tensor(found.modes, dtype=torch.complex128)
        rotation = System(
            lambda t, p: modes.real[:, None] * p.x + modes.imag[:, None] * p.x.flip(1) * unit.new_tensor([-1, 1]),
            backend="torch",
        )
        solution, _ = common.attempt(solve, rotation, [[1.0, 0.0]] * len(modes), dt, common.varied(solver, dt))
        return solution is not None and bool(solution.final.x.norm(dim=1).max() <= 1 + 1e-7)

    stable = damps_modes if found.modes else damps_model
    steps = longest / 2.0 ** np.arange(16, -1, -1)
    unstable = next((dt for dt in steps.tolist() if not stable(dt)), None)
    return math.inf if unstable is None else bisect(stable, unstable / 2, unstable, 10)


def bisect(stable: Callable[[float], bool], low: float, high: float, rounds: int) -> float:
    for _ in range(rounds):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if stable(middle) else (low, middle)
    return math.sqrt(low * high)
