"""`fit` and its peers. Each builder returns a function that gives about 4,000 draws."""

import functools
from types import ModuleType

import numpy as np
import torch

from shifr.errors import import_extra
from shifr.experiments.bench.peers import Runner, jax_in_float64
from shifr.experiments.bench.posteriors import Known
from shifr.solvers.fitting.fit import fit
from shifr.targets.model import Model, Param

_DRAWS = 4000


def ours(problem: Known, seed: int, compile: bool | None = None) -> Runner:
    def run() -> np.ndarray:
        return fit(model(), seed=seed, progress=False).draws(_DRAWS)["x"].numpy()

    @functools.cache
    def model() -> Model:
        params = {"x": Param((problem.dim,))}
        return Model(lambda p: torch.as_tensor(problem.log_density(torch, p["x"])), params, compile=compile)

    return run


def numpyro_nuts(problem: Known, seed: int) -> Runner:
    """Four chains of 1,000 draws after 1,000 of warm-up, with a dense mass matrix."""
    jax, infer = jax_in_float64(), import_extra("numpyro.infer", "bench")
    kernel = infer.NUTS(potential_fn=lambda x: -problem.log_density(jax.numpy, x), dense_mass=True)
    starts = np.random.default_rng(seed).uniform(-1, 1, (4, problem.dim)) * problem.reach

    @jax.jit
    def chain(key: np.ndarray, start: np.ndarray) -> np.ndarray:
        sampler = infer.MCMC(kernel, num_warmup=1000, num_samples=_DRAWS // 4, progress_bar=False)
        sampler.run(key, init_params=start)
        return sampler.get_samples()

    return lambda: np.concatenate(list(map(chain, jax.random.split(jax.random.key(seed), 4), starts)))


def blackjax_smc(problem: Known, seed: int) -> Runner:
    """Adaptive tempering from N(0, reach² I) that keeps 80% of the weights, with five Hamiltonian moves a stage."""
    jax, blackjax = jax_in_float64(), import_extra("blackjax", "bench")
    jitted = jax.jit(functools.partial(_tempered, jax, blackjax, problem))
    return lambda: np.asarray(jitted(jax.random.key(seed)))


def _tempered(jax: ModuleType, blackjax: ModuleType, problem: Known, key: np.ndarray) -> np.ndarray:
    """Run BlackJAX's tempered SMC.

    Each stage takes its mass matrix from the particles, and its step from the last acceptance rate.
    """
    jnp, resample = jax.numpy, blackjax.smc.resampling.systematic

    def base(x: np.ndarray) -> np.ndarray:
        return -(x**2).sum() / (2 * problem.reach**2)

    def rest(x: np.ndarray) -> np.ndarray:
        return problem.log_density(jnp, x) - base(x)

    def stage(carry: tuple) -> tuple:
        state, step, key = carry
        key, own = jax.random.split(key)
        move = functools.partial(
            blackjax.hmc.build_kernel(),
            step_size=step,
            inverse_mass_matrix=jnp.cov(state.particles.T),
            num_integration_steps=10,
        )
        sampler = blackjax.adaptive_tempered_smc(
            base, rest, move, blackjax.hmc.init, {}, resample, 0.8, num_mcmc_steps=5
        )
        state, info = sampler.step(own, state)
        return state, step * jnp.exp(jnp.nan_to_num(info.update_info.acceptance_rate).mean() - 0.75), key

    first, middle, last = jax.random.split(key, 3)
    start = blackjax.smc.tempered.init(problem.reach * jax.random.normal(first, (_DRAWS, problem.dim)))
    state = jax.lax.while_loop(lambda carry: carry[0].tempering_param < 1, stage, (start, 0.1, middle))[0]
    return state.particles[resample(last, state.weights, _DRAWS)]
