"""The compiled loop against the general path."""

import dataclasses
import os
import signal
import threading

import pytest
import torch

import shifr
from shifr.solvers import Euler, Strang, Torchdiffeq
from tests.support import GAUSSIAN, QUARTIC, by_hand, flow_of, gap, normal, quartic

ANNEALED = shifr.targets.Annealed(QUARTIC, lambda t: min(1, t), GAUSSIAN)
CASES = [
    (flow_of(smoothing=shifr.Blob()), Euler(0.02)),
    (flow_of(QUARTIC, metric=shifr.Stein(), smoothing=shifr.KSDD("median", shifr.IMQ())), Strang(0.02)),
    (flow_of(ANNEALED, metric=shifr.KalmanWasserstein(), damping=lambda t: 1 + t), None),
    (flow_of(smoothing=shifr.GFSD("silverman"), reaction=shifr.DuplicateKill(2.0)), Torchdiffeq("fehlberg2")),
    (flow_of(damping=None, reaction=shifr.DuplicateKill(2.0, clock="exact")), Torchdiffeq("dopri5")),
    (flow_of(smoothing=shifr.Langevin(), reaction=shifr.DuplicateKill(2.0, clock="exact")), Euler(0.03)),
    (flow_of(smoothing=shifr.Langevin(), metric=shifr.KalmanWasserstein(), damping=None, reaction=None), Euler(0.03)),
]


@pytest.mark.parametrize(("flow", "solver"), CASES)
def test_it_agrees_with_torch_and_does_not_depend_on_where_it_stops(flow, solver):
    x0 = normal(19, 2)
    whole, plain = (shifr.solve(f, x0, 0.7, solver) for f in (flow, dataclasses.replace(flow, backend="torch")))
    assert (whole.settings["loop"], plain.settings["loop"]) == ("compiled", "python")
    assert gap(whole.final, plain.final) < 1e-8 and [j[1:] for j in whole.jumps] == [j[1:] for j in plain.jumps]
    assert dataclasses.astuple(whole.stats)[:3] == dataclasses.astuple(plain.stats)[:3]
    for start in (x0, x0.float()):
        stepwise = by_hand(flow, start, 0.7, solver, save_at=[0.31])
        assert gap(shifr.solve(flow, start, 0.7, solver).final, stepwise.final) == 0


@pytest.mark.parametrize(("seed", "t0"), [(3, -0.2), (2**40 + 5, 1e5), (2**70, 0.0)])
def test_its_random_numbers_are_numpys_for_any_seed_and_time(seed, t0):
    flow = flow_of(smoothing=shifr.Langevin(), reaction=shifr.DuplicateKill(1.0))
    ours, plain = (
        shifr.solve(f, normal(11, 2), t0 + 1, Strang(0.02), t0=t0, seed=seed)
        for f in (flow, dataclasses.replace(flow, backend="torch"))
    )
    assert ours.settings["loop"] == ("compiled" if seed < 2**64 else "python")
    assert gap(ours.final, plain.final) < 1e-8 and ours.jumps == plain.jumps and ours.jumps


def test_a_new_schedule_on_an_old_target_is_used():
    target = shifr.targets.Annealed(GAUSSIAN, lambda t: t)
    flow = flow_of(target)
    shifr.solve(flow, normal(9, 2), 1.0, Euler(0.1))
    target.beta = lambda t: t * t
    ours, plain = (shifr.solve(f, normal(9, 2), 1.0, Euler(0.1)) for f in (flow, flow_of(target, backend="torch")))
    assert gap(ours.final, plain.final) < 1e-10


def test_a_failure_is_the_general_paths():
    errors = []
    for backend in ("auto", "torch"):
        with pytest.raises(shifr.DivergenceError) as caught:
            shifr.solve(flow_of(reaction=None, backend=backend), normal(9, 2), 900.0, Euler(3.0))
        errors.append(caught.value)
    assert str(errors[0]) == str(errors[1]) and errors[0].partial.times == errors[1].partial.times


def test_the_target_is_called_once_for_each_evaluation():
    calls = []
    target = shifr.Target(lambda x: calls.append(1) or quartic(x), 2)
    assert shifr.solve(flow_of(target), normal(9, 2), 1.0).stats.evaluations == len(calls)


@pytest.mark.parametrize("damping", [1.0, lambda t: 1.0])
def test_ctrl_c_ends_a_long_run(damping, capfd):
    flow = flow_of(damping=damping)
    shifr.solve(flow, normal(9, 2), 1e-3, Euler(1e-3))
    threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        shifr.solve(flow, normal(9, 2), 1e6, Euler(1e-3))
    assert caught.value.partial.stats.steps > 0 and capfd.readouterr().err == ""


def test_threads_change_nothing():
    flow, x0 = flow_of(shifr.targets.GaussianMixture(3), smoothing=shifr.Blob()), normal(300, 3)
    alone = shifr.solve(flow, x0, 0.5, Euler(0.01)).final
    torch.set_num_threads(2)
    try:
        assert gap(shifr.solve(flow, x0, 0.5, Euler(0.01)).final, alone) == 0
    finally:
        torch.set_num_threads(1)
