import numpy as np
import pytest
from PIL import Image
from scipy import integrate

import shifr
from shifr.experiments import studies
from shifr.experiments.studies import limits, spectrum
from shifr.solvers import Euler
from shifr.targets import Gaussian
from tests.support import GAUSSIAN, METRICS, flow_of, moving, normal

LINE, START = Gaussian([1.0], [[1.5]]), Gaussian([-1.0], [[0.5]])


def smoothed(target=LINE, **parts):
    return flow_of(target, **{"smoothing": shifr.GFSD(0.5), "damping": 2.0} | parts)


def test_the_moment_equations_give_the_known_figures():
    limit = studies.gaussian_limit(smoothed(), START, 3.0)
    assert (limit.mean.item(), limit.cov.item()) == pytest.approx((0.76710, 1.22142), abs=1e-5)


@pytest.mark.parametrize("damping", [None, 2.0])
@pytest.mark.parametrize("metric", METRICS[:2])
def test_the_moment_equations_agree_with_a_quadrature(metric, damping):
    flow = smoothed(metric=metric, damping=damping)
    assert limits.quadrature_limit(flow, START, 3.0)[0].gap(studies.gaussian_limit(flow, START, 3.0)) < 1e-4


def test_the_moment_equations_hold_in_two_dimensions():
    flow, start = smoothed(GAUSSIAN, metric=METRICS[1]), Gaussian([-0.5, 0.0], [[0.5, -0.1], [-0.1, 0.7]])
    assert studies.mean_field(flow, start, 2.0, [16, 1024], 1, "sobol").table.error[1] < 0.01


@pytest.mark.parametrize("parts", [{}, {"metric": METRICS[1]}, {"reaction": shifr.DuplicateKill(0.5, jitter=0.0)}])
def test_particles_approach_the_limit_at_the_monte_carlo_rate(parts):
    solver = "strang" if "reaction" not in parts else shifr.solvers.SemiImplicitEuler(0.02)
    found = studies.mean_field(smoothed(**parts), START, 3.0, [16, 64, 256], 48, solver=solver).findings
    assert found["rates"]["particles"] == pytest.approx(-0.5, abs=0.15)
    assert found["interval"][0] < found["rates"]["particles"] < found["interval"][1]
    assert found["rates"]["bandwidth"] == pytest.approx(1, abs=0.1) and "exact" in found["reference"]


@pytest.mark.parametrize(
    ("smoothing", "label"), [(shifr.Blob(0.5), "quadrature"), (shifr.Blob("median"), "larger run")]
)
def test_other_references_are_labelled(smoothing, label):
    study = studies.mean_field(smoothed(smoothing=smoothing), START, 1.0, [8, 128], 3, "sobol")
    assert label in study.findings["reference"] and study.table.error[1] < study.table.error[0] / 3


def test_order_takes_any_kind_of_solver_and_marks_a_diverged_run():
    study = studies.order(
        flow_of(), moving(), 4.0, [Euler, "strang", shifr.solvers.Torchdiffeq("rk4", 1)], [4, 0.05, 0.025, 0.0125]
    )
    euler = study.table[study.table.solver == "euler"]
    assert euler.status.tolist() == ["ok", "ok", "ok", "diverged"] and np.isnan(euler.error.iloc[-1])
    assert study.findings["flow"]["slopes"]["euler"] == pytest.approx(1, abs=0.2)
    assert 0 < study.findings["flow"]["reference_error"] < 1e-10 and study.plot().axes


def test_diverged_runs_are_counted_beside_an_average():
    study = studies.mean_field(smoothed(reaction=shifr.Reweight(2.0)), START, 3.0, [4, 64], 12, solver=Euler(0.3))
    assert 0 < study.findings["failed"] == study.table.failed.sum() and "some diverged" in study.table.status.tolist()
    race = studies.race(GAUSSIAN, lambda seed: normal(8, 2, seed=seed), {"BLOB": {"eta_pos": 99}, "GFSD": {}}, 30, 2)
    assert [end["failed"] for end in race.findings["final"].values()] == [2, 0]
    assert study.plot().axes and race.plot().axes


def test_the_predicted_limits_are_the_textbook_ones():
    found = spectrum.Spectrum(stiffness=9.0, reaction=0.1)
    for solver, damping, limit in [
        ("euler", 2.0, 2 / 9),
        ("euler", 20.0, 0.1),
        ("euler", None, 2 / 9),
        ("rk4", None, 2.785 / 9),
    ]:
        assert spectrum.predicted_step(solver, found, damping, 10) == pytest.approx(limit, rel=0.01)
    assert spectrum.predicted_step("semi-implicit-euler", found, 2.0, 10) == pytest.approx((40**0.5 - 2) / 9, rel=0.01)


@pytest.mark.parametrize(("damping", "dampings"), [(2.0, [1.0, 2.0, 8.0]), (None, None)])
def test_the_predicted_euler_step_is_within_a_tenth_of_the_observed(damping, dampings):
    flow = flow_of(smoothing=shifr.Blob(0.5), damping=damping, reaction=shifr.Reweight(0.1))
    study = studies.stability(flow, normal(12, 2), 200, ["euler"], dampings=dampings)
    assert all(limit["predicted"] == pytest.approx(limit["observed"], rel=0.1) for limit in study.findings["limits"])
    assert set(study.table.status) >= {"settles", "oscillates" if damping is None else "diverges"}


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("smoothing", [shifr.Blob(1.0), shifr.KSDD(2.0)])
def test_reweighting_dissipates_the_variance_of_u(metric, smoothing):
    study = studies.energy(flow_of(metric=metric, smoothing=smoothing), moving(), 2.0, points=60)
    table = study.table
    assert study.findings["claim_error"] < 1e-10 and study.findings["unexplained"] < 1e-10
    lost = (table.objective + table.kinetic).iloc[[0, -1]].diff().iloc[1]
    assert integrate.trapezoid(table.total, table.t) == pytest.approx(-lost, rel=0.01)


def test_gfsd_is_no_gradient_flow_of_that_energy():
    assert studies.energy(smoothed(GAUSSIAN), moving(), 2.0, points=10).findings["claim_error"] > 0.01


def test_work_counts_evaluations():
    table = studies.work(
        flow_of(), moving(), 2.0, ["rk4", "bosh3"], [0.1, 0.05], [1e-2, 1e-5], GAUSSIAN.sample(50)
    ).table
    assert table.evaluations[:2].tolist() == [80, 160] and table.error[3] < table.error[2] and table.w2.notna().all()


def test_without_jitter_particles_merge():
    table = studies.jumps(flow_of(), normal(16, 2), 5.0, jitters=[0, 0.1], seeds=3).table
    assert table.distinct[[0, 2, 4]].tolist() == [16] * 3 and (table.distinct[[1, 3]] < 14).all()
    assert table.variance[0] == 0 and (table.variance[1:] > 0).all()


@pytest.mark.parametrize("dim", [1, 3])
def test_an_animation_has_a_frame_for_each_state(tmp_path, dim):
    flow = flow_of(shifr.targets.GaussianMixture(dim))
    studies.animate(shifr.solve(flow, normal(9, dim), 1, save_at=[0, 0.5]), tmp_path / "a.gif")
    assert Image.open(tmp_path / "a.gif").n_frames == 3


ANNEALED = shifr.targets.Annealed(GAUSSIAN, lambda t: 0.3 + t / 2)
SPRINGS = shifr.Functional(lambda x, w: w @ (x[:, None] - x).square().sum(2).add(1).sqrt() @ w)


@pytest.mark.parametrize(
    "parts",
    [
        {"smoothing": shifr.Blob()},
        {"smoothing": shifr.KSDD("silverman"), "metric": shifr.Stein("median"), "target": ANNEALED},
        {"smoothing": SPRINGS, "metric": shifr.KalmanWasserstein()},
        {"smoothing": shifr.Blob(lambda cloud: 1 + cloud.t), "damping": None},
    ],
)
def test_the_total_rate_integrates_to_the_change_of_energy(parts):
    study = studies.energy(flow_of(**parts), moving(), 1.5, points=40, t0=0.5)
    table = study.table
    lost = (table.objective + table.kinetic).iloc[[0, -1]].diff().iloc[1]
    assert integrate.trapezoid(table.total, table.t) == pytest.approx(-lost, rel=0.02)
    assert study.findings["unexplained"] < 1e-8


def test_order_from_a_float32_start_and_a_later_time():
    study = studies.order(flow_of(damping=lambda t: 3 / t), normal(8, 2).float(), 2.0, ["rk4"], t0=1.0)
    assert study.findings["flow"]["slopes"]["rk4"] == pytest.approx(4, abs=0.3)


def test_the_weak_error_of_ula_is_its_known_bias():
    flow, dts = shifr.Flow(Gaussian([0.0], [[1.0]]), smoothing=shifr.Langevin()), [0.25, 0.5]
    study = studies.order(flow, normal(4000, 1), 8.0, ["euler"], dts, seeds=8)
    expected = [(1 - dt / 2) ** -0.5 - (1 - 0.25 / 8) ** -0.5 for dt in dts]
    assert (abs(study.table.error - expected) < 3 * study.table.error_se).all() and study.plot().axes


def test_a_race_takes_any_entries_and_score():
    entries = {"slow": {"method": "BLOB", "eta_pos": 0.001}, "BLOB": {}, "flow": (flow_of(), "rk4"), "own": flow_of()}
    study = studies.race(GAUSSIAN, normal(8, 2) + 3, entries, 10, 1, score=lambda p: p.x.mean())
    last = study.table[study.table.iteration == 10].set_index("method")
    assert last.score["slow"] > last.score["BLOB"] and last.evaluations["flow"] == 40 and study.plot().axes
    assert last.score["flow"] == pytest.approx(last.score["own"], abs=1e-2)


def test_what_a_study_assumes_is_checked():
    with pytest.raises(shifr.ShifrError, match="jitter=0"):
        studies.gaussian_limit(smoothed(reaction=shifr.DuplicateKill(0.5, 1.0)), START, 1.0)
    flow, far = flow_of(reaction=None), 3 * normal(8, 2) + 4
    early, late = (studies.stability(flow, far, t1, ["euler"], [0.1], [1.0], 100).findings for t1 in (0.5, 100))
    assert early["stiffness"] == pytest.approx(late["stiffness"], rel=0.15)
    narrow = flow_of(Gaussian([0.0], [[0.01]]), smoothing=shifr.Blob(0.02), damping=None)
    assert studies.jumps(narrow, normal(8, 1) / 10, 8.0, jitters=[0.01], seeds=2).findings["dt"] < 0.02
