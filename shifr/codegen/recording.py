"""Running torch code on one particle, and recording what it does to that particle as a graph.

What does not depend on the particle is left to torch, and becomes a constant. The record is kept for each storage,
not each tensor, so views and changes in place need no rules.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from shifr.codegen.aten import MOVES, RULES, SHAPED_LIKE, positions
from shifr.codegen.graph import Graph, Symbol, UntraceableError

#: Entries of one particle's array. Past this, torch's time goes into the arithmetic, and its BLAS is faster.
_LARGEST = 2**18
_WAYS_OUT = ("numpy", "tolist", "__array__", "data_ptr", "__dlpack__")


class TooLargeError(UntraceableError):
    """Compiling would gain nothing."""


class _Stored(NamedTuple):
    """`owner` holds the storage, and `offsets` says where in it each entry of the symbol's cell is."""

    owner: Tensor
    symbol: Symbol
    offsets: np.ndarray


def _offsets(tensor: Tensor) -> np.ndarray:
    steps = (k * stride for k, stride in zip(np.indices(tensor.shape, sparse=True), tensor.stride(), strict=True))
    return np.asarray(sum(steps, np.full(tensor.shape, tensor.storage_offset())))


def _storage(tensor: Tensor) -> int:
    key: int = tensor.untyped_storage()._cdata
    return key


class Recorder(TorchDispatchMode):
    """A context. `constants` are the tensors that were read, and `single` says whether any was of single precision."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph, self.single = graph, False
        self.constants: list[Tensor] = []
        self._stored: dict[int, _Stored] = {}
        self._assertions: set[Symbol] = set()
        self._open: tuple[OpOverload, ...] = ()  # those that are being taken apart

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would spend seconds importing it

    def bind(self, tensor: Tensor, symbol: Symbol) -> None:
        """For a tensor with a storage of its own."""
        if tensor.is_complex():
            raise UntraceableError("complex numbers")
        places = symbol.places.reshape(tensor.shape) if symbol.size == tensor.numel() else symbol.places
        symbol = symbol.take(np.broadcast_to(places, tensor.shape))
        self._stored[_storage(tensor)] = _Stored(tensor, symbol, _offsets(tensor))

    def follows(self, value: object) -> bool:
        while isinstance(value, Tensor) and torch._C._functorch.is_functorch_wrapped_tensor(value):
            value = torch._C._functorch.get_unwrapped(value)
        return isinstance(value, Tensor) and _storage(value) in self._stored

    def symbol(self, tensor: Tensor) -> Symbol:
        self.single |= tensor.dtype == torch.float32 and (tensor.ndim > 0 or self.follows(tensor))
        if tensor.numel() > _LARGEST:
            raise TooLargeError("a large array")
        if not self.follows(tensor):
            return self.graph.symbol(tensor.detach().double().numpy())
        _, symbol, offsets = self._stored[_storage(tensor)]
        place_at = np.zeros(offsets.max(initial=0) + 1, int)
        place_at[offsets] = symbol.places
        return symbol.take(place_at[_offsets(tensor)])

    def _overwrite(self, tensor: Tensor, symbol: Symbol) -> None:
        whole = tensor.as_strided([tensor.untyped_storage().nbytes() // tensor.element_size()], [1], 0)
        places, offsets = np.arange(len(whole)), _offsets(tensor)
        if tensor.numel() == len(whole):
            self.bind(tensor, symbol)
            return
        places[offsets] = len(whole) + np.broadcast_to(symbol.places, tensor.shape)
        self.bind(whole, self.graph.joined([self.symbol(whole), symbol]).take(places))

    def __torch_dispatch__(self, operation: OpOverload, types: object, args: Any = (), kwargs: Any = None) -> object:
        kwargs, name = kwargs or {}, operation.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        self.constants += [tensor for tensor in tensors if not self.follows(tensor)]
        if torch.Tag.nondeterministic_seeded in operation.tags:
            raise UntraceableError(f"random numbers ({name})")
        moves_view = torch.Tag.inplace_view in operation.tags
        if not any(map(self.follows, tensors)) or operation.is_view or moves_view or name in SHAPED_LIKE:
            return operation(*args, **kwargs)
        if name in ("_local_scalar_dense", "is_nonzero", "_linalg_check_errors"):
            return self._assertion(args[0], operation(*args, **kwargs))
        in_place = name.endswith("_")
        name = name.removesuffix("_")
        if name == "zero":
            self._overwrite(args[0], self.graph.symbol(0.0))
            return operation(*args, **kwargs)
        if "out" in kwargs or not (name in RULES or name in MOVES or name in ("index_add", "scatter_add")):
            return self._decomposed(operation, args, kwargs)
        found = self._apply(name, operation, args, kwargs)
        symbol, *indices = found if isinstance(found, tuple) else [found]
        if symbol.size > _LARGEST:
            raise TooLargeError("a large array")
        if name in ("all", "_is_all_true", "any", "_is_any_true") and symbol.size == 1:
            self._assertions.add(symbol.take(np.array(0)))
        if in_place:
            self._overwrite(args[0], symbol)
            return operation(*args, **kwargs)
        result = operation(*args, **kwargs)
        first = result[0] if isinstance(result, tuple) else result
        if not first.is_floating_point():
            symbol = self._whole(symbol, first, args[0])
        self.bind(first, symbol)
        for index in indices:
            self.bind(result[1], index)
        return result

    def _whole(self, symbol: Symbol, result: Tensor, source: object) -> Symbol:
        """A cast to truth values or to integers."""
        if not (isinstance(source, Tensor) and self.follows(source) and symbol is self.symbol(source)):
            return symbol
        return ~~symbol if result.dtype == torch.bool else self.graph.map("trunc", symbol)

    def _assertion(self, tensor: Tensor, answer: object) -> object:
        """`all` or `any`, as in torch's validation. The compiled code is used only where it has the same answer."""
        symbol = self.symbol(tensor).take(np.array(0))
        if answer is not None and symbol not in self._assertions:
            raise UntraceableError("a branch on a value, or .item()")
        if answer is not None:
            self.graph.require(symbol if answer else ~symbol)
        return answer

    def _decomposed(self, operation: OpOverload, args: Any, kwargs: Any) -> object:
        parts = getattr(operation, "impl_aten", None) or decomposition_table.get(operation)
        if parts is None or operation in self._open:
            raise UntraceableError(str(operation.overloadpacket))
        self._open += (operation,)
        try:
            with self:
                return parts(*args, **kwargs)
        except UntraceableError as error:
            raise type(error)(operation.overloadpacket if len(self._open) == 1 else error) from error
        finally:
            self._open = self._open[:-1]

    def _apply(self, name: str, operation: OpOverload, args: Any, kwargs: Any) -> Symbol | tuple[Symbol, Symbol]:
        if name in RULES:
            args, kwargs = tree_map_only(Tensor, self.symbol, (args, kwargs))
            if name != "pow" and not isinstance(args[0], Symbol):
                args = (self.graph.symbol(args[0]), *args[1:])
            return RULES[name](*args, **kwargs)
        indices = [leaf for leaf in tree_leaves(args[1:]) if isinstance(leaf, Tensor) and not leaf.is_floating_point()]
        if name == "scatter" and self.follows(args[2]) and args[2].shape[args[1]] == 1 and not kwargs:  # after a max
            start, dim, index, source = tree_map_only(Tensor, self.symbol, args)
            return self.graph.where(index.equals(positions(start.cell[dim], dim, len(start.cell))), source, start)
        if name == "gather" and self.follows(args[2]):
            source, index, dim = self.symbol(args[0]), self.symbol(args[2]), args[1] % args[0].ndim
            options = source.take(np.moveaxis(source.places[..., None], [dim, -1], [-1, dim]))
            chosen = index.take(index.places[..., None]).equals(np.arange(source.cell[dim]))
            return self.graph.where(chosen, options, 0.0).reduce("add", [-1])
        if any(map(self.follows, indices)):
            raise UntraceableError(f"an index or a mask that depends on the point ({name})")
        if name in ("index_add", "scatter_add") or (name == "index_put" and any(flag is True for flag in args[3:])):
            return self._added_at(name, args) if not kwargs else self._refuse(name)
        if name == "scatter" and (kwargs or not isinstance(args[3], Tensor)):
            return self._refuse(name)
        return self._moved(operation, args, kwargs)

    def _refuse(self, name: str) -> Symbol:
        raise UntraceableError(f"this form of {name}")

    def _moved(self, operation: Callable[..., Tensor], args: Any, kwargs: Any) -> Symbol:
        sources = [self.graph.symbol(0.0)]

        def numbered(tensor: Tensor) -> Tensor:
            start = sum(source.size for source in sources)
            sources.append(self.symbol(tensor))
            return torch.from_numpy(np.asarray(sources[-1].places + float(start)))

        first = tree_map_only(Tensor, numbered, args[0])
        rest = tree_map_only(Tensor, lambda t: numbered(t) if t.is_floating_point() else t, args[1:])
        places = operation(first, *rest, **kwargs).numpy().astype(int)
        return (
            sources[1].take(places - 1)
            if len(sources) == 2 and places.all()
            else self.graph.joined(sources).take(places)
        )

    def _added_at(self, name: str, args: Any) -> Symbol:
        start, values = self.symbol(args[0]), self.symbol(args[2 if name == "index_put" else 3])
        numbers, sources = torch.from_numpy(start.places), values.places
        if name == "index_put":
            targets = torch.ops.aten.index(numbers, args[1]).numpy()
        else:
            targets = (torch.index_select if name == "index_add" else torch.gather)(numbers, args[1], args[2]).numpy()
            sources = sources[tuple(map(slice, targets.shape))]
        return start + values.take(np.broadcast_to(sources, targets.shape)).scattered(targets, start.cell)


class Fence(TorchFunctionMode):
    """Notices numbers that leave torch without an operation, where the recorder could not follow them."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, function: Any, types: object, args: Any = (), kwargs: Any = None) -> object:
        if getattr(function, "__name__", "") in _WAYS_OUT and self._recorder.follows(args[0]):
            raise UntraceableError(f".{function.__name__}()")
        return function(*args, **kwargs or {})
