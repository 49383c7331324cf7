"""Machine code keeps torch's answer where a rewrite could lose it, and calls torch's library where that is right."""

import numpy as np
import pytest
import torch

import shifr
from shifr.compiler.record.library import LibraryCall
from shifr.solvers import Euler
from tests.compiler.support import assert_all_agree, machine_code, with_gradient
from tests.support import gap, normal

EDGES = torch.tensor([[0.0, -0.0], [1000.0, 2.0**29], [3.0, -0.5], [1e-310, 49.0]], dtype=torch.float64)
EXACT = {
    "zero added": lambda x: x + 0.0,
    "negative zero": lambda x: x * -0.0 + torch.full_like(x, -0.0),
    "captured zeros": lambda x: x.abs() * EDGES[0],
    "whole zero": lambda x: (x.clamp(-9, 9).long() * -1).double(),
    "itself": lambda x: (x[:, 1:].abs() + 49) / (x[:, 1:].abs() + 49).expand(-1, 5),
    "powers of two": lambda x: x / 8 / -0.25,
    "tiny divisor": lambda x: x[:, :1].abs().expand(-1, 3) / (x[:, :1].abs() + 1e-320),
    "mean of ones": lambda x: (x.new_ones(4, 49) + 0 * x[:, :1]).mean(1),
    "logarithms": lambda x: torch.stack([x[1, 0].abs().log10(), x[1, 1].abs().log2(), x[2, 0].exp2()]),
    "tiny remainder": lambda x: (-1e-200 * x.abs().clamp(1, 2)).remainder(1e-190),
    "floor by zero": lambda x: (x[:, 1].abs() + 1) // x[:, 0].clamp(0, 4).round(),
    "transposed gaps": lambda x: torch.copysign(torch.ones(()), x[:, None, 0] - x[:, 0]).sum(0),
}


@pytest.mark.parametrize("name", EXACT)
def test_the_bits_are_torchs(name):
    (found,), expected = machine_code(lambda x: [EXACT[name](x)], normal(4, 2)).run([EDGES]), EXACT[name](EDGES)
    assert torch.equal(found, expected) and torch.equal(found.signbit(), expected.signbit())


@pytest.mark.parametrize(
    "function",
    [
        lambda k: (k * 2654435761 * 40503 + 12345) % 1009,
        lambda k: k**7 % 1009,
        lambda k: (k * 10**6).cumprod(0) % 7,
        lambda k: (k.double() * 1e15).long() % 7,
    ],
)
def test_whole_numbers_past_the_digits_of_a_double_are_left_to_torch(function):
    def run(backend):
        system = shifr.System(lambda t, p: torch.full_like(p.x, 100.0), backend=backend)
        return shifr.solve(system, [0.5, 1.5], 3.0, Euler(1 / 16), record={"k": lambda t, p: function(p.x.long())})

    assert torch.equal(run("auto").records["k"], run("torch").records["k"])


def gram(x, size=60):
    points = x.ravel()[:size]
    return (-((points[:, None] - points) ** 2)).exp() + torch.eye(size)


BY_THE_LIBRARY = {
    "eigenvectors": lambda x: torch.linalg.eigh(x.T @ x)[1][:, -1].sum(),
    "svd": lambda x: torch.linalg.svd(x, full_matrices=False)[2][0].sum() + torch.linalg.svdvals(x)[0],
    "qr": lambda x: torch.linalg.qr(x)[0][3].sum(),
    "pinv": lambda x: torch.linalg.pinv(x)[0, :5].sum(),
    "lstsq": lambda x: torch.linalg.lstsq(x[:, :2], x[:, 2:], driver="gelsd").solution.sum(),
    "solve": lambda x: torch.linalg.solve(gram(x) + gram(x).tril(), x.ravel()[:60]).sum(),
    "transposed solve": lambda x: torch.linalg.solve((gram(x) + gram(x).tril()).T, x.ravel()[:60]).sum(),
    "cholesky": lambda x: torch.cholesky_solve(x.ravel()[:60, None], torch.linalg.cholesky(gram(x))).sum(),
    "determinant": lambda x: (gram(x) + gram(x).tril()).slogdet()[1] + gram(x).inverse()[0].sum(),
    "product": lambda x: (gram(x, 200) @ gram(x, 200).sqrt())[0].sum(),
}


@pytest.mark.parametrize("name", BY_THE_LIBRARY)
def test_an_operation_of_the_library_in_value_and_gradient(name):
    function = with_gradient(BY_THE_LIBRARY[name])
    assert any(isinstance(callee, LibraryCall) for callee in machine_code(function, normal(70, 3)).callees_by_site)
    assert_all_agree(function, normal(70, 3), normal(70, 3, seed=1), 1e-8)


def test_an_eigenvector_keeps_torchs_sign_throughout_a_run():
    turn = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=torch.float64)

    def drift(t, p):
        return torch.linalg.eigh(p.x.T.cov())[1][:, -1] + p.x @ turn

    ours, plain = (
        shifr.solve(shifr.System(drift, backend=b), normal(10, 2), 3.0, Euler(0.05)) for b in ("auto", "torch")
    )
    assert ours.settings["loop"] == "compiled" and gap(ours.final, plain.final) < 1e-10


def test_a_failure_in_the_library_is_met_in_python():
    def drift(t, p):
        try:
            root = torch.linalg.cholesky(torch.eye(50, dtype=torch.float64) * (0.51 - t))
        except torch.linalg.LinAlgError:
            return -p.x
        return root[0, 0] * p.x

    ours, plain = (shifr.solve(shifr.System(drift, backend=b), [1.0], 1.0, Euler(0.02)) for b in ("auto", "torch"))
    assert ours.settings["loop"] == "compiled" and np.isclose(ours.final.x, plain.final.x, rtol=1e-12)


def test_nearest_neighbours_on_a_lattice_are_those_that_torch_chooses():
    def drift(t, p):
        nearest = (p.x[:, None] - p.x).square().sum(2).topk(3, largest=False).indices
        return (t > 0.5) * p.x[nearest].mean(1)

    lattice = torch.cartesian_prod(*[torch.arange(6.0).double()] * 2)
    found = [shifr.solve(shifr.System(drift, backend=b), lattice, 1.0, Euler(0.02)).final for b in ("auto", "torch")]
    assert gap(*found) < 1e-12
