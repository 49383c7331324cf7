"""The stages of a fit, in order."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from shifr import checks
from shifr.errors import ArgumentError, ShifrWarning
from shifr.solvers import methods
from shifr.solvers.fitting import convergence, importance, particle_flow, variational
from shifr.solvers.fitting.log_density import LogDensity
from shifr.solvers.fitting.posterior import Posterior
from shifr.solvers.integration.randomness import Stream, generator
from shifr.solvers.steppers import names
from shifr.solvers.steppers.names import Solver
from shifr.targets import supports
from shifr.targets.annealed import compiled
from shifr.targets.base import Target
from shifr.targets.model import Model, Param

#: Unconstrained coordinates. The fit keeps dense covariances.
DIMENSION_LIMIT = 500
#: Particles, importance draws and chains, for a vectorised model and for one that runs in a loop.
_SIZES = {True: (128, 20_000, 512), False: (32, 6000, 96)}


def fit(
    log_density: Target | Callable[..., torch.Tensor],
    params: Mapping[str, Param] | None = None,
    *,
    args: tuple[object, ...] = (),
    kwargs: Mapping[str, object] | None = None,
    method: str = "WGAD-CA-BLOB",
    solver: Solver | None = None,
    particles: int | None = None,
    seed: int = 0,
    compile: bool = False,
) -> Posterior:
    """Approximate a posterior, with nothing to tune. Each reason to doubt the result is a `ShifrWarning`.

    It finds the modes and their scales, runs a flow in whitened coordinates until it settles, spreads each
    particle into a Gaussian, and weights draws from that mixture against the true density. Short Hamiltonian
    chains check the draws, and take over where they fail.

    Parameters
    ----------
    log_density : a function from a dict of tensors, for one point, to a scalar; a Pyro model; or a Target
    params : dict of Param
        For the first of those.
    args, kwargs
        For a Pyro model.
    method : a name as in `gad_pvi`
    solver : a stepper or its name, optional
        It works in whitened coordinates, where 0.1 is a usual step.
    particles : int, optional
        128 by default, and 32 for a model that cannot be vectorised.
    seed : int
    compile : bool
        As in `Target`.
    """
    began, method = time.perf_counter(), checks.choice("method", method, methods.METHODS)
    rng = generator(checks.integer("seed", seed, 0), Stream.FIT)
    target = _as_target(log_density, params, args, kwargs or {})
    target = compiled(target) if compile else target
    count, draws, chains = _SIZES[target.vectorised]
    count = count if particles is None else checks.integer("particles", particles, 2)
    checks.memory(f"The fit of {count:,} particles", count * max(count, target.dim), "Take fewer.")
    stepper = particle_flow.plan(method, solver, target, count)[1]  # so that a bad choice fails before the work

    log_pi = LogDensity(target)
    # BLAS's idle threads would spin while torch's work.
    with torch.no_grad(), np.errstate(all="ignore"), threadpool_limits(1, "blas"), supports.hook:
        found, crowded = variational.find(log_pi, rng)
        final, run = particle_flow.run(log_pi, found, method, solver, count, seed, rng)
        mixture = importance.proposal(log_pi, found, final, rng)
        x, weights = importance.sample(log_pi, mixture, draws, rng)
        k = importance.pareto_k(weights)
        checked = convergence.verify(log_pi, found, x, weights, k, chains, rng)
        doubts = convergence.gradient_doubts(log_pi, found[0], rng) + checked.doubts
        kept = checked.weights > 1e-14
        pool, weights = (_constrain(target, checked.x[kept]), checked.weights[kept] / checked.weights[kept].sum())
        values = _constrain(target, final.x.numpy())
        effective = 1 / np.square(weights).sum() if checked.source == "importance" else chains
        doubts += convergence.tail_doubts(pool, weights, len(weights) if checked.source == "importance" else chains)

    if crowded:
        doubts.append("The posterior has more modes than were explored, so some are missing.")
    if run.status != "stopped":
        doubts.append(
            f"The particles had not settled at t = {run.times[-1]:.3g}, after {run.stats.evaluations:,} evaluations. "
            "The draws are corrected for that, but the particles themselves are not."
        )
    for doubt in doubts:
        warnings.warn(doubt, ShifrWarning, stacklevel=2)
    diagnostics = {
        **{"settled": run.status == "stopped", "pareto_k": k, "effective_draws": float(effective)},
        **{"source": checked.source, "modes": len(found), "evaluations": log_pi.evaluations},
        **{"method": method, "solver": names.name_of(stepper), "seed": int(seed)},
        "seconds": time.perf_counter() - began,
    }
    return Posterior(final, values, diagnostics, [*target.doubts, *doubts], pool, weights)


def _as_target(
    model: Target | Callable[..., torch.Tensor],
    params: Mapping[str, Param] | None,
    args: tuple[object, ...],
    kwargs: Mapping[str, object],
) -> Target:
    if hasattr(args, "shape") or isinstance(args, str | Mapping) or not isinstance(args, Iterable):
        raise ArgumentError(
            f"args must be a tuple of the model's arguments, not a {type(args).__name__}. One argument needs a "
            "comma, as in args=(y,): without it, (y) is just y."
        )
    if (isinstance(model, Target) and params is not None) or ((args or kwargs) and params is not None):
        raise ArgumentError("params goes with a log density, and args and kwargs with a Pyro model. Give one kind.")
    if isinstance(params, Mapping):  # before a model of that size is tried out
        _check_dimension(sum(param.size for param in params.values() if isinstance(param, Param)))
    if isinstance(model, Target):
        target = model
    else:
        target = Model.from_pyro(model, *args, **kwargs) if params is None else Model(model, params)
    if target.stochastic:
        raise ArgumentError("fit needs the exact density, and this target draws minibatches. Use shifr.solve.")
    _check_dimension(target.dim)
    return target


def _check_dimension(dim: int) -> None:
    if dim > DIMENSION_LIMIT:
        raise ArgumentError(f"fit takes up to {DIMENSION_LIMIT} coordinates, not {dim:,}. Use shifr.solve.")


def _constrain(target: Target, x: np.ndarray) -> dict[str, torch.Tensor]:
    if not isinstance(target, Model):
        return {"x": torch.tensor(x)}
    parts = [target.constrain(rows) for rows in torch.tensor(x).split(2048)]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
