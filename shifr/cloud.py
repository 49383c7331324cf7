"""What the parts of a flow share in one evaluation."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor

from shifr import checks, compiler
from shifr.arrays import Scalar
from shifr.bandwidths import RULES, Bandwidth
from shifr.errors import ArgumentError, EvaluationError
from shifr.kernels import Kernel
from shifr.numpy_parts import Shared, call_in_numpy, wants_numpy
from shifr.pairwise import Gram, Pairs, Workspace, pairs_of
from shifr.schedules import value_at
from shifr.targets.base import Density


@dataclass(eq=False)
class Setting:
    """What all the clouds of a run have in common. `density(t, x)` evaluates the target.

    Without a `workspace`, the sums are torch's. Without `compiles`, so is the user's own code over pairs.
    """

    density: Callable[[float, Tensor], Density]
    kernel: Kernel
    bandwidth: Bandwidth
    inertia: Scalar = 1.0
    workspace: Workspace | None = None
    compiles: bool = True
    order: Callable[[], Tensor] | None = None
    _last: "Cloud | None" = field(default=None, init=False)

    def cloud_for(self, t: float, x: Tensor, w: Tensor, log_prob: Tensor, score: Tensor) -> "Cloud":
        """The cloud for a part that machine code calls in Python. Those of one evaluation share it."""
        evaluate, last = self.density, self._last
        density = Density(log_prob, score, lambda u: evaluate(t, x).hessian_product(u))
        if compiler.is_recording():
            return Cloud(t, x, w, self, density)
        if (
            last is None
            or last.time != t
            or not all(map(torch.equal, (last.x, last.w, last.density.score), (x, w, score)))
        ):
            last = self._last = Cloud(t, x, w, dataclasses.replace(self), density)
        return last


class Cloud(Shared):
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

    def __init__(self, t: float, x: Tensor, w: Tensor, setting: Setting, density: Density | None = None) -> None:
        self.time, self.x, self.w, self._setting = t, x, w, setting
        self.inertia = value_at("inertia", setting.inertia, t, positive=True)
        self._density = density
        self._measured: dict[str | int, Scalar | None] = {}

    @property
    def t(self) -> float:
        return compiler.for_user(self.time)

    @property
    def density(self) -> Density:
        if self._density is None:
            self._density = self._setting.density(self.time, self.x)
        return self._density

    @functools.cached_property
    def pairs(self) -> Pairs:
        return pairs_of(self.x, self._setting.workspace)

    @property
    def centred(self) -> Tensor:
        return self.pairs.centred

    def gram(self, kernel: Kernel | None = None, bandwidth: Bandwidth | None = None) -> Gram:
        """The kernel matrix; by default that of the flow's smoothing."""
        return Gram(self.pairs, self._setting.kernel if kernel is None else kernel, self.bandwidth(bandwidth))

    def bandwidth(self, rule: Bandwidth | None = None) -> Scalar:
        """h by this rule; by default that of the flow's smoothing."""
        rule = self._setting.bandwidth if rule is None else rule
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
        if compiler.require((h > 0) & (h < math.inf)):
            return h
        if h == 0:
            raise EvaluationError(
                f"The {name} bandwidth is zero because particles are identical. "
                "Spread them with noise, give duplicate/kill some jitter, or fix the bandwidth."
            )
        raise EvaluationError(f"The {name} bandwidth is not finite: the positions overflow or hold a NaN.")

    def _given(self, rule: Bandwidth) -> Scalar:
        if compiler.is_recording() and callable(rule):
            inline, in_python = (lambda: [self._checked(rule)]), (lambda cloud: [cloud.bandwidth(rule)])
            return self._as_part("bandwidth", rule, inline, in_python, [], [compiler.as_tensor(1.0)])[0]
        return self._checked(rule)

    def _checked(self, rule: Bandwidth) -> Scalar:
        h = checks.result("The bandwidth rule", rule, self) if callable(rule) else checks.tensor("bandwidth", rule)
        if h.numel() == 1 and not compiler.require((h > 0) & (h < math.inf)):
            raise EvaluationError(f"The bandwidth is {h.item():g} at t = {self.t:g}. It must be positive and finite.")
        return value_at("bandwidth", h, self.time)

    def order(self) -> Tensor | None:
        """The order in which this step has dealt the particles into random batches."""
        order = self._setting.order() if self._setting.order else None
        return None if order is None else order.to(self.x.device)

    def tiled(self, owner: object, function: Callable[..., Sequence[Tensor]], *args: Scalar) -> Sequence[Tensor]:
        """`function(*args)`, for code of `owner` that may hold arrays over all pairs. Many particles need none."""
        found = compiler.without_pair_arrays(function, args, owner) if self._setting.compiles else function(*args)
        return cast(Sequence[Tensor], found)

    def ask(self, role: str, part: object, method: Callable[..., Any], *arrays: Tensor, like: Sequence[Tensor]) -> Any:
        """`method(cloud, *arrays)` of the flow's part in that role. Its results are `like` these, or None for zero."""
        if not compiler.is_recording():
            in_numpy = self._setting.workspace is not None and wants_numpy(part, method)
            return call_in_numpy(method, self, *arrays) if in_numpy else method(self, *arrays)
        shapes = [model.shape for model in like]

        def in_python(cloud: Cloud, *arrays: Tensor) -> list[Tensor]:
            found = cloud.ask(role, part, method, *arrays, like=())
            results = found if len(shapes) > 1 else [cloud.x.new_zeros(()) if found is None else found]
            return [_fitted(role, method, result, shape) for result, shape in zip(results, shapes, strict=True)]

        owners = (part, self._setting.kernel)
        found = self._as_part(role, owners, lambda: method(self, *arrays), in_python, arrays, like)
        return found[0] if compiler.is_refused(role) and len(like) == 1 else found

    def _as_part(
        self,
        name: str,
        owner: object,
        inline: Callable[[], Any],
        in_python: Callable[..., Sequence[Scalar]],
        arrays: Sequence[Tensor],
        like: Sequence[Tensor],
    ) -> Any:
        """`compiler.part`, where `in_python` is given a cloud first."""
        setting = self._setting
        state: list[Any] = [self.time, self.x, self.w, *self.density[:2]] if compiler.is_refused(name) else []

        def on_cloud(*args: Any) -> Sequence[Scalar]:
            return in_python(setting.cloud_for(*args[:5]), *args[5:])

        return compiler.part(name, owner, inline, on_cloud, [*state, *arrays], like)


def _fitted(role: str, method: Callable[..., object], result: object, shape: torch.Size) -> Tensor:
    values = checks.tensor(f"The result of the {role}", result)
    if values.shape != shape and (values.ndim == len(shape) == 1 or values.ndim not in (0, len(shape))):
        name = getattr(method, "__name__", role)
        raise ArgumentError(
            f"{name} must give shape {tuple(shape)}, a row for each particle, not {tuple(values.shape)}."
        )
    return values.expand(shape)
