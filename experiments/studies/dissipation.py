"""Energy along a run, and the paper's claim that reweighting adds the dissipation λ Var(U)."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas
import torch

from shifr import checks, style
from shifr.arrays import row_dot, to_tensor
from shifr.equations import Terms
from shifr.errors import ArgumentError
from shifr.experiments.studies import common
from shifr.experiments.studies.common import Study
from shifr.flow import Flow
from shifr.particles import Start
from shifr.reactions import excess
from shifr.smoothings import GFSD, KSDD, Functional
from shifr.solvers import Torchdiffeq
from shifr.solvers.integration.driver import solve
from shifr.solvers.steppers import names
from shifr.solvers.steppers.names import Solver
from shifr.targets.base import Density

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def energy(flow: Flow, start: Start, t1: float, solver: Solver | None = None, points: int = 60) -> Study:
    """The objective F and the kinetic energy K = Σ w v·Gv/2μ, and the rates at which they are lost.

    F is Σ w (log ρ − log π), and for KSDD half the squared discrepancy. Rates are derivatives by autograd along
    the flow, with the bandwidth held still. The columns:

    total
        −d(F + K)/dt.
    friction
        2 γ K, and in a first-order flow Σ w ∇U·G∇U.
    claimed
        λ Var(U).
    reweighting, kinetic_transfer
        What w′ alone takes from F, and from K.
    """
    common.require_smooth(flow, "energy")
    if isinstance(flow.smoothing, Functional) or flow.target.coefficients(t1):
        raise ArgumentError("The energy study knows the KL divergence and the KSD, to a target that stays the same.")
    times = np.linspace(0, 1, checks.integer("points", points, 2)) ** 2 * t1
    solver = names.resolve(solver or Torchdiffeq("dopri5", rtol=1e-6, atol=1e-8))
    solution = solve(flow, common.in_double(start), t1, solver, save_at=times, progress=False, gradients=False)
    with torch.enable_grad():
        rows = [_budget(flow, t, flow.pack(state)) for t, state in zip(solution.times, solution.states, strict=True)]
    table = pandas.DataFrame(rows)
    unexplained = table.total - table.friction - table.claimed - table.kinetic_transfer
    findings = {"unexplained": float(unexplained.abs().max() / table.total.abs().max())}
    if table.claimed.any():
        findings["claim_error"] = float((table.reweighting - table.claimed).abs().max() / table.claimed.max())
        findings["kinetic_transfer"] = float(table.kinetic_transfer.abs().max() / table.claimed.max())
    return Study("energy", table, findings, _draw)


def _terms(flow: Flow, t: float, y: torch.Tensor) -> Terms:
    equations = flow.equations
    x, v, w = map(to_tensor, equations.split(y))
    if equations.smoothing is not None and equations.smoothing.curvature:
        return Terms(equations, t, (x, v, w), equations.density(t, x))
    log_prob, score, _ = equations.density(t, x.detach())  # the score is all that a first derivative needs
    return Terms(equations, t, (x, v, w), Density(log_prob + row_dot(score, x - x.detach()), score))


def _budget(flow: Flow, t: float, y: torch.Tensor) -> dict[str, float]:
    now = _terms(flow, t, y)
    gram, (damping, rate) = now.cloud.gram(), flow.equations.coefficients(t)
    own = isinstance(flow.smoothing, KSDD)
    smoothing = (KSDD if own else GFSD)(float(gram.h), gram.kernel)
    y = y.clone().requires_grad_()
    still = _terms(dataclasses.replace(flow, smoothing=smoothing), t, y)
    objective = (still.w * still.potential).sum() / (2 if own else 1)
    kinetic = 0 * y.sum()
    friction = 0.0 if flow.smoothing is None else -(now.w @ (now.gradient * now.motion(now.v)).sum(1)).item()
    if flow.damping is not None:
        kinetic = still.w @ (still.v * still.motion(still.v)).sum(1) / 2
        friction = 2 * float(damping) * kinetic.item()
    change = to_tensor(flow(t, y.detach())).detach()
    by_objective, by_kinetic = (
        -change * torch.autograd.grad(part, y, retain_graph=True)[0] for part in (objective, kinetic)
    )
    count = len(now.w)
    return {
        "t": t,
        "objective": objective.item(),
        "kinetic": kinetic.item(),
        "total": (by_objective + by_kinetic).sum().item(),
        "friction": friction,
        "claimed": float(rate) * (now.w @ excess(now.potential, now.w) ** 2).item() if rate else 0.0,
        "reweighting": by_objective[-count:].sum().item(),
        "kinetic_transfer": by_kinetic[-count:].sum().item(),
    }


def _draw(study: Study) -> "Figure":
    table = study.table
    figure, ((left, right),) = style.panels(1, 2, 4.6, 3.6)
    left.plot(table.t, table.objective + table.kinetic, color=style.BLACK, label="F + K")
    left.plot(table.t, table.objective, color=style.BLUE, ls="--", label="F")
    left.set(xlabel="t", ylabel="energy")
    right.plot(table.t, table.total, color=style.BLACK, label="−d(F + K)/dt")
    right.plot(table.t, table.friction, color=style.BLUE, ls="--", label="friction")
    if table.claimed.any():
        right.plot(table.t, table.claimed, color=style.RED, label="λ Var(U)")
        right.plot(table.t, table.reweighting, "o", color=style.RED, mfc="none", ms=4, label="taken from F by w′")
        right.plot(table.t, table.kinetic_transfer.abs(), color=style.GREEN, ls=":", label="|taken from K by w′|")
    right.set(xlabel="t", ylabel="rate of dissipation", yscale="log")
    right.set_ylim(bottom=max(right.get_ylim()[0], 1e-7 * table.total.abs().max()), top=3 * table.total.abs().max())
    style.legend(left)
    style.legend(right)
    return figure
