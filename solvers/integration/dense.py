"""Dense output: a polynomial for each step, of a degree that keeps the solver's order."""

import functools

import numpy as np
import torch
from torch import Tensor

from shifr import arrays
from shifr.metrics import Wasserstein
from shifr.solvers.integration.control import AcceptedStep
from shifr.solvers.integration.rows import END, START, Columns
from shifr.solvers.interpolant import Piece
from shifr.solvers.steppers.base import Stepper, take_step
from shifr.solvers.steppers.field import Field


def degree_of(stepper: Stepper, field: Field) -> int:
    rough = field.equations.noisy or field.equations.stochastic
    return 1 if stepper.order <= 2 or rough else 2 * min(5, (stepper.order + 1) // 2) - 1


def shapes_of_piece(stepper: Stepper, field: Field, y: Tensor) -> list[tuple[int, ...]]:
    """The shapes of what `piece_of` gives."""
    size = 1 if type(field.flow.metric) is Wasserstein else field.split(y)[0].shape[1]
    return [(degree_of(stepper, field) + 1, len(y)), (2, size, size)][: 1 + field.equations.noisy]


def piece_of(stepper: Stepper, field: Field, t: float, y: Tensor, accepted: AcceptedStep) -> list[Tensor]:
    """The coefficients of the step from (t, y), and under noise its diffusion, as in a `Piece`.

    It is a line up to order 2, and on a random path. Above that it is Hermite's polynomial through side steps.
    """
    end, dt, degree = accepted.step.y, accepted.dt, degree_of(stepper, field)
    if field.equations.noisy:
        unit = torch.eye(shapes_of_piece(stepper, field, y)[1][1], dtype=y.dtype, device=y.device)
        return [torch.stack([y, end - y]), torch.stack(field.diffusion(t, y, unit))]
    if degree == 1:
        return [torch.stack([y, end - y])]
    nodes, to_coefficients = _hermite((degree + 1) // 2)
    data = [dt * field(t, y)]
    for node in nodes[1:-1]:
        state = take_step(stepper, field, t, y, node * dt).y
        data += [state - y, dt * field(t + node * dt, state)]
    data += [end - y, dt * field(accepted.t if stepper.dt else t + dt, end)]  # where the next step asks for it
    return [torch.cat([y[None], arrays.like(to_coefficients, y) @ torch.stack(data)])]


def pieces_in(rows: Columns) -> list[Piece]:
    """The pieces of the steps that have left these rows."""
    spans, *arrays = rows
    return list(map(Piece, spans[:, START].tolist(), spans[:, END].tolist(), *(each.unbind() for each in arrays)))


@functools.cache
def _hermite(count: int) -> tuple[list[float], np.ndarray]:
    """Nodes in [0, 1], and the map from changes and slopes at them to the coefficients of s, s², …"""
    nodes, powers = (1 - np.cos(np.linspace(0, np.pi, count))) / 2, np.arange(1, 2 * count)
    rows = [row for node in nodes for row in (node**powers, powers * node ** (powers - 1))]
    return nodes.tolist(), np.linalg.inv(rows[1:])
