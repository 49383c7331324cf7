"""Small problems, and the mathematics written out plainly, sharing no code with the package."""

from pathlib import Path

import numpy as np
import torch

import shifr
from shifr.solvers.steppers import names

ROOT = Path(__file__).parent.parent
FILES = ROOT / "tests" / "data"
BACKENDS = ["compiled", "torch"]
METRICS = [shifr.Wasserstein(), shifr.KalmanWasserstein(), shifr.Stein()]
#: The solvers that take any damped flow.
GENERAL = [name for name in names.NAMES if name not in ("baoab", "adam", "adagrad")]


def quartic(x):
    a, b = x[..., 0], x[..., 1]
    return -0.5 * (a**2 + b**2) - 0.1 * (a**4 + b**4) + 0.5 * a * b + 0.3 * a


QUARTIC = shifr.Target(quartic, 2)
GAUSSIAN = shifr.targets.Gaussian([0.5, -0.5], [[1.0, 0.3], [0.3, 0.8]])


class Matern:
    def profile(self, q):
        r = (5 * q).sqrt()
        return (1 + r + r**2 / 3) * torch.exp(-r)


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def moving(count=7, dim=2, seed=0):
    """Particles with velocities and unequal weights."""
    w = (0.4 * normal(count, seed=seed + 2)).exp()
    return shifr.Particles(normal(count, dim, seed=seed), 0.5 * normal(count, dim, seed=seed + 1), w)


def flow_of(target=GAUSSIAN, **parts):
    defaults = {"smoothing": shifr.Blob(1.5), "damping": 1.0, "reaction": shifr.Reweight(0.5)}
    return shifr.Flow(target, **defaults | parts)


def by_hand(*arguments, **options):
    """`solve`, with a return to Python after each step."""
    run = shifr.Integrator(*arguments, **options)
    while not run.done:
        run.step()
    return run.solution


def gap(a, b):
    return max((getattr(a, name) - getattr(b, name)).abs().max().item() for name in "xvw")


def bandwidth_of(x, rule):
    squares = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist").square().numpy()
    if rule == "nearest":
        return np.sort(squares, 1)[:, 1].mean()
    return np.median(squares[np.triu_indices(len(x), 1)]) / np.log(len(x)) if rule == "median" else rule


def kernel_of(h, imq=False):
    def kernel(a, b):
        q = (a - b).square().sum(-1) / h
        return (1 + q) ** -0.5 if imq else (-q).exp()

    return kernel


def first_variation(name, log_prob, kernel, x, w):
    """U as a function of one point, straight from its definition."""
    grad, vmap = torch.func.grad, torch.func.vmap

    def stein(a, b):
        sa, sb = grad(log_prob)(a), grad(log_prob)(b)
        mixed = torch.func.jacrev(grad(kernel, 0), 1)(a, b).diagonal().sum()
        return sa @ sb * kernel(a, b) + sa @ grad(kernel, 1)(a, b) + sb @ grad(kernel, 0)(a, b) + mixed

    def potential(point):
        if name == "KSDD":
            return w @ vmap(stein, (0, None))(x, point)
        value = -log_prob(point) + (w @ kernel(point, x)).log()
        return value + (w / (kernel(x[:, None], x) @ w)) @ kernel(point, x) if name == "Blob" else value

    return potential


def hamiltonian_terms(metric, kernel, x, v, w):
    """G v and c, as derivatives of the kinetic energy by the momenta w v and by the positions."""

    def kinetic(x, v):
        if metric == "Stein":
            return w @ (kernel(x[:, None], x) * (v @ v.T)) @ w / 2
        inverse = torch.eye(x.shape[1], dtype=x.dtype)
        if metric == "KalmanWasserstein":
            inverse = torch.cov(x.T, correction=0, aweights=w) + 0.01 * inverse
        return w @ ((v @ inverse) * v).sum(1) / 2

    by_x, by_v = torch.func.grad(kinetic, (0, 1))(x, v)
    return by_v / w[:, None], by_x / w[:, None]


class Alone:
    """A smoothing under which the particles do not interact."""

    def variation(self, cloud):
        return -cloud.density.log_prob, -cloud.density.score
