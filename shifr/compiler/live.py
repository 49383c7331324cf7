"""Machine code that lasts over many runs, and reads its tensors anew for each."""

import contextlib
import threading
import weakref
from collections.abc import Iterator

import numpy as np
import torch

from shifr.compiler.record.prologue import Prologue
from shifr.compiler.watch.guards import Guards

_local = threading.local()
#: The contents of the buffers of each prologue.
Contents = dict[Prologue, list[np.ndarray]]


class Live:
    """The recordings of the functions that were made while it was `in_use`. It has had `count` of the user's code.

    `is_stale` says that a Python value which one of them has read has changed since. Their code keeps the old value.
    """

    def __init__(self) -> None:
        self._recorded = weakref.WeakKeyDictionary[Prologue, Guards]()
        self._lock = threading.RLock()
        self.count, self.is_stale = 0, False

    def add(self, prologue: Prologue, guards: Guards, foreign: bool) -> None:
        prologue.contents = [buffer.copy() for buffer in prologue.buffers]
        self._recorded[prologue], self.count = guards, self.count + foreign

    @property
    def contents(self) -> Contents:
        """What the code holds now."""
        return {prologue: prologue.contents for prologue in self._recorded}

    @contextlib.contextmanager
    def in_use(self, contents: Contents | None = None) -> Iterator[None]:
        """Use the machine code, for one thread at a time.

        The code holds these `contents` meanwhile, as a backward pass needs.
        """
        with self._lock:
            outer, _local.live, present = present_live(), self, self.contents if contents else {}
            try:
                _load(contents or {})
                yield
            finally:
                _local.live = outer
                _load(present)

    def read_tensors(self) -> None:
        """Give the code the present numbers of its tensors. Raises `ChangedError` if it cannot follow them."""
        recorded = list(self._recorded.items())
        self.is_stale = self.is_stale or not all(guards.python_is_unchanged() for _, guards in recorded)
        with torch.no_grad():
            _load({prologue: prologue.run() for prologue, _ in recorded})
        for _, guards in recorded:
            guards.renew()


def _load(contents: Contents) -> None:
    for prologue, arrays in contents.items():
        if arrays is not prologue.contents:
            prologue.contents = []  # until all are written
            for buffer, array in zip(prologue.buffers, arrays, strict=True):
                buffer[...] = array
            prologue.contents = arrays


def present_live() -> Live | None:
    """The one that is in use in this thread, if there is one."""
    return getattr(_local, "live", None)
