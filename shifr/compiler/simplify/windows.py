"""Strided windows on row-major arrays, which is all that slicing, transposing, reshaping and broadcasting are."""

import functools
import math
from typing import NamedTuple

Shape = tuple[int, ...]


class Window(NamedTuple):
    """A strided view of an array. Its entry at an index is the array's entry number offset + index · strides."""

    shape: Shape
    strides: Shape
    offset: int = 0

    def normalised(self) -> "Window":
        strides = tuple(0 if size == 1 else step for size, step in zip(self.shape, self.strides, strict=True))
        return Window(self.shape, strides, self.offset)

    def span(self) -> range:
        """The entries from the lowest to the highest that it shows."""
        reaches = [(size - 1) * step for size, step in zip(self.shape, self.strides, strict=True)]
        lowest = self.offset + sum(reach for reach in reaches if reach < 0)
        return range(lowest, lowest + sum(map(abs, reaches)) + 1)


class Affine(NamedTuple):
    """An index into the array is `start` + Σ_a index_a `steps[a]`, for an index into the window."""

    start: Shape
    steps: tuple[Shape, ...]


@functools.lru_cache(maxsize=4096)
def whole(shape: Shape) -> Window:
    return Window(shape, tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))).normalised()


def _digits(number: int, shape: Shape) -> Shape:
    digits = []
    rest = abs(number)
    for size in shape[:0:-1]:
        rest, digit = divmod(rest, size)
        digits.append(digit)
    return tuple(digit if number >= 0 else -digit for digit in [*digits, rest][::-1]) if shape else ()


@functools.lru_cache(maxsize=4096)
def affine(window: Window, shape: Shape) -> Affine | None:
    """A window as a map between indices.

    It is None if moving along one of the window's axes carries from one of the array's axes into another.
    """
    start = _digits(window.offset, shape)
    steps = tuple(_digits(stride, shape) for stride in window.strides)
    for axis, size in enumerate(shape):
        span = Window(window.shape, tuple(step[axis] for step in steps), start[axis]).span()
        if span.start < 0 or span.stop > size:
            return None
    return Affine(start, steps)


def around(shape: Shape, axis: int) -> Shape:
    """The shape with all axes before `axis` merged, and all after it."""
    return math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])


def image_of_axis(window: Window, shape: Shape, axis: int) -> int | None:
    """The window's axis that runs along the whole of the array's `axis`, and along no other."""
    found = affine(window, around(shape, axis))
    for candidate, step in enumerate(found.steps if found else ()):
        if step == (0, 1, 0) and window.shape[candidate] == shape[axis]:
            return candidate
    return None


@functools.lru_cache(maxsize=4096)
def source_of_axis(window: Window, shape: Shape, axis: int) -> int | None:
    """The array's axis whose image is the window's `axis`."""
    fitting = (k for k, size in enumerate(shape) if size == window.shape[axis])
    return next((k for k in fitting if image_of_axis(window, shape, k) == axis), None)


def compose(inner: Window, outer: Window) -> Window | None:
    """One window for the `outer` one on the `inner` one, if there is one."""
    sizes: list[int] = []
    strides: list[int] = []
    for size, stride in zip(inner.shape, inner.strides, strict=True):
        if sizes and strides[-1] == size * stride:
            sizes[-1], strides[-1] = sizes[-1] * size, stride
        elif size > 1:
            sizes.append(size)
            strides.append(stride)
    found = affine(outer, tuple(sizes))
    if found is None:
        return None

    def moved(index: Shape) -> int:
        return sum(k * stride for k, stride in zip(index, strides, strict=True))

    return Window(outer.shape, tuple(map(moved, found.steps)), inner.offset + moved(found.start))
