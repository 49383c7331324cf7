"""Running torch code once, under watch, and keeping what it has done."""

import contextlib
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from shifr.compiler import scalars
from shifr.compiler.errors import Refusal
from shifr.compiler.lower.tape import Tape
from shifr.compiler.record.boundary import Boundary, unwatched
from shifr.compiler.record.prologue import Prologue
from shifr.compiler.record.recorder import Recorder
from shifr.compiler.watch.guards import Guards
from shifr.compiler.watch.watcher import Watcher

_local = threading.local()


class Recording(NamedTuple):
    """What is kept of one recorded call.

    `captured` and `callees` are what the tape's numbers refer to. `origins` has each entry's line and part.

    `values` are what the function returned. They are `real` unless some were made up, as `large` ones are. `place` is
    the first line of the user's that ran, if it is `foreign`. While the `guards` hold, recording again would give the
    same. They keep some of the user's data alive if it `holds_data`. `parameters` are the tensors from outside that
    require a gradient, and `differentiated` the one that each of the tape's totals belongs to.
    """

    tape: Tape
    captured: list[np.ndarray]
    callees: list[Any]
    origins: list[tuple[str, str | None]]
    values: list[Tensor]
    sources: list[tuple[str, str | None]]
    real: bool
    large: bool
    foreign: bool
    place: str
    branches: bool
    guards: Guards
    holds_data: bool
    parameters: list[Tensor]
    differentiated: list[Tensor]
    prologue: Prologue | None


def active() -> Recorder | None:
    """The recorder of this thread, while a function is being recorded."""
    return getattr(_local, "recorder", None)


@contextlib.contextmanager
def _activated(recorder: Recorder) -> Iterator[None]:
    _local.recorder = recorder
    try:
        with torch.inference_mode(False), torch.no_grad(), Boundary(recorder), recorder:
            yield
    finally:
        _local.recorder = None


def record(
    function: Callable[..., Sequence[Any]],
    args: Sequence[Tensor],
    particles: int,
    roots: Sequence[object] = (),
    foreign: bool = True,
    refused: Mapping[str, Refusal] | None = None,
    apart: Collection[str] = (),
    each: bool = False,
    prologue: Prologue | None = None,
) -> Recording:
    """Record one call of a function.

    Raises `Refusal`. `roots` are what the function can reach. Without `foreign`, a user's code is refused.

    The parts that are `refused` are called in Python, and those that are `apart` as functions of their own. With
    `each`, the outputs are the results of all operations whose values are real. `sources` has their lines and parts.
    A `prologue` is given all that is computed from outside tensors alone.
    """
    watcher = Watcher(foreign)
    recorder = Recorder(watcher, {*(refused or ()), *apart}, apart, particles)
    recorder.kept, recorder.prologue = [] if each else None, prologue
    with torch.inference_mode(False):
        inputs = [arg.detach().clone(memory_format=torch.contiguous_format) for arg in args]
    for tensor in inputs:
        recorder.write("input", [], [tensor])
    try:
        with _activated(recorder), watcher.watching(*roots):
            values = list(map(scalars.plain, function(*inputs)))
            outputs = unwatched(recorder.encode)(values)
    except (Refusal, Exception) as error:
        refusal = watcher.refusal or error
        if not isinstance(refusal, Refusal):
            cause = f"it fails when it is recorded: {type(error).__name__}: {error!s:.200}"
            refusal = Refusal(cause, watcher.place_of_failure())
        refusal.part = recorder.part
        raise refusal from error.__cause__ if refusal is error else error
    if prologue is not None:
        prologue.finish()
    if recorder.kept is not None:
        outputs, values = tuple(kept[0] for kept in recorder.kept), [kept[1] for kept in recorder.kept]
    tape = Tape(particles, tuple(recorder.entries), outputs)
    return Recording(
        tape,
        recorder.captured,
        recorder.callees,
        recorder.origins,
        values,
        [origin for *_, origin in recorder.kept or ()],
        recorder.real,
        recorder.has_stand_ins,
        watcher.foreign,
        watcher.first,
        watcher.branches,
        watcher.guards,
        watcher.holds_data,
        list(recorder.parameters.values()),
        recorder.differentiated,
        prologue,
    )
