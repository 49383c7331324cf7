"""torch's optimisers as steppers, against the same optimisers in a plain loop."""

import json

import numpy as np
import pytest
import torch

import shifr
from shifr.errors import ArgumentError
from shifr.experiments import studies
from shifr.solvers import Optimizer
from tests.support import QUARTIC, gap, normal

SVGD, START = shifr.Flow(QUARTIC, shifr.Stein(), None), normal(6, 2)


def plain_loop(flow, kind, steps, jumps=(), **options):
    x, w = START.clone(), torch.full((6,), 1 / 6, dtype=torch.float64)
    optimiser = kind([x], lr=0.05, **options)
    for step in range(steps):
        rates = flow(0.0, flow.pack(shifr.Particles(x, w=w)))
        x.grad, w = -rates[:12].view(6, 2), (w.log() + 0.05 * rates[24:] / w).softmax(0)
        optimiser.step()
        for _, source, victim in (jump for jump in jumps if round(jump.time / 0.05) == step + 1):
            for rows in (x, *(value for value in optimiser.state[x].values() if value.ndim == 2)):
                rows[victim] = rows[source]
    return shifr.Particles(x, w=w)


@pytest.mark.parametrize(
    ("kind", "options", "loop"),
    [
        ("Adam", {"betas": [0.8, 0.9], "weight_decay": 0.1}, "compiled"),
        ("Adagrad", {"lr_decay": 0.01, "initial_accumulator_value": 0.1}, "compiled"),
        ("Adam", {"amsgrad": True}, "python"),
        ("SGD", {}, "python"),
        ("SGD", {"momentum": 0.5, "nesterov": True}, "python"),
        *((name, {}, "python") for name in ("RMSprop", "NAdam", "Adafactor", "Rprop", "ASGD")),
    ],
)
def test_it_agrees_with_a_plain_loop_and_reweights(kind, options, loop):
    flow, kind = shifr.Flow(QUARTIC, reaction=shifr.Reweight(0.3)), getattr(torch.optim, kind)
    solution = shifr.solve(flow, START, 2.0, Optimizer(kind, 0.05, **options))
    assert solution.settings["loop"] == loop and solution.stats.evaluations == 40
    assert gap(solution.final, plain_loop(flow, kind, 40, **options)) < 1e-9


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.RMSprop])
def test_its_state_follows_a_particle_through_duplicate_kill(kind):
    flow = shifr.Flow(QUARTIC, smoothing=shifr.Blob(1.0), reaction=shifr.DuplicateKill(6.0, jitter=0.0))
    solution = shifr.solve(flow, START, 2.0, Optimizer(kind, 0.05))
    smooth = shifr.Flow(QUARTIC, smoothing=shifr.Blob(1.0))
    assert solution.jumps and gap(solution.final, plain_loop(smooth, kind, 40, solution.jumps)) < 1e-9


@pytest.mark.parametrize("kind", ["adam", "nadam"])
def test_saves_events_checkpoints_and_going_on_leave_its_state_alone(kind, tmp_path):
    def run(start=START, t1=2.5, **options):
        return shifr.solve(SVGD, start, t1, Optimizer(kind, 0.05), **options)

    expected, idle = run().final, shifr.Event(lambda t, p: (t - 0.33) * (t - 1.5) * (t - 1.72), lambda t, p: p)
    disturbed = run(events=idle, save_at=[0.01, 0.52, 1.71])
    assert len(disturbed.events) == 3 and gap(disturbed.final, expected) < 1e-9
    assert gap(run(run(t1=1.02)).final, expected) < 1e-9
    run(checkpoint=tmp_path / "c.npz", callback=lambda t, _: t > 1)
    assert gap(run(checkpoint=tmp_path / "c.npz").final, expected) == 0


def test_adam_can_be_differentiated():
    def end(h):
        return shifr.solve(shifr.Flow(QUARTIC, shifr.Stein(h), None), START, 2.5, Optimizer("adam", 0.05)).final.x.std()

    h = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(end(h), h)[0].item() == pytest.approx(
        (end(1 + 1e-6) - end(1 - 1e-6)).item() / 2e-6, 1e-5
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: shifr.solve(shifr.Flow(QUARTIC, damping=1.0), START, 1.0, Optimizer("adam", 0.1)), "no damped flow"),
        (lambda: shifr.gad_pvi("ULA", QUARTIC, START, 3, solver="adam"), "noise"),
        (lambda: studies.order(SVGD, START, 1.0, "adagrad"), "consistent integrator"),
        (lambda: Optimizer(torch.optim.LBFGS, 0.1), "first-order"),
        (lambda: Optimizer("adam", 0.1, beta=0.3), "beta"),
        (lambda: Optimizer("adam", 0.1, lr=0.3), "learning rate is dt"),
        (lambda: shifr.solve(SVGD, START.clone().requires_grad_(), 1.0, Optimizer("sgd", 0.1)), "gives gradients"),
    ],
)
def test_what_is_refused(call, words):
    with pytest.raises(ArgumentError, match=words):
        call()


def test_it_has_a_name_on_the_command_line(cli):
    status, output, _ = cli(
        *[
            "run",
            "gmm",
            "--dim",
            "2",
            "--method",
            "SVGD",
            "--solver",
            "adagrad",
            "--steps",
            "20",
            "--particles",
            "8",
            "--json",
        ]
    )
    assert status == 0 and np.isfinite(json.loads(output)["w2"])
