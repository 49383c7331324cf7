"""Loops within a function. The body of each is a graph of its own, which the graph around it calls."""

from typing import NoReturn

from shifr.compiler.errors import Refusal
from shifr.compiler.simplify.graph import Node
from shifr.compiler.simplify.rewrites import RewritingGraph


class Body:
    """The body of a loop.

    Its `graph` takes whether to go on, the state, and all else that it reads. It gives the first two anew.

    The loop lies in the graph `outer`, which is that of the body `around` it, if there is one.
    """

    def __init__(self, outer: RewritingGraph, around: "Body | None", first: list[Node]) -> None:
        self.outer, self._around, self._args = outer, around, list(first)
        self.graph = RewritingGraph(outer.count)
        self._state = [self.graph.input(node.shape, node.dtype) for node in first]
        self._lifted: dict[Node, Node] = {}

    def lifted(self, node: object) -> Node:
        """A node from outside the loop, within it."""
        if not isinstance(node, Node):
            raise Refusal("a loop uses a masked array or the factors of a matrix")
        if node not in self._lifted:
            self._lifted[node] = self._lift(node)
        return self._lifted[node]

    def _lift(self, node: Node) -> Node:
        """A view or a concatenated state is made again inside, so that its particle axis is not lost."""
        if node.graph is not self.outer:
            node = self._around.lifted(node) if self._around else refuse_escape()
        if (
            node.op in ("view", "literal", "constant", "captured")
            or node.pairwise
            or (node.flattened and node.op in ("concat", "map"))
        ):
            args = list(map(self.lifted, node.args))
            if node.op == "view":
                return args[0].view(node.data)
            return self.graph.add(node.op, args, node.shape, node.dtype, node.data, node.particles)
        self._args.append(node)
        return self.graph.input(node.shape, node.dtype)

    def close(self, after: list[Node]) -> list[Node]:
        """End the body with the state `after` a round. Returns the state after the loop, in the outer graph."""
        kinds = [(node.shape, node.dtype) for node in self._state]
        if [(node.shape, node.dtype) for node in after] != kinds:
            raise Refusal("the state of a loop changes its shape or its type")
        for node in after:
            self.graph.output(node)
        return self.outer.call(self.graph, self._args, kinds)


def refuse_escape() -> NoReturn:
    raise Refusal("an array from within a loop is used after it")
