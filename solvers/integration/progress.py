"""A progress bar on standard error, for a terminal, and only once the work has proved slow."""

import math
import sys
import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

_QUIET, _REFRESH = 1.0, 0.1  # seconds


class Progress:
    def __init__(self, label: str, total: float, wanted: bool = True) -> None:
        shown = wanted and sys.stderr is not None and sys.stderr.isatty()
        self._label, self._total = label, total if total < math.inf else None
        self._due = time.monotonic() + _QUIET if shown else float("inf")
        self._bar: Bar | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def update(self, done: float, label: str | None = None) -> None:
        self._label = label or self._label
        if time.monotonic() < self._due:
            return
        if self._bar is None:
            from rich import console, progress

            self._bar = progress.Progress(console=console.Console(stderr=True), transient=True, auto_refresh=False)
            self._task = self._bar.add_task(self._label, total=self._total)
            self._bar.start()
        self._bar.update(self._task, completed=done, description=self._label, refresh=True)
        self._due = time.monotonic() + _REFRESH
