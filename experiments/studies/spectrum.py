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
from shifr.targets import Gaussian

_AMPLITUDE = 1e-5
_NUDGE = 1e-3  # of the spread: well above the rounding of a target that works in float32


class Spectrum(NamedTuple):
    """`stiffness` is κ in x″ = −γ x′ − κ x, or in x′ = −κ x. `reaction` is the weights' fastest rate of decay."""

    stiffness: float
    reaction: float


def spectrum(flow: Flow, state: Particles, t: float) -> Spectrum:
    """By Arnoldi's method on differences of the flow, for the block of x and v and for that of w.

    Without damping the first block has the eigenvalues ±i√κ, so κ is found once for every damping.
    """
    moving = flow if flow.damping is None else dataclasses.replace(flow, damping=0.0)
    y, size = arrays.to_numpy(flow.pack(state)), state.x.numel()
    spread = float(state.x.std(0).min())
    fastest = _largest_eigenvalue(moving, t, y, slice(0, 2 * size), np.full(2 * size, spread))
    reaction = 0.0
    if flow.reaction is not None:
        reaction = _largest_eigenvalue(flow, t, y, slice(2 * size, None), y[2 * size :])
    return Spectrum(fastest if flow.damping is None else fastest**2, reaction)


def _largest_eigenvalue(flow: Flow, t: float, y: np.ndarray, block: slice, scale: np.ndarray) -> float:
    from scipy.sparse.linalg import LinearOperator, eigs

    def product(u: np.ndarray) -> np.ndarray:
        nudge, change = _NUDGE / (abs(u).max() or 1.0), np.zeros_like(y)
        change[block] = nudge * scale * u
        return np.asarray((flow(t, y + change) - flow(t, y - change))[block] / (2 * nudge * scale))

    first = np.random.default_rng(0).standard_normal(len(scale))
    image = product(first)
    if len(scale) < 4 or not image.any():  # too small, or too empty, for ARPACK
        return float(abs(np.linalg.eigvals([product(unit) for unit in np.eye(len(scale))])).max())
    operator = LinearOperator((len(scale), len(scale)), product, dtype=float)
    return float(abs(eigs(operator, 2, v0=first, tol=1e-4, return_eigenvectors=False)).max())


@dataclasses.dataclass(frozen=True)
class _Uncoupled(Smoothing):
    """U = log w − log π: each particle is an oscillator, and each weight relaxes at the rate λ."""

    def variation(self, cloud: Cloud) -> tuple[torch.Tensor, torch.Tensor]:
        return cloud.w.log(), -cloud.density.score


def predicted_step(solver: Solver, found: Spectrum, damping: float | None, longest: float) -> float:
    """Where the solver first amplifies the stiffest mode, the softest one or the weights; inf past `longest`.

    One step on a linear model of those modes gives the amplification, so any one-step solver will do.
    """
    if "adams" in getattr(common.varied(solver, 1.0), "method", ""):
        return math.nan
    target = Gaussian([0.0, 0.0], np.diag([1.0, 1e9]) / found.stiffness)
    model = Flow(target, smoothing=_Uncoupled(), damping=damping, reaction=Reweight(found.reaction))
    unit = _AMPLITUDE * torch.tensor([[1.0, 1.0], [0.0, 0.0]], dtype=torch.float64)
    start = Particles(unit, unit.flip(0), [0.5 + _AMPLITUDE, 0.5 - _AMPLITUDE])

    def stable(dt: float) -> bool:
        solution, _ = common.attempt(solve, model, start, dt, common.varied(solver, dt))
        if solution is None:
            return False
        end = solution.final
        matrices = torch.stack([end.x.T, end.v.T], 1).numpy() / _AMPLITUDE
        growth = abs(matrices[:, 0, 0] if damping is None else np.linalg.eigvals(matrices)).max()
        return bool(max(growth, abs(end.w[0].item() - 0.5) / _AMPLITUDE) <= 1 + 1e-7)

    steps = longest / 2.0 ** np.arange(16, -1, -1)
    unstable = next((dt for dt in steps.tolist() if not stable(dt)), None)
    return math.inf if unstable is None else bisect(stable, unstable / 2, unstable, 10)


def bisect(stable: Callable[[float], bool], low: float, high: float, rounds: int) -> float:
    for _ in range(rounds):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if stable(middle) else (low, middle)
    return math.sqrt(low * high)
