"""The studies on energies and systems, the limits of all three metrics, and modified flows."""

import json
import math

import numpy as np
import pytest
import torch

import shifr
from shifr import Flow, Interaction, Potential, System, solve
from shifr.errors import ArgumentError
from shifr.experiments import studies
from shifr.experiments.studies.limits import Moments
from shifr.solvers import Euler, ImplicitEuler, SemiImplicitEuler, Torchdiffeq
from shifr.targets import Gaussian
from tests.support import QUARTIC, flow_of, gap, moving, normal

WELL = Potential(lambda x: x.square().sum(1) / 2)
START, TARGET = Gaussian([-1.0], [[0.5]]), Gaussian([1.0], [[1.5]])
SKEWED = shifr.Target(lambda x: -(x[:, 0] ** 2) / 3 + 0.4 * x[:, 0].sin(), 1)


@pytest.mark.parametrize(
    ("system", "order"),
    [
        (System(lambda t, p: -p.x, lambda t, p, dw: p.x * dw), 0.5),
        (System(lambda t, p: -p.x, lambda t, p, dw: dw), 1.0),
        (Flow(Interaction(lambda r: 3 * torch.cos(r), batch=2)), 0.5),
    ],
)
def test_the_strong_order(system, order):
    dts = np.array([1, 1 / 2, 1 / 4]) / (64 if system.equations.noisy else 16)
    study = studies.order(system, normal(300, 1), 1.0, "euler", dts, seeds=1, strong=True)
    assert study.findings["flow"]["slopes"]["euler"] == pytest.approx(order, abs=0.15)


def test_the_damped_kalman_wasserstein_limit_is_the_gaussian_one():
    flow = Flow(TARGET, shifr.KalmanWasserstein(), shifr.GFSD(0.5), 2.0, 1.3, shifr.Reweight(0.5))
    assert studies.pde_limit(flow, START, 2.0, 0).moments.gap(studies.gaussian_limit(flow, START, 2.0, 0)) < 1e-4


@pytest.mark.parametrize("metric", [shifr.KalmanWasserstein(), shifr.Stein(2.0)], ids=repr)
def test_particles_approach_the_damped_limits_as_the_bandwidth_falls(metric):
    def flow(h):
        return Flow(SKEWED, metric, shifr.GFSD(h), 2.0, 0.7, shifr.Reweight(0.3))

    limit, errors = studies.pde_limit(flow(1.0), START, 1.5, 0.0).moments, []
    for count, h in ((100, 0.16), (200, 0.04), (400, 0.01)):
        z = np.linspace(-5, 5, count)
        start = shifr.Particles(z * 0.5**0.5 - 1, w=np.exp(-(z**2) / 2))
        final = solve(flow(h), start, 1.5, Torchdiffeq("rk4", 0.01)).final
        errors.append(Moments.of(final).gap(limit))
    assert errors[0] > 3 * errors[1] > 9 * errors[2] and errors[2] < 0.01


def test_the_damped_stein_limit_is_that_of_particles_on_a_grid_at_the_same_bandwidth():
    flow, z = Flow(SKEWED, shifr.Stein(2.0), shifr.Blob(0.5), 0.3, 0.5, shifr.Reweight(0.3)), np.linspace(-7, 7, 150)
    final = solve(flow, shifr.Particles(z * 0.5**0.5 - 1, w=np.exp(-(z**2) / 2)), 2.0, Torchdiffeq("rk4", 0.02)).final
    assert studies.pde_limit(flow, START, 2.0).moments.gap(Moments.of(final)) < 1e-4


def test_the_limit_says_when_characteristics_cross():
    flow = Flow(Gaussian([0.0], [[0.05]]), shifr.KalmanWasserstein(0.5), shifr.GFSD(1.0), damping=0.1)
    with pytest.warns(shifr.ShifrWarning, match="Characteristics cross"):
        assert studies.pde_limit(flow, START, 3.0).t < 1


class Heavier:
    """Euler's method, with the slope at a quarter of the step."""

    def __init__(self, dt):
        self.dt = dt

    def step(self, field, t, y, dt):
        return y + dt * field(t + dt / 4, y + dt / 4 * field(t, y))


@pytest.mark.parametrize(
    "solver", [Euler, SemiImplicitEuler, ImplicitEuler, lambda dt: Torchdiffeq("euler", dt), Heavier]
)
def test_a_solver_follows_its_modified_flow_to_second_order(solver):
    flow = flow_of(
        QUARTIC, metric=shifr.KalmanWasserstein(), smoothing=shifr.Blob("silverman"), damping=lambda t: 1 + t
    )

    def error(dt):
        followed = solve(studies.modified(flow, solver(dt)), moving(), 0.4, Torchdiffeq("rk4", 0.1)).final
        return gap(solve(flow, moving(), 0.4, solver(dt)).final, followed)

    assert error(0.04) / error(0.02) == pytest.approx(4, rel=0.15)


def test_explicit_euler_takes_damping_away_and_velocity_first_euler_does_not():
    """For x″ = −γ x′ − k x, the trace of the Jacobian is minus the damping."""
    flow, gamma, k, dt = Flow(9 * WELL, damping=0.5), 0.5, 9, 0.1
    for solver, expected in ((Euler, gamma - dt * (k - gamma**2 / 2)), (SemiImplicitEuler, gamma + dt * gamma**2 / 2)):
        one = studies.modified(flow, solver(dt))
        trace = sum(one(0.0, one.pack(shifr.Particles([[1.0 - j]], [[j]])))[j] for j in (0, 1))
        assert -trace == pytest.approx(expected, rel=1e-8)
    with pytest.raises(ArgumentError, match="order 1"):
        studies.modified(flow, Torchdiffeq("rk4", 0.1))


def test_the_mean_field_rate_against_a_function_of_the_users():
    flow = Flow(WELL + Interaction(lambda r: r**2 / 2))

    def limit(t):
        return -math.exp(-t), 0.5 * math.exp(-4 * t)

    study = studies.mean_field(flow, START, 1.0, (8, 32, 128), 12, solver=Torchdiffeq("heun2", 0.1), reference=limit)
    assert study.findings["rates"]["particles"] == pytest.approx(-0.5, abs=0.2)


def test_the_stability_limit_of_a_system():
    """Euler's method is stable for the eigenvalues −1 ± 2i up to dt = 2/5."""
    spiral = System(lambda t, p: p.x @ torch.tensor([[-1.0, 2.0], [-2.0, -1.0]], dtype=torch.float64))
    (limit,) = studies.stability(spiral, [[1.0, 0.0]], 20.0, "euler", [0.2, 0.5], steps=400).findings["limits"]
    assert limit["predicted"] == pytest.approx(0.4, rel=0.01) and limit["observed"] == pytest.approx(0.4, rel=0.1)


def test_a_slow_mode_with_little_damping_sets_the_stability_limit():
    """Euler's method is stable for the eigenvalues −0.1 ± i up to dt = 0.2/1.01, and for the larger −3 up to 2/3."""
    matrix = torch.block_diag(torch.tensor([[-0.1, 1.0], [-1.0, -0.1]]), torch.tensor([[-3.0]])).double()
    start = [[1.0, 0.0, 1.0], [0.0, 1.0, 2.0]]
    study = studies.stability(System(lambda t, p: p.x @ matrix), start, 20.0, "euler", [0.1, 0.4], steps=400)
    assert study.findings["limits"][0]["predicted"] == pytest.approx(0.2 / 1.01, rel=0.01)


FILE = """
import numpy as np, shifr
energy = shifr.Potential(lambda x: x.square().sum(1)) + shifr.Interaction(lambda r: (-r * r).exp())
system = shifr.System(lambda t, p: (p.v, p.w @ p.v - p.v - p.x))
start = lambda count, seed: shifr.Particles(*np.random.default_rng(seed).standard_normal((2, count, 2)))
"""


@pytest.mark.parametrize(
    "line",
    [
        "run own.py:energy --dt 0.1 --steps 20 --particles 6",
        "run own.py:system --dt 0.1 --steps 20 --particles 1",
        "study order --task own.py:energy --solver euler --smoothing langevin --t1 0.5 --dt 0.25,0.125",
        "study work --task own.py:system --solver strang --t1 1 --quick",
        "study energy --task own.py:energy --damping 1 --smoothing blob --bandwidth 1 --t1 1 --quick",
        "study mean-field --task own.py:system --particles 4,8 --seeds 2 --t1 0.5 --dt 0.25",
    ],
)
def test_they_reach_the_command_line(line, cli, tmp_path):
    (tmp_path / "own.py").write_text(FILE)
    status, output, errors = cli(*line.split(), "--json")
    assert status == 0, errors
    assert json.loads(output) and list(tmp_path.rglob("*.png"))


def test_they_reach_sweeps(tmp_path):
    from shifr.experiments import sweeps

    (tmp_path / "own.py").write_text(FILE)
    grid = {"task": f"{tmp_path}/own.py:energy", "dt": [0.1, 0.2], "steps": 5, "particles": 4}
    table = sweeps.sweep(sweeps.expand(grid), tmp_path / "out", workers=1).table
    assert np.isfinite(table.energy).all() and table.energy[0] > table.energy[1]
