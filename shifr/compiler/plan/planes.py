"""What the passes over all pairs keep for each other.

A *plane* has one number for each pair: the squared distance, or a costly function of it, such as a kernel. While
the pairs are few enough, a plane that a later pass needs is kept in memory, and not computed again.
"""

import itertools
from typing import NamedTuple

from shifr.compiler.plan.schedule import Schedule, is_cheap
from shifr.compiler.simplify.graph import PASSES, Node

#: Past so many pairs nothing is kept, and memory is linear in the number of particles.
TABLE_LIMIT = 4096**2


class Plan(NamedTuple):
    """The planes that one pass `uses`, and the places of those that it `finds` and `leaves`."""

    uses: list[Node]
    finds: dict[Node, int]
    leaves: dict[Node, int]


def kernels_of(node: Node) -> list[Node]:
    """The functions of the distance that a pass adds up."""
    if node.op != "pairs":
        return [node.args[0]]
    return [kernel for kernel, columns in zip(node.args[1:3], node.data, strict=True) if columns]


def _below(node: Node, stop_at_costly: bool) -> list[Node]:
    """The nodes that a function of the distance is made of, down to the distance or to what all pairs share."""
    found = [node]
    for each in found:
        if each.pairwise and each.op != "distance" and (is_cheap(each) or not stop_at_costly):
            found += [arg for arg in dict.fromkeys(each.args) if arg not in found]
    return found


def shared_numbers(nodes: list[Node]) -> list[Node]:
    """The numbers that all pairs share, and that these functions need."""
    return list(dict.fromkeys(each for node in nodes for each in _below(node, False) if not each.pairwise))


def plane_of(kernel: Node, distance: Node) -> Node:
    """The one costly thing of which the kernel is a simple function, or else the kernel itself."""
    parts = _below(kernel, True)
    costly = [each for each in parts if each.op == "distance" or (each.pairwise and not is_cheap(each))]
    return distance if not costly else costly[0] if len(costly) == 1 and len(parts) <= 5 else kernel


def plan(schedule: Schedule) -> dict[Node, Plan]:
    passes = [kernel for stage in schedule.stages for kernel in stage.kernels if kernel.op in PASSES]
    uses = {node: list(dict.fromkeys(plane_of(k, node.args[0]) for k in kernels_of(node))) for node in passes}
    held: dict[Node, int] = {}
    plans = {}
    for place, node in enumerate(passes):
        distance, wanted = node.args[0], [node.args[0]] * (node.op == "median")
        for later in passes[place + 1 :]:
            for plane in uses[later]:
                ready = later.args[0] is distance and node.op == "pairs" and _is_ready(plane, node, schedule)
                wanted.append(plane if plane in held or ready else later.args[0])
        finds, leaves = dict(held), {}
        held = {plane: slot for plane, slot in held.items() if plane in wanted or plane in uses[node]}
        for plane in dict.fromkeys(wanted):
            own = plane is distance or plane.op != "distance"
            if own and plane not in held and node.graph.count**2 <= TABLE_LIMIT:
                held[plane] = leaves[plane] = next(slot for slot in itertools.count() if slot not in held.values())
        plans[node] = Plan(uses[node], finds, leaves)
    return plans


def _is_ready(plane: Node, node: Node, schedule: Schedule) -> bool:
    """Whether the numbers that it needs are known before the pass."""
    for number in shared_numbers([plane]):
        if number.op in PASSES or schedule.level.get(number, -1) > schedule.level[node]:
            return False
    return True
