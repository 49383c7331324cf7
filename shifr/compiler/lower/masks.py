"""`x[mask]`, for a mask that depends on the arguments, so that the length of the result is not known.

It is computed for all rows, selected or not. That serves work within each row, a sum, and `y[mask] = …`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from shifr.compiler.errors import Refusal
from shifr.compiler.simplify.graph import BOOL, Node
from shifr.compiler.simplify.windows import Shape, Window, whole

UNKNOWN_SIZE = "it uses a mask in a way that gives an array whose size depends on the values"
_ELEMENTWISE = ("clone", "_to_copy", "softplus", "softplus_backward", "log_sigmoid_forward", "log_sigmoid_backward")
#: With the place of the argument that names their axes.
_ALONG_AXES = {"sum": 1, "logsumexp": 1, "amax": 1, "amin": 1, "linalg_vector_norm": 2, "_log_softmax": 1}
_INTO_ZEROS = ("select_backward", "slice_backward")


class Selection(NamedTuple):
    """The `rows` where the `mask`, a vector, is true. There were `recorded` of them when it was recorded."""

    rows: Node
    mask: Node
    recorded: int = -1

    def laid_out(self, shape: Shape, strides: Shape) -> "Selection":
        """The selection, laid out as torch's result was."""
        if 0 not in shape and Window(shape, strides).normalised() != whole(shape):
            raise Refusal(UNKNOWN_SIZE)
        return Selection(self.rows.reshape(self.mask.size, *shape[1:]), self.mask, shape[0])

    def view(self, window: Window) -> "Selection":
        width, within = math.prod(self.rows.shape[1:]), Window(window.shape[1:], window.strides[1:], window.offset)
        by_rows = window.shape[:1] == (self.recorded,) and (self.recorded < 2 or window.strides[0] == width)
        if not by_rows or within.span().stop > width:
            raise Refusal(UNKNOWN_SIZE)
        rows = self.rows.view(Window((self.mask.size, *within.shape), (width, *within.strides), window.offset))
        return self._replace(rows=rows)


def plain(value: Any) -> Node:
    if not isinstance(value, Node):
        raise Refusal(UNKNOWN_SIZE)
    return value


def _select(array: Node, mask: Node) -> Selection:
    return Selection(array.reshape(mask.size, *array.shape[mask.ndim :]), mask.reshape(-1))


def _where(selection: Selection, then: Node, otherwise: Node | float) -> Node:
    return selection.mask.reshape(-1, *[1] * (selection.rows.ndim - 1)).where(then, otherwise)


def _for_all_rows(value: Any, selection: Selection) -> Any:
    """An operand beside a selection. It must have the same mask, or be the same for every row."""
    rank = selection.rows.ndim
    if isinstance(value, Selection) and value.mask is selection.mask and value.rows.ndim == rank:
        return value.rows
    if not isinstance(value, Node | Selection) or plain(value).ndim < rank:
        return value
    value = plain(value)
    if value.ndim > rank or not (value.shape[0] == 1 or (value.op == "view" and value.data.strides[0] == 0)):
        raise Refusal(UNKNOWN_SIZE)
    return value.slice(0, 0, 1)


def _keeps_rows(name: str, args: list[Any], rank: int) -> bool:
    """Whether the selected rows stay apart, for an operation whose first argument alone is a selection."""
    if name in _ALONG_AXES and len(args) > _ALONG_AXES[name]:
        axes = args[_ALONG_AXES[name]]
        return bool(axes) and all(axis % rank for axis in (axes if isinstance(axes, list) else [axes]))
    return name in ("mm", "mv") or (name in _INTO_ZEROS and args[2] % len(args[1]) != 0)


def apply(name: str, pointwise: bool, rule: Callable[..., Any], args: list[Any], keywords: dict[str, Any]) -> Any:
    """The `rule` of the operation `name`, on operands that may be selections or masks."""
    indices = args[1] if name in ("index", "index_put", "_index_put_impl") else []
    if any(index is not None and plain(index).dtype == BOOL for index in indices):
        if len(indices) > 1:
            raise Refusal(UNKNOWN_SIZE)
        old = _select(plain(args[0]), indices[0])
        if name == "index":
            return old
        new = _for_all_rows(args[2], old)
        return _where(old, old.rows + new if any(args[3:4]) else new, old.rows)
    selections = [arg for arg in args if isinstance(arg, Selection)]
    if not selections:
        return rule(*args, **keywords)
    first, *others = selections
    if name == "slice_backward" and args[3:] == [0, 2**63 - 1, 1]:  # of `[:]`, which an older torch records
        return first
    if name == "sum" and len(args) == 1:
        return _where(first, first.rows, 0.0).reduce("add")
    if pointwise or name in _ELEMENTWISE:
        found = rule(*(_for_all_rows(arg, first) for arg in args), **keywords)
    elif first is args[0] and not others and _keeps_rows(name, args, first.rows.ndim):
        rest = [[first.mask.size, *args[1][1:]], *args[2:]] if name in _INTO_ZEROS else args[1:]
        found = rule(first.rows, *rest, **keywords)
    else:
        raise Refusal(UNKNOWN_SIZE)
    return Selection(found[0] if isinstance(found, tuple) else found, first.mask)
