"""An argument has an effect or is refused, a gradient is whole or refused, and what one call accepts the next does."""

import pytest
import torch

import shifr
from shifr.solvers import Euler
from tests.support import GAUSSIAN, QUARTIC, flow_of, gap, moving, normal


@pytest.mark.parametrize("target", [GAUSSIAN, QUARTIC])
def test_the_gradient_of_the_ksd_agrees_with_finite_differences(target):
    assert torch.autograd.gradcheck(lambda x: shifr.ksd(x, target).square(), normal(5, 2).requires_grad_(), atol=1e-6)
    assert isinstance(shifr.ksd(normal(5, 2), target), float)


def test_twins_at_the_start_are_named_unless_noise_parts_them(recwarn):
    start = normal(6, 2)[[0, 1, 2, 3, 4, 5, 2]]
    shifr.solve(shifr.Flow(GAUSSIAN, smoothing=shifr.Langevin()), start, 0.1, Euler(0.1))
    assert not recwarn
    with pytest.warns(shifr.ShifrWarning, match="(?i)duplicate"):
        shifr.solve(shifr.Flow(GAUSSIAN), start, 0.1)


def test_a_density_that_cuts_its_graph_is_refused():
    net = torch.nn.Linear(2, 1, bias=False).double()

    def log_prob(row):
        torch.nn.utils.vector_to_parameters(row, net.parameters())
        return -row.square().sum() - (net(normal(3, 2)) - 1).square().sum()

    with pytest.raises(shifr.ShifrError, match="graph"):
        shifr.solve(shifr.Flow(shifr.Target(lambda x: torch.stack(list(map(log_prob, x))), 2)), normal(4, 2), 0.1)


@pytest.mark.parametrize("first", [-1.0, 1.0])
def test_an_objective_that_turns_nan_is_blamed(first):
    flow = shifr.Flow(GAUSSIAN, smoothing=shifr.Functional(lambda x, w: w @ x[:, 0].sqrt()))
    with pytest.raises(shifr.ShifrError, match=r"(?i)objective|functional"):
        shifr.solve(flow, [[first, 0.0], [2.0, 0.0]], 3.0, Euler(0.1))


def test_the_plot_of_an_objective_leaves_out_the_unused_target():
    def layers(smoothing):
        figure = shifr.solve(shifr.Flow(GAUSSIAN, smoothing=smoothing), normal(5, 2), 0.1, Euler(0.1)).plot()
        return [type(layer).__name__ for axes in figure.axes for layer in axes.collections]

    assert "QuadContourSet" in layers(shifr.Blob())
    assert "QuadContourSet" not in layers(shifr.Functional(lambda x, w: w @ x.square().sum(1)))


def test_a_schedule_is_not_called_for_a_time_that_the_run_has_left():
    times = []
    shifr.solve(flow_of(damping=lambda t: times.append(t) or 1.0), moving(), 1.0, Euler(0.125))
    later = times[times.index(0.875) :]
    assert min(later) >= 0.875


def test_times_in_single_precision_are_accepted_by_each_call():
    times = torch.linspace(0, 0.7, 8, dtype=torch.float32)
    solution = shifr.solve(flow_of(), moving(), 0.7, save_at=times)
    assert len(solution.times) == 8
    assert all(gap(*pair) == 0 for pair in zip(solution(times), solution.states, strict=True))
