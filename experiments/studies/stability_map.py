"""A map of where each solver is stable, over step size and damping."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas
import torch

from shifr import checks, style
from shifr.arrays import ArrayLike
from shifr.checks import Findings
from shifr.errors import ArgumentError
from shifr.experiments.studies import common, spectrum
from shifr.experiments.studies.common import Solvers, Study
from shifr.experiments.studies.starts import Starts, in_double
from shifr.flow import Flow
from shifr.particles import Particles
from shifr.reactions import Reweight
from shifr.solvers import SemiImplicitEuler, Strang, Torchdiffeq
from shifr.solvers.integration.driver import solve
from shifr.solvers.steppers.names import Solver
from shifr.system import System
from shifr.targets.base import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SETTLER = Torchdiffeq("bosh3", rtol=1e-4, atol=1e-7)
_MARKS = {
    "settles": (style.SKY, "o"),
    "oscillates": (style.ORANGE, "s"),
    "diverges": (style.WINE, "x"),
    "undecided": (style.BLACK, "."),
}


def stability(
    flow: System,
    start: Starts,
    t1: float,
    solvers: Solvers | None = None,
    dts: ArrayLike | None = None,
    dampings: ArrayLike | None = None,
    steps: int = 1000,
    *,
    t0: float = 0.0,
    workers: int | str = 1,
) -> Study:
    """Whether a small disturbance of the flow's resting state settles, oscillates or diverges.

    The resting state is where an adaptive solver stands at t1, or later if it still moves. Each cell runs `steps` steps
    from it. The observed limit is refined by bisection, and the predicted one comes from the Jacobian's extreme
    eigenvalues.

    Parameters
    ----------
    solvers : names, steppers, or functions from dt to a stepper
    dts, dampings : by default spread around the scales of the stiffest mode
    workers : as in `order`

    Examples
    --------
    >>> flow = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2), damping=1.0)
    >>> study = studies.stability(flow, [1.0], 20.0, "euler", dts=[0.5, 2.0], dampings=[0.8], steps=100)
    >>> round(study.findings["limits"][0]["predicted"], 1)  # the damping over the curvature
    0.8
    """
    common.require_smooth(flow, "stability")
    steps, second_order = checks.integer("steps", steps, 100), isinstance(flow, Flow) and flow.damping is not None
    if dampings is not None and not second_order:
        raise ArgumentError("A first-order flow or a System has no damping to vary. Leave dampings out.")
    steppers = common.labelled(solvers or ["euler", *(["semi-implicit-euler", "strang"] if second_order else ["rk4"])])
    common.require_fixed_steps(steppers, "stability")
    rest = common.reference_run(flow, in_double(start), t1, _SETTLER, t0=t0).final
    flow = _held_at(flow, t1).for_start(rest)
    rest, at_rest = _settled(flow, rest, common.span(t0, t1))
    found = spectrum.spectrum(flow, rest, t1)
    rate = math.sqrt(found.stiffness) if second_order else found.stiffness
    dts = common.listed("dts", np.geomspace(0.06, 4, 10) / rate if dts is None else dts, above=0)
    dampings = np.geomspace(0.25, 4, 5) * rate if dampings is None else dampings
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal(rest.x.shape)).to(rest.x)
    disturbed = Particles(rest.x + 1e-3 * common.spread(rest) * noise, rest.v, rest.w)

    def scan(label: str, damping: float | None) -> tuple[list[Findings], Findings]:
        solver, place = steppers[label], {"solver": label, "damping": damping or 0.0}
        fate = functools.partial(_fate, spectrum.with_damping(flow, damping, rest), disturbed, solver, steps)
        fates = _reconciled([fate(dt) for dt in dts])
        apart = isinstance(common.varied(solver, 1.0), SemiImplicitEuler | Strang)  # they step x and v apart
        known = not (found.modes and flow.equations.second_order and apart)
        predicted = spectrum.predicted_step(solver, found, damping, 4 * dts[-1]) if known else math.nan
        limit = place | {"predicted": predicted, "observed": _observed(fate, dts, fates)}
        return [place | {"dt": dt, "status": status} for dt, status in zip(dts, fates, strict=True)], limit

    levels = common.listed("dampings", dampings, above=0) if second_order else [None]
    scans = common.run_all("stability", scan, itertools.product(steppers, levels), workers)
    rows, limits = [row for rows, _ in scans for row in rows], [limit for _, limit in scans]
    findings = {
        "stiffness": found.stiffness,
        "reaction": found.reaction,
        "residual": _rates(flow, rest).square().mean().sqrt().item(),
        "at_rest": at_rest,
        "limits": limits,
    }
    return Study("stability", pandas.DataFrame(rows), findings, _draw)


def _held_at(flow: System, t: float) -> System:
    """The schedules stay at their values then."""
    if not isinstance(flow, Flow):
        return (
            System(lambda _, particles: flow.drift(t, particles), backend=flow.backend)
            if type(flow) is System
            else flow
        )
    damping, rate = map(float, flow.equations.coefficients(t))
    reaction = Reweight(rate) if type(flow.reaction) is Reweight else flow.reaction
    target = flow.equations.energy or cast(Target, flow.equations.target).at(t)
    return dataclasses.replace(
        flow, target=target, damping=None if flow.damping is None else damping, reaction=reaction
    )


def _settled(flow: System, state: Particles, span: float) -> tuple[Particles, bool]:
    """Go on, for ever longer, until the state moves by little beside its spread."""
    for _attempt in range(10):
        if _rates(flow, state).square().mean().sqrt() < 0.01 * max(common.spread(state).max().item(), 1e-6):
            return state, True
        solution, _ = common.attempt(solve, flow, state, span := 2 * span, _SETTLER, max_evaluations=5000)
        if solution is None:
            break
        state = solution.final
    common.doubt("The flow does not come to rest, so these limits hold only for the state that it has reached.")
    return state, False


def _rates(flow: System, state: Particles) -> torch.Tensor:
    flow = spectrum.with_damping(flow, 0.0, state)
    with torch.no_grad():
        return torch.as_tensor(flow(0.0, flow.pack(state)))


def _fate(flow: System, start: Particles, solver: Solver, steps: int, dt: float) -> str:
    """Judged by how much the rates change within one step, which a slow drift of the resting state does not do."""
    times = dt * (np.rint(np.linspace(0, steps - 1, 41))[:, None] + [0, 1]).ravel()
    with common.budget(None):  # the steps are counted already, and a run over budget has not diverged
        solution, _ = common.attempt(solve, flow, start, times[-1], common.varied(solver, dt), save_at=times)
    if solution is None or common.spread(solution.final).max() > 100 * common.spread(start).max():
        return "diverges"
    rates = torch.stack([_rates(flow, state) for state in solution.states])
    first, *changes = (rates[1::2] - rates[::2]).norm(dim=1).tolist()
    early, _, late, last = np.sqrt(np.square(changes).reshape(4, -1).mean(1))
    fading = last < 0.1 * first or (last < min(max(early, first), 10 * first) and last < 1.1 * late)
    return "settles" if fading else "oscillates"


def _reconciled(fates: list[str]) -> list[str]:
    """Below a step that settles, a run that only oscillates was too short to show its decay."""
    longest = max((k for k, status in enumerate(fates) if status == "settles"), default=0)
    return ["undecided" if k < longest and status == "oscillates" else status for k, status in enumerate(fates)]


def _observed(fate: Callable[[float], str], dts: list[float], fates: list[str]) -> float:
    """The limit below the first step that oscillates or diverges: inf if none does, NaN if the smallest does."""
    first = next((k for k, status in enumerate(fates) if status in ("oscillates", "diverges")), None)
    if not first:
        return math.inf if first is None else math.nan
    return spectrum.bisect(lambda dt: fate(dt) == "settles", dts[first - 1], dts[first], 4)


def _draw(study: Study) -> Figure:
    groups, limits = (list(study.table.groupby("solver", sort=False)), pandas.DataFrame(study.findings["limits"]))
    figure, (axes,) = style.panels(1, len(groups), 3.7, 3.7, sharey=True)
    for ax, (label, rows) in zip(axes, groups, strict=True):
        for status, (colour, marker) in _MARKS.items():
            cells, used = rows[rows.status == status], (study.table.status == status).any()
            ax.plot(cells.dt, cells.damping, marker, color=colour, label=status if used else None)
        own = limits[limits.solver == label].replace(math.inf, math.nan)
        ax.plot(own.predicted, own.damping, "|-", color=style.BLACK, lw=1, label="predicted limit")
        ax.plot(own.observed, own.damping, "D", color=style.BLACK, mfc="none", label="observed limit")
        ax.set(xlabel="step size dt", title=style.literal(label))
        style.log_axis(ax, "x", rows.dt)
        if rows.damping.min() > 0:
            style.log_axis(ax, "y", rows.damping)
    axes[0].set_ylabel("damping γ")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure
