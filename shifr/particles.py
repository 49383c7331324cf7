"""The state of a particle system."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from shifr import checks
from shifr.arrays import Array, ArrayLike, to_tensor
from shifr.errors import ArgumentError


@dataclass(frozen=True, init=False, eq=False)
class Particles:
    """M weighted particles in d dimensions. The arguments are copied.

    Parameters
    ----------
    x : (M, d)
        Positions. A vector is M particles in one dimension.
    v : (M, d), optional
        Velocities; zero by default.
    w : (M,), optional
        Weights, which are scaled to sum to one; equal by default.

    Examples
    --------
    >>> particles = shifr.Particles([[0.0, 1.0], [2.0, 3.0]], w=[1, 3])
    >>> particles.x.shape, particles.w.tolist()
    (torch.Size([2, 2]), [0.25, 0.75])
    """

    x: torch.Tensor
    v: torch.Tensor
    w: torch.Tensor

    def __init__(self, x: ArrayLike, v: ArrayLike | None = None, w: ArrayLike | None = None) -> None:
        x = _rows("x", x)
        v = torch.zeros_like(x) if v is None else _rows("v", v).to(x)
        if v.shape != x.shape:
            raise ArgumentError(f"v has shape {tuple(v.shape)}; it must match x, {tuple(x.shape)}.")
        w = x.new_full((len(x),), 1 / len(x)) if w is None else _weights(w, x)
        checks.settle(self, x=x, v=v, w=w)

    @classmethod
    def unchecked(cls, x: Array, v: Array, w: Array) -> Particles:
        """Wrap a solver's own numbers exactly as they are."""
        particles = object.__new__(cls)
        checks.settle(particles, x=to_tensor(x), v=to_tensor(v), w=to_tensor(w))
        return particles

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"Particles({len(self)} in {self.x.shape[1]} dimensions, {self.x.dtype})"


#: Particles, or positions (M, d).
Start = Particles | ArrayLike


def as_particles(value: Start) -> Particles:
    """`value` itself, or particles at rest with `value` as their positions."""
    return value if isinstance(value, Particles) else Particles(value)


def _rows(name: str, value: ArrayLike) -> torch.Tensor:
    rows = checks.finite(name, value)
    if rows.ndim not in (1, 2) or rows.numel() == 0:
        raise ArgumentError(f"{name} must have shape (particles, dimensions), not {tuple(rows.shape)}.")
    return rows.reshape(len(rows), -1).clone(memory_format=torch.contiguous_format)


def _weights(value: ArrayLike, x: torch.Tensor) -> torch.Tensor:
    w = checks.finite("w", value).to(x)
    if w.shape != (len(x),):
        raise ArgumentError(f"w has shape {tuple(w.shape)}; give one weight a particle, shape ({len(x)},).")
    if (w < 0).any():
        i = int(w.argmin())
        raise ArgumentError(f"Weights must not be negative, but w[{i}] is {w[i].item():g}.")
    if not w.any():
        raise ArgumentError("All weights w are zero. Leave w out for equal weights.")
    return w / w.sum()
