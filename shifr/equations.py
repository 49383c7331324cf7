"""What the solvers need to know of a particle system. A `Flow` and a `System` each give their own equations."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, compiler
from shifr.arrays import SameArray, Scalar
from shifr.cloud import Setting
from shifr.compiler import internals
from shifr.energies import Energy
from shifr.errors import ArgumentError, ShifrWarning
from shifr.numpy_parts import Shared
from shifr.pairwise import Workspace
from shifr.reactions import DuplicateKill, Reaction
from shifr.targets.base import Density, Target

#: What one step of a stochastic system sees: a minibatch of its target, or the order in which its particles are dealt
#: into random batches. For any other system it is the whole target, if there is one.
Batch = Target | Tensor | None
#: x, v and w.
State = tuple[Tensor, ...]


@dataclass(frozen=True, eq=False)
class Equations:
    """The rates of `count` particles in `dim` dimensions, with their noise and their jumps.

    The defaults here are those of a system that has no target, no energy, no sums over pairs and no reaction.
    It is of `second_order` if its velocities change, and move its positions.
    """

    dim: int
    count: int
    second_order: bool
    backend: str
    target: Target | None = field(default=None, kw_only=True)
    energy: Energy | None = field(default=None, kw_only=True)
    reaction: Reaction | None = field(default=None, kw_only=True)

    is_flow = False
    name_of_noise = "This system has noise"

    @property
    def functions(self) -> dict[str, object]:
        """The user's functions that give the rates, by name. A flow with a target has none."""
        return {}

    @property
    def parts(self) -> dict[str, object]:
        """The parts other than the target and the `functions`, by the names that `explain` gives them."""
        return {}

    @property
    def key(self) -> tuple[Hashable, ...]:
        """All that machine code of the rates depends on. The target is a function of its own."""
        return *self.functions.values(), self.second_order

    @property
    def noisy(self) -> bool:
        """Whether a Brownian motion drives it."""
        return False

    @property
    def stochastic(self) -> bool:
        """Whether each step has a random `Batch`."""
        return False

    @property
    def uses_target(self) -> bool:
        """Whether an evaluation calls the target."""
        return False

    @property
    def needs_pairs(self) -> bool:
        """Whether an evaluation has our own sums over pairs."""
        return False

    @property
    def costly(self) -> bool:
        """Whether an evaluation calls a forward model, which must not be called in vain."""
        return False

    @property
    def curvature(self) -> bool:
        """Whether an evaluation needs the target's Hessian."""
        return False

    @property
    def is_fixed(self) -> bool:
        """Whether the parts hold no arrays and no code of the user's, so that one recording serves for good."""
        return False

    @property
    def reweights(self) -> bool:
        return self.reaction is not None and not self.jumps

    @property
    def jumps(self) -> bool:
        return isinstance(self.reaction, DuplicateKill)

    @property
    def random(self) -> bool:
        """Whether its path depends on the seed."""
        return self.noisy or self.jumps or self.stochastic

    @cached_property
    def recordings(self) -> compiler.Recent[Any]:
        """The cache of its recordings.

        The compiler may not keep anything of the user's for longer than the flow lives.
        """
        return compiler.Recent(16)

    def split(self, y: SameArray) -> tuple[SameArray, SameArray, SameArray]:
        """Views of x, v and w in y. Anything after the weights is left out."""
        dim = self.dim
        count = y.shape[0] // (2 * dim + 1)
        size = count * dim
        if isinstance(y, Tensor) and not y.requires_grad and y.is_contiguous() and not compiler.is_recording():
            view, first = y.as_strided, y.storage_offset()  # which is quicker, unless autograd has to undo it
            rows = (count, dim), (dim, 1)
            return view(*rows, first), view(*rows, first + size), view((count,), (1,), first + 2 * size)  # type: ignore[return-value]
        x, v = y[:size].reshape(count, dim), y[size : 2 * size].reshape(count, dim)
        return cast(tuple[SameArray, SameArray, SameArray], (x, v, y[2 * size : 2 * size + count]))

    def terms(self, t: float, state: State, density: Density | None = None, setting: Setting | None = None) -> "Terms":
        """The terms at one state. The target's `density` there may be known, and a run has a `setting`."""
        raise NotImplementedError

    def setting(
        self, workspace: Workspace | None = None, batch: Target | None = None, order: Callable[[], Tensor] | None = None
    ) -> Setting | None:
        """What the evaluations of a run share, if they share anything."""
        return None

    def setting_for(self, batch: Batch) -> Setting | None:
        """The `setting` of a step that sees this batch, in plain torch."""
        return self.setting(order=lambda: batch) if isinstance(batch, Tensor) else self.setting(batch=batch)

    def batch(self, rng: np.random.Generator) -> Batch:
        """What one step sees."""
        return None

    def density(self, t: float, x: Tensor, batch: Target | None = None) -> Density:
        """The density of the target at the time t, or of one of its minibatches. Without a target it is flat."""
        return Density(x.new_zeros(len(x)), torch.zeros_like(x), torch.zeros_like)

    def coefficients(self, t: float) -> tuple[Scalar, Scalar]:
        """The damping γ(t) and the reaction's rate λ(t). They are zero where they are absent."""
        return 0.0, 0.0

    def annealing(self, t: float) -> list[Scalar]:
        """The numbers through which the target depends on time."""
        return [] if self.target is None else self.target.coefficients(t)

    def mobility(self) -> Scalar:
        """About how fast a velocity moves a position, for a preconditioner."""
        return 1.0

    def scalars(self, t: float) -> list[object]:
        """Every single number that could require a gradient."""
        return []

    def may_hold_tensors(self) -> bool:
        """Whether a part could have tensors of its own, which only calling it would show."""
        return True

    def collapses(self, x: Tensor) -> bool:
        """Whether the solution ends where two particles meet."""
        return False

    def summation(self, count: int) -> str:
        """The `method` of the compiled sums for so many particles."""
        return "direct"

    def obstacle(self, x: Tensor, recording: bool) -> str | None:
        """Why the compiled back end does not serve these positions, if it does not."""
        if recording:
            return "gradients are wanted"
        if not compiler.ENABLED:
            return compiler.OBSTACLE
        if not arrays.compilable(x):
            return f"the particles are {x.dtype} on {x.device}"
        return 'the flow has backend="torch"' if self.backend == "torch" else None

    def compiles(self, x: Tensor, recording: bool) -> bool:
        obstacle = self.obstacle(x, recording)
        if obstacle and self.backend not in ("auto", "torch"):
            raise ArgumentError(f'backend="{self.backend}" cannot be used, because {obstacle}. Use backend="auto".')
        if internals.MISSING and self.backend != "torch" and not recording:
            warnings.warn(
                f"Nothing is compiled, because {obstacle}. Runs are right, but slow.", ShifrWarning, stacklevel=1
            )
        return obstacle is None


class Terms(Shared):
    """The terms of the equations at one state, for solvers that treat them differently. Each is computed on demand."""

    def __init__(self, state: State) -> None:
        self.x, self.v, self.w = state

    def evaluate(self) -> "Terms":
        """Do the costly work, which counts as one *evaluation*."""
        raise NotImplementedError

    def motion(self, v: Tensor) -> Tensor:
        """x′, if the velocities were v."""
        raise NotImplementedError

    def resistance(self, v: Tensor) -> Tensor:
        """−v′ without a flow's damping, if the velocities were v."""
        raise NotImplementedError

    def acceleration(self, t: float) -> Tensor:
        """v′."""
        raise NotImplementedError

    def growth(self, t: float) -> Tensor:
        """w′/w."""
        raise NotImplementedError

    def diffusion(self, t: float, normal: Tensor) -> tuple[Tensor, Tensor]:
        """What the noise adds to x and to v for dW = `normal`."""
        raise NotImplementedError

    def rates(self, t: float) -> tuple[Tensor, Tensor, Tensor]:
        """x′, v′ and w′/w."""
        return self.evaluate().motion(self.v), self.acceleration(t), self.growth(t)
