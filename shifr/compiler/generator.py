"""NumPy's random generator, for code that is being recorded."""

from collections.abc import Sequence

import torch
from torch import Tensor

from shifr.compiler.function import as_tensor
from shifr.compiler.memory import Argument
from shifr.compiler.record.recording import active
from shifr.compiler.write.sampling import STATE


class Generator:
    """A random generator that draws what `np.random.default_rng` does, as tensors of doubles.

    A loop can carry its `state`.
    """

    def __init__(self, state: Tensor) -> None:
        self.state = state

    @classmethod
    def seeded(cls, words: Sequence[Argument]) -> "Generator":
        """A generator that is seeded by four words, each below 2³²."""
        return cls(_sample("seed", torch.stack(list(map(as_tensor, words))), 0))

    def _draw(self, kind: str, size: int | None, *bounds: int) -> Tensor:
        given = torch.cat([self.state, self.state.new_tensor(bounds)]) if bounds else self.state
        self.state, draws = _sample(kind, given, size or 1).split([STATE, size or 1])
        return draws if size else draws[0]

    def standard_normal(self, size: int | None = None) -> Tensor:
        return self._draw("standard_normal", size)

    def standard_exponential(self, size: int | None = None) -> Tensor:
        return self._draw("standard_exponential", size)

    def random(self) -> Tensor:
        return self._draw("random", None)

    def integers(self, low: int, high: int) -> Tensor:
        return self._draw("integers", None, low, high)


def _sample(kind: str, given: Tensor, size: int) -> Tensor:
    recorder, result = active(), torch.ones(STATE + size, dtype=torch.float64, device="cpu")
    assert recorder is not None
    recorder.real = False
    recorder.write("sample", [kind, given], [result])
    return result
