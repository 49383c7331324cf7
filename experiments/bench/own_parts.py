"""Parts as a user would write them, with no flag, and the same algorithms in JAX."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from shifr.cloud import Cloud
from shifr.experiments.bench import peers
from shifr.flow import Flow
from shifr.reactions import Reweight
from shifr.smoothings import Blob
from shifr.solvers import Euler
from shifr.solvers.integration.driver import solve
from shifr.solvers.integration.events import Event
from shifr.targets import GaussianMixture
from shifr.targets.base import Target

_DT, _DAMPING, _RATE = 0.01, 3.0, 0.01
State = tuple[np.ndarray, ...]


def own_target(mixture: GaussianMixture, compile: bool | None = None) -> Target:
    means, log_weights = mixture.means, mixture.weights.log()

    def log_prob(x: Tensor) -> Tensor:
        return torch.logsumexp(log_weights - 0.5 * ((x[:, None, :] - means) ** 2).sum(-1), dim=1)

    return Target(log_prob, mixture.dim, compile=compile)


class Matern:
    def profile(self, q: Tensor) -> Tensor:
        r = (3 * q).sqrt()
        return (1 + r) * torch.exp(-r)


class Diagonal:
    def __init__(self, dim: int) -> None:
        self.scales = torch.linspace(0.5, 1.5, dim, dtype=torch.float64)

    def velocity(self, cloud: Cloud, v: Tensor) -> Tensor:
        return v * self.scales


@dataclass(frozen=True)
class Ralston:
    dt: float

    def step(self, field: Callable[[float, Tensor], Tensor], t: float, y: Tensor, dt: float) -> Tensor:
        first = field(t, y)
        second = field(t + 2 * dt / 3, y + 2 * dt / 3 * first)
        return y + dt * (first + 3 * second) / 4


class OwnBlob:
    bandwidth = "nearest"

    def variation(self, cloud: Cloud) -> tuple[Tensor, Tensor]:
        gram, w, density = cloud.gram(), cloud.w, cloud.density
        rho = gram.sum(w)
        potential = rho.log() + gram.sum(w / rho) - density.log_prob
        return potential, gram.gradient(w) / rho[:, None] + gram.gradient(w / rho) - density.score


class Contest(NamedTuple):
    """Our run, and how to build its `rival`, which is JAX's or our own BLOB's."""

    ours: peers.Runner
    theirs: Callable[[], peers.Runner]
    rival: str = "JAX"


def _ours(
    mixture: GaussianMixture, x0: np.ndarray, steps: int, parts: Any, solver: Any = None, **options: Any
) -> peers.Runner:
    flow = Flow(own_target(mixture), damping=_DAMPING, reaction=Reweight(_RATE), **parts)
    return lambda: solve(flow, x0, steps * _DT, solver or Euler(_DT), progress=False, **options).final.x.numpy()


def _in_jax(
    mixture: GaussianMixture,
    x0: np.ndarray,
    steps: int,
    kernel: bool = False,
    stepper: bool = False,
    watched: bool = False,
) -> peers.Runner:
    jax, jnp, log_prob = peers.jax_mixture(mixture)
    scales = Diagonal(mixture.dim).scales.numpy() if stepper else 1.0

    def matern(q: np.ndarray) -> State:
        r = jnp.sqrt(3 * q)
        return (1 + r) * jnp.exp(-r), -1.5 * jnp.exp(-r)

    def field(state: State) -> State:
        x, v, w = state
        gradient, excess = peers.blob(jax, log_prob, x, w, matern if kernel else None)
        return v * scales, -_DAMPING * v - gradient, -_RATE * excess * w

    def moved(state: State, slope: State, dt: float) -> State:
        return tuple(part + dt * rate for part, rate in zip(state, slope, strict=True))

    def step(state: State, _: None) -> tuple[State, object]:
        first = field(state)
        if stepper:
            return moved(moved(state, first, _DT / 4), field(moved(state, first, 2 * _DT / 3)), 3 * _DT / 4), None
        x, _v, w = state = moved(state, first, _DT)
        return state, (w @ x, x.std(ddof=1) - 50) if watched else None

    run = jax.jit(lambda x: jax.lax.scan(step, (x, 0 * x, jnp.full(len(x), 1 / len(x))), None, steps))
    return lambda: np.asarray(run(x0)[0][0])


def _kernel(mixture: GaussianMixture, x0: np.ndarray, steps: int) -> Contest:
    kernel: Any = Matern()
    ours = _ours(mixture, x0, steps, {"smoothing": Blob(kernel=kernel)})
    return Contest(ours, lambda: _in_jax(mixture, x0, steps, kernel=True))


def _stepper(mixture: GaussianMixture, x0: np.ndarray, steps: int) -> Contest:
    ours = _ours(mixture, x0, steps, {"metric": Diagonal(mixture.dim)}, Ralston(_DT))
    return Contest(ours, lambda: _in_jax(mixture, x0, steps, stepper=True))


def _watched(mixture: GaussianMixture, x0: np.ndarray, steps: int) -> Contest:
    record, event = {"mean": lambda t, p: p.w @ p.x}, Event(lambda t, p: p.x.std() - 50)
    ours = _ours(mixture, x0, steps, {}, record=record, events=event)
    return Contest(ours, lambda: _in_jax(mixture, x0, steps, watched=True))


def _smoothing(mixture: GaussianMixture, x0: np.ndarray, steps: int) -> Contest:
    return Contest(
        _ours(mixture, x0, steps, {"smoothing": OwnBlob()}), lambda: _ours(mixture, x0, steps, {}), "our BLOB"
    )


#: What is the user's own beside the target, the number of particles, and the contest for (mixture, start, steps).
CONTESTS: list[tuple[str, int, Callable[[GaussianMixture, np.ndarray, int], Contest]]] = [
    ("kernel", 128, _kernel),
    ("metric and stepper", 64, _stepper),
    ("record and event", 64, _watched),
    ("BLOB", 128, _smoothing),
    ("kernel", 1024, _kernel),
]
