"""How far a run has been audited, and going back there if an audit fails."""

import warnings

import numpy as np
import torch

from shifr.errors import ShifrError, ShifrWarning
from shifr.solvers.carry import Carry
from shifr.solvers.integration.bursts import Bursts
from shifr.solvers.integration.control import AcceptedStep
from shifr.solvers.solution import Solution
from shifr.threads import fork_safe

_REMEDY = 'Please report this. Until it is mended, pass backend="torch".'


class AuditFailed(Exception):
    """An audit has found a mismatch, which is its message. The integrator catches it."""

    def report(self, partial: Solution | None, t: float) -> None:
        """Warn that the run goes on from t. If it cannot, raise with the `partial` solution up to there."""
        if partial is not None:
            error = ShifrError(f"{self} Your code has seen states after t = {t:g} that may be wrong. {_REMEDY}")
            error.partial = partial
            raise error from None
        warnings.warn(f"{self} The run goes on in torch from t = {t:g}. {_REMEDY}", ShifrWarning, stacklevel=5)


class Trust:
    """How far a run has been audited.

    `carry` is the one after the last step that has passed an audit, or else the run's first.
    """

    def __init__(self, bursts: Bursts, carry: Carry) -> None:
        self._bursts = bursts
        self.keep(carry)

    def keep(self, carry: Carry) -> None:
        self.carry, self._changes = carry, self._bursts.compilation.changes

    def audit(self, now: Carry, accepted: AcceptedStep | None, last: bool) -> bool:
        """Make the audit of the step from `now`, if it is due.

        Returns whether there was one, and raises `AuditFailed`.
        """
        audit = self._bursts.audit
        if not self._bursts.has_machine_code or not audit.is_due(now.steps + 1, last):
            return False
        if (mismatch := audit.find(now, accepted)) is not None:
            raise AuditFailed(f"{mismatch}, at t = {now.t:g}.")
        return True

    def audit_end(self, now: Carry) -> None:
        """Audit a run that has ended or failed, where its last step could not be known as such."""
        if now.steps > self.carry.steps:
            with torch.inference_mode(False), fork_safe(), np.errstate(all="ignore"):
                self.audit(now, None, last=True)

    def cannot_undo(self, now: Carry, watched: bool) -> bool:
        """Whether the user's code has seen the steps since, or has changed what the flow reads."""
        return now.steps > self.carry.steps and (watched or self._bursts.compilation.changes > self._changes)
