"""A gradient is right or refused, and never partial."""

import warnings

import pytest
import torch

import shifr
from shifr.solvers import Euler, Torchdiffeq
from tests.support import flow_of, normal

START = normal(6, 2)
ADJOINT = Torchdiffeq("rk4", 0.02, adjoint=True)


def tracked(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda net: (shifr.System(lambda t, p: net(p.x)), {}),
        lambda net: (shifr.System(lambda t, p: -p.x, lambda t, p, dW: net(p.x) * dW), {}),
        lambda net: (shifr.Flow(shifr.Potential(lambda x: net(x).square().sum(1))), {}),
        lambda net: (shifr.System(lambda t, p: -p.x), {"events": shifr.Event(lambda t, p: net(p.x).sum() - 99)}),
    ],
)
def test_a_network_gets_its_gradient_or_a_warning(make):
    network = torch.nn.Linear(2, 2).double()
    system, options = make(network)
    with pytest.warns(shifr.ShifrWarning, match="gradients=True"):
        assert not shifr.solve(system, START, 0.1, Euler(0.05), **options).final.x.requires_grad
    with warnings.catch_warnings(action="error"):
        shifr.solve(system, START, 0.1, Euler(0.05), gradients=False, **options)
        assert shifr.solve(system, START, 0.1, Euler(0.05), gradients=True, **options).final.x.requires_grad or options
        with torch.no_grad():
            shifr.solve(system, START, 0.1, Euler(0.05), **options)


@pytest.mark.parametrize("solver", [None, Torchdiffeq("dopri5")])
def test_explain_for_a_gradient_under_error_control(solver):
    network = torch.nn.Linear(2, 2).double()
    causes = shifr.explain(shifr.System(lambda t, p: network(p.x)), START, solver, gradients=True).causes
    assert causes == {"drift": None, "solver": None, "gradient": None}


@pytest.mark.parametrize("when", ["before", "after", "retained"])
def test_a_hook_runs_once(when):
    def slope(backend):
        leaf, calls = tracked(1.0, 2.0), []
        rates = leaf * 1 if when == "retained" else leaf
        if when == "before":
            rates.register_hook(lambda g: calls.append(1) or g / 2)
        rates.retain_grad()
        final = shifr.solve(shifr.System(lambda t, p: -rates * p.x, backend=backend), START, 1.0, Euler(0.02)).final
        if when == "after":
            rates.register_hook(lambda g: calls.append(1) or g / 2)
        final.x.square().sum().backward()
        return rates.grad, leaf.grad, len(calls)

    torch.testing.assert_close(slope("auto"), slope("torch"))


def test_a_tensor_that_is_unfrozen_between_runs():
    def slope(backend):
        target = shifr.targets.Gaussian([1.0, 0.0], [[1.0, 0.0], [0.0, 2.0]])
        flow, start = flow_of(target, backend=backend), START.clone().requires_grad_()
        for learns in (False, True):
            target.mean.requires_grad_(learns)
            shifr.solve(flow, start, 1.0, Euler(0.02)).final.x.sum().backward()
        return target.mean.grad

    torch.testing.assert_close(slope("auto"), slope("torch"))


@pytest.mark.parametrize("used", [[], ["mean"]])
def test_a_record_that_the_loss_does_not_read_counts_for_nothing(used):
    record = {
        "spread": lambda t, p: (p.x[:, None] - p.x).square().sum(2).sqrt().mean(),
        "mean": lambda t, p: p.x.mean(),
    }

    def slope(backend):
        damping = tracked(1.0)
        found = shifr.solve(flow_of(damping=damping, backend=backend), START, 1.0, Euler(0.02), record=record)
        assert (found.settings["loop"] == "compiled") == (backend == "auto")
        return torch.autograd.grad(found.final.x.square().sum() + sum(found.records[k].sum() for k in used), damping)

    torch.testing.assert_close(slope("auto"), slope("torch"))


@pytest.mark.parametrize("below", [torch.lt, torch.le])
def test_a_drift_that_switches_at_an_event(below):
    """From x₀ the speed is 1 up to the level, and then 3. So x(3) = level + 3 (3 − level + x₀)."""
    start, level = tracked([0.02]), tracked(1.0)
    system = shifr.System(lambda t, p: torch.where(below(p.x, level), 1.0, 3.0).double())
    switch = shifr.Event(lambda t, p: p.x[0, 0] - level, lambda t, p: p)
    final = shifr.solve(system, start, 3.0, Torchdiffeq("dopri5", rtol=1e-8, atol=1e-10), events=switch).final
    assert [slope.item() for slope in torch.autograd.grad(final.x.sum(), [start, level])] == pytest.approx([3, -2])


def test_a_drift_that_switches_at_a_time():
    when = tracked(0.4)
    system = shifr.System(lambda t, p: torch.where(t < when, 1.0, 3.0).double() + 0 * p.x)
    switch = shifr.Event(lambda t, p: t - when, lambda t, p: p)
    final = shifr.solve(system, [0.0], 1.0, Euler(0.03), events=switch).final
    assert torch.autograd.grad(final.x.sum(), when)[0].item() == pytest.approx(-2)


def test_the_adjoint_refuses_a_flow_that_has_changed_and_a_hook():
    rate = tracked(0.5)
    present = {"rate": rate}
    system = shifr.System(lambda t, p: present["rate"] * p.x)
    for other in (tracked(-0.3), tracked(0.5), rate.detach()):
        present["rate"] = rate
        final = shifr.solve(system, [1.0], 0.1, ADJOINT).final
        present["rate"] = other
        with pytest.raises(shifr.ShifrError, match="has changed since the solve"):
            final.x.sum().backward()
    present["rate"] = rate
    rate.register_hook(lambda g: g / 2)
    with pytest.raises(shifr.ShifrError, match="hook"):
        shifr.solve(system, [1.0], 0.1, ADJOINT).final.x.sum().backward()


def test_the_adjoint_reaches_a_tensor_that_is_read_only_late_in_the_run():
    early, late = tracked(0.5), tracked(-0.3)
    system = shifr.System(lambda t, p: (early if t < 0.79 else late) * p.x)
    found, expected = (
        torch.autograd.grad(shifr.solve(system, [1.0], 1.0, solver).final.x.sum(), [early, late])
        for solver in (ADJOINT, Torchdiffeq("rk4", 0.02))
    )
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)
