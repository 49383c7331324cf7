"""The audit finds wrong machine code, which is planted here, and leaves right code alone."""

import itertools
import math
import warnings

import numpy as np
import pytest
import torch

import shifr
from shifr.compiler import Recent, function
from shifr.compiler.lower import aten
from shifr.solvers import Euler, Torchdiffeq
from shifr.solvers.integration.audit import Audit
from tests.support import by_hand, flow_of, gap, normal, quartic

START = normal(6, 2) / 5


@pytest.fixture
def planted(monkeypatch):
    """Machine code has a wrong arctangent past 2, so it is right where the runs here are recorded."""
    monkeypatch.delenv("SHIFR_AUDIT", raising=False)
    monkeypatch.setattr(function, "_programs", Recent(64))
    monkeypatch.setitem(aten.RULES, "atan", lambda x: x.graph.map("atan", x) * (x > 2).where(1.001, x.full(1.0)))


@pytest.fixture
def places(monkeypatch):
    """The numbers of the steps that are audited."""
    found, find = [], Audit.find
    monkeypatch.delenv("SHIFR_AUDIT", raising=False)
    monkeypatch.setattr(Audit, "find", lambda self, now, step: found.append(now.steps + 1) or find(self, now, step))
    return found


def drift(t, p):
    push = 1 + 0 * p.x
    return push + p.x.atan() / 10


def suspect(t, p):
    return (2 * t + p.x[0, 0]).atan()


class Metric:
    def velocity(self, cloud, v):
        return v * (cloud.t + 0 * v).atan()


class Stepper:
    dt = 0.05

    def step(self, field, t, y, dt):
        return y + dt * field(t, y) * torch.atan(t + 0.1)


def moving(t, p):
    return 1 + 0 * p.x


def system(function=moving, noise=None):
    return lambda backend: shifr.System(function, noise, backend=backend)


def flow(log_prob=quartic, **parts):
    return lambda backend: flow_of(shifr.Target(log_prob, 2), backend=backend, **parts)


FAULTS = {
    "drift": (system(drift), {}),
    "noise": (system(noise=lambda t, p, dW: 0.1 * p.x.atan() * dW), {}),
    "target": (flow(lambda x: -(x - 4).square().sum(1) - x.atan().square().sum(1), damping=2.0), {}),
    "metric": (flow(metric=Metric()), {}),
    "damping": (flow(damping=lambda t: torch.atan(t)), {}),
    "solver": (system(), {"solver": Stepper()}),
    "record 'late'": (system(), {"record": {"early": lambda t, p: p.x[0], "late": suspect}}),
    "event 0": (system(), {"events": shifr.Event(lambda t, p: suspect(t, p) + 9)}),
}


@pytest.mark.parametrize("part", FAULTS)
def test_a_wrong_rewrite_is_found_and_the_run_is_torchs(planted, part):
    make, options = FAULTS[part]
    options = {"solver": Euler(0.05), "save_at": [1.0, 3.5], **options}
    with pytest.warns(shifr.ShifrWarning, match=rf"of the {part} \(.*test_audit.py:\d+\) differs") as caught:
        found = shifr.solve(make("auto"), START, 4.0, **options)
    plain = shifr.solve(make("torch"), START, 4.0, **options)
    assert len(caught) == 1 and found.times == plain.times and found.stats.steps == plain.stats.steps
    assert max(map(gap, found.states, plain.states)) < 1e-13 and found.stats.evaluations == plain.stats.evaluations
    torch.testing.assert_close(found.records, plain.records, rtol=1e-13, atol=1e-13)


def test_the_warning_has_the_line_of_the_operation(planted):
    with pytest.warns(shifr.ShifrWarning, match=f"test_audit.py:{drift.__code__.co_firstlineno + 2}"):
        shifr.solve(shifr.System(drift), START, 4.0, Euler(0.05))


def test_without_the_audit_the_planted_fault_shows(planted, monkeypatch):
    monkeypatch.setenv("SHIFR_AUDIT", "0")
    assert gap(*(shifr.solve(system(drift)(b), START, 4.0, Euler(0.05)).final for b in ("auto", "torch"))) > 1e-5


@pytest.mark.parametrize(
    "options",
    [
        {"solver": Torchdiffeq("bosh3", max_step=0.02)},
        {"solver": shifr.solvers.ImplicitEuler(0.05)},
        {"solver": Euler(0.05), "events": shifr.Event(lambda t, p: p.x[0, 0] - 3.5)},
        {"solver": Euler(0.05), "events": shifr.Event(lambda t, p: p.x[0, 0] - 3.5, lambda t, p: None)},
        {"solver": Euler(0.05), "record": {"in Python": lambda t, p: float(p.x.numpy().sum())}, "dense": True},
    ],
)
def test_under_other_solvers_and_endings(planted, options):
    with pytest.warns(shifr.ShifrWarning, match="of the drift"):
        found = shifr.solve(shifr.System(drift), START, 4.0, **options)
    plain = shifr.solve(system(drift)("torch"), START, 4.0, **options)
    assert gap(found.final, plain.final) < 1e-12 and found.events == plain.events
    torch.testing.assert_close(found.records, plain.records)


def test_the_gradient_is_that_of_the_run_in_torch(planted):
    def slope(backend):
        start = START.clone().requires_grad_()
        return torch.autograd.grad(
            shifr.solve(system(drift)(backend), start, 4.0, Euler(0.05)).final.x.square().sum(), start
        )

    with pytest.warns(shifr.ShifrWarning, match="of the drift"):
        torch.testing.assert_close(slope("auto"), slope("torch"), rtol=1e-12, atol=0)


def test_a_long_run_goes_back_only_to_its_last_audit(planted, places, monkeypatch):
    monkeypatch.setattr("shifr.solvers.integration.audit._PATIENCE", 0.01)
    with pytest.warns(shifr.ShifrWarning, match=r"goes on in torch from t = 1\.28"):
        found = shifr.solve(shifr.System(drift), START, 4.0, Euler(0.01), record={"x": lambda t, p: p.x[0]})
    plain = shifr.solve(system(drift)("torch"), START, 4.0, Euler(0.01), record={"x": lambda t, p: p.x[0]})
    assert places[-2:] == [128, 256]
    torch.testing.assert_close(found.records, plain.records, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("stops", [False, True])
def test_a_callback_that_has_seen_later_states_makes_it_an_error(planted, stops):
    with pytest.raises(shifr.ShifrError, match=r"of the drift.*has seen states after t = 0") as caught:
        shifr.solve(shifr.System(drift), START, 4.0, Euler(0.05), callback=lambda t, p: stops and t > 3.5)
    assert caught.value.partial.times == [0.0]
    with pytest.raises(shifr.ShifrError, match="has seen states"):
        by_hand(shifr.System(drift), START, 4.0, Euler(0.05))


def test_a_callback_that_has_seen_only_audited_states_goes_on(planted, monkeypatch):
    monkeypatch.setenv("SHIFR_AUDIT", "all")
    seen = []
    with pytest.warns(shifr.ShifrWarning, match=r"from t = 1\."):
        found = shifr.solve(shifr.System(drift), START, 4.0, Euler(0.05), callback=lambda t, p: seen.append(t))
    assert (
        len(seen) == 80 and gap(found.final, shifr.solve(system(drift)("torch"), START, 4.0, Euler(0.05)).final) < 1e-13
    )


def test_a_failure_that_wrong_code_has_caused_is_not_the_users(planted, monkeypatch):
    monkeypatch.setitem(aten.RULES, "atan", lambda x: x.graph.map("atan", x) + (x > 2).where(x * x * x, 0.0))
    with pytest.warns(shifr.ShifrWarning, match="of the drift"):
        assert shifr.solve(shifr.System(drift), START, 9.0, Euler(0.05)).status == "finished"


def test_many_particles_are_audited_by_a_sample(planted, monkeypatch):
    def swarm(t, p):
        return (4 * t + (p.x[:, None] - p.x) / 100).atan().mean(1)

    monkeypatch.setattr("shifr.solvers.integration.audit._MOST_ENTRIES", 10**5)
    monkeypatch.setenv("SHIFR_AUDIT", "all")
    with pytest.warns(shifr.ShifrWarning, match="of the drift"):
        shifr.solve(shifr.System(swarm), normal(800, 1), 0.56, Euler(0.014))


def test_the_places_follow_from_the_count_and_a_passing_audit_changes_no_bit(places, monkeypatch):
    def run(**options):
        places.clear()
        flow = flow_of(shifr.Target(quartic, 2), smoothing=shifr.Langevin(), reaction=shifr.DuplicateKill(0.01))
        return shifr.solve(
            flow, normal(200, 2), 30.0, Euler(0.001), record={"mean": lambda t, p: p.x.mean()}, **options
        )

    audited, first = run(), list(places)
    assert first[-1] == audited.stats.steps and len(first) > 2
    assert all(later == 2 * earlier and math.log2(later) % 1 == 0 for earlier, later in itertools.pairwise(first[:-1]))
    assert run(save_at=[1.0, 2.0]) and places == first
    monkeypatch.setenv("SHIFR_AUDIT", "0")
    plain = run()
    assert not places and gap(plain.final, audited.final) == 0 and plain.stats.evaluations == audited.stats.evaluations
    assert torch.equal(plain.records["mean"], audited.records["mean"]) and plain.jumps == audited.jumps


GRID = torch.cartesian_prod(*[torch.linspace(0, 1, 6, dtype=torch.float64)] * 2)
HILBERT = 1 / (1 + torch.arange(9.0).double()[:, None] + torch.arange(9))


@pytest.mark.parametrize(
    ("function", "start"),
    [
        (lambda t, p: 0.1 + 1e-3 * ((p.x[:, None] - p.x).norm(dim=2) <= 0.2).double() @ GRID, GRID),
        (lambda t, p: -torch.linalg.solve(HILBERT * (1 + t), HILBERT @ p.x), normal(9, 2)),
        (lambda t, p: 30 * (p.x.mean(0) - p.x) + (p.x.cosh() - p.x.cosh()), normal(9, 2)),
        (lambda t, p: (p.x.float() ** 3).neg().double(), normal(9, 2)),
        (lambda t, p: -(p.x**3), normal(9, 2).float()),
    ],
)
def test_ties_rest_and_bad_conditioning_raise_no_alarm(function, start, monkeypatch):
    monkeypatch.setenv("SHIFR_AUDIT", "all")
    with warnings.catch_warnings(action="error"):
        shifr.solve(shifr.System(function), start, 2.0, Euler(0.02), record={"top": lambda t, p: p.x[:, 0].argmax()})


@pytest.mark.parametrize("as_target", [False, True])
def test_an_audit_repeats_no_effect(as_target, monkeypatch):
    def calls(backend):
        seen = []

        def pull(x):
            if (x.mean() > 1).any():
                seen.append(1)
            return 3 - x

        made = flow(lambda x: -pull(x).square().sum(1)) if as_target else system(lambda t, p: pull(p.x))
        shifr.solve(made(backend), START, 3.0, Euler(0.05))
        return len(seen)

    monkeypatch.setenv("SHIFR_AUDIT", "all")
    assert calls("auto") == calls("torch") > 0


def test_a_short_run_audits_only_the_users_code(places):
    shifr.solve(flow_of(), START, 1.0, Euler(0.02))
    assert places == []
    shifr.solve(flow_of(shifr.Target(quartic, 2)), START, 1.0, Euler(0.02))
    assert places == [50]


def test_beside_a_part_in_python_the_target_is_still_audited(planted):
    calls = []
    make = flow(lambda x: -(x - 4).square().sum(1) - x.atan().square().sum(1), damping=lambda t: calls.append(t) or 2.0)
    with pytest.warns(shifr.ShifrWarning, match="of the target"):
        found = shifr.solve(make("auto"), START, 4.0, Euler(0.05))
    assert gap(found.final, shifr.solve(make("torch"), START, 4.0, Euler(0.05)).final) < 1e-13


def test_the_lidar_posterior_as_a_users_own_density(data_folder, places):
    x, y = torch.from_numpy(np.loadtxt(data_folder / "lidar.dat", skiprows=1)[::4].T.copy())

    def log_prob(phi):
        kernels = torch.exp(phi[:, 0, None, None] - phi[:, 1, None, None].exp() * (x[:, None] - x) ** 2)
        roots = torch.linalg.cholesky(kernels + 0.04 * torch.eye(len(x), dtype=torch.float64))
        fit = torch.linalg.solve_triangular(roots, y[:, None], upper=False).square().sum((1, 2))
        return -fit / 2 - roots.diagonal(dim1=1, dim2=2).log().sum(1) - torch.log1p(phi**2).sum(1)

    def run(target):
        return shifr.gad_pvi("WGAD-CA-BLOB", target, start, 1000, eta_pos=0.01, eta_vel=1.0, eta_wei=1e-4, gamma=0.4)

    start, own = torch.tensor([0.0, -10.0]) + 0.3 * normal(16, 2), shifr.Target(log_prob, 2)
    assert set(shifr.explain(flow_of(own), start, Euler(0.01)).causes.values()) == {None}
    with warnings.catch_warnings(action="error"):
        found = run(own)
    assert places[-1] == 1000 and gap(found.final, run(shifr.targets.GaussianProcess(x, y)).final) < 1e-4
