"""What a smoothing and a metric share in one evaluation of a flow."""

import math
from typing import Any

import numpy as np

from shifr.arrays import Array
from shifr.errors import EvaluationError
from shifr.kernels import Bandwidth, Kernel
from shifr.pairwise import CompiledPairs, Gram, Pairs, TorchPairs, Workspace
from shifr.targets.base import Density


class Cloud:
    """Weighted positions, with the target and the kernel at them, each computed once.

    Attributes
    ----------
    x, centred : (M, d)
        The positions, and the positions less their plain mean.
    w : (M,)
    density : Density
        `log_prob` (M,), `score` (M, d) and `hessian_product` of the target.
    inertia : float
    """

    def __init__(
        self,
        x: Array,
        w: Array,
        density: Density,
        kernel: Kernel,
        bandwidth: Bandwidth,
        inertia: float = 1.0,
        workspace: Workspace | None = None,
    ) -> None:
        self.x, self.w, self.density, self.inertia = x, w, density, inertia
        self._kernel, self._bandwidth = kernel, bandwidth
        compiled = isinstance(x, np.ndarray)
        self._pairs: Pairs = CompiledPairs(x, workspace or Workspace()) if compiled else TorchPairs(x)
        self.centred = self._pairs.centred
        self._measured: dict[str, Any] = {}

    def gram(self, kernel: Kernel | None = None, bandwidth: Bandwidth | None = None) -> Gram:
        """The kernel matrix; by default that of the flow's smoothing."""
        h = bandwidth or self._bandwidth
        if isinstance(h, str):
            if h not in self._measured:
                self._measured[h] = self._measure(h)
            h = self._measured[h]
        return Gram(self._pairs, kernel or self._kernel, h)

    def _measure(self, rule: str) -> Any:
        h = self._pairs.nearest() if rule == "nearest" else self._pairs.median() / math.log(len(self.x))
        if h == 0:
            raise EvaluationError(
                f"The {rule} bandwidth is zero because particles are identical. "
                "Spread them with noise, give duplicate/kill some jitter, or fix the bandwidth."
            )
        if not h < math.inf:
            raise EvaluationError(f"The {rule} bandwidth is not finite: the positions overflow or hold a NaN.")
        return h
