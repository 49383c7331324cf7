"""The standard stiff problems, against SciPy's Radau. Each particle follows the problem's own equations."""

import functools

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import shifr
from shifr.solvers import TRBDF2, Chebyshev, ImplicitEuler
from tests.support import Alone, normal


def robertson(y):
    first, third = -0.04 * y[0] + 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [first, -first - third, third]


def oregonator(y):
    return [
        77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / 77.27,
        0.161 * (y[0] - y[2]),
    ]


def heat(y):
    padded = [0 * y[0], *y, 0 * y[0]]
    return [441 * (a - 2 * b + c) for a, b, c in zip(padded, padded[1:], padded[2:], strict=False)]


#: The rates, two starts, and the end.
PROBLEMS = {
    "Robertson": (robertson, [[1.0, 0.0, 0.0], [0.5, 0.0, 0.5]], 40.0),
    "van der Pol": (lambda y: [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]], [[2.0, 0.0], [-1.9, 0.0]], 100.0),
    "Oregonator": (oregonator, [[1.0, 2.0, 3.0], [1.5, 2.0, 2.0]], 5.0),
    "unsymmetric": (lambda y: [-1e4 * (y[0] + 0.9 * y[1]), -0.9 * y[0] - y[1]], [[1.0, 1.0], [2.0, -1.0]], 2.0),
    "heat in 20 dimensions": (heat, normal(2, 20).abs().tolist(), 0.2),
}


class Following:
    def __init__(self, rates):
        self.rates = rates

    def variation(self, cloud):
        return 0 * cloud.w, -torch.stack(self.rates(cloud.x.unbind(1)), 1)


@functools.cache
def reference(name):
    rates, start, end = PROBLEMS[name]
    return np.array(
        [solve_ivp(lambda t, y: rates(y), (0, end), row, "Radau", rtol=1e-8, atol=1e-11).y[:, -1] for row in start]
    )


def error_of(name, solver):
    """Relative to the largest entry."""
    (rates, start, end), exact = PROBLEMS[name], reference(name)
    flow = shifr.Flow(shifr.targets.Gaussian(np.zeros(len(exact.T)), np.eye(len(exact.T))), smoothing=Following(rates))
    found = shifr.solve(flow, start, end, solver, max_evaluations=60_000)
    return abs(found.final.x.numpy() - exact).max() / abs(exact).max()


@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
@pytest.mark.parametrize("solver", [TRBDF2, Chebyshev])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_error_is_within_ten_tolerances(name, solver, rtol):
    assert error_of(name, solver(rtol, rtol * 1e-5)) < 10 * rtol


@pytest.mark.parametrize("name", ["Robertson", "unsymmetric", "heat in 20 dimensions"])
def test_implicit_euler_has_order_one(name):
    coarse, fine = (error_of(name, ImplicitEuler(PROBLEMS[name][2] / steps)) for steps in (20, 40))
    assert coarse < 0.15 and coarse / fine == pytest.approx(2, abs=0.25)


def test_implicit_euler_names_a_step_that_it_cannot_solve():
    with pytest.raises(shifr.DivergenceError, match="Newton"):
        error_of("van der Pol", ImplicitEuler(5.0))


def test_a_preconditioner_that_overstates_the_stiffness_hides_no_error():
    """Only the particles' mean is stiff, and that is all that the blocks of the Jacobian see."""

    class StiffMean:
        def velocity(self, cloud, v):
            return v + 1e5 * v.mean(0)

    flow, start = shifr.Flow(shifr.targets.Gaussian([0.0], [[1.0]]), StiffMean(), Alone()), normal(5, 1)
    found = shifr.solve(flow, start, 2.0, TRBDF2()).final.x
    np.testing.assert_allclose(found, (start - start.mean()) * np.exp(-2), atol=3e-3)
