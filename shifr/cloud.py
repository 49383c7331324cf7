"""What the parts of a flow share in one evaluation."""

import math
from collections.abc import Callable
from functools import cached_property

import torch

from shifr import checks
from shifr.arrays import Array, Scalar
from shifr.bandwidths import RULES, Bandwidth
from shifr.codegen.graph import Symbol, UntraceableError
from shifr.errors import ArgumentError, EvaluationError
from shifr.kernels import Kernel, has_closed_form
from shifr.pairwise import Gram, Pairs, pairs_of
from shifr.schedules import value_at
from shifr.targets.base import Density


class Cloud:
    """Weighted positions, with the target and the kernel at them, each computed once.

    Attributes
    ----------
    t : float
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
        inertia: Scalar = 1.0,
        t: float = 0.0,
        make_pairs: Callable[[Array], Pairs] = pairs_of,
    ) -> None:
        self.t, self.x, self.w, self.density, self.inertia = t, x, w, density, inertia
        self._kernel, self._bandwidth, self._make_pairs = kernel, bandwidth, make_pairs
        self._measured: dict[str | int, Scalar | None] = {}

    @cached_property
    def pairs(self) -> Pairs:
        return self._make_pairs(self.x)

    @property
    def centred(self) -> Array:
        return self.pairs.centred

    def gram(self, kernel: Kernel | None = None, bandwidth: Bandwidth | None = None) -> Gram:
        """The kernel matrix; by default that of the flow's smoothing."""
        kernel = self._kernel if kernel is None else kernel
        if not (torch.is_tensor(self.x) or has_closed_form(kernel)):
            raise ArgumentError(f"The compiled sums do not know the kernel {kernel!r}. Leave takes_numpy out.")
        return Gram(self.pairs, kernel, self.bandwidth(bandwidth))

    def bandwidth(self, rule: Bandwidth | None = None) -> Scalar:
        """h by this rule; by default that of the flow's smoothing."""
        rule = self._bandwidth if rule is None else rule
        if isinstance(rule, float):
            return rule
        key = rule if isinstance(rule, str) else id(rule)
        if key not in self._measured:
            self._measured[key] = None  # while it is being found
            try:
                self._measured[key] = self._by_name(rule) if isinstance(rule, str) else self._given(rule)
            finally:
                if self._measured[key] is None:
                    del self._measured[key]
        if (h := self._measured[key]) is None:
            raise ArgumentError('A bandwidth rule cannot use itself. Name another, as in cloud.bandwidth("median").')
        return h

    def _by_name(self, name: str) -> Scalar:
        h = RULES[name if name in RULES else checks.choice("bandwidth rule", name, RULES)](self)
        if isinstance(h, Symbol):
            h.graph.require((h > 0) & (h < math.inf))
            return h
        if h == 0:
            raise EvaluationError(
                f"The {name} bandwidth is zero because particles are identical. "
                "Spread them with noise, give duplicate/kill some jitter, or fix the bandwidth."
            )
        if not h < math.inf:
            raise EvaluationError(f"The {name} bandwidth is not finite: the positions overflow or hold a NaN.")
        return h

    def _given(self, rule: Bandwidth) -> Scalar:
        if isinstance(self.x, Symbol):
            raise UntraceableError("a bandwidth that is a tensor")
        h = checks.result("The bandwidth rule", rule, self) if callable(rule) else checks.tensor("bandwidth", rule)
        if h.numel() == 1 and not 0 < h.item() < math.inf:
            raise EvaluationError(f"The bandwidth is {h.item():g} at t = {self.t:g}. It must be positive and finite.")
        return value_at("bandwidth", h if torch.is_tensor(self.x) else h.detach(), self.t)
