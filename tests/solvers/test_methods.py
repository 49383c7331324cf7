import json

import numpy as np
import pytest
import torch
import torchdiffeq

import shifr
from shifr.solvers import Euler, Torchdiffeq
from shifr.solvers.methods import METHODS
from tests import support
from tests.support import BACKENDS, FILES, GAUSSIAN, QUARTIC, gap, normal, quartic

GOLDEN = json.loads((FILES / "steps.json").read_text())


def variation(x, w, name="Blob"):
    kernel = support.kernel_of(support.bandwidth_of(x, "nearest"))
    return torch.func.vmap(torch.func.grad_and_value(support.first_variation(name, quartic, kernel, x, w)))(x)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", GOLDEN["cases"], ids=lambda case: case["method"])
def test_golden_steps(case, backend):
    final = shifr.gad_pvi(case["method"], QUARTIC, GOLDEN["x0"], backend=backend, **case["options"]).final
    for name in "xvw":
        np.testing.assert_allclose(getattr(final, name), case[name], rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("warmup", "factor"),
    [(None, lambda s: 1), ("paper", lambda s: np.tanh(2 * s**5)), ("dpvi", lambda s: np.tanh((2 * s) ** 5))],
)
def test_algorithm_one_is_eulers_method(warmup, factor):
    eta_pos, eta_vel, eta_wei, gamma, steps = 0.02, 0.5, 0.03, 0.4, 12
    x0 = normal(6, 2)
    x, v, w = x0, 0 * x0, torch.full((6,), 1 / 6, dtype=torch.float64)
    for k in range(steps):
        gradient, u = variation(x, w)
        x, v = x + eta_pos * v, (1 - gamma * eta_vel) * v - eta_vel * gradient
        w = w - eta_wei * factor(k / steps) * (u - w @ u) * w
    expected = shifr.Particles(x, v, w)

    reaction = shifr.Reweight(lambda t: eta_wei / eta_vel * factor(t / (steps * eta_vel)))
    flow = shifr.Flow(QUARTIC, damping=gamma, inertia=eta_vel / eta_pos, reaction=reaction)
    path = torchdiffeq.odeint(flow, flow.pack(x0), eta_vel * torch.arange(steps + 1.0).double(), method="euler")
    options = {"eta_pos": eta_pos, "eta_vel": eta_vel, "eta_wei": eta_wei, "gamma": gamma, "warmup": warmup}
    assert gap(flow.unpack(path[-1]), expected) < 1e-12
    assert gap(shifr.solve(flow, x0, steps * eta_vel, Euler(eta_vel)).final, expected) < 1e-12
    assert gap(shifr.gad_pvi("wgad-ca-blob", QUARTIC, x0, steps, **options).final, expected) < 1e-12


@pytest.mark.parametrize("method", ["WNES-BLOB", "WAG-BLOB", "BLOB"])
def test_first_order_baselines_follow_their_recurrences(method):
    x = ahead = x0 = normal(6, 2)
    for k in range(1, 9):
        move = -0.02 * variation(ahead, torch.ones(6).double() / 6)[0]
        new = ahead + move
        extra = {"WNES-BLOB": 0.2 * (new - x), "WAG-BLOB": (k - 1) / k * (ahead - x) + (k + 1.9) / k * move}
        x, ahead = new, new + extra.get(method, 0)
    solution = shifr.gad_pvi(method, QUARTIC, x0, 8, eta_pos=0.02)
    torch.testing.assert_close(solution.final.x, x, rtol=0, atol=1e-12)
    assert solution.stats.evaluations == solution.stats.steps == 8


def test_accel_is_gfsd_with_damping_three_over_t():
    x, v = normal(6, 2), 0
    for t in range(3, 11):
        v = (1 - 3 / t) * v - variation(x, torch.ones(6).double() / 6, "GFSD")[0]
        x = x + 0.01 * v
    torch.testing.assert_close(shifr.gad_pvi("ACCEL", QUARTIC, normal(6, 2), 8).final.x, x)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_approaches_the_target(method):
    x0, reference = normal(24, 2) + 1, GAUSSIAN.sample(300)
    options = {"eta_pos": 0.1 if method[0] == "S" else 0.01, "bandwidth": 3.0 if "KSDD" in method else 0.7}
    final = shifr.gad_pvi(method, GAUSSIAN, x0, 400, **options).final
    assert shifr.w2(final, reference) < 0.75 * shifr.w2(x0, reference)


def test_the_spread_is_right_and_not_only_the_mean():
    final = shifr.gad_pvi("WGAD-CA-BLOB", GAUSSIAN, normal(200, 2), 2000, eta_pos=0.004).final
    mean, cov = shifr.moments(final)
    assert (mean - GAUSSIAN.mean).abs().max() < 0.01 and (cov - GAUSSIAN.cov).abs().max() < 0.05


def test_a_solver_can_be_swapped_by_name():
    named, given = (
        shifr.gad_pvi("WAIG-BLOB", GAUSSIAN, normal(6, 2), 5, solver=s) for s in ("RK4", Torchdiffeq("rk4", 1))
    )
    assert gap(named.final, given.final) == 0 and named.stats.evaluations == 20


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("WGAD-CA-BLUB", {}, "Did you mean 'WGAD-CA-BLOB'"),
        ("BLOB", {"gamma": 0.3}, "does not use gamma"),
        ("WAIG-BLOB", {"eta_wei": 0.1}, "does not use eta_wei"),
        ("WGAD-CA-BLOB", {"ridge": 0.5}, "does not use ridge"),
        ("WGAD-CA-BLOB", {"printed": True}, "does not use printed"),
        ("WNES-BLOB", {"solver": "rk4"}, "does not use solver"),
        ("BLOB", {"eta_poss": 0.1}, "Did you mean 'eta_pos'"),
        ("WGAD-CA-BLOB", {"eta_wei": 5.0}, "weight of particle .* negative"),
        ("BLOB", {"eta_pos": 30.0}, "diverged"),
    ],
)
def test_mistakes(method, options, words):
    with pytest.raises(shifr.ShifrError, match=words):
        shifr.gad_pvi(method, GAUSSIAN, normal(6, 2), 100, **options)
