"""Random combinations of all the parts, from fixed seeds."""

import dataclasses
import random

import pytest
import torch

import shifr
from shifr.solvers.steppers import names
from tests.support import METRICS, gap, normal


def combination(seed, wild=False):
    pick = random.Random(seed).choice
    dim, rate = pick([1, 2, 5]), pick([0.3, 1e3]) if wild else 0.3
    smoothing = pick([shifr.Blob, shifr.GFSD, shifr.KSDD])
    rule = pick(["nearest", "median", 1e-4, 1e4] if wild else ["median", 2.0] if dim < 5 else ["nearest", "median"])
    reaction = pick([None, shifr.Reweight(rate), *(shifr.DuplicateKill(rate, clock=c) for c in ("step", "exact"))])
    target = pick([shifr.targets.GaussianMixture(dim), shifr.targets.CorrelatedGaussian(dim, 0.3)])
    kernel, damping = pick([shifr.RBF(), shifr.IMQ()]), pick([None, 0.0, 2.0, lambda t: 1 + t])
    flow = shifr.Flow(target, pick(METRICS), smoothing(rule, kernel), damping, reaction=reaction)
    name = pick([name for name in names.NAMES if damping is not None or name != "strang"])
    x0 = normal(pick([2, 3, 35] if wild else [6, 35]), dim, seed=seed) * (pick([1e-8, 1, 1e8, 1e200]) if wild else 1)
    return flow, x0, names.resolve(name, pick([0.1, 5.0]) if wild else 0.02)


@pytest.mark.parametrize("seed", range(60))
def test_mass_positivity_symmetry_back_ends_and_files(seed, tmp_path):
    flow, x0, solver = combination(seed)
    solution = shifr.solve(flow, x0, 0.2, solver, save_at=[0.11], seed=seed)
    assert all((state.w > 0).all() and abs(state.w.sum() - 1) < 1e-13 for state in solution.states)

    plain = shifr.solve(dataclasses.replace(flow, backend="torch"), x0, 0.2, solver, seed=seed)
    assert gap(plain.final, solution.final) < 1e-6 and len(plain.jumps) == len(solution.jumps)
    if not isinstance(flow.reaction, shifr.DuplicateKill):
        mirrored = shifr.solve(flow, x0.flip(0), 0.2, solver).final
        torch.testing.assert_close(mirrored.x.flip(0), solution.final.x, rtol=0, atol=1e-6)

    solution.save(tmp_path / "a.npz")
    loaded = shifr.load(tmp_path / "a.npz")
    assert gap(loaded.states[0], solution.states[0]) == gap(loaded.final, solution.final) == 0
    assert all(getattr(loaded, part) == getattr(solution, part) for part in ("times", "jumps", "stats", "settings"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(150))
def test_a_result_is_finite_or_an_error_of_ours(seed):
    flow, x0, solver = combination(seed, wild=True)
    try:
        solution = shifr.solve(flow, x0, 20, solver, save_at=[7.77], max_evaluations=200)
    except shifr.ShifrError as error:
        solution = error.partial
    for state in solution.states if solution else []:
        assert state.x.isfinite().all() and state.v.isfinite().all() and (state.w >= 0).all()
