"""Noticing that the user's code has changed the flow between two steps."""

from shifr import compiler
from shifr.compiler.watch.guards import Guards
from shifr.system import System

_MOST_GUARDS = 5000  # Checking more would cost about as much as making the evaluation again.


class Edits:
    """A step may leave an evaluation of the flow for the next one, and an edit of the flow makes that stale.

    `watch` is called before the user's code runs, and `noticed` after it. Where no evaluation is `carried` from one
    step to the next, they do nothing.
    """

    def __init__(self, flow: System, carried: bool) -> None:
        equations = flow.equations
        self._parts = (equations.target, *equations.key) if carried else ()
        self._guards: Guards | None = None
        self._noticed = self._is_too_large = False

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_guards": None}

    def rule_out(self) -> None:
        """Nothing that runs between the steps can edit the flow."""
        self._parts = ()

    def watch(self) -> None:
        """What the flow's own code has changed so far, such as a count of its calls, is no edit."""
        if self._guards is None and self._parts and not self._is_too_large:
            self._guards = compiler.Survey(*self._parts, guarded=True).guards
            self._is_too_large = len(self._guards) > _MOST_GUARDS
        if self._is_too_large:
            self._guards, self._noticed = None, True
        elif self._guards is not None and not self._noticed:
            self._guards.renew()

    def noticed(self) -> bool:
        """Whether there has been an edit that has not been taken."""
        self._noticed = self._noticed or not (self._guards is None or self._guards.are_unchanged())
        return self._noticed

    def take(self) -> bool:
        """Whether there has been an edit since the last call. It may have brought new objects to watch."""
        noticed, self._noticed = self.noticed(), False
        self._guards = None if noticed else self._guards
        return noticed
