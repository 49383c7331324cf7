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
    """A target whose density is machine code where it can be.

    `density` maps (t, x) to log π and the score, and `product` maps (t, x, u) to ∇²log π u.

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

        def function(name: str, arity: int, like: Callable[..., list[Tensor]]) -> compiler.Function:
            key = None if recordings is None or self.stochastic else (name, id(target))
            return compiler.Function(
                compiler.Method(self, name),
                like,
                key=key,
                recordings=recordings,
                record=False,
                arity=arity,
            )

        self.density = function("_density", 2, lambda t, x: [x[:, 0], x])
        self.product = function("_product", 3, lambda t, x, u: [x])
        rows = compiler.Method(self, "_present_rows")
        self.rows = compiler.Function(rows, rows, record=False)
        #: Whether a minibatch is only a choice of rows, which machine code can ask Python for.
        self._by_rows = self.stochastic and type(self.target).batch is Minibatched.batch

    @property
    def functions(self) -> list[compiler.Function]:
        """Its functions that could be machine code."""
        return [self.density, self.product] if self._by_rows or not self.stochastic else []

    def admit(self, long_run: bool, undisturbed: bool, one_off: bool) -> None:
        """Choose whether the target is to be compiled.

        `undisturbed` says that what the user's code reads seldom changes.

        A `one_off` run has many particles and hardly a step, so recording would cost more than all its evaluations.
        """
        for function in self.functions:
            function.record = long_run if self.target.compiled is None else self.target.compiled
            function.record &= not (one_off and self.target._tried)
            function.admit_foreign(undisturbed)

    def try_out(self, t: float, x: Tensor) -> None:
        """Compile it now, if it is admitted."""
        for function in self.functions[:1]:
            function.executable(t, x)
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
        self.forget()

    def forget(self) -> None:
        """Drop the recent evaluations."""
        self._recent.clear()

    def _present_rows(self) -> list[Tensor]:
        return [cast(Minibatched, self._batch)._rows.double()]

    def _evaluate(self, t: float, x: Tensor, repeats: bool, curvature: bool) -> Density:
        if compiler.is_recording():
            batch = (
                cast(Minibatched, self.target)._on(cast(Tensor, self.rows()[0]).long())
                if self._by_rows
                else self._batch
            )
            with compiler.watched(None, original(self.target)):
                return batch.at(compiler.for_user(t)).evaluate(x, curvature)
        for known in reversed(self._recent) if repeats else ():
            if known.t == t and torch.equal(known.x, x):
                return known.density
        density = self._batch.at(compiler.for_user(t)).evaluate(x, self._curvature)
        if x.numel() * _RECENT > 2**24:
            self._recent.clear()
        self._recent.append(_Evaluation(t, x, density))
        return density

    def remember(self, t: float, x: Tensor, density: Density) -> None:
        """Keep an evaluation of the target that was made before the run."""
        self._recent.append(_Evaluation(t, x, Density(density.log_prob.detach(), density.score.detach(), density[2])))

    def _density(self, t: float, x: Tensor) -> Sequence[Tensor]:
        repeats, self.repeats = self.repeats, self.repeats and compiler.is_recording()
        return self._evaluate(t, x, repeats, False)[:2]

    def _product(self, t: float, x: Tensor, u: Tensor) -> Sequence[Tensor]:
        return [self._evaluate(t, x, True, True).hessian_product(u)]

    def at(self, t: float) -> Target:
        return _AtTime(self, compiler.plain(t))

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
