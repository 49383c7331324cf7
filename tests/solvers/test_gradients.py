import pytest
import torch

import shifr
from shifr.solvers import Euler, ImplicitEuler, SemiImplicitEuler, Strang, Torchdiffeq
from tests.support import flow_of, normal

SOLVERS = [
    Euler(0.1),
    SemiImplicitEuler(0.1),
    Strang(0.1),
    ImplicitEuler(0.1, rtol=1e-12),
    Torchdiffeq("rk4", 0.1),
    Torchdiffeq("dopri5", rtol=1e-9, atol=1e-11),
    Torchdiffeq("rk4", 0.025, adjoint=True),
    Torchdiffeq("dopri5", rtol=1e-9, atol=1e-11, adjoint=True),
]


def loss(theta, solver, smoothing):
    """theta moves the start, sets the damping and shifts the target."""
    centre = 2 * theta[2]
    target = shifr.Target(lambda x: -(x - centre).square().sum(1) / 2 - x[:, 0] ** 4 / 10, 2)
    flow = flow_of(target, metric=shifr.Stein(), smoothing=smoothing, damping=theta[1])
    final = shifr.solve(flow, normal(5, 2) + theta[0] * normal(5, 2, seed=1), 0.4, solver).final
    return final.w @ (final.x.square() + final.v).sum(1)


@pytest.mark.parametrize(
    ("solver", "smoothing"),
    [*((s, shifr.Blob(1.5)) for s in SOLVERS), (Euler(0.1), shifr.KSDD("median")), (Euler(0.1), shifr.GFSD())],
)
def test_gradients_match_finite_differences(solver, smoothing):
    theta = torch.tensor([0.1, 1.0, 0.3], dtype=torch.float64)
    (found,) = torch.autograd.grad(loss(tracked := theta.clone().requires_grad_(), solver, smoothing), tracked)
    nudges = 1e-5 * torch.eye(3, dtype=torch.float64)
    expected = torch.stack([loss(theta + n, solver, smoothing) - loss(theta - n, solver, smoothing) for n in nudges])
    torch.testing.assert_close(found, expected / 2e-5, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("adjoint", [False, True])
def test_a_targets_own_tensor_is_found_without_being_named(adjoint):
    def end(mean):
        flow = flow_of(shifr.targets.Gaussian(mean, torch.eye(2).double()))
        return shifr.solve(flow, normal(5, 2), 0.3, Torchdiffeq("rk4", 0.05, adjoint=adjoint)).final.x.sum()

    assert torch.autograd.gradcheck(end, torch.zeros(2, dtype=torch.float64, requires_grad=True))


def test_no_graph_and_no_history_are_kept_unless_asked_for():
    layer = torch.nn.Linear(2, 2).double()
    flow = flow_of(shifr.Target(lambda x: -layer(x).square().sum(1), 2))
    plain = shifr.solve(flow, normal(5, 2), 0.3)
    assert not plain.final.x.requires_grad and len(plain.states) == 1 and plain.settings["backend"] == "compiled"
    shifr.solve(flow, normal(5, 2), 0.3, gradients=True).final.x.sum().backward()
    assert layer.weight.grad.abs().sum() > 0
    assert not shifr.solve(flow, normal(5, 2).requires_grad_(), 0.3, gradients=False).final.x.requires_grad


def test_jumps_are_not_differentiated():
    with pytest.raises(shifr.ShifrError, match="not differentiable"):
        shifr.solve(flow_of(reaction=shifr.DuplicateKill()), normal(5, 2).requires_grad_(), 1)
