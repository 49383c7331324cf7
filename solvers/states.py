"""The saved states of a solution, which stay whole arrays until they are asked for one by one."""

from typing import NamedTuple

import torch
from torch import Tensor

from shifr.particles import Particles


class Block(NamedTuple):
    """The states at T times: x and v of shape (T, M, d), and w of shape (T, M)."""

    x: Tensor
    v: Tensor
    w: Tensor

    @classmethod
    def of(cls, particles: Particles) -> "Block":
        return cls(particles.x[None], particles.v[None], particles.w[None])


def first_states(blocks: list[Block], count: int) -> list[Block]:
    """The blocks that hold the first so many states."""
    kept = []
    for block in blocks:
        if count > 0:
            kept.append(block if len(block.x) <= count else Block(*(part[:count] for part in block)))
        count -= len(block.x)
    return kept


class States(NamedTuple):
    """The states `before` the end of a run, and the `final` one."""

    before: list[Block]
    final: Particles

    def stacked(self, name: str) -> Tensor:
        """All the x, all the v or all the w, as one new array."""
        return torch.cat([*(getattr(block, name) for block in self.before), getattr(self.final, name)[None]])

    def one_by_one(self) -> list[Particles]:
        """The states as a list. Each state has memory of its own, so that keeping one does not keep the others."""
        rows = (row for block in self.before for row in zip(*(part.unbind() for part in block), strict=True))
        return [*(Particles.unchecked(*map(Tensor.clone, row)) for row in rows), self.final]


class ListOfStates:
    """An attribute that may be given `States`, and that is a list of `Particles` from when it is first read."""

    def __get__(self, owner: object, _: object = None) -> list[Particles]:
        if owner is None:
            raise AttributeError("states")  # which tells a dataclass that it has no default
        if isinstance(given := vars(owner)["states"], States):
            with torch.inference_mode(False), torch.enable_grad():
                vars(owner)["states"] = given.one_by_one()
        states: list[Particles] = vars(owner)["states"]
        return states

    def __set__(self, owner: object, states: list[Particles] | States) -> None:
        vars(owner)["states"] = states
