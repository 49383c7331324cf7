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


def penalised(g, solver):
    """g enters the target directly and through a tensor made from it, and the damping too."""
    scale = g.exp()
    target = shifr.Target(lambda x: -(g * x**2).sum(1) - (scale * x[:, 0]).sin(), 2)
    flow = shifr.Flow(target, smoothing=shifr.Blob(1.0), damping=g)
    return shifr.solve(flow, normal(6, 2), 0.2, solver).final.x.square().sum() + g**2


def differences(function, h=1e-3):
    low, middle, high = (function(torch.tensor(1 + k * h, dtype=torch.float64)).item() for k in (-1, 0, 1))
    return (high - low) / (2 * h), (high - 2 * middle + low) / h**2


ONE = torch.tensor(1.0, dtype=torch.float64)


@pytest.mark.parametrize("solver", [Euler(0.1), Strang(0.1), Torchdiffeq("rk4", 0.1)], ids=repr)
def test_second_derivatives(solver):
    found = torch.autograd.functional.hessian(lambda g: penalised(g, solver), ONE)
    assert found.item() == pytest.approx(differences(lambda g: penalised(g, solver))[1], rel=1e-4)


@pytest.mark.parametrize("solver", [ImplicitEuler(0.1, rtol=1e-10), Torchdiffeq("rk4", 0.05, adjoint=True)], ids=repr)
def test_a_custom_backward_pass_gives_the_first_derivative_by_any_tensor_and_refuses_the_second(solver):
    leaf = ONE.clone().requires_grad_()
    g = leaf * 1
    slopes = torch.autograd.grad(penalised(g, solver), [g, leaf], create_graph=True)
    assert torch.stack(slopes).tolist() == pytest.approx([differences(lambda g: penalised(g, solver))[0]] * 2, rel=1e-4)
    with pytest.raises(shifr.ShifrError, match="first derivatives only"):
        torch.autograd.grad(slopes[0], leaf)
    with pytest.raises(shifr.ShifrError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda g: penalised(g, solver), ONE)


def test_forward_mode_is_refused():
    with pytest.raises(shifr.ShifrError, match="forward mode"):
        torch.func.jvp(lambda g: penalised(g, Euler(0.1)), (ONE,), (ONE,))


def test_a_damping_that_needs_a_gradient_only_later():
    def loss(g, gradients=True):
        flow = shifr.Flow(shifr.targets.GaussianMixture(2), damping=lambda t: g if t > 0.25 else 1.0)
        return shifr.solve(flow, normal(6, 2), 0.6, Euler(0.1), gradients=gradients).final.x.square().sum()

    assert torch.autograd.functional.jacobian(loss, ONE).item() == pytest.approx(differences(loss)[0], rel=1e-5)
    with pytest.warns(shifr.ShifrWarning, match="gradients=True"):
        loss(ONE.clone().requires_grad_(), None)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_runs_in_float32(dtype):
    flow, start = shifr.Flow(shifr.targets.GaussianMixture(2)), normal(9, 2).to(dtype)
    short, single = (shifr.solve(flow, x, 1.0, Euler(0.01)).final.x for x in (start, start.float()))
    assert torch.equal(short, single)
