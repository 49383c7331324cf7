"""A run's records and its events' conditions, as functions for the compiled loop to call."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from shifr import compiler
from shifr.particles import Particles
from shifr.solvers.integration.events import EventLocator
from shifr.solvers.integration.output import Output


class Watches:
    """`conditions` and `records` each map (t, x, v, w) to a tensor for each of theirs. `owners` has those by name."""

    def __init__(self, events: EventLocator, output: Output) -> None:
        self.events, self._output = events, output
        self._conditions = {f"event {k}": event.condition for k, event in enumerate(events.events)}
        self._records = {f"record {name!r}": function for name, function in output.record.items()}
        self.owners: dict[str, object] = {**self._conditions, **self._records}
        self.functions = self.conditions, self.records = [
            compiler.Function(
                compiler.Method(self, f"_{kind}_at"), compiler.Method(self, f"_like_{kind}"), record=bool(owners)
            )
            for kind, owners in (("conditions", self._conditions), ("records", self._records))
        ]

    @property
    def refusals(self) -> dict[str, compiler.Refusal]:
        found: dict[str, compiler.Refusal] = {}
        for function, names in zip(self.functions, (self._conditions, self._records), strict=True):
            found |= function.refused | (dict.fromkeys(names, function.refusal) if function.refusal else {})
        return found

    @property
    def are_compiled(self) -> bool:
        """Otherwise Python must see every step, so that each of them is called as often as it always is."""
        return bool(self.owners) and not self.refusals

    @property
    def shapes(self) -> tuple[object, ...]:
        return tuple(self.events.sizes), *((row.shape, row.dtype) for row in self._output.first_row)

    def _like_conditions(self, t: Tensor, *_: Tensor) -> list[Tensor]:
        return [t.new_ones(size) for size in self.events.sizes]

    def _like_records(self, *_: Tensor) -> list[Tensor]:
        return self._output.first_row

    def _conditions_at(self, t: float, *state: Tensor) -> list[Tensor]:
        return _each(self._conditions, lambda index, particles: self.events.condition(index, t, particles), state)

    def _records_at(self, t: float, *state: Tensor) -> list[Tensor]:
        names, row = list(self._output.record), self._output.first_row
        return _each(self._records, lambda k, particles: self._output.value(names[k], t, particles).to(row[k]), state)


def _each(
    owners: Mapping[str, object], value: Callable[[int, Particles], Tensor], state: tuple[Tensor, ...]
) -> list[Tensor]:
    found = []
    for index, (name, owner) in enumerate(owners.items()):
        if not compiler.is_refused(name):
            with compiler.watched(name, owner):
                found.append(value(index, Particles.unchecked(*map(torch.clone, state))))
    return found
