"""A run's records and its events' conditions, as one function for the compiled loop to call."""

from torch import Tensor

from shifr import compiler
from shifr.particles import Particles
from shifr.solvers.integration.events import EventLocator
from shifr.solvers.integration.output import Output


class Watches:
    """`function` maps (t, x, v, w) to the conditions and then the records. `owners` has the function of each."""

    def __init__(self, events: EventLocator, output: Output) -> None:
        self._events, self._output = events, output
        self.owners: dict[str, object] = {f"event {k}": event.condition for k, event in enumerate(events.events)}
        self.owners |= {f"record {name!r}": function for name, function in output.record.items()}
        self.function = compiler.Function(self._values, self._like, record=bool(self.owners))

    @property
    def are_compiled(self) -> bool:
        """Otherwise Python must see every step, so that each of them is called as often as it always is."""
        return self.function.record and not self.function.refused and self.function.refusal is None

    @property
    def shapes(self) -> tuple[object, ...]:
        return len(self._events.events), *((row.shape, row.dtype) for row in self._output.first_row)

    def _like(self, t: Tensor, *_: Tensor) -> list[Tensor]:
        return [*[t] * len(self._events.events), *self._output.first_row]

    def _values(self, t: float, x: Tensor, v: Tensor, w: Tensor) -> list[Tensor]:
        found, records = [], list(self._output.record)
        for index, (name, owner) in enumerate(self.owners.items()):
            if compiler.is_refused(name):
                continue
            with compiler.watched(name, owner):
                particles, record = (
                    Particles.unchecked(x.clone(), v.clone(), w.clone()),
                    index - len(self._events.events),
                )
                if record < 0:
                    found.append(compiler.as_tensor(self._events.condition(index, t, particles)))
                else:
                    found.append(self._output.value(records[record], t, particles).to(self._output.first_row[record]))
        return found
