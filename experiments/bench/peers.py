"""The same work in JAX, BlackJAX and Pyro. Each builder returns a function that runs `steps` and gives positions."""

from collections.abc import Callable
from types import ModuleType

import numpy as np
import torch

from shifr.errors import import_extra
from shifr.targets import GaussianMixture

Runner = Callable[[], np.ndarray]
State = tuple[np.ndarray, ...]


def jax_in_float64() -> ModuleType:
    jax = import_extra("jax", "bench")
    jax.config.update("jax_enable_x64", True)
    return jax


def jax_mixture(target: GaussianMixture) -> tuple[ModuleType, ModuleType, Callable[[np.ndarray], np.ndarray]]:
    jax = jax_in_float64()
    means, log_weights = target.means.numpy(), target.weights.log().numpy()
    return jax, jax.numpy, lambda x: jax.nn.logsumexp(log_weights - ((x - means) ** 2).sum(1) / 2)


def blob(
    jax: ModuleType,
    log_prob: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    w: np.ndarray,
    profile: Callable[[np.ndarray], State] | None = None,
) -> State:
    """∇U and U − Ū, with matrix products for the distances and for all the sums.

    `profile` gives a kernel's value and its slope. By default it is the Gaussian one.
    """
    jnp, (count, dim) = jax.numpy, x.shape
    values, scores = jax.vmap(jax.value_and_grad(log_prob))(x)
    norms = (x * x).sum(1)
    squares = jnp.maximum(norms[:, None] + norms - 2 * x @ x.T, 0)
    h = jnp.where(jnp.eye(count, dtype=bool), jnp.inf, squares).min(1).mean()
    kernel, slope = (jnp.exp(-squares / h), None) if profile is None else profile(squares / h)
    rho = kernel @ w
    share = (w / rho)[:, None]
    if slope is None:
        sums = kernel @ jnp.concatenate([w[:, None] * x, share * x, share], 1)
        potential = jnp.log(rho) + sums[:, -1] - values
        gradient = -2 / h * (x * (1 + sums[:, -1:]) - sums[:, :dim] / rho[:, None] - sums[:, dim:-1]) - scores
    else:
        sums = slope @ jnp.concatenate([w[:, None] * x, share * x, w[:, None], share], 1)
        potential, mass = jnp.log(rho) + kernel @ share[:, 0] - values, sums[:, -2:-1] / rho[:, None] + sums[:, -1:]
        gradient = 2 / h * (x * mass - sums[:, :dim] / rho[:, None] - sums[:, dim:-2]) - scores
    return gradient, potential - w @ potential / w.sum()


def jax_loop(
    target: GaussianMixture, x0: np.ndarray, steps: int, eta_pos: float, eta_wei: float, gamma: float
) -> Runner:
    """WGAD-CA-BLOB as one jitted scan."""
    jax, jnp, log_prob = jax_mixture(target)

    def step(state: State, _: None) -> tuple[State, None]:
        x, v, w = state
        gradient, excess = blob(jax, log_prob, x, w)
        return (x + eta_pos * v, (1 - gamma) * v - gradient, w - eta_wei * excess * w), None

    run = jax.jit(lambda x: jax.lax.scan(step, (x, 0 * x, jnp.full(len(x), 1 / len(x))), None, steps)[0][0])
    return lambda: np.asarray(run(x0))


def diffrax_bosh3(
    target: GaussianMixture, x0: np.ndarray, t1: float, damping: float, rate: float
) -> Callable[[float], np.ndarray]:
    """The damped BLOB flow on log-weights, by diffrax's jitted Bosh3, as a function of rtol. atol is a tenth of it."""
    (jax, jnp, log_prob), diffrax = jax_mixture(target), import_extra("diffrax", "bench")

    def field(t: float, state: State, _: None) -> State:
        x, v, logs = state
        gradient, excess = blob(jax, log_prob, x, jax.nn.softmax(logs))
        return v, -damping * v - gradient, -rate * excess

    def run(x: np.ndarray, rtol: float) -> object:
        control, start = diffrax.PIDController(rtol, rtol / 10), (x, 0 * x, jnp.zeros(len(x)))
        problem = (diffrax.ODETerm(field), diffrax.Bosh3(), 0.0, t1, None, start)
        return diffrax.diffeqsolve(*problem, stepsize_controller=control, max_steps=10**5).ys[0][0]

    jitted = jax.jit(run)
    return lambda rtol: np.asarray(jitted(x0, rtol))


def blackjax_svgd(
    target: GaussianMixture | Callable[[np.ndarray], np.ndarray],
    x0: np.ndarray,
    steps: int,
    eta_pos: float,
    optimiser: str = "sgd",
) -> Runner:
    """BlackJAX's SVGD with an optimiser of optax's and its median bandwidth, as one jitted scan."""
    jax, log_prob = jax_in_float64(), target if callable(target) else jax_mixture(target)[2]
    blackjax, optax = import_extra("blackjax", "bench"), import_extra("optax", "bench")
    svgd = blackjax.svgd(jax.grad(log_prob), getattr(optax, optimiser)(eta_pos))

    def run(x: np.ndarray) -> np.ndarray:
        first = blackjax.vi.svgd.update_median_heuristic(svgd.init(x, {"length_scale": 1.0}))
        return jax.lax.scan(lambda state, _: (svgd.step(state), None), first, None, steps)[0].particles

    jitted = jax.jit(run)
    return lambda: np.asarray(jitted(x0))


def pyro_svgd(target: GaussianMixture, x0: np.ndarray, steps: int, eta_pos: float) -> Runner:
    """Pyro's SVGD. It has a bandwidth for each coordinate, so its results differ from ours by design."""
    pyro = import_extra("pyro", "bench")
    wide = pyro.distributions.Normal(torch.zeros(target.dim, dtype=torch.float64), 1.0).to_event(1)

    def model() -> None:
        x = pyro.sample("x", wide.mask(False))
        pyro.factor("target", target.log_prob(x.reshape(-1, target.dim)).reshape(x.shape[:-1]))

    def run() -> np.ndarray:
        with pyro.get_param_store().scope(), torch.random.fork_rng():
            kernel, optimiser = pyro.infer.RBFSteinKernel(), pyro.optim.SGD({"lr": eta_pos})
            svgd = pyro.infer.SVGD(model, kernel, optimiser, len(x0), 0, mode="multivariate")
            for _ in range(steps):
                svgd.step()
            return np.asarray(svgd.get_named_particles()["x"].detach())

    return run
