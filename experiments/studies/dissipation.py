"""Energy along a run, and the paper's claim that reweighting adds the dissipation λ Var(U)."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas
import torch
from scipy import integrate

from shifr import checks, style
from shifr.arrays import row_dot, to_tensor
from shifr.diagnostics import ksd
from shifr.errors import ArgumentError
from shifr.experiments.studies import common
from shifr.experiments.studies.common import Study
from shifr.experiments.studies.starts import Starts, in_double
from shifr.flow import Flow
from shifr.flow_equations import FlowTerms
from shifr.kernels import RBF
from shifr.metrics import Stein
from shifr.reactions import excess
from shifr.smoothings import GFSD, KSDD, Blob, Functional
from shifr.solvers import Torchdiffeq
from shifr.solvers.steppers import names
from shifr.solvers.steppers.names import Solver
from shifr.system import System
from shifr.targets.base import Density, Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def energy(
    flow: System, start: Starts, t1: float, solver: Solver | None = None, points: int = 60, *, t0: float = 0.0
) -> Study:
    """The objective F and the kinetic energy K = Σ w v·Gv/2μ, and the rates at which they are lost.

    F is Σ w (log ρ − log π), for KSDD half the squared discrepancy, and for a `Functional` its objective. Rates are
    derivatives by autograd along the flow. The columns:

    total
        −d(F + K)/dt. `findings["integration_error"]` holds its integral against the change of F + K.
    drift
        The part of that which comes from a bandwidth or a target that moves.
    friction
        2 γ K, in a first-order flow Σ w ∇U·G∇U, and for SVGD the squared KSD, which is exact only in the limit.
    claimed
        λ Var(U).
    reweighting, kinetic_transfer
        What w′ alone takes from F, and from K.

    Examples
    --------
    >>> flow = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2), damping=1.0)
    >>> study = studies.energy(flow, [1.0, 2.0], 2.0, points=20)
    >>> bool(np.allclose(study.table.total, study.table.friction))
    True
    """
    common.require_smooth(flow, "energy")
    if not isinstance(flow, Flow):
        raise ArgumentError("The energy study needs a Flow, since a System has no energy that shifr knows of.")
    start = in_double(start)
    flow = flow.for_start(start)
    if type(flow.smoothing) not in (type(None), Blob, GFSD, KSDD, Functional):
        raise ArgumentError("The energy study cannot know the objective of your smoothing. Give it as a Functional.")
    times = t0 + np.linspace(0, 1, checks.integer("points", points, 2)) ** 2 * common.span(t0, t1)
    stepper = names.resolve(solver or Torchdiffeq("dopri5", rtol=1e-6, atol=1e-8))
    solution = common.reference_run(flow, start, t1, stepper, t0=t0, save_at=times)
    with torch.enable_grad():
        states = zip(solution.times, solution.states, strict=True)
        table = pandas.DataFrame([_budget(flow, t, flow.pack(state), (t0, t1)) for t, state in states])
    unexplained = table.total - table.drift - table.friction - table.claimed - table.kinetic_transfer
    level = table.objective + table.kinetic
    integral = integrate.trapezoid(table.total, table.t)
    findings = {
        "unexplained": float(unexplained.abs().max() / table.total.abs().max()),
        "integration_error": float(abs(level.iloc[0] - level.iloc[-1] - integral) / (np.ptp(level) or 1)),
    }
    if findings["integration_error"] > 0.05 and points >= 60:
        common.doubt("The rates change too fast for these points to integrate them. Raise points.")
    if table.claimed.any():
        findings["claim_error"] = float((table.reweighting - table.claimed).abs().max() / table.claimed.max())
        findings["kinetic_transfer"] = float(table.kinetic_transfer.abs().max() / table.claimed.max())
    return Study("energy", table, findings, _draw)


def _with(flow: Flow, **parts: Any) -> Flow:
    changed = dataclasses.replace(flow, **parts)
    return changed._with_shape(*flow._shape) if flow._shape else changed


def _terms(flow: Flow, t: float, y: torch.Tensor) -> FlowTerms:
    equations = flow.equations
    x, v, w = map(to_tensor, equations.split(y))
    if equations.smoothing is not None and equations.smoothing.curvature:
        return equations.terms(t, (x, v, w), equations.density(t, x))
    log_prob, score, _ = equations.density(t, x.detach())  # the score is all that a first derivative needs
    return equations.terms(t, (x, v, w), Density(log_prob + row_dot(score, x - x.detach()), score))


def _energies(flow: Flow, t: float, y: torch.Tensor) -> torch.Tensor:
    """F and K."""
    smoothing, own = flow.smoothing, flow.equations.energy
    if not (isinstance(smoothing, KSDD | Functional) or (own and smoothing is None)):
        source = flow.metric if smoothing is None else smoothing
        assert isinstance(source, Stein | Blob | GFSD)
        flow = _with(
            flow, smoothing=GFSD("median" if source.bandwidth is None else source.bandwidth, source.kernel or RBF())
        )
    terms = _terms(flow, t, y)
    x, v, w = map(to_tensor, (terms.x, terms.v, terms.w))
    if isinstance(smoothing, Functional):
        objective = smoothing.objective(x, w).reshape(())
    elif own is not None:
        entropy = 0.0 if smoothing is None else w @ terms.cloud.gram().sum(w).log()
        objective = own.value(x, w) + own.constant() + entropy
    else:
        objective = w @ to_tensor(terms.potential) / (2 if isinstance(smoothing, KSDD) else 1)
    kinetic = 0 * y.sum() if flow.damping is None else w @ to_tensor(row_dot(v, terms.motion(v))) / 2
    return torch.stack([objective, kinetic])


def _frozen(flow: Flow, now: FlowTerms) -> Flow:
    """The flow with each bandwidth at its present value."""
    metric, smoothing = flow.metric, flow.smoothing
    if isinstance(metric, Stein):
        metric = dataclasses.replace(metric, bandwidth=float(now.cloud.bandwidth(metric.bandwidth)))
    if isinstance(smoothing, Blob | GFSD | KSDD):
        smoothing = dataclasses.replace(smoothing, bandwidth=float(now.cloud.bandwidth()))
    return _with(flow, metric=metric, smoothing=smoothing)


def _losses(flow: Flow, t: float, y: torch.Tensor, change: torch.Tensor) -> torch.Tensor:
    """(2, size): what each entry of y takes from F and from K."""
    y = y.clone().requires_grad_()
    return -change * torch.stack([torch.autograd.grad(part, y, retain_graph=True)[0] for part in _energies(flow, t, y)])


def _budget(flow: Flow, t: float, y: torch.Tensor, span: tuple[float, float]) -> dict[str, float]:
    now, (damping, rate) = _terms(flow, t, y), flow.equations.coefficients(t)
    objective, kinetic = _energies(flow, t, y).tolist()
    change = to_tensor(flow(t, y)).detach()
    still = _losses(_frozen(flow, now), t, y, change)
    nudge = 1e-6 * (span[1] - span[0])
    before, after = max(t - nudge, span[0]), min(t + nudge, span[1])
    in_time = (_energies(flow, before, y) - _energies(flow, after, y)).sum().item() / (after - before)
    total = _losses(flow, t, y, change).sum().item() + in_time
    if flow.damping is not None:
        friction = 2 * float(damping) * kinetic
    elif isinstance(flow.metric, Stein) and flow.smoothing is None and flow.equations.energy is None:
        gram = now.cloud.gram(flow.metric.kernel, flow.metric.bandwidth)
        friction = (
            ksd(flow.unpack(y), cast(Target, flow.equations.target).at(t), kernel=gram.kernel, bandwidth=float(gram.h))
            ** 2
        )
    else:
        friction = -(now.w @ row_dot(now.gradient, now.motion(now.v))).item()
    by_weights = still[:, -len(now.w) :].sum(1).tolist()
    return {
        "t": t,
        "objective": objective,
        "kinetic": kinetic,
        "total": total,
        "drift": total - still.sum().item(),
        "friction": friction,
        "claimed": float(rate) * (now.w @ excess(now.potential, now.w) ** 2).item() if rate else 0.0,
        "reweighting": by_weights[0],
        "kinetic_transfer": by_weights[1],
    }


def _draw(study: Study) -> Figure:
    table = study.table
    figure, ((left, right),) = style.panels(1, 2, 4.6, 3.6)
    left.plot(table.t, table.objective + table.kinetic, color=style.BLACK, label="F + K")
    left.plot(table.t, table.objective, color=style.BLUE, ls="--", label="F")
    left.set(xlabel="t", ylabel="energy")
    right.plot(table.t, table.total, color=style.BLACK, label="−d(F + K)/dt")
    right.plot(table.t, table.friction, color=style.BLUE, ls="--", label="friction")
    if table.drift.abs().max() > 1e-6 * table.total.abs().max():
        right.plot(table.t, table.drift.abs(), color=style.ORANGE, ls="-.", label="|drift|")
    if table.claimed.any():
        right.plot(table.t, table.claimed, color=style.RED, label="λ Var(U)")
        right.plot(table.t, table.reweighting, "o", color=style.RED, mfc="none", ms=4, label="taken from F by w′")
        right.plot(table.t, table.kinetic_transfer.abs(), color=style.GREEN, ls=":", label="|taken from K by w′|")
    right.set(xlabel="t", ylabel="rate of dissipation", yscale="log")
    right.set_ylim(bottom=max(right.get_ylim()[0], 1e-7 * table.total.abs().max()), top=3 * table.total.abs().max())
    style.legend(left)
    style.legend(right)
    return figure
