import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import shifr
from shifr.compiler import function
from shifr.solvers import Euler, Torchdiffeq
from tests import support
from tests.support import BACKENDS, GAUSSIAN, METRICS, QUARTIC, flow_of, gap, moving, normal, quartic

SMOOTHINGS = [shifr.Blob, shifr.GFSD, shifr.KSDD]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("smoothing", SMOOTHINGS)
@pytest.mark.parametrize(("rule", "imq"), [("nearest", False), ("median", True), (1.3, False)])
def test_rates_agree_with_autograd_of_the_definitions(metric, smoothing, rule, imq):
    p = moving()
    kernel = support.kernel_of(support.bandwidth_of(p.x, rule), imq)
    potential = support.first_variation(smoothing.__name__, quartic, kernel, p.x, p.w)
    gradient, u = torch.func.vmap(torch.func.grad_and_value(potential))(p.x)
    motion, coupling = support.hamiltonian_terms(type(metric).__name__, kernel, p.x, p.v, p.w)
    parts = (motion / 2, -0.7 * p.v - coupling / 2 - gradient, -0.3 * (u - p.w @ u) * p.w)
    for backend in BACKENDS:
        smooth = smoothing(rule, shifr.IMQ() if imq else shifr.RBF())
        flow = shifr.Flow(QUARTIC, metric, smooth, lambda t: 0.7 * t, 2.0, shifr.Reweight(0.3), backend)
        expected = torch.cat([part.ravel() for part in parts])
        torch.testing.assert_close(flow(1.0, flow.pack(p)), expected, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("backend", BACKENDS)
def test_svgd_agrees_with_its_definition(backend):
    p = moving()
    kernel, score = support.kernel_of(support.bandwidth_of(p.x, "median")), torch.func.grad(quartic)
    expected = [
        sum(w * (kernel(a, b) * score(a) + torch.func.grad(kernel)(a, b)) for a, w in zip(p.x, p.w, strict=True))
        for b in p.x
    ]
    flow = shifr.Flow(QUARTIC, shifr.Stein(), None, backend=backend)
    torch.testing.assert_close(flow.unpack(flow(0, flow.pack(p))).x, torch.stack(expected))


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_mass_is_conserved_over_ten_thousand_steps(offset):
    target = shifr.Target(lambda x: offset - (x.numpy() ** 2).sum(1) / 2, 2, score=lambda x: -x)
    solution = shifr.gad_pvi("WGAD-CA-BLOB", target, normal(16, 2), 10_000, save_steps=range(0, 10_000, 500))
    assert solution.final.w.std() > 1e-4
    assert max(abs(state.w.sum().item() - 1) for state in solution.states) < 1e-12


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("smoothing", SMOOTHINGS)
def test_relabelling_and_shifting_change_only_rounding(backend, metric, smoothing):
    def run(target, start):
        flow = flow_of(target, metric=metric, smoothing=smoothing(), backend=backend)
        return shifr.solve(flow, start, 0.1, Euler(0.01)).final

    p, order = moving(9), [4, 0, 8, 2, 7, 1, 3, 6, 5]
    plain = run(QUARTIC, p)
    moved = run(shifr.Target(lambda x: quartic(x - 1e4), 2), shifr.Particles(p.x[order] + 1e4, p.v[order], p.w[order]))
    assert (
        gap(
            shifr.Particles(moved.x - 1e4, moved.v, moved.w),
            shifr.Particles(plain.x[order], plain.v[order], plain.w[order]),
        )
        < 1e-8
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dim", [1, 12])
def test_float32_follows_float64(backend, dim):
    flow = flow_of(shifr.targets.GaussianMixture(dim), metric=shifr.Stein(), backend=backend)
    single, double = (shifr.solve(flow, x, 1, Euler(0.1)).final for x in (normal(70, dim).float(), normal(70, dim)))
    assert single.x.dtype == single.w.dtype == torch.float32
    assert gap(single, double) < 1e-4


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("smoothing", [shifr.Blob("nearest"), shifr.KSDD("median", shifr.IMQ())])
def test_tiles_give_what_the_table_gives(monkeypatch, backend, smoothing):
    flow = flow_of(shifr.targets.GaussianMixture(5), metric=shifr.Stein(), smoothing=smoothing, backend=backend)
    y = flow.pack(moving(131, 5))
    whole = flow(0, y)
    monkeypatch.setattr("shifr.pairwise.plain.TABLE_LIMIT", 10)
    monkeypatch.setattr("shifr.compiler.plan.planes.TABLE_LIMIT", 10)
    for cache in ("_programs", "_recordings"):
        monkeypatch.setattr(function, cache, function.Recent(9))
    monkeypatch.setattr("shifr.pairwise.plain._TILE", 131 * 17)
    torch.testing.assert_close(flow(0, y), whole, rtol=1e-11, atol=1e-12)


def test_the_torch_path_makes_nothing_on_the_default_device():
    flow, start = flow_of(metric=shifr.Stein(), smoothing=shifr.KSDD(), backend="torch"), moving()
    expected = shifr.solve(flow, start, 0.2, Torchdiffeq("rk4", 0.1)).final
    with torch.device("meta"):
        found = shifr.solve(flow, start, 0.2, Torchdiffeq("rk4", 0.1)).final
    assert gap(found, expected) == 0


@pytest.mark.parametrize("metric", METRICS)
def test_a_call_is_one_piece_of_machine_code_that_follows_the_target_and_the_parts(monkeypatch, metric):
    runs, run = [], function.Executable.run
    monkeypatch.setattr(function.Executable, "run", lambda self, args: runs.append(self) or run(self, args))
    centre = torch.zeros(2, dtype=torch.float64)
    target = shifr.Target(lambda x: quartic(x - centre), 2)
    for damping in (1.0, 3.0, 3.0):
        centre += 0.5
        fast, plain = (flow_of(target, metric=metric, damping=damping, backend=backend) for backend in BACKENDS)
        y = fast.pack(moving())
        runs.clear()
        torch.testing.assert_close(fast(0.0, y), plain(0.0, y), rtol=1e-11, atol=1e-12)
        assert len(runs) == 1


def test_scipy_can_integrate_a_flow():
    flow, start = flow_of(), moving()
    theirs = solve_ivp(flow, (0, 1), flow.pack(start).numpy(), rtol=1e-10, atol=1e-12).y[:, -1]
    assert gap(flow.unpack(theirs), shifr.solve(flow, start, 1, Torchdiffeq("rk4", 0.01)).final) < 1e-7


def test_a_metric_and_a_smoothing_of_ones_own():
    class Doubled:
        def velocity(self, cloud, v):
            return 2 * v

        def coupling(self, cloud, v):
            return None

    class Bare:
        def variation(self, cloud):
            return -cloud.density.log_prob, -cloud.density.score

    x0 = normal(4, 1)
    flow = shifr.Flow(shifr.targets.Gaussian([0.0], [[1.0]]), Doubled(), Bare())
    torch.testing.assert_close(shifr.solve(flow, x0, 1, Torchdiffeq("rk4", 0.01)).final.x, x0 * np.exp(-2))


def test_nothing_global_and_nothing_of_the_callers_changes():
    x0, state = normal(8, 2).numpy(), torch.get_rng_state()
    kept, flow = x0.copy(), flow_of(smoothing=shifr.Blob(), reaction=shifr.DuplicateKill(5.0))
    first = shifr.solve(flow, x0, 1, Euler(0.1))
    shifr.solve(flow, 10 * x0, 1, Euler(0.1))  # a later run must not inherit this bandwidth
    assert gap(shifr.solve(flow, x0, 1, Euler(0.1)).final, first.final) == 0
    assert (x0 == kept).all() and torch.equal(state, torch.get_rng_state())
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: shifr.Particles([[0.0], [1.0]], w=[1.5, -0.5]), "negative"),
        (lambda: shifr.Particles([[0.0], [np.nan]]), "finite"),
        (lambda: shifr.Particles([[0.0], [1.0, 2.0]]), "rectangular"),
        (lambda: shifr.solve(flow_of(), normal(5, 3), 1), "dimension 2"),
        (lambda: shifr.solve(flow_of(), normal(1, 2), 1), "at least 2"),
        (lambda: shifr.solve(flow_of(), torch.ones(5, 2), 1), "identical"),
        (lambda: shifr.solve(shifr.Flow(GAUSSIAN), normal(2, 2).repeat(2, 1), 1, Euler(0.1)), "identical"),
        (lambda: shifr.solve(flow_of(shifr.Target(lambda x: x, 2)), normal(5, 2), 1), r"shape \(5, 2\)"),
        (lambda: shifr.solve(flow_of(shifr.Target(lambda x: x[:, 0].log(), 2)), normal(5, 2), 1), "NaN at particle 2"),
        (lambda: shifr.solve(flow_of(shifr.Target(lambda x: x.detach().sum(1), 2)), normal(5, 2), 1), "differentiable"),
        (lambda: shifr.Blob("nearset"), "Did you mean 'nearest'"),
        (lambda: shifr.Blob(-1), "greater than 0"),
        (lambda: shifr.Flow(GAUSSIAN, smoothing=None), "SVGD"),
        (lambda: shifr.Flow(GAUSSIAN, metric=shifr.Stein), "an object"),
        (lambda: shifr.Flow(GAUSSIAN, damping=-1), "damping"),
        (lambda: shifr.solve(flow_of(damping=lambda t: 3 / t), normal(5, 2), 1), "t0="),
    ],
)
def test_bad_input_names_its_cause(make, words):
    with pytest.raises(shifr.ShifrError, match=words) as caught:
        make()
    assert isinstance(caught.value, ValueError)
