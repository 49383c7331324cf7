"""Every study on flows that are no preset, against SciPy's integrator on the mathematics written out plainly."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from scipy import integrate, stats

import shifr
from shifr.experiments import studies
from shifr.experiments.studies import spectrum, starts
from shifr.solvers import Euler
from tests.support import GAUSSIAN, bandwidth_of, first_variation, flow_of, hamiltonian_terms, kernel_of, moving, normal

T0, T1, GAMMA, RATE = 0.5, 1.1, 1.5, 0.4


def log_prob(x):
    return -(x.square() / 2 + x**4 / 20).sum(-1) + 0.3 * x[..., 0] * x[..., -1] + x[..., 0] / 2


class Plain:
    """A flow, its start, and its right-hand side from the definitions."""

    def __init__(self, metric, smoothing, rule, dim, dtype):
        self.parts, self.dim, first = (metric, smoothing, rule), dim, moving(5, dim, seed=dim)
        self.start = shifr.Particles(first.x.to(dtype), first.v, first.w)
        self.flow = shifr.Flow(
            shifr.Target(log_prob, dim, compile=True),
            getattr(shifr, metric)(),
            getattr(shifr, smoothing)(rule),
            GAMMA,
            reaction=shifr.Reweight(RATE),
        )
        w = self.start.w.double()
        self.y0 = torch.cat([self.start.x.double().ravel(), self.start.v.double().ravel(), w / w.sum()]).numpy()
        self.end = integrate.solve_ivp(self.rates, (T0, T1), self.y0, rtol=1e-6, atol=1e-8).y[:, -1]

    def split(self, y):
        x, v, w = torch.tensor(y).split([5 * self.dim, 5 * self.dim, 5])
        return x.reshape(5, -1), v.reshape(5, -1), w

    def rates(self, t, y):
        (x, v, w), (metric, smoothing, rule) = self.split(y), self.parts
        kernel = kernel_of(bandwidth_of(x, rule))
        slope, u = torch.vmap(torch.func.grad_and_value(first_variation(smoothing, log_prob, kernel, x, w)))(x)
        motion, coupling = hamiltonian_terms(metric, kernel, x, v, w)
        return torch.cat([motion.ravel(), (-GAMMA * v - coupling - slope).ravel(), -RATE * (u - w @ u) * w]).numpy()

    def euler(self, steps):
        y = self.y0
        for _ in range(steps):
            y = y + (T1 - T0) / steps * self.rates(0, y)
        return y

    def energy(self, y):
        (x, v, w), kernel = self.split(y), kernel_of(bandwidth_of(self.split(y)[0], self.parts[2]))
        motion, _ = hamiltonian_terms(self.parts[0], kernel, x, v, w)
        return float(w @ ((kernel(x[:, None], x) @ w).log() - log_prob(x) + (v * motion).sum(1) / 2))

    def mean(self, y):
        x, _, w = self.split(y)
        return float(w @ x[:, 0])


def mean(particles):
    return particles.w @ particles.x[:, 0]


@pytest.mark.parametrize(
    "parts", [("KalmanWasserstein", "GFSD", "median", 3, torch.float32), ("Stein", "Blob", 0.8, 1, torch.float64)]
)
def test_the_studies_of_one_path(parts):
    plain, dt = Plain(*parts), (T1 - T0) / 10
    flow, start, stepped = plain.flow, plain.start, plain.euler(10)
    error = np.sqrt(np.mean(((stepped - plain.end) * np.append(np.ones(10 * plain.dim), [5] * 5)) ** 2))

    order = studies.order(flow, start, T1, "euler", [dt, dt / 2], 1e-7, t0=T0)
    assert order.table.error[1] == pytest.approx(error, rel=1e-2)
    work = studies.work(flow, lambda seed: start, T1, "euler", [dt], [1e-4], t0=T0, score=mean)
    assert work.findings["exact"] == pytest.approx(plain.mean(plain.end), abs=1e-4)
    race = studies.race(flow.target, start, {"own": (flow, Euler(dt))}, 10, 1, t0=T0, score=mean)
    assert race.findings["final"]["own"]["mean"] == pytest.approx(plain.mean(stepped), abs=1e-5)
    energy = studies.energy(flow, start, T1, points=20, t0=T0).table
    lost = plain.energy(plain.y0) - plain.energy(plain.end)
    assert integrate.trapezoid(energy.total, energy.t) == pytest.approx(lost, rel=0.03)


def test_the_stability_limit_is_that_of_the_dense_jacobian():
    plain = Plain("Wasserstein", "Blob", 0.6, 2, torch.float32)
    found = studies.stability(plain.flow, plain.start, 80, "euler", [0.1, 1.0], [GAMMA], 300, t0=T0).findings
    rest = plain.flow.pack(shifr.solve(plain.flow, starts.in_double(plain.start), 80).final).numpy()
    values = np.linalg.eigvals([(plain.rates(0, rest + 1e-6 * e) - plain.rates(0, rest)) / 1e-6 for e in np.eye(25)])
    limit = min(-2 * value.real / abs(value) ** 2 for value in values if abs(value) > 1e-2)
    assert found["limits"][0]["observed"] == pytest.approx(limit, rel=0.1)


def test_jumps_have_the_mean_of_reweighting():
    """With no motion to speak of, mass moves as exp(−λ t U), and a wide kernel leaves U = −log π."""
    flow = shifr.Flow(GAUSSIAN, smoothing=shifr.GFSD(1e6), damping=1.0, inertia=1e9, reaction=shifr.Reweight(0.5))
    x = normal(100, 2).float()
    table = studies.jumps(flow, x, 2.0, Euler(0.02), [0.0], 8, t0=1.0, score=mean).table
    expected = float((0.5 * GAUSSIAN.log_prob(x)).softmax(0) @ x[:, 0])
    assert (abs(table.score - expected) < 0.01 + 3 * table.score_se.fillna(0)).all()


@pytest.mark.parametrize(
    ("start", "sampling"),
    [
        (stats.uniform(0, 3), "quantile"),
        (torch.distributions.Gamma(3.0, 2.0), "sobol"),
        (lambda count, seed: 1.5 + 0.75**0.5 * np.random.default_rng(seed).choice([-1.0, 1.0], count), "random"),
    ],
)
def test_the_mean_field_limit_of_any_start(start, sampling):
    """Each has mean 1.5 and variance 0.75. Under so wide a kernel, x′ = −x."""
    flow = shifr.Flow(shifr.targets.Gaussian([0.0], [[1.0]]), smoothing=shifr.GFSD(1e6))
    found = studies.mean_field(flow, start, 1.5, [16, 256], 4, sampling, t0=0.5).findings
    tolerance = 0.05 if sampling == "random" else 2e-3
    assert (found["mean"].item(), found["cov"].item()) == pytest.approx((1.5 / np.e, 0.75 / np.e**2), rel=tolerance)
    assert found["rates"]["particles"] < -0.2


def test_a_distribution_is_drawn_from_without_touching_torchs_generator():
    state, law = torch.get_rng_state(), torch.distributions.Normal(torch.zeros(2), 1.0)
    for start in (law, stats.multivariate_normal([0, 0])):
        first, again, other = (starts.drawn(start, seed).x for seed in (1, 1, 2))
        assert first.shape == (64, 2) and torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(shifr.ShifrError, match="needs 64"):
        studies.mean_field(flow_of(), normal(20, 2), 1.0, [16])


def test_workers_give_the_same_table_and_pass_on_warnings_and_errors():
    def score(particles):
        warnings.warn("from the score", shifr.ShifrWarning, stacklevel=1)
        return mean(particles)

    flow = flow_of(shifr.Target(lambda x: log_prob(x), 2), damping=lambda t: 1 + t)
    with pytest.warns(shifr.ShifrWarning, match="from the score"):
        here = studies.jumps(flow, normal(8, 2), 0.5, Euler(0.01), [0.1], 2, score=score)
    with pytest.warns(shifr.ShifrWarning, match="from the score"):
        there = studies.jumps(flow, normal(8, 2), 0.5, Euler(0.01), [0.1], 2, score=score, workers=2)
    pandas.testing.assert_frame_equal(here.table, there.table, check_exact=True)
    with pytest.raises(shifr.ShifrError, match="Did you mean 'BLOB'"):
        studies.race(GAUSSIAN, normal(8, 2), ["BLBO"], 3, 1, workers=2)


OWN = """
import shifr, torch
stiff = shifr.Target(lambda x: -(x[:, 0] ** 2 + 1e7 * x[:, 1] ** 2) / 2, 2)
entries = {"short": {"method": "BLOB", "eta_pos": 1e-9}}
def first(particles):
    return particles.w @ particles.x[:, 0]
"""


@pytest.mark.parametrize("name", ["s.csv", "s.npy", "s.npz"])
def test_the_command_line_takes_a_start_entries_and_a_score(cli, name):
    Path("own.py").write_text(OWN)
    x = normal(9, 2).numpy()
    w = np.arange(1.0, 10) if name != "s.npy" else np.ones(9)
    np.savetxt("s.csv", np.column_stack([w, x]), delimiter=",", header="w,a,b", comments="")
    np.save("s.npy", x)
    shifr.solve(flow_of(), shifr.Particles(x, w=w), 0.0).save("s.npz")
    line = "study race --task sg --dim 2 --entries own.py:entries --steps 2 --seeds 1 --json --start"
    found = json.loads(cli(*line.split(), name, "--score", "own.py:first")[1])["race"]["final"]
    assert found["short"]["mean"] == pytest.approx(np.average(x[:, 0], weights=w), abs=1e-6)
    assert json.loads(cli(*line.split(), name, "--reference", name)[1])["race"]["final"]["short"]["mean"] < 1e-3
    status, _, err = cli(*line.replace("dim 2", "dim 4").split(), name)
    assert status == 2 and "dimension 4" in err


def test_a_quick_study_of_a_stiff_flow_ends_early_and_says_so(cli):
    Path("own.py").write_text(OWN)
    line = "study order --task own.py:stiff --compile --bandwidth 1 --solver rk4 --quick --json"
    status, out, err = cli(*line.split())
    assert status == 0 and "ends at t1" in err and json.loads(out)["order"]


def test_no_mean_field_rate_is_fitted_to_another_sources_error():
    target, start = shifr.targets.Gaussian([1.0], [[1.5]]), shifr.targets.Gaussian([-3.0], [[0.5]])
    flow = shifr.Flow(target, smoothing=shifr.GFSD(0.5), damping=2.0)
    with pytest.warns(shifr.ShifrWarning, match="hides the particles' error"):
        coarse = studies.mean_field(flow, start, 3.0, [128, 256], 1, "quantile", shifr.solvers.Euler(0.5))
    assert np.isnan(coarse.findings["rates"]["particles"]) and coarse.plot()

    flow = shifr.Flow(target, smoothing=shifr.GFSD(0.5), damping=2.0, reaction=shifr.DuplicateKill(0.5, jitter=0.0))
    noisy = studies.mean_field(flow, start, 0.5, [8, 16], 2)
    assert "within noise" in set(noisy.table.status) and np.isnan(noisy.findings["rates"]["time step"])


def test_runs_too_short_to_decay_do_not_set_the_stability_limit():
    flow = shifr.Flow(shifr.targets.Gaussian([0.0, 0.0], np.diag([0.02, 1.0])), smoothing=shifr.Blob(0.1), damping=3.0)
    dts = np.geomspace(1e-3, 0.5, 8)
    study = studies.stability(flow, normal(16, 2), 8.0, ["semi-implicit-euler"], dts, [1.0], steps=100)
    (limit,) = study.findings["limits"]
    assert "undecided" in set(study.table.status) and study.plot()
    assert limit["observed"] == pytest.approx(limit["predicted"], rel=0.1)


def test_the_stiffness_of_a_target_that_works_in_float32():
    target = shifr.Target(lambda x: -25 * (x.float() - 3).square().sum(1), 2)
    apart = 3 + 0.1 * normal(12, 2)  # for so small a bandwidth, they do not interact
    found = spectrum.spectrum(shifr.Flow(target, smoothing=shifr.Blob(1e-9)), shifr.Particles(apart), 0.0)
    assert found.stiffness == pytest.approx(50, rel=0.01)
