"""Random combinations of all the parts, from fixed seeds."""

import dataclasses
import random

import pytest
import torch
from scipy.integrate import solve_ivp

import shifr
from shifr.solvers.steppers import names
from tests.support import GAUSSIAN, GENERAL, METRICS, QUARTIC, Matern, gap, normal


def combination(seed, wild=False):
    pick = random.Random(seed).choice
    dim, rate = pick([1, 2, 5]), pick([0.3, 1e3]) if wild else 0.3
    smoothing = pick([shifr.Blob, shifr.GFSD, shifr.KSDD])
    rule = pick(["nearest", "median", 1e-4, 1e4] if wild else ["median", 2.0] if dim < 5 else ["nearest", "median"])
    reaction = pick([None, shifr.Reweight(rate), *(shifr.DuplicateKill(rate, clock=c) for c in ("step", "exact"))])
    target = pick([shifr.targets.GaussianMixture(dim), shifr.targets.CorrelatedGaussian(dim, 0.3)])
    kernel, damping = pick([shifr.RBF(), shifr.IMQ()]), pick([None, 0.0, 2.0, lambda t: 1 + t])
    flow = shifr.Flow(target, pick(METRICS), smoothing(rule, kernel), damping, reaction=reaction)
    name = pick([name for name in (names.NAMES if wild else GENERAL) if damping is not None or name != "strang"])
    x0 = normal(pick([2, 3, 35] if wild else [6, 35]), dim, seed=seed) * (pick([1e-8, 1, 1e8, 1e200]) if wild else 1)
    return flow, x0, names.resolve(name, pick([0.1, 5.0]) if wild else 0.02)


@pytest.mark.parametrize("seed", range(40))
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
@pytest.mark.parametrize("seed", range(80))
def test_a_result_is_finite_or_an_error_of_ours(seed):
    flow, x0, solver = combination(seed, wild=True)
    try:
        solution = shifr.solve(flow, x0, 20, solver, save_at=[7.77], max_evaluations=200)
    except shifr.ShifrError as error:
        solution = error.partial
    for state in solution.states if solution else []:
        assert state.x.isfinite().all() and state.v.isfinite().all() and (state.w >= 0).all()


def own_parts(seed):
    pick = random.Random(seed).choice
    kernel, rule = pick([shifr.RBF(), Matern()]), pick(["silverman", 1.5, lambda cloud: 1 + cloud.t])
    energy = shifr.Functional(lambda x, w: w @ (x[:, None] - x).cos().sum(2) @ w)
    smoothing = pick([energy, *(kind(rule, kernel) for kind in (shifr.Blob, shifr.KSDD, shifr.Langevin))])
    target = pick([GAUSSIAN, shifr.targets.Annealed(QUARTIC, lambda t: 0.5 + 2 * t, pick([None, GAUSSIAN]))])
    reaction = pick([None, shifr.Reweight(0.3), shifr.DuplicateKill(3.0, clock=pick(["step", "exact"]))])
    flow = shifr.Flow(target, pick([METRICS[0], *METRICS]), smoothing, pick([None, 2.0]), reaction=reaction)
    return flow, names.resolve(pick(GENERAL), 0.01)


@pytest.mark.parametrize("seed", range(40))
def test_own_parts_under_any_solver_are_right_or_refused(seed):
    x0 = normal(6, 2, seed=seed)
    try:
        flow, solver = own_parts(seed)
        run = shifr.Integrator(flow, x0, 0.1, solver)
    except shifr.ShifrError as error:
        assert any(word in str(error) for word in ("Langevin", "noise", "Strang", "no effect"))
        return
    while not run.done:
        run.step()
    watched = shifr.solve(flow, x0, 0.1, solver, save_at=[0.033], dense=True, record={"w": lambda t, p: p.w.sum()})
    assert gap(watched.final, run.particles) == 0 and (watched.records["w"] - 1).abs().max() < 1e-12
    if not (isinstance(flow.smoothing, shifr.Langevin) or watched.jumps):
        path = solve_ivp(flow, (0, 0.1), flow.pack(x0).numpy(), rtol=1e-8, atol=1e-10)
        exact = flow.unpack(path.y[:, -1])
        assert gap(watched.final, exact) < 0.15 * gap(exact, shifr.Particles(x0))
