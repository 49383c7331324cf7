"""Taking a stage's long arrays a few rows at a time, so that they stay in the cache.

For one block of particles, a model has an array with an entry for each row of its data, and a sum over pairs has one
with an entry for each other particle. A *band* is a run of kernels that share such an axis of rows. It takes some rows
through all its kernels before the next ones, and a sum over the rows adds to what the earlier ones have left.
"""

import itertools
from typing import NamedTuple

from shifr.compiler.plan.schedule import Schedule, Stage, extent_of, lanes_in
from shifr.compiler.simplify.graph import Node

#: LLVM's time, and the depth of its recursion, grow faster than a function's length.
MOST_KERNELS = 60
_LONG = 128  # entries for each particle
_CACHE = 2048  # numbers, which leave room in the fastest cache
_LEAST_HEIGHT, _MOST_HEIGHT = 16, 64


class Band(NamedTuple):
    """Kernels that work through their rows together, a few at a time.

    `axes` has the axis of the `rows` in each kernel's loops. `short` arrays hold only `height` rows at a time.

    Without axes, the kernels are simply computed one after the other.
    """

    kernels: list[Node]
    axes: dict[Node, int]
    rows: int = 0
    height: int = 0
    short: frozenset[Node] = frozenset()


def split(stage: Stage, schedule: Schedule, lanes: int) -> list[Band]:
    axes: dict[Node, int] = {}
    levels: dict[Node, int] = {}
    for kernel in stage.kernels:
        axis, followed = _row_axis(kernel, axes, schedule) if stage.by_blocks else (None, set())
        earlier = [read for read in schedule.reads[kernel] if read in levels]
        level = max((levels[read] + (read in axes and read not in followed) for read in earlier), default=0)
        levels[kernel] = level + (level % 2 != (axis is not None))
        if axis is not None:
            axes[kernel] = axis

    def place(kernel: Node) -> tuple[int, int]:
        return levels[kernel], extent_of(kernel)[axes[kernel]] if kernel in axes else 0

    bands = []
    for (_, rows), group in itertools.groupby(sorted(stage.kernels, key=place), place):
        while kernels := list(itertools.islice(group, MOST_KERNELS)):
            needed_later = {read for other in stage.kernels if other not in kernels for read in schedule.reads[other]}
            own = {kernel: axes[kernel] for kernel in kernels if rows}
            short = {kernel for kernel, axis in own.items() if axis < kernel.ndim} & schedule.local - needed_later
            bands.append(Band(kernels, own, rows, _height(own, rows, schedule, lanes), frozenset(short)))
    return [band if len(band.axes) > 1 and band.height < band.rows else Band(band.kernels, {}) for band in bands]


def _row_axis(kernel: Node, axes: dict[Node, int], schedule: Schedule) -> tuple[int | None, set[Node]]:
    """The axis of a kernel's rows, and the arrays that it reads row by row.

    The axis is that of the largest such array, or else its own longest.
    """
    is_long = kernel.size >= _LONG * kernel.graph.count
    if kernel.op not in ("map", "take", "reduce", "subtotals"):
        return None, set()
    if not (is_long or any(read in axes for read in schedule.reads[kernel])):
        return None, set()
    extent = extent_of(kernel)
    followed = {
        axis: {
            read
            for read, images in schedule.images(kernel, axis).items()
            if read in axes and images == {axes[read]} and axes[read] < read.ndim
        }
        for axis, size in enumerate(extent)
        if axis != lanes_in(kernel) and size > _LEAST_HEIGHT
    }
    sizes = {(read.size, axis) for axis, reads in followed.items() for read in reads if read.size >= kernel.size}
    sizes = sizes or {(extent[axis], axis) for axis in followed if is_long and axis < kernel.ndim}
    return (max(sizes)[1], followed[max(sizes)[1]]) if sizes else (None, set())


def _height(axes: dict[Node, int], rows: int, schedule: Schedule, lanes: int) -> int:
    """The number of rows that a band takes at a time.

    If it can, it divides the rows, since a remainder needs code of its own.
    """
    widest = 1
    for kernel, axis in axes.items():
        for read, images in schedule.images(kernel, axis).items():
            numbers = read.size // read.graph.count * lanes if lanes_in(read) not in images and read.particles else 0
            widest = max(widest, (numbers or read.size) // rows if None not in images else 1)
    wanted = min(max(_CACHE // widest, _LEAST_HEIGHT), _MOST_HEIGHT)
    heights = sorted(range(wanted * 3 // 16 * 4, wanted * 3 // 2, 4), key=lambda height: abs(height - wanted))
    return next((height for height in heights if rows % height == 0), heights[0])
