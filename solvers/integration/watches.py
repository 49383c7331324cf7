"""A run's records and its events' conditions, as functions for the compiled loop to call."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from shifr import compiler
from shifr.particles import Particles
from shifr.solvers.integration.events import EventLocator
from shifr.solvers.integration.output import Records, record_value
from shifr.solvers.steppers.field import weights_of


class RecordWatch:
    """A run's records, as a function for the compiled loop.

    `function` maps (t, x, v, w) to a row that is `like` the first. `owners` has the records by name.

    `in_python` takes (whether the row is wanted, t, x, v, the solver's w or log w). `error` is what it last raised.
    """

    def __init__(self, record: Records, first_row: Sequence[Tensor], log_weights: bool) -> None:
        self._log_weights = log_weights
        self.error: BaseException | None = None
        self._record, self.like = record, [value.detach() for value in first_row]
        self.owners = {f"record {name!r}": function for name, function in record.items()}
        self.shapes = tuple((value.shape, value.dtype) for value in self.like)
        row, like = compiler.Method(self, "_row"), compiler.Method(self, "_like")
        self.function = compiler.Function(row, like, record=bool(record), arity=4)
        self.in_python = compiler.Function(compiler.Method(self, "_row_if"), like, record=False)

    def _row_if(self, wanted: float, t: float, x: Tensor, v: Tensor, w: Tensor) -> list[Tensor]:
        try:
            return self._row(t, x, v, weights_of(w, self._log_weights)) if wanted else self.like
        except BaseException as error:
            self.error = error
            raise

    def _like(self, *_: Tensor) -> list[Tensor]:
        return self.like

    def _row(self, t: float, *state: Tensor) -> list[Tensor]:
        names, like = list(self._record), self.like

        def value(k: int, particles: Particles) -> Tensor:
            return record_value(self._record, names[k], t, particles, like[k].shape).to(like[k])

        return _each(self.owners, value, state)


class Watches:
    """A run's records and conditions, as functions for the compiled loop.

    `conditions` and `records` each map (t, x, v, w) to a tensor for each of theirs. `owners` has those by name.
    """

    def __init__(self, events: EventLocator, records: RecordWatch) -> None:
        self.events, self.rows = events, records
        self._conditions = {f"event {k}": event.condition for k, event in enumerate(events.events)}
        self.owners: dict[str, object] = {**self._conditions, **records.owners}
        at, like = compiler.Method(self, "_conditions_at"), compiler.Method(self, "_like_conditions")
        self.conditions, self.records = compiler.Function(at, like, record=bool(events.events)), records.function
        self.functions = [self.conditions, self.records]

    @property
    def refusals(self) -> dict[str, compiler.Refusal]:
        found: dict[str, compiler.Refusal] = {}
        for function, names in zip(self.functions, (self._conditions, self.rows.owners), strict=True):
            found |= function.refused | (dict.fromkeys(names, function.refusal) if function.refusal else {})
        return found

    @property
    def are_compiled(self) -> bool:
        return bool(self.owners) and not self.refusals

    @property
    def suit_the_loop(self) -> bool:
        """Whether the loop can evaluate all the conditions.

        Otherwise Python must see every step, so that each condition is called as often as it always is.
        """
        return bool(self.owners) and self.refusals.keys().isdisjoint(self._conditions)

    @property
    def shapes(self) -> tuple[object, ...]:
        return tuple(self.events.sizes), *self.rows.shapes

    def _like_conditions(self, t: Tensor, *_: Tensor) -> list[Tensor]:
        return [t.new_ones(size) for size in self.events.sizes]

    def _conditions_at(self, t: float, *state: Tensor) -> list[Tensor]:
        return _each(self._conditions, lambda index, particles: self.events.condition(index, t, particles), state)


def _each(
    owners: Mapping[str, object], value: Callable[[int, Particles], Tensor], state: tuple[Tensor, ...]
) -> list[Tensor]:
    found = []
    for index, (name, owner) in enumerate(owners.items()):
        if not compiler.is_refused(name):
            with compiler.watched(name, owner):
                found.append(value(index, Particles.unchecked(*map(torch.clone, state))))
    return found
