"""`x[mask]`, for a mask that depends on the arguments, so that the size of the result is not known.

It is computed for all entries, selected or not. That serves elementwise work, a sum, and `y[mask] = …`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from shifr.compiler.errors import Refusal
from shifr.compiler.nodes import BOOL, Node
from shifr.compiler.windows import Shape, Window, whole

_UNKNOWN_SIZE = "it uses a mask in a way that gives an array whose size depends on the values"
_ELEMENTWISE = ("clone", "_to_copy", "softplus", "softplus_backward", "log_sigmoid_forward", "log_sigmoid_backward")


class Selection(NamedTuple):
    """The `entries` where the `mask`, which has their first axes, is true. `shape` is what it was when recorded."""

    entries: Node
    mask: Node
    shape: Shape = ()

    def with_shape(self, shape: Shape, strides: Shape) -> "Selection":
        if 0 not in shape and Window(shape, strides).normalised() != whole(shape):
            raise Refusal(_UNKNOWN_SIZE)
        return self._replace(shape=shape)

    def view(self, window: Window) -> "Selection":
        if window.shape != self.shape or (0 not in self.shape and window.normalised() != whole(self.shape)):
            raise Refusal(_UNKNOWN_SIZE)
        return self


def plain(value: Any) -> Node:
    if not isinstance(value, Node):
        raise Refusal(_UNKNOWN_SIZE)
    return value


def _spread(mask: Node, array: Node) -> Node:
    return mask.reshape(*mask.shape, *[1] * (array.ndim - mask.ndim))


def _for_all_entries(value: Any, rank: int) -> Any:
    """An operand beside a selection of that rank. It must be the same for everything that is selected."""
    if isinstance(value, Selection):
        return value.entries
    if not isinstance(value, Node) or value.ndim < rank:
        return value
    if value.shape[0] != 1 and not (value.op == "view" and value.size and value.data.strides[0] == 0):
        raise Refusal(_UNKNOWN_SIZE)
    return value.slice(0, 0, 1).reshape(*value.shape[1:])


def apply(name: str, pointwise: bool, rule: Callable[..., Any], args: list[Any], keywords: dict[str, Any]) -> Any:
    """The `rule` of the operation `name`, on operands that may be selections or masks."""
    indices = args[1] if name in ("index", "index_put", "_index_put_impl") else []
    if name == "masked_select":
        return Selection(args[0], plain(args[1]).broadcast(args[0].shape))
    if any(index is not None and plain(index).dtype == BOOL for index in indices):
        if len(indices) > 1:
            raise Refusal(_UNKNOWN_SIZE)
        return Selection(plain(args[0]), indices[0]) if name == "index" else _put(args[0], indices[0], *args[2:4])
    selections = [arg for arg in args if isinstance(arg, Selection)]
    if not selections:
        return rule(*args, **keywords)
    entries, mask, shape = selections[0]
    if any(other.mask is not mask or len(other.shape) != len(shape) for other in selections):
        raise Refusal(_UNKNOWN_SIZE)
    if name == "sum" and len(args) == 1:
        return _spread(mask, entries).where(entries, 0.0).reduce("add")
    if not pointwise and name not in _ELEMENTWISE:
        raise Refusal(_UNKNOWN_SIZE)
    return Selection(rule(*(_for_all_entries(arg, len(shape)) for arg in args), **keywords), mask)


def _put(old: Node, mask: Node, new: Node | Selection, adds: bool = False) -> Node:
    if isinstance(new, Selection) and new.mask is not mask:
        raise Refusal(_UNKNOWN_SIZE)
    entries = _for_all_entries(new, old.ndim - mask.ndim + 1)
    return _spread(mask, old).where(old + entries if adds else entries, old)
