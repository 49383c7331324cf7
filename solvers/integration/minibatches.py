"""One minibatch holds for a whole step of the grid: for all its stages, and across its jumps."""

from shifr import compiler
from shifr.equations import Batch, Equations
from shifr.solvers.integration.control import Control, Grid
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.randomness import Stream, generator, offset_for


def batch_at(t: float, equations: Equations, control: Control, seed: int) -> Batch:
    """What the step from t sees."""
    return (
        equations.batch(generator(seed, Stream.BATCH, _number(t, control)))
        if equations.stochastic
        else equations.target
    )


def _number(t: float, control: Control) -> int:
    return offset_for(control.t0, control.dt) + control.index(t) if isinstance(control, Grid) else 0


class Minibatches:
    """The source of a field's minibatches. If `t` is given, the field has the one for that time already."""

    def __init__(self, field: Field, control: Control, t: float | None = None) -> None:
        self._field, self._control = field, control
        self._drawn = None if t is None else (_number(t, control), field.brownian.seed)
        self.function = compiler.Function(compiler.Method(self, "_draw"), _nothing, record=False)

    def draw(self, t: float) -> None:
        """Give the field its minibatch for the step from t. Recorded code calls Python for it."""
        if self._field.equations.stochastic:
            self.function(t)

    def _draw(self, t: float) -> tuple[()]:
        field, drawn = self._field, (_number(t, self._control), self._field.brownian.seed)
        if drawn != self._drawn:
            field.use(batch_at(t, field.equations, self._control, field.brownian.seed))
            self._drawn = drawn
        return ()


def _nothing(t: float) -> list:
    return []
