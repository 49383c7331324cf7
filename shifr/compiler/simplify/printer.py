"""A graph as text, one node to a line."""

import numpy as np

from shifr.compiler.simplify.graph import Graph, Node, needed
from shifr.compiler.simplify.windows import Window


def text(graph: Graph) -> str:
    """A star marks each axis that runs over the particles."""
    nodes = needed(graph)
    names = {node: f"%{number}" for number, node in enumerate(nodes)}
    lines = [
        " ".join([names[node], _type(node), "=", *_operation(node), *map(names.__getitem__, node.args)])
        for node in nodes
    ]
    return "\n".join([*lines, " ".join(["return", *map(names.__getitem__, graph.outputs)])])


def _type(node: Node) -> str:
    sizes = (f"{size}{'*' * (axis in node.particles)}" for axis, size in enumerate(node.shape))
    return f"{node.dtype}[{', '.join(sizes)}]"


def _operation(node: Node) -> list[str]:
    if node.op == "map":
        return [node.data if isinstance(node.data, str) else "copy"]
    if isinstance(node.data, Window):
        return [node.op, f"from {node.data.offset} by {list(node.data.strides)}"]
    if isinstance(node.data, np.ndarray):
        return [node.op, np.array2string(node.data.ravel(), threshold=4, edgeitems=2)]
    return [node.op] if node.data is None else [node.op, str(node.data)]
