"""A torch function that runs as machine code where it can, and as it is where it cannot."""

import contextlib
import functools
import os
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from shifr.compiler import internals
from shifr.compiler.comparison import relative_gap
from shifr.compiler.costs import Costs, costs_of, is_single
from shifr.compiler.errors import NotYetError, Refusal, SizeRefusal
from shifr.compiler.live import present_live
from shifr.compiler.lower.lowering import lower
from shifr.compiler.memory import Argument
from shifr.compiler.recent import Recent
from shifr.compiler.record.boundary import unwatched
from shifr.compiler.record.derivatives import differentiable_call, pull_back
from shifr.compiler.record.library import LibraryCall
from shifr.compiler.record.prologue import ChangedError, Prologue
from shifr.compiler.record.recorder import Recorder
from shifr.compiler.record.recording import Recording, active, record
from shifr.compiler.runtime import Executable, Signature, signature_of
from shifr.compiler.scalars import plain
from shifr.compiler.write.program import Program

#: Why nothing is compiled, if that is so. torch then does all the work.
OBSTACLE = (
    "NUMBA_DISABLE_JIT is set"
    if os.environ.get("NUMBA_DISABLE_JIT", "0").strip() not in ("", "0")
    else f"torch {torch.__version__} lacks {', '.join(internals.MISSING)}"
    if internals.MISSING
    else None
)
ENABLED = OBSTACLE is None
_FEW_BYTES, _FREE_CHANGES = 2**20, 2
Results = Sequence[Argument]


class _Compiled(NamedTuple):
    """A function among the `callees` is its number among the `calls`, with whether it is that one's pullback."""

    program: Program
    recording: Recording
    callees: list[tuple[int, bool] | LibraryCall]


_programs = Recent[Program](256)
_recordings = Recent[_Compiled](64)
_costs = weakref.WeakKeyDictionary[Program, Costs]()


class Function:
    """`function` takes tensors on the CPU and floats, and returns a sequence of them. No gradient passes through it.

    It is recorded at the first call with each shape of arguments. The machine code then stands for it until `forget`.
    One that is made while a `Live` is in use belongs to that, which can have it read its tensors anew.

    Parameters
    ----------
    results : the arguments -> tensors like its results, optional
        With this, other functions may call it while they are recorded. It keeps its own code, or stays Python.
    roots
        The objects whose code it calls and whose state it reads.
    key, calls : optional
        Another function of the same key will use this one's recording, with its own `calls` for these, for as long as
        the Python values that it has read stay the same.
    inlines : optional
        Functions of the user's that it may run. They count towards the key only in a recording that is the user's.
    recordings : Recent, optional
        Where to keep it for that, if it holds anything of the user's, which must not outlive its owner.
    record : bool
        False keeps it in Python.
    arity : int
        The number of its arguments, if a caller is to be differentiated.

    Attributes
    ----------
    refusal : Refusal or None
        Why it runs in Python.
    refused : dict
        The same for each of its parts that does.
    builds : int
        How often it has been given machine code.
    compares : bool
        Whether new machine code is refused if it differs from what torch gave while it was recorded.
    wary : bool
        Whether the user's Python runs between its calls. What it has read is then checked before each.
    """

    def __init__(
        self,
        function: Callable[..., Results],
        results: Callable[..., Sequence[Tensor]] | None = None,
        *,
        roots: Sequence[object] = (),
        key: Hashable = None,
        inlines: Hashable = None,
        calls: Sequence["Function"] = (),
        recordings: Recent[_Compiled] | None = None,
        record: bool = True,
        arity: int = 0,
    ) -> None:
        self.in_python, self._results, self.record = function, results, record
        self._roots, self._key, self._calls, self._recordings = roots, key, calls, recordings
        self._inlines = inlines
        self.refusal: Refusal | None = None
        self.refused: dict[str, Refusal] = {}
        self.wary, self.compares, self.builds = False, True, 0
        self._foreign, self._apart, self._changes = True, False, 0
        self._arity, self._has_failed, self._live = arity, False, present_live()
        self._compiled: dict[Signature, tuple[Executable, Recording]] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_compiled": {}}

    def __call__(self, *args: Argument) -> Results:
        if (recorder := active()) is not None:
            tensors = list(map(as_tensor, args))
            if recorder.anchor is not None and self._arity and torch.is_grad_enabled():
                return differentiable_call(
                    recorder, functools.partial(self._call, recorder, True), self.pullback, tensors
                )
            return self._call(recorder, False, *tensors)
        executable = self.executable(*args)
        found = None if executable is None else executable.run(args)
        if found is not None:
            return found
        results = self.in_python(*args)
        if executable is not None and self.is_foreign:  # another branch may have had effects
            self.check()
        return results

    @unwatched
    def _call(self, recorder: Recorder, pure: bool, *args: Tensor) -> list[Tensor]:
        assert self._results is not None
        with internals.without_dispatch():
            likes = [torch.ones_like(like) if recorder.is_stand_in(like) else like for like in self._results(*args)]
            results = [like.detach().clone(memory_format=torch.contiguous_format) for like in likes]
        recorder.real &= not args  # or else its results are stand-ins
        recorder.call(self, args, results, pure)
        return results

    @functools.cached_property
    def pullback(self) -> "Function":
        """(*arguments, *a cotangent for each result) -> `derivatives.pull_back`. It exists only as machine code."""
        function, arity = self.in_python, self._arity
        return Function(
            lambda *args: pull_back(function, args[:arity], args[arity:]),
            lambda *args: [arg for arg in args[:arity] if arg.ndim],
            roots=self._roots,
            key=self._key and (self._key, "pullback"),
            calls=self._calls,
            recordings=self._recordings,
        )

    def take_totals(self) -> list[tuple[Tensor, Tensor]]:
        return [pair for executable, _ in self._compiled.values() for pair in executable.take_totals()]

    @property
    def has_parameters(self) -> bool:
        """Whether its own machine code was made from a tensor that requires a gradient."""
        return any(recording.parameters for _, recording in self._compiled.values())

    @property
    def has_failed(self) -> bool:
        """Whether its machine code has ever given up."""
        return self._has_failed or any(executable.has_failed for executable, _ in self._compiled.values())

    @property
    def derived(self) -> list["Function"]:
        """A list of its `pullback`, if that has been asked for."""
        return [self.pullback] if "pullback" in vars(self) else []

    def holds(self) -> bool:
        """Whether it is certain that recording again would give the same."""
        return all(_holds(executable.program, recording) for executable, recording in self._compiled.values())

    @property
    def work(self) -> int:
        """About the operations of its machine code, with all that it calls."""
        return max((executable.link()[1] for executable, _ in self._compiled.values()), default=0)

    @property
    def costs(self) -> Costs:
        """The estimated times of its latest machine code, with all that it calls."""
        for executable, _ in reversed(self._compiled.values()):
            calls = (callee.costs for callee in executable.callees_by_site)
            return functools.reduce(Costs.with_callee, calls, _costs[executable.program])
        return Costs()

    @property
    def has_stand_ins(self) -> bool:
        """Whether the user's code in it has arrays too large to have been computed when it was recorded."""
        return any(recording.foreign and recording.large for _, recording in self._compiled.values())

    @property
    def branches(self) -> bool:
        """Whether the user's code in it has a way that was not recorded, which Python would take."""
        return any(recording.branches for _, recording in self._compiled.values())

    def run_compiled(self, *args: Argument) -> Results | None:
        """Run it by the machine code that it has, if that serves."""
        executable = self.compiled_for(signature_of(args))
        return None if executable is None else executable.run(args)

    def without(self, part: str) -> "Function":
        """The same function, with that part called in Python."""
        other = Function(self.in_python, roots=self._roots)
        other.compares = False
        other.refused = self.refused | {part: Refusal("it is under suspicion")}
        return other

    def locate(self, *args: Argument) -> tuple[str, str | None]:
        """The user's line and the part of the first operation whose machine code differs from torch, if one does."""
        tensors = list(map(as_tensor, args))
        with contextlib.suppress(Refusal):
            recording = record(self.in_python, tensors, _count(tensors), self._roots, True, self.refused, each=True)
            found = Executable(_program(recording), recording.captured, recording.callees).run(args)
            for result, value, origin in zip(found or (), recording.values, recording.sources, strict=False):
                if not relative_gap(result, value) <= _tolerance(recording) / 100:
                    return origin
        return "", None

    @property
    def is_foreign(self) -> bool:
        """Whether any of its machine code was made from the user's code."""
        return any(recording.foreign for _, recording in self._compiled.values())

    def admit_foreign(self, admitted: bool) -> None:
        """Say whether the user's code is to be recorded. Otherwise it is called as Python."""
        if admitted == self._foreign:
            return
        self._foreign = admitted
        waiting = [name for name, refusal in self.refused.items() if isinstance(refusal, NotYetError)]
        if waiting or isinstance(self.refusal, NotYetError) or self.is_foreign:
            self.refused = {name: refusal for name, refusal in self.refused.items() if name not in waiting}
            self.refusal = None if isinstance(self.refusal, NotYetError) else self.refusal
            self._compiled = {}

    def forgive(self) -> None:
        """Forget that its machine code has given up, as it may have in an earlier run."""
        self._has_failed = False
        for executable, _ in self._compiled.values():
            executable.has_failed = False

    def forget(self) -> None:
        """Record it anew at its next call."""
        self._has_failed, self._compiled = self.has_failed, {}

    def check(self) -> None:
        """Forget machine code that no longer holds. If that happens time and again, it runs in Python from then on."""
        if not self.holds():
            self._changes += 1
            if self._changes > _FREE_CHANGES or not self.can_be_checked:
                self.refusal = self.why_not_trusted()
            self.forget()

    @property
    def can_be_checked(self) -> bool:
        """Whether `holds` can ever be true."""
        return all(_is_checkable(executable.program, recording) for executable, recording in self._compiled.values())

    def why_not_trusted(self) -> Refusal:
        """The reason to give for leaving it in Python, once its machine code does not hold."""
        place = next((recording.place for _, recording in self._compiled.values()), "")
        if self.can_be_checked:
            return Refusal("code that runs in Python keeps changing what it reads", place)
        return Refusal("other code runs in Python, and what it reads cannot be checked for changes", place)

    def keep_parts_apart(self) -> None:
        """Make each part that is the user's code a wary function of its own, which this one calls."""
        self._apart = True
        if self.is_foreign:
            self._compiled = {}

    def compiled_for(self, signature: Signature) -> Executable | None:
        found = self._compiled.get(signature)
        return found[0] if found and self.record else None

    def executable(self, *args: Argument) -> Executable | None:
        """Its machine code for arguments like these. It is made now if need be."""
        if self.wary:
            self.check()
        if not (self.record and ENABLED) or self.refusal is not None:
            return None
        signature = signature_of(args)
        if signature not in self._compiled:
            try:
                self._compiled[signature] = self._build(args, signature)
                self.builds += 1
            except Refusal as refusal:
                self.refusal = refusal.detached()
        return self.compiled_for(signature)

    def _build(self, args: Sequence[Argument], signature: Signature) -> tuple[Executable, Recording]:
        key = None if self._key is None or self.refused or self._apart else (self._key, signature)
        own_key = key and (key, self._inlines)
        known = _recordings.get(key) or (self._recordings.get(own_key) if self._recordings else None)
        if known is not None and (recording := self._reused(known)) is not None:
            callees = list(map(self._callee_at, known.callees))
            return Executable(known.program, recording.captured, callees, recording.differentiated), recording
        program, recording = self._compile(args)
        executable = Executable(program, recording.captured, recording.callees, recording.differentiated)
        if recording.real and self.compares:
            _compare(executable.run(args), recording)
            executable.take_totals()
        callees, recording = recording.callees, recording._replace(values=[], callees=[], origins=[])
        store = self._recordings if recording.holds_data or recording.foreign else _recordings
        if key is not None and store is not None and self._can_share(recording) and not self.refused:
            store.put(
                key if store is _recordings else own_key,
                _Compiled(program, recording, list(map(self._place_of, callees))),
            )
        return executable, recording

    def _can_share(self, recording: Recording) -> bool:
        """A `Live` writes to the arrays of its recordings. Which branch is recorded depends on the arguments."""
        is_live = self._live is not None and (recording.foreign or recording.guards.size)
        return recording.guards.exact and not (is_live or recording.branches)

    def _reused(self, known: _Compiled) -> Recording | None:
        """An earlier recording, with its tensors read anew, if all else that it has read is the same."""
        recording, prologue = known.recording, known.recording.prologue
        if not self._can_share(recording) or (recording.foreign and not self._foreign):
            return None
        if _holds(known.program, recording):
            return recording
        if prologue is None or not recording.guards.python_is_unchanged():
            return None
        try:
            with torch.no_grad():
                fresh = dict(zip(map(id, prologue.buffers), prologue.run(), strict=True))
        except ChangedError:
            return None
        captured = [fresh.pop(id(array), array) for array in recording.captured]
        return None if fresh else recording._replace(captured=captured, guards=recording.guards.renewed())

    def _place_of(self, callee: "Function | LibraryCall") -> tuple[int, bool] | LibraryCall:
        if isinstance(callee, LibraryCall):
            return callee
        return next((k, callee is not call) for k, call in enumerate(self._calls) if callee in (call, *call.derived))

    def _callee_at(self, place: tuple[int, bool] | LibraryCall) -> "Function | LibraryCall":
        if isinstance(place, LibraryCall):
            return place
        number, back = place
        return self._calls[number].pullback if back else self._calls[number]

    def _compile(self, args: Sequence[Argument]) -> tuple[Program, Recording]:
        """A part that is refused is left out, and the rest is recorded again."""
        tensors = list(map(as_tensor, args))
        foreign, apart = self._foreign and not self._apart, set[str]()
        while True:
            try:
                prologue = Prologue(final=self._live is not None) if self._live or self._key else None
                parts = foreign, self.refused, apart
                recording = record(self.in_python, tensors, _count(tensors), self._roots, *parts, prologue=prologue)
                program = _programs.get(recording.tape) or _programs.put(recording.tape, _program(recording))
                if self._live and prologue and (recording.foreign or recording.guards.size):
                    self._live.add(prologue, recording.guards, recording.foreign)
                return program, recording
            except Refusal as refusal:
                if refusal.part is None or refusal.part in {*self.refused, *apart}:
                    raise
                if isinstance(refusal, NotYetError) and self._foreign:
                    apart.add(refusal.part)
                else:
                    self.refused[refusal.part] = refusal.detached()


def _count(args: Sequence[Tensor]) -> int:
    """The number of the particles."""
    return next((len(tensor) for tensor in args if tensor.ndim > 1), 1)


def _is_checkable(program: Program, recording: Recording) -> bool:
    """Data that would take longer to compare than the code takes to run are not compared."""
    return recording.guards.exact and recording.guards.size <= max(_FEW_BYTES, 8 * program.work)


def _holds(program: Program, recording: Recording) -> bool:
    return _is_checkable(program, recording) and recording.guards.are_unchanged()


def as_tensor(value: Argument) -> Tensor:
    value = plain(value)
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")


def _program(recording: Recording) -> Program:
    try:
        program = Program(lower(recording.tape, recording.origins))
    except RecursionError as error:
        raise SizeRefusal("its formula is nested too deeply") from error
    except Exception as error:
        raise Refusal(f"the compiler has failed, with {type(error).__name__}: {error!s:.200}") from error
    _costs[program] = costs_of(recording.tape, program.work)
    return program


def _compare(found: Results | None, recording: Recording) -> None:
    """The machine code's results against those that torch gave while it was recorded."""
    for result, value in zip(found or (), recording.values, strict=False):
        if not (worst := relative_gap(result, value)) <= _tolerance(recording):
            place = next((place for place, _ in reversed(recording.origins) if place), "")
            cause = f"its machine code differs from torch by {worst:.1g}, as rounding does if it is ill-conditioned"
            raise Refusal(cause, place)


def _tolerance(recording: Recording) -> float:
    return 1e-3 if is_single(recording.tape) else 1e-6


def first_argument(first: Tensor, *_: Tensor) -> list[Tensor]:
    """The `results` of a function that gives one result like its first argument."""
    return [first]
