"""Shallow copies of Python's and NumPy's changeable things, to compare with them later and to put them back."""

import collections
import functools
import operator
import random
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import torch

ABSENT = object()
GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
Entries = list[Any] | set[Any] | collections.deque[Any] | bytearray


class Copy(NamedTuple):
    """`change` completes the sentence "It runs in Python, because …"."""

    change: str
    is_intact: Callable[[], bool]
    restore: Callable[[], object]


def _identical(first: Collection[object], second: Collection[object]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def bound(owner: Any, name: str) -> object:
    """An entry of a namespace, or an attribute."""
    try:
        return owner[name] if type(owner) is dict else object.__getattribute__(owner, name)
    except (KeyError, AttributeError, ValueError):
        return ABSENT


def of_binding(owner: Any, name: str, what: str) -> Copy:
    before, keyed = bound(owner, name), type(owner) is dict

    def restore() -> None:
        if before is ABSENT:
            (dict.__delitem__ if keyed else object.__delattr__)(owner, name)
        else:
            (dict.__setitem__ if keyed else object.__setattr__)(owner, name, before)

    return Copy(f"it changes {what}", lambda: bound(owner, name) is before, restore)


def of_dictionary(entries: dict[Any, Any], what: str) -> Copy:
    before = dict(entries)

    def restore() -> None:
        entries.clear()
        for key, value in before.items():
            entries[key] = value

    def is_intact() -> bool:
        return _identical(entries.values(), before.values()) and _identical(entries, before)

    return Copy(f"it changes {what}", is_intact, restore)


def of_entries(entries: Entries) -> Copy:
    before, refill = list(entries), entries.update if isinstance(entries, set) else entries.extend
    change = f"it changes a {type(entries).__name__}"
    return Copy(change, lambda: _identical(entries, before), lambda: (entries.clear(), refill(before)))


def of_class(kind: type) -> Copy:
    before = dict(vars(kind))

    def restore() -> None:
        for name in vars(kind).keys() - before.keys():
            delattr(kind, name)
        for name, value in before.items():
            if vars(kind).get(name, ABSENT) is not value:
                setattr(kind, name, value)

    change = f"it changes an attribute of the class {kind.__name__}"
    return Copy(change, lambda: _identical(vars(kind).values(), before.values()), restore)


def of_array(array: np.ndarray) -> Copy:
    before, contents = array.copy(), array.tobytes()
    return Copy("it changes a NumPy array", lambda: array.tobytes() == contents, lambda: np.copyto(array, before))


def of_tensor(tensor: torch.Tensor) -> Copy:
    """It is not put back: the recorder refuses a change before it is made."""
    array, address = tensor.detach().numpy(), tensor.data_ptr()
    contents = array.tobytes()
    return Copy(
        "it changes a tensor", lambda: tensor.data_ptr() == address and array.tobytes() == contents, lambda: None
    )


def of_generator(generator: Any) -> Copy:
    read: Any
    write: Any
    if isinstance(generator, random.Random):
        read, write = generator.getstate, generator.setstate
    elif isinstance(generator, np.random.RandomState):
        read, write = functools.partial(generator.get_state, legacy=False), generator.set_state
    else:
        bits = getattr(generator, "bit_generator", generator)
        read, write = lambda: bits.state, functools.partial(setattr, bits, "state")
    before = read()
    return Copy("it draws random numbers", lambda: _same_state(read(), before), lambda: write(before))


def _same_state(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(_same_state(value, second[key]) for key, value in first.items())
    return first.tobytes() == second.tobytes() if isinstance(first, np.ndarray) else bool(first == second)
