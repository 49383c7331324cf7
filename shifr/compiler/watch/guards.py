"""Exact checks that what a function has read is still the same."""

import copy
import functools
import operator
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from shifr.compiler import internals

ABSENT = object()


class Guards:
    """Objects are compared by identity, and arrays by their bytes, of which `size` are held.

    They are not `exact` if something was read that cannot be compared.
    """

    def __init__(self) -> None:
        self.exact, self.size = True, 0
        self._reads: list[Callable[[], object]] = []
        self._objects: list[object] = []
        self._measures: list[Callable[[], object]] = []
        self._values: list[object] = []
        self._of_tensors: set[int] = set()  # the places of the measures that concern tensors
        self._collections: list[tuple[Callable[[], Collection[object]], tuple[object, ...]]] = []
        self.same_object(torch.get_default_dtype)

    def __len__(self) -> int:
        return len(self._reads) + len(self._measures)

    def same_object(self, read: Callable[[], Any]) -> Any:
        """Guard the identity of what `read` gives, and return that."""
        self._objects.append(read())
        self._reads.append(read)
        return self._objects[-1]

    def same_value(self, measure: Callable[[], object]) -> None:
        self._values.append(measure())
        self._measures.append(measure)

    def same_entries(self, container: Any) -> None:
        self.same_value(container.__len__)
        if len(container):
            views: list[Any] = [container.keys, container.values] if isinstance(container, dict) else []
            self._collections += [(view, tuple(view())) for view in views or [lambda: container]]

    def same_layout(self, tensor: Tensor) -> None:
        self._of_tensors.add(len(self._measures))
        self.same_value(functools.partial(_layout, tensor))

    def same_tensor(self, tensor: Tensor) -> None:
        array = tensor.detach().numpy()
        self._of_tensors.add(len(self._measures))
        self.same_numbers(array)

    def same_numbers(self, array: np.ndarray) -> None:
        distinct = array[(..., *(slice(None) if step else slice(1) for step in array.strides))]
        self.size += distinct.nbytes
        self.same_value(distinct.tobytes)

    def renew(self) -> None:
        """Take what they read now for what is to stay the same."""
        self._objects, self._values = list(map(operator.call, self._reads)), list(map(operator.call, self._measures))
        self._collections = [(view, tuple(view())) for view, _ in self._collections]

    def renewed(self) -> "Guards":
        """A copy that has been renewed."""
        other = copy.copy(self)
        other.renew()
        return other

    def are_unchanged(self) -> bool:
        """Whether all is as it was, as far as the guards can see."""
        return self._has_same_objects() and all(map(operator.eq, map(operator.call, self._measures), self._values))

    def python_is_unchanged(self) -> bool:
        """The same, whatever has happened to tensors."""
        measures = (
            pair for k, pair in enumerate(zip(self._measures, self._values, strict=True)) if k not in self._of_tensors
        )
        return self._has_same_objects() and all(measure() == value for measure, value in measures)

    def _has_same_objects(self) -> bool:
        return all(map(operator.is_, map(operator.call, self._reads), self._objects)) and all(
            all(map(operator.is_, view(), entries)) for view, entries in self._collections
        )


def _layout(tensor: Tensor) -> tuple[object, ...]:
    hooked = bool(internals.hooks_of(tensor))
    return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype, tensor.requires_grad, hooked
