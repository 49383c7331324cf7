"""The field on symbols. A stepper that is run on it leaves its step as a graph."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from shifr.arrays import Array, Scalar
from shifr.codegen.graph import Bundle, Graph, Shape, Symbol
from shifr.codegen.program import BLOCKS, DISPATCHER, FAILED, POOL, Emitter
from shifr.compiler.llvm import DOUBLE, INT
from shifr.equations import Terms
from shifr.pairwise.traced import Table, TracedPairs
from shifr.parts import is_builtin
from shifr.reactions import DuplicateKill, Reweight
from shifr.schedules import Schedule, value_at
from shifr.solvers.integration.field import Field, from_log_weights
from shifr.solvers.integration.randomness import BrownianMotion
from shifr.targets import Annealed
from shifr.targets.base import Density, Target
from shifr.targets.compiling import Trace

#: The traces of a target: of its density, and of its Hessian products if they are needed. None if it has none.
Traces = tuple[Trace, ...] | None
#: FAILED has this bit set during a call to Python, which clears it.
IN_PYTHON = 2


class Hook(NamedTuple):
    """A call back into Python, from the values of `args` to those of `results`. It is given the run's field first."""

    function: Callable[..., Sequence[Array | Scalar]]
    args: list[Symbol]
    results: list[Symbol]


def leaves_of(target: Target) -> list[Target]:
    """The targets that an annealed one is made of."""
    if type(target) is not Annealed:
        return [target]
    return [*leaves_of(target.target), *(leaves_of(target.base) if target.base else [])]


def betas_of(target: Target | None) -> list[Schedule]:
    """The schedules that blend those."""
    return [target.beta, *betas_of(target.target), *betas_of(target.base)] if type(target) is Annealed else []


class TracedField(Field):
    """Made from a run's field, of which it keeps only what all runs of the flow share.

    `callback` and each of `tables` are inputs, for the addresses of a run's callback and of its traces' tables.
    """

    def __init__(self, field: Field, graph: Graph, traces: list[Traces]) -> None:
        self.graph, self.flow, self.log_weights, self.clocked = graph, field.flow, field.log_weights, field.clocked
        self.end, self.callback = graph.input(varying=False), graph.input(varying=False)
        self.seed = graph.input((2,), False)
        self.hooks: list[Hook] = []
        self.tables: dict[Trace, Symbol] = {}
        self.evaluated: dict[tuple[Array, Scalar | None], Terms] = {}
        self.brownian = BrownianMotion(self.seed, field.brownian.dt)
        self._table, self._traces = Table(graph), iter(traces)
        equations, reaction = field.equations, field.equations.reaction
        if isinstance(reaction, Reweight | DuplicateKill):
            reaction = dataclasses.replace(reaction, rate=self._schedule("rate", reaction.rate))
        damping = None if equations.damping is None else self._schedule("damping", equations.damping)
        self.equations = dataclasses.replace(
            equations, target=self._target(equations.target), damping=damping, reaction=reaction
        )

    @property
    def inputs(self) -> list[Symbol]:
        """Those that stay as they are throughout a run."""
        return [self.end, self.seed, self.callback, *self.tables.values()]

    def new_state(self) -> Array:
        dim = self.equations.target.dim
        x, v, w = self.graph.input((dim,)), self.graph.input((dim,)), self.graph.input()
        return cast(Array, Bundle(x, v, Bundle(w, self.graph.input(varying=False)) if self.clocked else w))

    def clamp(self, t: float) -> float:
        return cast(float, self.graph.map("min", t, self.end))

    def split(self, y: Array) -> tuple[Array, Array, Array]:
        return cast(tuple[Array, Array, Array], cast(Bundle, y).parts)

    def parts(self, y: Array) -> tuple[Array, Array, Array]:
        x, v, w = cast(list[Array], cast(Bundle, y).leaves()[:3])
        return x, v, from_log_weights(w) if self.log_weights else w

    def terms(self, y: Array, t: float | None = None) -> Terms:
        assert t is not None
        t = self.clamp(t)
        if (y, t) not in self.evaluated:
            state, table = self.parts(y), self._table
            density = self.equations.density(t, state[0])
            self.evaluated[y, t] = Terms(
                self.equations, t, state, density, lambda x: TracedPairs(cast(Symbol, x), table)
            )
        return self.evaluated[y, t]

    def call_python(
        self, function: Callable[..., Sequence[Array | Scalar]], args: list[Symbol], results: list[tuple[Shape, bool]]
    ) -> list[Symbol]:
        """Unless something has failed already."""
        index = len(self.hooks)

        def emit(emitter: Emitter) -> None:
            code = emitter.code
            for symbol in self.hooks[index].results:
                emitter.base(symbol)
            with code.when(emitter.slot(FAILED).equals(0)):
                code.store(emitter.table, code.cast(IN_PYTHON, INT), FAILED)
                code.call(code.cast(code.load(emitter.base(self.callback), DOUBLE), INT), index)

        self.hooks.append(Hook(function, args, self.graph.external([self.callback, *args], results, emit)))
        return self.hooks[index].results

    def _schedule(self, name: str, schedule: Schedule) -> Schedule:
        """Ours are formulas, and are traced. A user's stays in Python."""
        if not callable(schedule):
            return schedule
        known: dict[Symbol, Symbol] = {}

        def traced(t: Symbol) -> Symbol:
            if t not in known and (schedule.__module__ or "").startswith("shifr."):
                known[t] = self.graph.symbol(cast(Symbol, schedule(cast(float, t))))
                self.graph.require((known[t] >= 0) & (known[t] < math.inf))
            elif t not in known:
                known[t] = self.call_python(lambda _, t: [value_at(name, schedule, float(t))], [t], [((), False)])[0]
            return known[t]

        return cast(Schedule, traced)

    def _target(self, target: Target) -> Target:
        if type(target) is Annealed:
            beta = self._schedule("beta", target.beta)
            return Annealed(self._target(target.target), beta, target.base and self._target(target.base))
        return _TracedTarget(self, target, next(self._traces))

    def call_trace(self, trace: Trace, args: list[Symbol]) -> list[Symbol]:
        program = trace.program
        table = self.tables.setdefault(trace, self.graph.input(varying=False))

        def emit(emitter: Emitter) -> None:
            code = emitter.code
            address = code.cast(code.load(emitter.base(table), DOUBLE), INT)
            for theirs, ours in zip([*program.inputs, *program.outputs], [*args, *emitter.results()], strict=True):
                code.store(address, emitter.base(ours), program.slot_of[theirs])
            code.store(address, code.cast(0, INT), FAILED)
            threads = emitter.slot(POOL) * emitter.parameter(int(self.graph.count * trace.work > 100_000))
            code.call(
                emitter.slot(DISPATCHER), threads, emitter.parameter(program.address), address, emitter.slot(BLOCKS)
            )
            code.store(emitter.table, emitter.slot(FAILED) | code.load(address, INT, FAILED), FAILED)

        return self.graph.external([table, *args], [(output.cell, True) for output in program.outputs], emit)


class _TracedTarget(Target):
    """Evaluates by the target's traces, or without them by a call to Python."""

    def __init__(self, field: TracedField, target: Target, traces: Traces) -> None:
        super().__init__(target.log_prob, target.dim)
        self._field, self._target, self._traces = field, target, traces

    def evaluate(self, x: Array, curvature: bool = False, checked: bool = True) -> Density:
        field, target, traces, point = self._field, self._target, self._traces, cast(Symbol, x)
        key = object()  # under which a run keeps the density, for its Hessian product

        def eagerly(run: Field, x: np.ndarray) -> list[Array]:
            density = run.pending[key] = run.take_latest(target, x) or target.evaluate(x, curvature)
            run.recent.append((target, x, density))
            return [density.log_prob, density.score]

        def product(u: Array) -> Array:
            if traces:
                return cast(Array, field.call_trace(traces[1], [point, cast(Symbol, u)])[0])
            args = [cast(Symbol, u), score]
            return cast(
                Array,
                field.call_python(lambda run, u, _: [run.pending[key].hessian_product(u)], args, [(point.cell, True)])[
                    0
                ],
            )

        if traces:
            log_prob, score = field.call_trace(traces[0], [point])
            field.graph.require(abs(log_prob + score.sum(1)) < math.inf)
        else:
            log_prob, score = field.call_python(eagerly, [point], [((), True), (point.cell, True)])
        return Density(cast(Array, log_prob), cast(Array, score), product)


def is_traceable(field: Field) -> bool:
    """Only our own parts are: anyone else's may do something at each call that a trace would do once."""
    equations = field.equations
    parts = (equations.metric, equations.smoothing, equations.reaction)
    timed = any(type(leaf).at is not Target.at for leaf in leaves_of(equations.target) if isinstance(leaf, Target))
    plain = all(isinstance(leaf, Target) for leaf in leaves_of(equations.target)) and not timed
    return plain and not equations.target.stochastic and all(part is None or is_builtin(part) for part in parts)
