"""Objectives, large models, particle systems and gradients as a user writes them, and the same in JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from shifr.energies import Interaction
from shifr.experiments.bench import own_parts, peers
from shifr.flow import Flow
from shifr.particles import Particles
from shifr.reactions import Reweight
from shifr.smoothings import Functional
from shifr.solvers import Euler
from shifr.solvers.integration.driver import solve
from shifr.solvers.methods import gad_pvi
from shifr.system import System
from shifr.targets import GaussianMixture, TorchModule
from shifr.targets.base import Target

_DAMPING, _RATE = 3.0, 0.01
State = tuple[np.ndarray, ...]
#: ∇U and U − Ū at (x, w), in JAX.
Variation = Callable[[np.ndarray, np.ndarray], State]


class Workload(NamedTuple):
    """Our run, how to build JAX's, and the multiplications and additions of a step's sums and products."""

    ours: peers.Runner
    theirs: Callable[[], peers.Runner]
    flops: float


def _ours(target: Target, x0: np.ndarray, steps: int, dt: float, **parts: Any) -> peers.Runner:
    flow = Flow(target, damping=_DAMPING, reaction=Reweight(_RATE * dt), **parts)
    return lambda: solve(flow, x0, steps * dt, Euler(dt), progress=False).final.x.numpy()


def _scan(variation: Variation, x0: np.ndarray, steps: int, dt: float, damping: float) -> State:
    jax = peers.jax_in_float64()

    def step(state: State, _: None) -> tuple[State, None]:
        x, v, w = state
        gradient, excess = variation(x, w)
        return (x + dt * v, v - dt * (damping * v + gradient), w - dt * (_RATE * dt) * excess * w), None

    final: State = jax.lax.scan(step, (x0, 0 * x0, jax.numpy.full(len(x0), 1 / len(x0))), None, steps)[0]
    return final


def _theirs(variation: Variation, x0: np.ndarray, steps: int, dt: float) -> peers.Runner:
    run = peers.jax_in_float64().jit(lambda x: _scan(variation, x, steps, dt, _DAMPING)[0])
    return lambda: np.asarray(run(x0))


def _on_posterior(log_prob: Callable[[np.ndarray], np.ndarray], x0: np.ndarray, steps: int, dt: float) -> peers.Runner:
    return _theirs(lambda x, w: peers.blob(peers.jax_in_float64(), log_prob, x, w), x0, steps, dt)


def mmd(draws: Any, exp: Callable[[Any], Any]) -> Callable[[Any, Any], Any]:
    """Half the squared MMD to the draws, less its constant, in torch or in JAX."""

    def objective(x: Any, w: Any) -> Any:
        among = exp(-((x[:, None] - x) ** 2).sum(-1) / 8)
        against = exp(-((x[:, None] - draws) ** 2).sum(-1) / 8)
        return 0.5 * w @ among @ w - (w @ against).mean()

    return objective


def objective(count: int, steps: int, dim: int = 10) -> Workload:
    mixture, x0 = GaussianMixture(dim), np.random.default_rng(0).standard_normal((count, dim))
    draws = mixture.sample(200)

    def theirs() -> peers.Runner:
        jax = peers.jax_in_float64()
        slopes = jax.grad(mmd(draws.numpy(), jax.numpy.exp), (0, 1))

        def variation(x: np.ndarray, w: np.ndarray) -> State:
            by_x, by_w = slopes(x, w)
            return by_x / w[:, None], by_w - w @ by_w / w.sum()

        return _theirs(variation, x0, steps, 0.1)

    ours = _ours(mixture, x0, steps, 0.1, smoothing=Functional(mmd(draws, torch.exp)))
    return Workload(ours, theirs, 5 * dim * count * (count + len(draws)))


def logistic(count: int, steps: int, rows: int, dim: int) -> Workload:
    rng = np.random.default_rng(0)
    inputs, x0 = rng.standard_normal((rows, dim)), 0.1 * rng.standard_normal((count, dim))
    labels = (inputs @ rng.standard_normal(dim) / dim**0.5 > rng.logistic(size=rows)).astype(float)
    features, outcomes, dt = torch.from_numpy(inputs), torch.from_numpy(labels), 1 / rows

    def log_prob(beta: Tensor) -> Tensor:
        logits = beta @ features.T
        return (outcomes * logits - torch.nn.functional.softplus(logits)).sum(1) - 0.5 * (beta**2).sum(1)

    def in_jax(beta: np.ndarray) -> Any:
        logits = inputs @ beta
        return (labels * logits - peers.jax_in_float64().nn.softplus(logits)).sum() - 0.5 * (beta**2).sum()

    ours = _ours(Target(log_prob, dim), x0, steps, dt)
    return Workload(ours, lambda: _on_posterior(in_jax, x0, steps, dt), 4 * count * dim * (rows + count))


def network(count: int, steps: int, adam: bool = False, rows: int = 200, width: int = 8, hidden: int = 32) -> Workload:
    rng, dim = np.random.default_rng(0), hidden * (width + 2) + 1
    inputs, x0 = rng.standard_normal((rows, width)), 0.3 * rng.standard_normal((count, dim))
    outputs = np.sin(inputs.sum(1))
    features, responses = torch.from_numpy(inputs), torch.from_numpy(outputs)
    with torch.random.fork_rng():
        module = torch.nn.Sequential(torch.nn.Linear(width, hidden), torch.nn.Tanh(), torch.nn.Linear(hidden, 1))
    shapes = {name: parameter.shape for name, parameter in module.double().named_parameters()}

    def of_one(theta: Tensor) -> Tensor:
        pieces = theta.split([shape.numel() for shape in shapes.values()])
        weights = {name: piece.reshape(shape) for (name, shape), piece in zip(shapes.items(), pieces, strict=True)}
        predicted: Tensor = torch.func.functional_call(module, weights, (features,))[:, 0]
        return -0.5 * ((predicted - responses) ** 2).sum() - 0.5 * (theta**2).sum()

    def in_jax(theta: np.ndarray) -> Any:
        jnp = peers.jax_in_float64().numpy
        first, bias, second, last = jnp.split(theta, np.cumsum([hidden * width, hidden, hidden]))
        predicted = jnp.tanh(inputs @ first.reshape(hidden, width).T + bias) @ second + last
        return -0.5 * ((predicted - outputs) ** 2).sum() - 0.5 * (theta**2).sum()

    if adam:
        target = TorchModule(module, (features, responses), lambda predicted, y: -0.5 * (predicted[:, 0] - y) ** 2)
        return Workload(
            lambda: gad_pvi("SVGD", target, x0, steps, eta_pos=1e-3, solver="adam", progress=False).final.x.numpy(),
            lambda: peers.blackjax_svgd(in_jax, x0, steps, 1e-3, "adam"),
            4 * count * dim * (rows + count),
        )
    ours = _ours(Target(torch.vmap(of_one), dim), x0, steps, 1e-3)
    return Workload(ours, lambda: _on_posterior(in_jax, x0, steps, 1e-3), 4 * count * dim * (rows + count))


def _first_order(ours: System, velocity: Callable[[Any], Any], x0: np.ndarray, steps: int, flops: float) -> Workload:
    def theirs() -> peers.Runner:
        jax = peers.jax_in_float64()
        run = jax.jit(lambda x: jax.lax.scan(lambda x, _: (x + 0.01 * velocity(x), None), x, None, steps)[0])
        return lambda: np.asarray(run(x0))

    return Workload(lambda: solve(ours, x0, steps * 0.01, Euler(0.01), progress=False).final.x.numpy(), theirs, flops)


def swarm(count: int, steps: int, batch: int | None = None) -> Workload:
    """W = r²/2 − log r in the plane. JAX is given the force itself, and needs neither a root nor a logarithm."""

    def velocity(x: Any) -> Any:
        jnp = peers.jax_in_float64().numpy
        gaps = x[:, None] - x
        strength = 1 - 1 / ((gaps**2).sum(-1) + jnp.eye(count))
        return (strength @ x - x * strength.sum(1, keepdims=True)) / count

    flow = Flow(Interaction(lambda r: r**2 / 2 - r.log(), batch))
    return _first_order(flow, velocity, np.random.default_rng(0).standard_normal((count, 2)), steps, 10 * count**2)


def batches(count: int, steps: int) -> Workload:
    return swarm(count, steps, batch=2)


def flock(count: int, steps: int) -> Workload:
    """The model of Cucker and Smale in the plane."""

    def alignment(x: Any, v: Any) -> Any:
        strength = (1 + ((x[:, None] - x) ** 2).sum(-1)) ** -0.4
        return (strength[:, :, None] * (v - v[:, None])).mean(1)

    def theirs() -> peers.Runner:
        jax = peers.jax_in_float64()

        def step(state: State, _: None) -> tuple[State, None]:
            x, v = state
            return (x + 0.01 * v, v + 0.01 * alignment(x, v)), None

        run = jax.jit(lambda x, v: jax.lax.scan(step, (x, v), None, steps)[0][0])
        return lambda: np.asarray(run(x0, v0))

    x0, v0 = np.random.default_rng(0).standard_normal((2, count, 2))
    system, start = System(lambda t, p: (p.v, alignment(p.x, p.v))), Particles(x0, v0)
    return Workload(
        lambda: solve(system, start, steps * 0.01, Euler(0.01), progress=False).final.x.numpy(), theirs, 12 * count**2
    )


def gradient(count: int, steps: int, dim: int = 10, dt: float = 0.01) -> Workload:
    """The gradient of the particles' last second moment, by the damping."""
    mixture, x0 = GaussianMixture(dim), np.random.default_rng(0).standard_normal((count, dim))
    target = own_parts.own_target(mixture)

    def ours() -> np.ndarray:
        damping = torch.tensor(_DAMPING, dtype=torch.float64, requires_grad=True)
        flow = Flow(target, damping=damping, reaction=Reweight(_RATE * dt))
        final = solve(flow, x0, steps * dt, Euler(dt), progress=False).final
        return torch.autograd.grad(final.w @ (final.x**2).sum(1), damping)[0].numpy()

    def theirs() -> peers.Runner:
        jax, _, log_prob = peers.jax_mixture(mixture)

        def loss(damping: float) -> np.ndarray:
            x, _, w = _scan(lambda x, w: peers.blob(jax, log_prob, x, w), x0, steps, dt, damping)
            return w @ (x**2).sum(1)

        slope = jax.jit(jax.grad(loss))
        return lambda: np.asarray(slope(_DAMPING))

    return Workload(ours, theirs, 3 * 4 * dim * count**2)


#: A name, the number of particles, the number of steps, and the workload for those two.
WORKLOADS: list[tuple[str, int, int, Callable[[int, int], Workload]]] = [
    ("MMD to 200 draws", 128, 1000, objective),
    ("gradient by the damping", 64, 400, gradient),
    ("MMD to 200 draws", 512, 200, objective),
    ("logistic, 1,000 by 25", 128, 400, lambda count, steps: logistic(count, steps, 1000, 25)),
    ("logistic, 10,000 by 55", 100, 100, lambda count, steps: logistic(count, steps, 10_000, 55)),
    ("nn.Module, 321 weights", 32, 400, network),
    ("SVGD with Adam on that module, beside BlackJAX", 30, 400, lambda count, steps: network(count, steps, True)),
    ("Interaction", 128, 2000, swarm),
    ("Interaction", 2048, 40, swarm),
    ("Cucker-Smale", 128, 2000, flock),
    ("Cucker-Smale", 2048, 40, flock),
]
