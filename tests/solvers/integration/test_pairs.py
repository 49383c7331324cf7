"""Every pair of features, on each kind of random run: watching or resuming a run must leave it as it is."""

import itertools
import warnings

import numpy as np
import pytest
import torch

import shifr
from shifr.solvers import Euler, Strang, Torchdiffeq
from tests.support import GAUSSIAN, gap, normal

DT, STEPS = 0.03125, 48
END = DT * STEPS
LAWS = {
    "plain": ({"smoothing": shifr.Blob(1.0), "damping": 1.0, "reaction": shifr.Reweight(0.5)}, Torchdiffeq("rk4", DT)),
    "noise": ({"smoothing": shifr.Langevin()}, Euler(DT)),
    "damped noise": ({"smoothing": shifr.Langevin(), "damping": 1.0}, Strang(DT)),
    "jumps": ({"smoothing": shifr.Blob(1.0), "reaction": shifr.DuplicateKill(2.0)}, Euler(DT)),
    "noise and jumps": ({"smoothing": shifr.Langevin(), "reaction": shifr.DuplicateKill(2.0)}, Euler(DT)),
}
FEATURES = ["idle event", "silent event", "save_at", "record", "dense", "continued", "checkpoint", "gradients"]
PAIRS = list(itertools.combinations(FEATURES, 2))


def mean(t, p):
    return p.w @ p.x


def run(law, features, seed, folder):
    """The solution, and the gradient by a shift of the start if that is among the features."""
    (parts, solver), rng = LAWS[law], np.random.default_rng(seed)
    flow, shift = shifr.Flow(GAUSSIAN, **parts), torch.zeros((), dtype=torch.float64)
    start = 1.5 * normal(6, 2, seed=seed) + shift.requires_grad_("gradients" in features)
    moment, pause, saves = DT * int(rng.integers(1, STEPS)), DT * int(rng.integers(1, STEPS)), rng.uniform(0, END, 3)
    events = [shifr.Event(lambda t, p: t - moment, lambda t, p: p)] * ("idle event" in features)
    events += [shifr.Event(lambda t, p: p.x[:, 0] - 50)] * ("silent event" in features)
    options = {"events": events, "dense": "dense" in features, "record": {"mean": mean} if "record" in features else {}}
    saves = np.sort(saves) if "save_at" in features else saves[:0]
    if "continued" in features:
        start = shifr.solve(flow, start, pause, solver, seed=seed, save_at=saves[saves <= pause], **options)
    options |= {"seed": seed, "save_at": saves[saves > pause] if "continued" in features else saves}
    if "checkpoint" in features:
        options["checkpoint"] = folder / "run.npz"
        shifr.solve(flow, start, END, solver, callback=lambda t, p: t > (pause + END) / 2, **options)
    solution = shifr.solve(flow, start, END, solver, **options)
    return solution, torch.autograd.grad(solution.final.x.sum(), shift)[0] if "gradients" in features else None


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("pair", PAIRS, ids=" with ".join)
def test_a_pair_of_features_is_right_or_refused(law, pair, tmp_path):
    seed, (parts, solver) = PAIRS.index(pair), LAWS[law]
    reason = "duplicate/kill" if "jumps" in law else "checkpoint" if "checkpoint" in pair else None
    if "gradients" in pair and reason:
        with pytest.raises(shifr.ShifrError, match=f"(?i){reason}"):
            run(law, pair, seed, tmp_path)
        return

    def unwatched(t1=END, shift=0.0, **options):
        start = 1.5 * normal(6, 2, seed=seed) + shift
        return shifr.solve(shifr.Flow(GAUSSIAN, **parts), start, t1, solver, seed=seed, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("error", shifr.ShifrWarning)
        (found, gradient), plain = run(law, pair, seed, tmp_path), unwatched()
    assert gap(found.final, plain.final) < 1e-5
    assert [jump[1:] for jump in found.jumps] == [jump[1:] for jump in plain.jumps]
    assert bool(plain.jumps) == ("jumps" in law) and len(found.events) == ("idle event" in pair)
    if "save_at" in pair:
        assert len(found.times) == 4
        assert all(gap(found(t), unwatched(save_at=[t])(t)) < 1e-5 for t in found.times)
    if "record" in pair:
        middle = int(np.argmin(abs(np.asarray(found.records["t"]) - END / 2)))
        expected = mean(None, unwatched(END / 2).final)
        np.testing.assert_allclose(found.records["mean"][middle].detach(), expected, atol=1e-5)
    if "dense" in pair:
        assert gap(found(0.4), unwatched(dense=True)(0.4)) < 1e-5
    if "gradients" in pair:
        above, below = (unwatched(shift=shift).final.x.sum().item() for shift in (1e-6, -1e-6))
        assert gradient.item() == pytest.approx((above - below) / 2e-6, rel=1e-5)
