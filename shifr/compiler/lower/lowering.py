"""From a tape to a graph."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from shifr.compiler.errors import Refusal
from shifr.compiler.lower import indexing, linalg, masks
from shifr.compiler.lower.aten import PRIMITIVES, RULES, Result
from shifr.compiler.lower.bodies import Body, refuse_escape
from shifr.compiler.lower.tape import Entry, Layout, Operand, Tape
from shifr.compiler.simplify.graph import BOOL, DOUBLE, SINGLE, Graph, Node
from shifr.compiler.simplify.rewrites import RewritingGraph
from shifr.compiler.simplify.windows import Window, whole

#: These give positions, or whole numbers that they were given.
_ONLY_MOVE = {*indexing.RULES, "clone", "where", "max", "min", "argmax", "argmin", "amax", "amin", "clamp"}
_ONLY_MOVE -= {"scatter_add", "index_add", "index_put", "_index_put_impl"}


def type_of(dtype: torch.dtype) -> np.dtype:
    return BOOL if dtype == torch.bool else SINGLE if dtype == torch.float32 else DOUBLE


def lower(tape: Tape, origins: Sequence[tuple[str, str | None]]) -> Graph:
    """Turn a tape into a graph. Raises `Refusal`, with the line and the part from `origins`."""
    lowering = _Lowering(tape)
    origin: tuple[str, str | None] = ("", None)
    try:
        for entry, origin in zip(tape.entries, origins, strict=True):  # noqa: B007
            lowering.add(entry)
        for operand in tape.outputs:
            lowering.graph.output(masks.plain(lowering.decode(operand)))
    except Refusal as refusal:
        refusal.place, refusal.part = origin
        raise
    except Exception as error:  # the recorded call has succeeded, so the fault is a rule's
        name = getattr(entry.operation, "overloadpacket", entry.operation)
        raise Refusal(f"the compiler does not know this form of {name}", *origin) from error
    return lowering.graph


def _operands(values: Iterable[object]) -> Iterator[Operand]:
    for value in values:
        if isinstance(value, Operand):
            yield value
        elif isinstance(value, tuple):
            yield from _operands(value)


class _Lowering:
    """A value is a node whose axes are in the order of its storage."""

    def __init__(self, tape: Tape) -> None:
        self.graph, self._tape = RewritingGraph(tape.particles), tape
        self._values: list[Result] = []
        self._bodies: list[Body] = []  # of the loops that have begun, the innermost last

    def decode(self, value: Any) -> Any:
        if isinstance(value, Operand):
            stored = self._values[value.value]
            if stored is None:
                raise Refusal("it reads a result that the compiler leaves out, such as the pivots of a factorisation")
            found = stored.view(Window(value.shape, value.strides, value.offset))
            if getattr(found, "graph", None) is self.graph or (not self._bodies and not isinstance(found, Node)):
                return found
            return self._bodies[-1].lifted(found) if self._bodies else refuse_escape()
        return [self.decode(item) for item in value] if type(value) is tuple else value

    def add(self, entry: Entry) -> None:
        args = self.decode(entry.args)
        found: Any
        if isinstance(entry.operation, str):
            found = self._primitive(entry, args)
        else:
            name = entry.operation.overloadpacket.__name__.removesuffix("_")
            keywords = {key: self.decode(value) for key, value in entry.keywords}
            rule = functools.partial(self._apply, name, entry)
            found = masks.apply(name, torch.Tag.pointwise in entry.operation.tags, rule, args, keywords)
        results: list[Result] = list(found) if type(found) in (list, tuple) else [found]
        if not isinstance(entry.operation, str) and name in linalg.FACTORS:
            matrix: Any = entry.args[0]
            contiguous = Window(matrix.shape, matrix.strides).normalised() == whole(matrix.shape)
            results[linalg.FACTORS[name]] = linalg.factors(name, args[0], contiguous)
        if not isinstance(entry.operation, str) and name in indexing.RANKINGS:
            self._require_no_ties(masks.plain(results[0]), args, keywords)
        results += [None] * (len(entry.results) - len(results))
        for result, layout in zip(results, entry.results, strict=False):
            self._values.append(None if layout is None else self._stored(entry, result, layout))

    def _require_no_ties(self, chosen: Node, args: list[Any], keywords: dict[str, Any]) -> None:
        """Make the code give up at a tie, if the places of the chosen entries are used."""
        operands = _operands([*(entry[1:3] for entry in self._tape.entries), self._tape.outputs])
        if args[0].ndim and any(operand.value == len(self._values) + 1 for operand in operands):
            axis = args[2] if len(args) > 2 else keywords.get("dim", -1)
            equal = args[0].swap(axis, -1).unsqueeze(-2).equals(chosen.swap(axis, -1).unsqueeze(-1))
            self.graph.require(equal.sum(-1) <= 1)

    def _primitive(self, entry: Entry, args: list[Any]) -> Result | Sequence[Result]:
        graph = self.graph
        kinds = [(layout.shape, type_of(layout.dtype)) for layout in entry.results if layout is not None]
        if entry.operation == "input":
            return graph.input(*kinds[0])
        if entry.operation == "captured":
            return graph.add("captured", [], *kinds[0], args[0])
        if entry.operation == "literal":
            return graph.node(args[0], kinds[0][1])
        if entry.operation == "call":
            return graph.call(args[0], list(map(masks.plain, args[1])), kinds, args[2])
        if entry.operation == "begin":
            self._bodies.append(
                Body(graph, self._bodies[-1] if self._bodies else None, list(map(masks.plain, args[0])))
            )
            self.graph = self._bodies[-1].graph
            return list(self.graph.inputs)
        if entry.operation == "end":
            body = self._bodies.pop()
            self.graph = body.outer
            return body.close(list(map(masks.plain, args[0])))
        if entry.operation == "sample":
            return graph.add("sample", [graph.stored(args[1].cast(DOUBLE))], *kinds[0], args[0])
        if entry.operation == "draws":
            (shape, dtype), words = kinds[0], graph.stored(args[1].cast(DOUBLE))
            return graph.add("draws", [words], shape, dtype, args[0], graph.rows(shape))
        return PRIMITIVES[str(entry.operation)](*args)

    def _apply(self, name: str, entry: Entry, *args: Any, **keywords: Any) -> Result | Sequence[Result]:
        """Operands are first given the type in which torch computes."""
        layout = entry.results[0] if entry.results else None
        rule: Callable[..., Result | Sequence[Result]] = RULES[name]
        if layout is None or torch.Tag.pointwise not in entry.operation.tags:  # type: ignore[union-attr]
            return rule(*args, **keywords)
        if isinstance(args[0], linalg.Factors):
            return args[0].mended(name)
        reals = [arg for arg in args if isinstance(arg, Node) and arg.dtype != BOOL]
        ranked = [arg for arg in reals if arg.shape] or reals
        single = layout.dtype == torch.float32 or (layout.dtype == torch.bool and {a.dtype for a in ranked} == {SINGLE})
        dtype = SINGLE if single else DOUBLE

        def operand(arg: Any) -> Any:
            if isinstance(arg, Node):
                return arg if arg.dtype == BOOL and layout.dtype == torch.bool else arg.cast(dtype)
            return self.graph.node(arg, dtype) if arg is args[0] and name != "polygamma" else arg

        kept = {"where": 0, "masked_fill": 1}.get(name)
        return rule(*(arg if k == kept else operand(arg) for k, arg in enumerate(args)), **keywords)

    def _stored(self, entry: Entry, result: Result, layout: Layout) -> Result:
        if result is None or isinstance(result, linalg.Factors):
            return result
        if isinstance(result, masks.Selection):
            found = result._replace(rows=result.rows.cast(type_of(layout.dtype))).laid_out(layout.shape, layout.strides)
            old: Any = self._values[entry.args[0].value] if entry.in_place else found  # type: ignore[attr-defined]
            if not (layout.dtype.is_floating_point or layout.dtype == torch.bool) or old.rows.shape != found.rows.shape:
                raise Refusal(masks.UNKNOWN_SIZE)
            return found
        if not layout.dtype.is_floating_point and layout.dtype != torch.bool:
            result = self._whole(entry, result, layout.dtype)
        result = result.cast(type_of(layout.dtype))
        if 0 in layout.shape and not entry.in_place:
            return self.graph.constant(np.empty(layout.shape), result.dtype)
        fits = result.size == math.prod(layout.shape)
        result = result.reshape(*layout.shape) if fits else result.broadcast(layout.shape)
        if entry.in_place:
            target: Any = entry.args[0]
            old = masks.plain(self._values[target.value])
            if old.graph is not self.graph:
                raise Refusal("a loop changes an array from outside it")
            window = Window(target.shape, target.strides, target.offset)
            if window.offset or result.size != old.size:
                return self.graph.update(old, window, result)
        order = sorted(range(result.ndim), key=lambda axis: -layout.strides[axis])
        stored = result.permute(order)
        dense = Window(stored.shape, tuple(layout.strides[axis] for axis in order)).normalised()
        if stored.size and dense != whole(stored.shape):
            raise Refusal("torch gives a result with gaps in its storage")
        return self.graph.unmerged(stored)

    def _whole(self, entry: Entry, result: Node, dtype: torch.dtype) -> Node:
        """Whole numbers are held as doubles. The code gives up where those lose a digit, or torch wraps around."""
        if isinstance(entry.operation, str):
            return result
        name = entry.operation.overloadpacket.__name__.removesuffix("_")
        if name in ("_to_copy", "copy"):
            result = self.graph.map("trunc", result)
        if dtype == torch.int64 and name in _ONLY_MOVE:
            return result
        limits = torch.iinfo(dtype)
        self.graph.require((result >= max(limits.min, 1 - 2**53)) & (result <= min(limits.max, 2**53 - 1)))
        return result + 0.0  # there is no negative zero among them
