"""The solvers for stiff flows, and tableaus of one's own."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import shifr
from shifr.solvers import TRBDF2, Chebyshev, ImplicitEuler, RungeKutta, Torchdiffeq
from shifr.solvers.steppers import names
from tests.support import flow_of, gap, moving, normal

NARROW = shifr.targets.Gaussian(np.zeros(3), np.diag([1.0, 1e-2, 1e-4]))


@pytest.mark.parametrize(("solver", "damping"), [("chebyshev", None), ("tr-bdf2", 3000.0)])
def test_a_stiff_flow_takes_a_tenth_of_the_evaluations(solver, damping):
    flow, x0 = shifr.Flow(NARROW, smoothing=shifr.Blob(0.5), damping=damping), normal(8, 3)
    exact = flow.unpack(solve_ivp(flow, (0, 5), flow.pack(x0).numpy(), "Radau", rtol=1e-6, atol=1e-8).y[:, -1])
    with pytest.warns(shifr.ShifrWarning, match=solver):
        default = shifr.solve(flow, x0, 5.0)
    found = shifr.solve(flow, x0, 5.0, solver)
    assert (found.final.x - exact.x).abs().max() < 2e-3 and 10 * found.stats.evaluations < default.stats.evaluations


@pytest.mark.parametrize("solver", [Chebyshev(), TRBDF2(), ImplicitEuler(0.05)])
def test_a_target_that_works_in_float32_within(solver):
    def run(dtype):
        precisions = torch.tensor([1, 1e2, 1e4], dtype=dtype)
        target = shifr.Target(lambda x: -(x.to(dtype) - 3).square() @ precisions / 2, 3)
        return shifr.solve(shifr.Flow(target, smoothing=shifr.Blob(0.5)), 3 + normal(8, 3), 1.0, solver)

    single, double = run(torch.float32), run(torch.float64)
    assert (single.final.x - double.final.x).abs().max() < 2e-3
    assert single.stats.evaluations < 4 * double.stats.evaluations


@dataclasses.dataclass
class Fixed:
    inner: object
    dt: float
    log_weights = True

    def step(self, field, t, y, dt):
        return self.inner.step(field, t, y, dt)


@pytest.mark.parametrize(
    ("stepper", "order"),
    [(Chebyshev(), 2), (TRBDF2(1e-9, 1e-9), 2), (names.resolve("classical-rk4", 1.0), 4), (names.resolve("tsit5"), 5)],
    ids=["chebyshev", "tr-bdf2", "rk4", "tsit5"],
)
def test_each_reaches_its_order(stepper, order):
    flow = flow_of(damping=lambda t: 1 + t)
    exact = shifr.solve(flow, moving(), 1.0, Torchdiffeq("dopri8", rtol=1e-13, atol=1e-14)).final
    coarse, fine = (gap(shifr.solve(flow, moving(), 1.0, Fixed(stepper, dt)).final, exact) for dt in (1 / 24, 1 / 48))
    assert order - 0.2 < np.log2(coarse / fine) < order + 0.9


def test_a_tableau_is_the_method_that_torchdiffeq_has():
    ours = RungeKutta([[0, 0], [0.5, 0]], [0, 1], [0, 0.5], 0.1)
    runs = [shifr.solve(flow_of(), moving(), 1.0, solver).final for solver in (ours, Torchdiffeq("midpoint", 0.1))]
    assert gap(*runs) < 1e-13 and (ours.order, names.resolve("tsit5").order) == (2, 5)


@pytest.mark.parametrize(
    ("tableau", "words"),
    [
        (([[0.5]], [1], [0.5], 0.1), "explicit"),
        (([[0.5]], [0, 1], [0, 0.6], 0.1), "sum to c"),
        (([[0.5]], [0, 0.9], [0, 0.5], 0.1), "sum to 1"),
        (([[0.5]], [0, 1], [0, 0.5]), "embedded"),
    ],
)
def test_a_bad_tableau_is_refused(tableau, words):
    with pytest.raises(shifr.ShifrError, match=words):
        RungeKutta(*tableau)
