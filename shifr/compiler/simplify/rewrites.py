"""Simplifying a graph while it is built. A rewrite keeps torch's answer to rounding, or it is not made."""

import math

from shifr.compiler.simplify import views
from shifr.compiler.simplify.graph import Graph, Node, literal_of
from shifr.compiler.simplify.windows import Window

_NEUTRAL = {"sub": 0.0, "mul": 1.0, "div": 1.0}  # not for a sum, since −0 + 0 is 0


class RewritingGraph(Graph):
    def simpler_view(self, base: Node, window: Window) -> Node | None:
        return views.simplified(base, window)

    def simpler_map(self, name: str, args: list[Node]) -> Node | None:
        first, last = args[0], args[-1]
        if name in _NEUTRAL and literal_of(last) == _NEUTRAL[name]:
            return first
        if name == "mul" and literal_of(first) == 1:
            return last
        if name == "neg" and first.op == "map" and first.data == "neg":
            return first.args[0]
        if name == "exp" and first in self.exponentials:
            return self.exponentials[first]
        if first.pairwise or last.pairwise:
            return self._simplified_for_pairs(name, first, last)
        return None

    def _simplified_for_pairs(self, name: str, first: Node, last: Node) -> Node | None:
        """Factors that all pairs share are multiplied once, and not for each pair."""
        if name == "neg":
            return first * -1.0
        if name == "exp":
            return self.map("exp2", first * (1 / math.log(2)))
        if name == "div" and not last.pairwise:
            self.require(abs(1 / last) < math.inf)
            return first * (1 / last)
        if name == "mul" and not first.pairwise:
            return last * first
        if name == "mul" and first.data == "mul" and not first.args[1].pairwise:
            inner, factor = first.args
            return inner * last * factor if last.pairwise else inner * (factor * last)
        if name == "mul" and last.pairwise and last.data == "mul" and not last.args[1].pairwise:
            return first * last.args[0] * last.args[1]
        return None
