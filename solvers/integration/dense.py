"""Dense output: a polynomial for each step, of a degree that keeps the solver's order."""

import functools

import numpy as np
import torch
from torch import Tensor

from shifr import arrays
from shifr.metrics import Wasserstein
from shifr.solvers.integration.control import AcceptedStep
from shifr.solvers.interpolant import Piece
from shifr.solvers.steppers.base import Stepper, take_step
from shifr.solvers.steppers.field import Field


def degree_of(stepper: Stepper, field: Field) -> int:
    rough = field.equations.noisy or field.equations.target.stochastic
    return 1 if stepper.order <= 2 or rough else 2 * min(5, (stepper.order + 1) // 2) - 1


def _diffusion(field: Field, t: float, y: Tensor) -> Tensor | None:
    if not field.equations.noisy:
        return None
    size = 1 if type(field.flow.metric) is Wasserstein else field.equations.target.dim
    return torch.stack(field.diffusion(t, y, torch.eye(size, dtype=y.dtype, device=y.device)))


def piece_of(stepper: Stepper, field: Field, t: float, y: Tensor, accepted: AcceptedStep) -> Piece:
    """A line up to order 2, and on a random path. Above, Hermite's polynomial through side steps."""
    start, end, degree = y, accepted.step.y, degree_of(stepper, field)
    if degree == 1:
        return Piece(t, accepted.t, torch.stack([start, end - start]), _diffusion(field, t, y))
    nodes, to_coefficients = _hermite((degree + 1) // 2)
    data = [accepted.dt * field(t, y)]
    for node in nodes[1:]:
        last = node == nodes[-1]
        state = accepted.step.y if last else take_step(stepper, field, t, y, node * accepted.dt).y
        slope = field(accepted.t if last else t + node * accepted.dt, state)
        data += [state - start, accepted.dt * slope]
    return Piece(t, accepted.t, torch.cat([start[None], arrays.like(to_coefficients, start) @ torch.stack(data)]))


@functools.cache
def _hermite(count: int) -> tuple[list[float], np.ndarray]:
    """Nodes in [0, 1], and the map from changes and slopes at them to the coefficients of s, s², …"""
    nodes, powers = (1 - np.cos(np.linspace(0, np.pi, count))) / 2, np.arange(1, 2 * count)
    rows = [row for node in nodes for row in (node**powers, powers * node ** (powers - 1))]
    return nodes.tolist(), np.linalg.inv(rows[1:])
