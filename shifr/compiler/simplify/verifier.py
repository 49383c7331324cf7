"""What must hold of a graph. Machine code checks no bounds, so this runs before any is made."""

from collections.abc import Iterator

from shifr.compiler.errors import Refusal
from shifr.compiler.simplify.graph import BOOL, Graph, Node, needed
from shifr.compiler.simplify.windows import Shape


def verify(graph: Graph) -> None:
    for node in needed(graph):
        for holds, rule in _rules(node):
            if not holds:
                raise Refusal(f"the compiler made a {node.op} of shape {node.shape} that breaks the rule: {rule}")


def _without(shape: Shape, axis: int) -> Shape:
    return shape[:axis] + shape[axis + 1 :]


def _rules(node: Node) -> Iterator[tuple[bool, str]]:
    op, args = node.op, node.args
    yield all(arg.number < node.number for arg in args), "arguments come first"
    yield all(node.shape[axis] == node.graph.count for axis in node.particles), "a particle axis has them all"
    if node.pairwise:
        yield op in ("distance", "map") and not node.shape, "a kernel is a formula of single numbers"
    if op in ("view", "reduce", "concat", "update", "take", "scatter", "routine"):
        yield node.dtype == args[0].dtype, "it keeps its type"
    if op in ("view", "update"):
        span = node.data.span()
        yield span.start >= 0 and span.stop <= args[0].size, "a window lies within its array"
        yield node.data.shape == (node if op == "view" else args[1]).shape, "a window has the shape of its entries"
    elif op == "map":
        yield all(arg.shape == node.shape for arg in args), "operands have the shape of the result"
    elif op == "reduce":
        yield args[0].shape[: node.ndim] == node.shape, "the last axes are reduced"
    elif op == "subtotals":
        yield args[0].particles == (node.ndim - 1,), "the last axis has the particles"
        yield node.shape == (*args[0].shape[:-1], -(-node.graph.count // node.data[1])), "each group has a total"
    elif op in ("concat", "take", "scatter"):
        axis = node.data[0] if op == "scatter" else node.data
        yield all(_without(arg.shape, axis) == _without(node.shape, axis) for arg in args), "the other axes agree"
    elif op == "check":
        yield args[0].shape == () and args[0].dtype == BOOL, "one truth value is checked"
    elif op == "pairs":
        (width, rank), (values, left, right) = node.data, args[3:6]
        yield not width or values.shape == (node.graph.count, width), "there is a value for each particle"
        yield not rank or left.shape == right.shape == (node.graph.count, rank), "the factors have one shape"
