"""Short runs that are saved, that jump, that are stiff or that are differentiated, and the same in a peer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import shifr
from shifr.errors import import_extra
from shifr.experiments.bench import own_parts, peers
from shifr.solvers import TRBDF2, Euler, Torchdiffeq
from shifr.targets import GaussianMixture

_DT, _DAMPING, _RATE = 0.01, 3.0, 0.01
State = tuple[Any, ...]


class Race(NamedTuple):
    """Our run, and how to build the `peer`'s. Their results must agree to the `tolerance`."""

    ours: peers.Runner
    theirs: Callable[[], peers.Runner]
    peer: str = "JAX"
    tolerance: float = 1e-8


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def saving(count: int = 64, steps: int = 1000) -> Race:
    """WGAD-CA-BLOB on a user's density, keeping every second state."""
    mixture, x0 = GaussianMixture(10), _normal(count, 10)
    flow = shifr.Flow(own_parts.own_target(mixture), damping=_DAMPING, reaction=shifr.Reweight(_RATE))
    times = _DT * np.arange(2, steps + 1, 2)

    def theirs() -> peers.Runner:
        jax, jnp, log_prob = peers.jax_mixture(mixture)

        def step(state: State) -> State:
            x, v, w = state
            gradient, excess = peers.blob(jax, log_prob, x, w)
            return x + _DT * v, v - _DT * (_DAMPING * v + gradient), w - _DT * _RATE * excess * w

        def two_steps(state: State, _: None) -> tuple[State, State]:
            state = step(step(state))
            return state, state

        run = jax.jit(lambda x: jax.lax.scan(two_steps, (x, 0 * x, jnp.full(count, 1 / count)), None, steps // 2)[1])
        return lambda: np.asarray(run(x0)[0])

    return Race(lambda: shifr.solve(flow, x0, steps * _DT, Euler(_DT), save_at=times, progress=False).x.numpy(), theirs)


def jumping(count: int = 128, steps: int = 1000, rate: float = 1.0) -> Race:
    """WGAD-DK-BLOB. JAX makes all of a step's jumps at once, with other random numbers, so the means are compared."""
    mixture, x0 = GaussianMixture(10), _normal(count, 10)
    flow = shifr.Flow(own_parts.own_target(mixture), damping=_DAMPING, reaction=shifr.DuplicateKill(rate, jitter=0.1))

    def theirs() -> peers.Runner:
        jax, jnp, log_prob = peers.jax_mixture(mixture)
        own, w = jnp.arange(count), jnp.full(count, 1 / count)

        def step(state: State, key: Any) -> tuple[State, None]:
            (x, v), keys = state, jax.random.split(key, 3)
            gradient, excess = peers.blob(jax, log_prob, x, w)
            x, v = x + _DT * v, v - _DT * (_DAMPING * v + gradient)
            fires = jax.random.exponential(keys[0], (count,)) < _DT * rate * abs(excess)
            other = (own + jax.random.randint(keys[1], (count,), 1, count)) % count
            source, victim = jnp.where(excess < 0, own, other), jnp.where(excess < 0, other, own)
            victim = jnp.where(fires, victim, count)
            copies = x[source] + 0.1 * jax.random.normal(keys[2], x.shape)
            return (x.at[victim].set(copies, mode="drop"), v.at[victim].set(v[source], mode="drop")), None

        run = jax.jit(lambda x: jax.lax.scan(step, (x, 0 * x), jax.random.split(jax.random.key(0), steps))[0][0])
        return lambda: np.asarray(run(x0)).std(0).mean()

    def ours() -> np.ndarray:
        return np.asarray(shifr.solve(flow, x0, steps * _DT, Euler(_DT), progress=False).final.x.numpy().std(0).mean())

    return Race(ours, theirs, tolerance=0.5)


def _alignment(x: Any, v: Any, strength: Any = 1.0) -> Any:
    """The force of Cucker and Smale, in torch or in JAX."""
    weights = strength * (1 + ((x[:, None] - x) ** 2).sum(-1)) ** -0.4
    return (weights[:, :, None] * (v - v[:, None])).mean(1)


def _by_diffrax(
    field: Callable[..., State], start: State, times: np.ndarray, method: str, rtol: float, atol: float
) -> peers.Runner:
    jax, diffrax = peers.jax_in_float64(), import_extra("diffrax", "bench")

    def run(start: State) -> Any:
        problem = diffrax.ODETerm(field), getattr(diffrax, method)(), 0.0, times[-1], None, start
        control, saves = diffrax.PIDController(rtol, atol), diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(*problem, stepsize_controller=control, saveat=saves, max_steps=10**5).ys[0]

    jitted = jax.jit(run)
    return lambda: np.asarray(jitted(start))


def adaptive(count: int = 32, saves: int = 200) -> Race:
    """dopri5 on a damped BLOB flow with a user's density, with many saved times."""
    mixture, x0, times = GaussianMixture(10), _normal(count, 10), np.linspace(0, 20, saves + 1)[1:]
    flow = shifr.Flow(own_parts.own_target(mixture), damping=1.0, reaction=shifr.Reweight(0.1))

    def theirs() -> peers.Runner:
        jax, _, log_prob = peers.jax_mixture(mixture)

        def field(t: float, state: State, _: None) -> State:
            x, v, logs = state
            gradient, excess = peers.blob(jax, log_prob, x, jax.nn.softmax(logs))
            return v, -v - gradient, -0.1 * excess

        return _by_diffrax(field, (x0, 0 * x0, np.full(count, -np.log(count))), times, "Dopri5", 1e-6, 1e-8)

    solver = Torchdiffeq("dopri5", rtol=1e-6, atol=1e-8)
    return Race(
        lambda: shifr.solve(flow, x0, 20.0, solver, save_at=times, progress=False).x.numpy(), theirs, "diffrax", 1e-2
    )


def adaptive_flock(count: int = 32, saves: int = 200) -> Race:
    """The same on a flock in a well, whose steps cost far less."""

    def rates(x: Any, v: Any) -> State:
        return v, _alignment(x, v) - x * (x**2).sum(1)[:, None]

    (x0, v0), times = _normal(2, count, 2), np.linspace(0, 20, saves + 1)[1:]
    system, solver = shifr.System(lambda t, p: rates(p.x, p.v)), Torchdiffeq("dopri5", rtol=1e-6, atol=1e-8)
    return Race(
        lambda: shifr.solve(system, shifr.Particles(x0, v0), 20.0, solver, save_at=times, progress=False).x.numpy(),
        lambda: _by_diffrax(lambda t, y, _: rates(*y), (x0, v0), times, "Dopri5", 1e-6, 1e-8),
        "diffrax",
        1e-2,
    )


def stiff(count: int = 16, t1: float = 100.0) -> Race:
    """Coupled oscillators of van der Pol with μ = 100."""

    def rates(x: Any, v: Any) -> State:
        return v, 100 * (1 - x**2) * v - x + 0.1 * (x.mean(0) - x)

    x0 = 2 + 0.1 * _normal(count, 1)
    system = shifr.System(lambda t, p: rates(p.x, p.v))
    return Race(
        lambda: shifr.solve(system, x0, t1, TRBDF2(1e-4, 1e-6), progress=False).x.numpy(),
        lambda: _by_diffrax(lambda t, y, _: rates(*y), (x0, 0 * x0), np.array([t1]), "Kvaerno5", 1e-4, 1e-6),
        "diffrax",
        5e-2,
    )


def training(count: int = 32, steps: int = 50, saves: int = 10) -> Race:
    """The gradient of a flock's misfit at the saved times by the strength of its alignment, with a prepared run."""
    (x0, v0), dt = _normal(2, count, 2), 0.05
    strength = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    system, start = shifr.System(lambda t, p: (p.v, _alignment(p.x, p.v, strength))), shifr.Particles(x0, v0)
    run = shifr.prepare(system, start, steps * dt, Euler(dt), save_at=np.linspace(0, steps * dt, saves + 1)[1:])

    def theirs() -> peers.Runner:
        jax = peers.jax_in_float64()

        def loss(strength: Any) -> Any:
            def step(state: State, _: None) -> tuple[State, Any]:
                x, v = state
                return (x + dt * v, v + dt * _alignment(x, v, strength)), x + dt * v

            every = steps // saves
            return (jax.lax.scan(step, (x0, v0), None, steps)[1][every - 1 :: every] ** 2).mean()

        slope = jax.jit(jax.grad(loss))
        return lambda: np.asarray(slope(0.7))

    return Race(lambda: torch.autograd.grad(run(start).x.square().mean(), strength)[0].numpy(), theirs)


def neural(count: int = 20, steps: int = 10, method: str = "rk4") -> Race:
    """The gradient of a small neural ODE by its weights, with a plain solve. It saves so many `steps` of 0.025."""
    from torchdiffeq import odeint

    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = torch.nn.Sequential(torch.nn.Linear(2, 50), torch.nn.Tanh(), torch.nn.Linear(50, 2)).double()
    x0, times = torch.from_numpy(_normal(count, 2)), 0.025 * torch.arange(steps + 1, dtype=torch.float64)
    system = shifr.System(lambda t, p: net(p.x))
    solver = Torchdiffeq("rk4", 0.025) if method == "rk4" else Torchdiffeq(method, rtol=1e-7, atol=1e-9)

    def slope(path: Tensor) -> np.ndarray:
        return torch.autograd.grad(path.square().mean(), list(net.parameters()))[0].numpy()

    return Race(
        lambda: slope(shifr.solve(system, x0, 0.025 * steps, solver, save_at=times, gradients=True, progress=False).x),
        lambda: lambda: slope(odeint(lambda t, x: net(x), x0, times, method=method)),
        "torchdiffeq",
        1e-6,
    )


RACES: dict[str, Callable[[], Race]] = {
    "saving every second of 1,000 steps, M = 64": saving,
    "WGAD-DK-BLOB, 1,000 steps, M = 128": jumping,
    "dopri5 on a flow, 200 saved times, M = 32": adaptive,
    "dopri5 on a flock, 200 saved times, M = 32": adaptive_flock,
    "TRBDF2 on 16 stiff oscillators": stiff,
    "a prepared training iteration, 50 steps, M = 32": training,
    "a neural ODE's iteration by dopri5": lambda: neural(method="dopri5"),
    "a neural ODE's iteration by 10 steps of rk4": neural,
    "a neural ODE's iteration by 100 steps of rk4": lambda: neural(steps=100),
}
