"""A flow as a stepper sees it."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from shifr import arrays, compiler
from shifr.arrays import SameArray, Scalar
from shifr.cloud import Setting
from shifr.compiler import internals
from shifr.equations import Batch, Terms
from shifr.errors import BudgetError, ShifrError
from shifr.flow_equations import FlowTerms
from shifr.graphs import has_cast
from shifr.numpy_parts import Shared
from shifr.pairwise import Workspace
from shifr.particles import Particles
from shifr.reactions import DuplicateKill
from shifr.solvers.steppers.brownian import BrownianMotion
from shifr.solvers.steppers.span import Span
from shifr.system import System
from shifr.targets.annealed import Annealed, leaves_of, map_leaves
from shifr.targets.base import Density, Target
from shifr.targets.compiling import CompiledTarget


class Rates(NamedTuple):
    """x′, v′ and w′/w. Under duplicate/kill also the fitness, and the bandwidth if the jitter needs it."""

    motion: Tensor
    acceleration: Tensor
    growth: Tensor
    fitness: Tensor | None = None
    bandwidth: Scalar | None = None

    def present(self) -> list[Scalar]:
        return [value for value in self if value is not None]

    def residual(self, w: Tensor) -> float:
        """The largest root mean square among x′, v′ and w′/w, under the weights w."""
        squares = (
            w @ rate.reshape(len(w), -1).square().mean(1) for rate in (self.motion, self.acceleration, self.growth)
        )
        return functools.reduce(torch.maximum, squares).sqrt().item()


@dataclasses.dataclass
class _Evaluation:
    """An evaluation of the flow at one state and time. It is `started` once the target has been asked."""

    y: Tensor  # holding it keeps its key from being used again
    version: int
    recorded: bool
    started: bool
    terms: Terms | None = None
    rates: Rates | None = None
    by_terms: bool = False


class Field(Shared):
    """dy/dt for the solver's own state, with every evaluation counted and none made twice in a row.

    That state is (x, v, rest). The rest is w, or log w for a stepper that asks for it, and under the exact jump
    clock one more number: the integrated rate less its exponential threshold.

    Attributes
    ----------
    time : float
        When the present step starts.
    memory : tuple of arrays
        What the last step left in `Step.memory`. Empty at the start and after a jump.
    span, leg
        The time that the run covers, and the part of it between two stops that the present step lies in.
    parameters : list of tensors
        Those of the flow's that a gradient is being recorded for.
    collapses : bool
        Whether the solution ends where two particles meet.
    has_used_python : bool
        Whether the terms of an evaluation have been worked out in Python.
    pinned : tuple of arrays
        States whose evaluations are kept, beside the last.
    workspace : Workspace or None
        None on the torch back end.
    targets, function, callees
        On the compiled back end: each target that the flow's is made of, `Rates` of (t, x, v, w or log w),
        and the functions which that calls.
    """

    def __init__(
        self,
        flow: System,
        span: Span,
        workspace: Workspace | None,
        log_weights: bool,
        budget: float,
        brownian: BrownianMotion,
        coefficients: Iterable[compiler.Function] = (),
        collapses: bool = False,
    ) -> None:
        self.flow, self.equations = flow, flow.equations
        self.batch: Batch = self.equations.target
        self.span, self.workspace, self.budget, self.brownian = span, workspace, budget, brownian
        self.leg = span.leg_from(span.t0)
        self.log_weights = log_weights and self.equations.reweights
        self.clocked = getattr(self.equations.reaction, "clock", None) == "exact" and self.equations.jumps
        self.collapses, self.has_used_python = collapses, False
        self.evaluations, self.time = 0, 0.0
        self.memory: tuple[Tensor, ...] = ()
        self.find_parameters: Callable[[], list[Tensor]] = list
        self.pinned: tuple[Tensor, ...] = ()
        self.targets: list[CompiledTarget] = []
        self._known: dict[tuple[int, Hashable], _Evaluation] = {}
        self._offer: tuple[Tensor, float, Density] | None = None
        self._rounding: float | None = None
        self._compiled: Target | None = None  # the target, made of the `targets`
        if workspace is not None and self.equations.target is not None:
            self._compiled = map_leaves(self._compiled_target, self.equations.target)
        dealt = compiler.Method(self, "_dealt")
        self._order = compiler.Function(dealt, dealt, record=False)
        self._setting = self._make_setting()
        self.callees = [
            *coefficients,
            self._order,
            *(each for target in self.targets for each in (target.density, target.product, target.rows)),
        ]
        self.function = compiler.Function(
            compiler.Method(self, "_rates_of"),
            compiler.Method(self, "_like_rates"),
            roots=self.parts_of_flow,
            key=self.key,
            calls=self.callees,
            recordings=self.equations.recordings,
            record=workspace is not None and workspace.method == "direct" and not self.equations.costly,
            arity=4,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._known = {(self._key_of(known.y), t): known for (_, t), known in self._known.items()}

    def leave_machine_code(self) -> None:
        """Let torch do all the work from now on."""
        self.workspace, self.targets, self.function.record = None, [], False
        self.use(self.batch)

    def _make_setting(self) -> Setting | None:
        """Machine code asks Python for the order of each step's random batches."""
        if self.workspace is None:
            return self.equations.setting_for(self.batch)
        return self.equations.setting(self.workspace, self._compiled, functools.partial(_order_by, self._order))

    def _dealt(self) -> list[Tensor]:
        return [cast(Tensor, self.batch).double()]

    def in_torch(self) -> "Field":
        """A `snapshot` that uses no machine code at all, not even for many particles."""
        other = self.snapshot()
        other.function = compiler.Function(other._rates_of, record=False)
        other.distrust_machine_code()
        return other

    def distrust_machine_code(self) -> None:
        self.equations = dataclasses.replace(self.equations, backend="torch")
        self.leave_machine_code()

    def _compiled_target(self, leaf: Target) -> Target:
        self.targets.append(CompiledTarget(leaf, self.equations.curvature))
        return self.targets[-1]

    @property
    def parameters(self) -> list[Tensor]:
        return self.find_parameters()

    @property
    def parts_of_flow(self) -> list[object]:
        """All the flow's parts but the targets, which are functions of their own."""
        return list(self.equations.key)

    @property
    def key(self) -> tuple[Hashable, ...]:
        """A key that is equal for fields that differ only in their targets."""
        return (*self.parts_of_flow, self.log_weights, self.equations.stochastic, self.collapses)

    def sharing(self, stepper: object, *more: Hashable) -> dict[str, Any]:
        """The arguments with which a `Function` of the stepper's steps shares its recordings.

        A step that only calls the rates does not depend on a drift of the user's, so all systems can share its code.
        """
        users = tuple(filter(compiler.is_users, filter(callable, self.equations.functions.values())))
        parts = [None if any(part is each for each in users) else part for part in self.parts_of_flow]
        key = (*parts, *self.key[len(parts) :], stepper, *more)
        return {"roots": [stepper, *parts], "key": key, "inlines": users, "recordings": self.equations.recordings}

    def __call__(self, t: float, y: Tensor) -> Tensor:
        rates = self.rates(y, t)
        rest = self._rest(rates.growth, rates.fitness, y[2 * rates.motion.numel() :])
        return arrays.join(rates.motion, rates.acceleration, rest)

    def clamp(self, t: float) -> float:
        """The nearest time within the present leg. Rounding can carry a stage out of it."""
        time = compiler.plain(t) if compiler.is_unknown(t) else float(t)
        return arrays.larger(arrays.smaller(time, self.leg.latest), self.leg.earliest)

    def rounding(self, y: Tensor) -> float:
        """The relative rounding of an evaluation: that of y, or of float32 if the target casts its positions."""
        if self._rounding is None:
            self._rounding = torch.finfo(y.dtype).eps
            with torch.inference_mode(False), torch.enable_grad(), contextlib.suppress(ShifrError):
                x = self.split(y)[0].detach().clone().requires_grad_()
                if not isinstance(self.batch, Tensor | None) and has_cast(self.batch.at(self.time).log_prob(x)):
                    self._rounding = torch.finfo(torch.float32).eps
        return self._rounding

    def split(self, y: SameArray) -> tuple[SameArray, SameArray, SameArray]:
        """Views of x (M, d), v (M, d) and the rest."""
        x, v, w = self.equations.split(y)
        return x, v, cast(SameArray, y[2 * x.shape[0] * x.shape[1] :]) if self.clocked else w

    def pieces(self, state: Sequence[Tensor]) -> list[Tensor]:
        """The pieces of y and the stepper's memory, for the compiler. An array like y gives a row for each particle."""
        found = []
        for array in state:
            if array.shape == state[0].shape:
                found += [*self.equations.split(array), *[array[-1:]] * self.clocked]
            else:
                found.append(torch.atleast_1d(array))
        return found

    def count_pieces(self, state: Sequence[Tensor]) -> int:
        return sum(3 + self.clocked if array.shape == state[0].shape else 1 for array in state)

    def joined(self, pieces: Iterator[Tensor], like: Sequence[Tensor]) -> list[Tensor]:
        """Undo `pieces`, for a state `like` this one."""
        sizes = (3 + self.clocked if array.shape == like[0].shape else 0 for array in like)
        return [
            arrays.join(*itertools.islice(pieces, size)) if size else next(pieces).reshape(array.shape)
            for array, size in zip(like, sizes, strict=True)
        ]

    def repeat(self, body: Callable[..., Sequence[Any]], go_on: bool | Tensor, y: Tensor, *more: Any) -> Sequence[Any]:
        """`compiler.repeat`, for a body that evaluates the field. Its state starts with an array like y."""
        if not compiler.is_recording():
            return compiler.repeat(body, go_on, y, *more)
        like, known = [y, *map(compiler.as_tensor, more)], dict(self._known)

        def in_pieces(evaluations: int, *pieces: Tensor) -> Sequence[Any]:
            self.evaluations = evaluations
            go_on, *after = body(*self.joined(iter(pieces), like))
            return go_on, self.evaluations, *self.pieces(list(map(compiler.as_tensor, after)))

        self.evaluations, *pieces = compiler.repeat(in_pieces, go_on, self.evaluations, *self.pieces(like))
        self._known = known
        return self.joined(iter(pieces), like)

    def when(self, condition: bool | Tensor, compute: Callable[[], Sequence[Any]], *otherwise: Any) -> Sequence[Any]:
        """`compiler.when`, for a computation that evaluates the field."""
        if compiler.is_differentiating():
            return compiler.when(condition, compute, *otherwise)
        return self.repeat(lambda *_: (False, *compute()), condition, *otherwise)

    def parts(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x, v and the weights themselves."""
        x, v, w = self.equations.split(y)
        return x, v, weights_of(w, self.log_weights)

    def terms(self, y: Tensor, t: float | None = None) -> Terms:
        """The terms of the equations at y and t, which by default is the step's start."""
        t = self.clamp(self.time if t is None else t)
        found = self._evaluation(y, t)
        if not found.by_terms:
            with self._starting(found, t):
                self._terms(found, t).evaluate()
            found.by_terms = True
        return self._terms(found, t)

    def rates(self, y: Tensor, t: float) -> Rates:
        t = self.clamp(t)
        found = self._evaluation(y, t)
        if found.rates is None and self.function.record:
            with self._starting(found, t):
                found.rates = Rates(*cast(Sequence[Tensor], self.function(t, *self.equations.split(y))))
        return found.rates or Rates(*self.terms(y, t).rates(t), self.fitness(y, t) if self.clocked else None)

    def fitness(self, y: Tensor, t: float) -> Tensor:
        """The signed rate at which each particle fires."""
        if self._has_rates(y, t):
            return cast(Tensor, self.rates(y, t).fitness)
        return cast(FlowTerms, self.terms(y, t)).fitness(self.clamp(t))

    def bandwidth(self, y: Tensor, t: float) -> float:
        """The bandwidth at that state, for the default jitter."""
        found = (
            self.rates(y, t).bandwidth if self._has_rates(y, t) else cast(FlowTerms, self.terms(y, t)).cloud.bandwidth()
        )
        return cast(float, found) if compiler.is_unknown(found) else float(cast(Scalar, found))

    def relative_speed(self, y: Tensor, t: float) -> float:
        """The size of x′ and v′ over that of x and v. The user's code is not compiled for this evaluation."""
        self.pinned, found = (y,), self._evaluation(y, t := self.clamp(t))
        if found.rates is None and self.function.record:
            with self._starting(found, t):
                function = self.function.in_python if self.equations.functions else self.function
                found.rates = Rates(*cast(Sequence[Tensor], function(t, *self.equations.split(y))))
        change, size = (
            sum(each.detach().square().sum().item() for each in pair[:2]) for pair in (self.rates(y, t), self.split(y))
        )
        return math.sqrt(change / size) if size else math.inf if change else 0.0

    def prepare(self, y: Tensor, t: float) -> None:
        """Make the evaluation there now."""
        (self.rates if self.function.record else self.terms)(y, t)

    def _has_rates(self, y: Tensor, t: float) -> bool:
        """Whether `function` serves there. It does not where the stepper has asked for the terms."""
        found = self._evaluation(y, self.clamp(t))
        return found.rates is not None or (self.function.record and not found.by_terms)

    def reaction(self, t: float, terms: Terms) -> Tensor:
        """The rate of change of the rest."""
        t = self.clamp(t)
        return self._rest(terms.growth(t), cast(FlowTerms, terms).fitness(t) if self.clocked else None, terms.w)

    def _rest(self, growth: Tensor, fitness: Tensor | None, w: Tensor) -> Tensor:
        if self.clocked:
            return arrays.join(growth, cast(Tensor, fitness).abs().sum())
        return growth * w if self.equations.reweights and not self.log_weights else growth

    def noise(self, t: float, y: Tensor, dt: float) -> Tensor:
        """What a Langevin flow's noise adds to y over a step from t."""
        (x, _, rest), t, dt = self.split(y), compiler.plain(t), compiler.plain(dt)
        return arrays.join(*self.diffusion(t, y, self.brownian.normal(t, dt, x) * dt**0.5), torch.zeros_like(rest))

    def diffusion(self, t: float, y: Tensor, increment: Tensor) -> tuple[Tensor, Tensor]:
        """What an increment of the Brownian path adds to x and to v."""
        time = self.clamp(t)
        return self._terms(self._evaluation(y, time), time).diffusion(time, increment)

    def _rates_of(self, t: float, x: Tensor, v: Tensor, w: Tensor) -> list[Scalar]:
        equations, reaction = self.equations, self.equations.reaction
        terms = cast(FlowTerms, equations.terms(t, (x, v, weights_of(w, self.log_weights)), None, self._setting))
        found: list[Scalar] = [*terms.rates(t)]
        if isinstance(reaction, DuplicateKill):
            found.append(terms.fitness(t))
        return [*found, compiler.as_tensor(terms.cloud.bandwidth()).double()] if self._jitters else found

    def _like_rates(self, t: Tensor, x: Tensor, v: Tensor, w: Tensor) -> list[Tensor]:
        return [x, v, w, w, t][: 3 + self.equations.jumps + self._jitters]

    @property
    def _jitters(self) -> bool:
        reaction = self.equations.reaction
        return isinstance(reaction, DuplicateKill) and reaction.jitter is None and not self.equations.noisy

    def _key_of(self, y: Tensor) -> int:
        """A stepper that has NumPy arrays hands over a new tensor each time, on the same memory."""
        return id(y) if self.workspace is None or compiler.is_recording() else y.data_ptr()

    def _evaluation(self, y: Tensor, t: float) -> _Evaluation:
        """The evaluation at that state and time. A new one is counted."""
        recording, known = torch.is_grad_enabled(), self._known.get((self._key_of(y), compiler.identity(t)))
        if (
            known is not None
            and (known.y is not y or known.version == internals.version_of(y))
            and known.recorded >= recording
        ):
            return known
        if self.budget < math.inf and self.evaluations >= self.budget:
            raise BudgetError(f"all {self.evaluations:,} evaluations of the budget are used")
        self.evaluations = self.evaluations + 1
        pinned = set(map(self._key_of, self.pinned))
        self._known = {key: known for key, known in self._known.items() if key[0] in pinned}
        return self._add(y, t, started=False)

    def _add(self, y: Tensor, t: float, started: bool) -> _Evaluation:
        found = _Evaluation(y, internals.version_of(y), torch.is_grad_enabled(), started)
        self._known[self._key_of(y), compiler.identity(t)] = found
        return found

    @contextlib.contextmanager
    def _starting(self, found: _Evaluation, t: float) -> Iterator[None]:
        """An evaluation that fails is forgotten."""
        if not compiler.is_recording():
            self.expect_repeat(found.started or self._is_offered(found.y, t))
        try:
            yield
        except BaseException:
            self._known = {key: known for key, known in self._known.items() if known is not found}
            raise
        found.started = True

    def _terms(self, found: _Evaluation, t: float) -> Terms:
        if found.terms is None:
            self.has_used_python = self.has_used_python or not compiler.is_recording()
            offered = self._offer[2] if self._offer and not self.targets and self._is_offered(found.y, t) else None
            found.terms = self.equations.terms(t, self.parts(found.y), offered, self._setting)
        return found.terms

    def _is_offered(self, y: Tensor, t: float) -> bool:
        return self._offer is not None and self._key_of(self._offer[0]) == self._key_of(y) and self._offer[1] == t

    def offer(self, y: Tensor, t: float, density: Density) -> None:
        """Hand over the target's density at y and t, where the caller has it already."""
        self._offer = (y, t, density)

    def knows(self, y: Tensor, t: float) -> bool:
        """Whether the evaluation there has been counted."""
        return (self._key_of(y), compiler.identity(self.clamp(t))) in self._known

    def has_asked(self, y: Tensor, t: float) -> bool:
        """Whether the target has been called there."""
        return self.knows(y, t) or self._is_offered(y, t)

    def expect_repeat(self, repeats: bool) -> None:
        """Say whether the next call of the target is one that has been made before."""
        for target in self.targets:
            target.repeats = repeats

    def learn(self, y: Tensor, t: float, rates: Rates | None = None) -> None:
        """Take note of an evaluation that was made and counted elsewhere."""
        self._add(y, self.clamp(t), started=True).rates = rates

    def restart(self, brownian: BrownianMotion) -> None:
        """Be ready for another run from the start, on this path."""
        self.brownian, self.leg, self.evaluations = brownian, self.span.leg_from(self.span.t0), 0
        self._known, self._offer, self.pinned, self.memory = {}, None, (), ()
        self.has_used_python = False
        for target in self.targets:
            target.forget()

    def forget(self) -> None:
        self._known = {}

    def encode(self, packed: Tensor, clock: float) -> Tensor:
        """The solver's state for `flow.pack(particles)`."""
        if not (self.log_weights or self.clocked):
            return packed.clone()
        x, v, w = self.equations.split(packed)
        if self.log_weights:
            w = w.clamp(min=math.exp(_least_log_weight(w))).log()
        return arrays.join(x, v, w, packed.new_tensor([clock] if self.clocked else []))

    def decode(self, y: Tensor) -> Particles:
        """A copy of the particles in y."""
        return Particles.unchecked(*(part.clone() for part in self.parts(y)))

    def use(self, batch: Batch) -> None:
        """Switch to another step's batch."""
        self.batch, self._known, self._offer = batch, {}, None
        if self.workspace is None:
            self._setting = self._make_setting()
        elif self.equations.stochastic and not isinstance(batch, Tensor | None):
            single = len(self.targets) == 1 and type(self.equations.target) is not Annealed
            for target, leaf in zip(self.targets, [batch] if single else leaves_of(batch), strict=True):
                target.use(leaf)

    def snapshot(self) -> "Field":
        """The field with this step's minibatch and a count of its own, which is held against no budget."""
        other = copy.copy(self)
        other._known, other._offer, other.pinned, other.budget, other.evaluations = {}, None, (), math.inf, 0
        return other


def _order_by(function: compiler.Function) -> Tensor:
    return cast(Tensor, function()[0]).long()


def weights_of(held: Tensor, log_weights: bool) -> Tensor:
    """The weights, from what a solver's state holds: the weights themselves, or their logarithms."""
    if not log_weights:
        return held
    w = (held - held.amax(-1, keepdim=True)).clamp(min=_least_log_weight(held)).exp()
    return w / w.sum(-1, keepdim=True)


def _least_log_weight(w: Tensor) -> float:
    """A floor that keeps weights, and their products, positive."""
    return 0.5 * math.log(torch.finfo(w.dtype).tiny)
