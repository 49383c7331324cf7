"""A target as one run sees it: machine code where that is safe and pays, and otherwise the target itself."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from shifr import compiler
from shifr.arrays import Scalar
from shifr.parts import conform, original
from shifr.targets.base import Density, Minibatched, Target, report

_RECENT = 16  # evaluations, which reach back to the start of a step


class _Evaluation(NamedTuple):
    t: float
    x: Tensor
    density: Density


class CompiledTarget(Target):
    """`density` maps (t, x) to log π and the score, and `product` maps (t, x, u) to ∇²log π u.

    A density may count its calls or draw numbers, so Python calls it once for each evaluation. Where machine code and
    Python each make the same evaluation, the second sets `repeats`, and is given the result of the first.
    """

    def __init__(self, target: Target, curvature: bool) -> None:
        self.target = self._batch = conform(target, Target)
        self.dim, self.stochastic, self._curvature = target.dim, self.target.stochastic, curvature
        self.repeats = False
        self._log_prob, self._score = self.target.log_prob, None
        self._recent: deque[_Evaluation] = deque(maxlen=_RECENT)
        recordings = getattr(target, "_recordings", None)

        def function(name: str, like: Callable[..., list[Tensor]] | None) -> compiler.Function:
            key, roots = recordings and (name, id(target)), [original(target)]
            return compiler.Function(
                getattr(self, name), like, roots=roots, key=key, recordings=recordings, record=False
            )

        self.density = function("_density", lambda t, x: [x[:, 0], x])
        self.product = function("_product", lambda t, x, u: [x])
        #: Of (x, rows), for the minibatches of a target whose `batch` only chooses rows.
        self.estimate = function("_estimate", None)

    @property
    def functions(self) -> list[compiler.Function]:
        """Those that could be machine code."""
        if not self.stochastic:
            return [self.density, self.product]
        by_rows = type(self.target).batch is Minibatched.batch and not self._curvature
        return [self.estimate] if by_rows else []

    def admit(self, long_run: bool, undisturbed: bool) -> None:
        """`undisturbed` says that what the user's code reads seldom changes."""
        for function in self.functions:
            function.record = long_run if self.target.compiled is None else self.target.compiled
            function.admit_foreign(undisturbed)

    def try_out(self, t: float, x: Tensor) -> None:
        """Compile it now, if it is admitted."""
        for function in self.functions[:1]:
            function.executable(*((x, self._rows()) if self.stochastic else (t, x)))
            report(self.target, function.refusal)

    @property
    def refusal(self) -> compiler.Refusal | None:
        """Why it runs in Python however long the run is, as far as that is known."""
        if self.target.compiled is False:
            own_loops = type(self.target)._shortcut is not Target._shortcut
            return compiler.Refusal("it has fast loops of its own" if own_loops else "it has compile=False")
        if not self.functions:
            return compiler.Refusal("it is another function at each step")
        return next((function.refusal for function in self.functions if function.refusal), None)

    def use(self, batch: Target) -> None:
        """Switch to another minibatch."""
        self._batch = conform(batch, Target)
        self._recent.clear()

    def _rows(self) -> Tensor:
        return cast(Minibatched, self._batch)._rows.double()

    def _estimate(self, x: Tensor, rows: Tensor) -> Sequence[Tensor]:
        return cast(Minibatched, self.target)._on(rows.long()).evaluate(x)[:2]

    def _evaluate(self, t: float, x: Tensor, repeats: bool, curvature: bool) -> Density:
        if compiler.is_recording():
            return self._batch.at(t).evaluate(x, curvature)
        for known in reversed(self._recent) if repeats else ():
            if known.t == t and torch.equal(known.x, x):
                return known.density
        if self.estimate.record:
            density = Density(*cast(Sequence[Tensor], self.estimate(x, self._rows())))
        else:
            density = self._batch.at(t).evaluate(x, self._curvature)
        if x.numel() * _RECENT > 2**24:
            self._recent.clear()
        self._recent.append(_Evaluation(t, x, density))
        return density

    def remember(self, t: float, x: Tensor, density: Density) -> None:
        """Of an evaluation of the target that was made before the run."""
        self._recent.append(_Evaluation(t, x, Density(density.log_prob.detach(), density.score.detach(), density[2])))

    def _density(self, t: float, x: Tensor) -> Sequence[Tensor]:
        repeats, self.repeats = self.repeats, self.repeats and compiler.is_recording()
        return self._evaluate(t, x, repeats, False)[:2]

    def _product(self, t: float, x: Tensor, u: Tensor) -> Sequence[Tensor]:
        return [self._evaluate(t, x, True, True).hessian_product(u)]

    def at(self, t: float) -> Target:
        return _AtTime(self, t)

    def coefficients(self, t: float) -> list[Scalar]:
        return self.target.coefficients(t)


class _AtTime(Target):
    def __init__(self, target: CompiledTarget, t: float) -> None:
        self._target, self._t, self.dim = target, t, target.dim

    def evaluate(self, x: Tensor, curvature: bool = False, checked: bool = True) -> Density:
        target, t = self._target, self._t
        log_prob, score = cast(Sequence[Tensor], target.density(t, x))
        return (
            Density(log_prob, score, lambda u: cast(Tensor, target.product(t, x, u)[0]))
            if curvature
            else Density(log_prob, score)
        )
