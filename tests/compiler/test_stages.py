"""Each stage by itself."""

import ast

import numpy as np
import pytest
import torch
from scipy import special

from shifr import compiler
from shifr.compiler.plan import planes
from shifr.compiler.plan.schedule import Schedule
from shifr.compiler.record.recording import record
from shifr.compiler.simplify import printer, windows
from shifr.compiler.simplify.graph import DOUBLE, Graph
from shifr.compiler.simplify.interpreter import interpret
from shifr.compiler.simplify.verifier import verify
from shifr.compiler.simplify.windows import Window
from tests.compiler.support import assert_all_agree, graph_of, machine_code, with_gradient
from tests.support import ROOT, normal


def test_it_imports_nothing_else_of_ours():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "shifr" / "compiler").glob("*.py")]
    modules = {node.module for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    assert {module.split(".")[1] for module in modules if module.startswith("shifr")} == {"compiler"}


def entries(window, array):
    return np.lib.stride_tricks.as_strided(array[window.offset :], window.shape, [8 * k for k in window.strides])


def test_windows_compose_as_numpys_views_do():
    array, inner = np.arange(60.0), Window((5, 2, 3), (1, 30, 10), 2)
    for outer in (Window((2, 5), (3, 6), 1), Window((5, 6), (6, 1)), Window((3,), (7,))):
        np.testing.assert_array_equal(
            entries(windows.compose(inner, outer), array), entries(outer, entries(inner, array).ravel())
        )
    assert windows.compose(inner, windows.whole((30,))) is None


def test_a_tape_has_no_data_and_no_work_that_is_the_same_for_all_arguments():
    def tape(data, factor):
        return record(lambda x: [factor * x @ data.exp().softmax(0)], [normal(4, 3)], 4).tape

    assert tape(normal(3, 2), 0.3) == tape(normal(3, 2, seed=1), 0.7) != tape(normal(3, 5), 0.3)
    names = [str(entry.operation) for entry in tape(normal(3, 2), 0.3).entries]
    assert names == ["input", "captured", "aten.mul.Tensor", "captured", "aten.mm.default"]


def test_a_flattened_state_finds_its_particles_again():
    def step(x, w):
        y = torch.cat([x.ravel(), w])
        return [(y + y * y)[:12].reshape(4, 3)]

    assert printer.text(graph_of(step, normal(4, 3), normal(4))[0]).splitlines() == [
        "%0 float64[4*, 3] = input 0",
        "%1 float64[4*] = input 1",
        "%2 float64[4*, 3] = mul %0 %0",
        "%3 float64[4*, 3] = add %0 %2",
        "return %3",
    ]


def test_the_verifier_finds_a_window_that_leaves_its_array():
    graph = Graph(4)
    graph.output(graph.input((4, 3), DOUBLE).view(Window((4, 3), (3, 1), 1)))
    with pytest.raises(compiler.Refusal, match="within its array"):
        verify(graph)


def test_a_sum_over_pairs_in_plain_torch_stores_no_matrix():
    def density(x):
        return [(x[:, None] - x).square().sum(2).neg().exp().sum(1)]

    schedule = Schedule(graph_of(density, normal(40, 3))[0])
    assert [stage.by_blocks for stage in schedule.stages] == [True]
    assert max(node.size for node in schedule.stored - schedule.local) == 40 * 3
    assert_all_agree(density, normal(40, 3), normal(40, 3, seed=1))


@pytest.mark.parametrize(("profile", "kept"), [(lambda q: (-q).exp(), 1), (lambda q: (1 + q.sqrt()) / (1 + q), 2)])
def test_a_profile_is_inlined_and_later_passes_find_its_planes(profile, kept):
    def sums(x):
        distances = compiler.Distances(x)
        h = distances.nearest().mean() + distances.median()
        kernel, slope = lambda q: profile(q / h), lambda q: -profile(q / h) * (1 if kept == 1 else (2 + q).log())
        rho = distances.kernel_sum(kernel, slope, x[:, :1].exp(), None)[0]
        return distances.kernel_sum(kernel, slope, 1 / rho, (x, x * rho))

    x = normal(37, 3)
    graph, captured, _ = graph_of(sums, x)
    *_, last = planes.plan(Schedule(graph)).values()
    assert len(last.uses) == kept and set(last.uses) <= last.finds.keys()
    for found, expected in zip(machine_code(sums, x).run([x]), interpret(graph, [x.numpy()], captured), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 2e-15), (torch.float32, 1e-6)])
@pytest.mark.parametrize(
    "name", ["exp", "log", "log1p", "expm1", "tanh", "sigmoid", "sinh", "cosh", "sin", "cos", "erf"]
)
def test_elementary_functions_over_their_range(name, dtype, rtol):
    largest = np.log(torch.finfo(dtype).max) - 1
    x = torch.cat([torch.linspace(-largest, largest, 999), normal(999) * 1e-3, normal(999)]).to(dtype)[:, None]
    x = x.exp() if name.startswith("log") else x
    (found,) = machine_code(lambda x: [getattr(torch, name)(x)], x).run([x])
    reference = {"sigmoid": special.expit, "erf": special.erf}.get(name) or getattr(np, name)
    np.testing.assert_allclose(found, reference(x.double().numpy()), rtol=rtol, atol=torch.finfo(dtype).tiny)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 2e-15), (torch.float32, 1e-6)])
@pytest.mark.parametrize("name", ["erfc", "log_ndtr"])
def test_the_tails_of_the_normal_distribution_are_as_accurate_as_their_condition_allows(name, dtype, rtol):
    x = torch.cat([torch.linspace(-40, 40, 999), normal(999), -normal(99).mul(5).exp()]).to(dtype)[:, None]
    (found,) = machine_code(lambda x: [getattr(torch.special, name)(x)], x).run([x])
    exact, condition = getattr(special, name)(x.double()), 1 + x.double().clamp(min=0) ** 2
    assert ((found - exact).abs() <= rtol * condition * exact.abs() + torch.finfo(dtype).tiny).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", ["sin", "cos", "sinh", "cosh", "erf", "erfc", "log_ndtr", "pow"])
def test_special_values_beside_ordinary_ones(name, dtype):
    values = torch.tensor([0, 1, 2, 3, 0.5, 0.3, 999_999, 1e6, 3e9, 1e30, torch.inf, torch.nan], dtype=dtype)
    x = torch.cartesian_prod(*[torch.cat([values, -values])] * 2)
    function = getattr(torch, name, torch.special.log_ndtr)

    def apply(x):
        return [function(x[:, 0], x[:, 1]) if name == "pow" else function(x[:, 1])]

    (found,) = machine_code(apply, x.new_ones(x.shape)).run([x])
    eps = torch.finfo(dtype).eps
    torch.testing.assert_close(found, apply(x)[0], rtol=40 * eps, atol=1e-37, equal_nan=True)
    exact = (x[:, 1] == 0) & (name in ("sin", "cos", "cosh", "pow")) | (x == x.new_tensor([2, 3])).all(1) & (
        name == "pow"
    )
    assert torch.equal(found[exact], apply(x)[0][exact])


@pytest.mark.parametrize("ties", [False, True])
def test_a_rank_among_many_entries_is_selected_without_a_sort(ties):
    def ranks(x):
        x = x.round() if ties else x
        chosen = [*x.median(0), x.T.kthvalue(1, 1)[0], x.kthvalue(len(x), 0)[0], x.median(), (0 * x).median()]
        return [*chosen, x[:, 0].cumsum(0).abs().cumsum(0).median()]

    assert "partition" in printer.text(graph_of(ranks, normal(601, 3))[0])
    assert_all_agree(ranks, normal(601, 3), normal(601, 3, seed=1))
    assert machine_code(ranks, normal(601, 3)).run([normal(601, 3).log()]) is None


@pytest.mark.parametrize("p", [1, 2])
def test_the_median_of_all_distances_and_its_gradient(p):
    def spread(x):
        return torch.pdist(x, p).median() + torch.pdist(x, p).log().mean()

    assert_all_agree(with_gradient(spread), normal(37, 3), normal(37, 3, seed=1))


def test_a_failed_check_leaves_the_call_to_python():
    def root(x):
        return [x.sqrt()] if compiler.require(x > 0) else [-x]

    function, x = compiler.Function(root), normal(5, 2)
    assert function.executable(x.abs()).run([x]) is None
    assert torch.equal(function(x)[0], -x) and torch.equal(function(x.abs())[0], x.abs().sqrt())


def test_the_loop_repeats_a_function_that_calls_python():
    seen = []
    python = compiler.Function(lambda x: [seen.append(x[0, 0].item()) or x + 1], lambda x: [x], record=False)
    loop = compiler.Function(lambda n, x, last: [n + 1 < last, n + 1, python(x)[0], (n != 1).double(), x.sum()])
    state = [0.0, torch.zeros(3, 2).double()]
    found = compiler.run_repeatedly(loop.executable(*state, 4.0), state, [4.0], 100, [compiler.Stream(logs=1)])
    assert (found.count, found.before[0], found.last[0], seen) == (4, 3, 4, [0, 1, 2, 3])
    assert found.logs[0][0].tolist() == [0, 12, 18]


@pytest.mark.parametrize(("steps", "compiles"), [(500, True), (9000, False)])
def test_a_long_loop_compiles_within_the_budget_and_is_left_alone_past_it(steps, compiles):
    def recursion(x):
        for _ in range(steps):
            x = x * 0.999 + 0.01
        return [x]

    function, x = compiler.Function(recursion), normal(3, 2)
    torch.testing.assert_close(function(x), recursion(x))
    assert isinstance(function.refusal, type(None) if compiles else compiler.SizeRefusal)
