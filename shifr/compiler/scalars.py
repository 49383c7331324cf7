"""The time and other single numbers, as a user's code is given them. They mean the same in Python and when recorded.

They behave as Python's floats do, and `math`, NumPy and torch all accept them. In Python that is a `Float`. In a
recording it is a `Recorded`, which holds a tensor with no axes.
"""

import functools
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_LOGIC = ("and", "or", "xor")
_FLOATS, _TRUTHS = {float, np.float64}, {bool, np.bool_}
#: NumPy's functions that can be recorded, by their names in Python's `operator` or in torch.
_NUMPY_OPERATORS = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "power": "pow"}
_NUMPY_OPERATORS |= {"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge"}
_NUMPY_FUNCTIONS = {"sin", "cos", "tan", "tanh", "sinh", "cosh", "arctan", "exp", "expm1", "log", "log1p", "sqrt"}
_NUMPY_FUNCTIONS |= {"absolute", "square", "floor", "ceil", "minimum", "maximum"}


class Number:
    """What the three kinds have in common."""

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        """A tensor's methods, such as `t.sin()`. NumPy would mistake those that its arrays have too."""
        if name.startswith("_") or name.endswith("_") or (hasattr(np.ndarray, name) and name != "item"):
            raise AttributeError(f"'float' object has no attribute {name!r}")
        return getattr(_as_tensor(self, torch.float64), name)

    @classmethod
    def __torch_function__(cls, function: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        """A function that takes no plain number in that place is given a tensor."""
        given = args, kwargs or {}
        args, kwargs = replaced(plain, given)
        try:
            return function(*args, **kwargs)
        except (TypeError, AttributeError):
            args, kwargs = as_tensors(given)
        return function(*args, **kwargs)


class _Plain(Number):
    __slots__ = ()

    def __array_ufunc__(self, function: np.ufunc, method: str, *args: object, **kwargs: object) -> Any:
        return getattr(function, method)(*map(plain, args), **replaced(plain, kwargs))

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[object]]:
        return type(plain(self)), (plain(self),)


class Float(_Plain, float):
    """A float that torch's functions accept."""

    __slots__ = ()
    __hash__ = float.__hash__


class Truth(_Plain, np.ndarray):  # type: ignore[misc]
    """A bool for `torch.where(t > 1, a, b)`, which does not take Python's own.

    No class can derive from bool. This one is an array with no axes, so that torch and NumPy make booleans of it, and
    it has a bool's operators. That imitation is not perfect, so only code that names `where` is given one.
    """

    __class__ = bool  # type: ignore[assignment]

    def __new__(cls, value: bool) -> "Truth":
        return np.array(value).view(cls)

    def __hash__(self) -> int:  # type: ignore[override]
        return int(self)

    def __index__(self) -> int:
        return int(self)

    def __format__(self, form: str = "") -> str:
        return format(bool(self), form)

    __repr__ = __str__ = __format__


_PLAIN_KINDS = (float, int, bool, Float, Truth)


def _plain_operator(name: str, swapped: bool = False) -> Callable[..., object]:
    function = getattr(operator, f"__{name}__")

    def method(self: object, *others: object) -> object:
        if others and type(others[0]) not in _PLAIN_KINDS:
            return function(*(plain(self), *others)[:: -1 if swapped else 1])
        result = function(*[*map(plain, (self, *others))][:: -1 if swapped else 1])
        if type(result) is bool and "where" in sys._getframe(1).f_code.co_names:
            return Truth(result)
        return as_number(result)

    return method


class Recorded(Number):
    """A number that depends on a recorded function's arguments. Its `kind` is the type that it has in Python.

    It is no float underneath, so no C code can read it unseen. Where Python would raise, as for a division by zero,
    the machine code gives up.
    """

    __slots__ = ("kind", "tensor")

    def __init__(self, tensor: Tensor, kind: type = float) -> None:
        self.tensor, self.kind = tensor, kind

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return Float if self.kind is float else self.kind

    def __bool__(self) -> bool:
        return bool(self.tensor.bool())

    def __float__(self) -> float:
        return float(self.tensor)

    def __hash__(self) -> int:
        return hash(float(self))

    def __int__(self) -> int:
        return int(self.tensor)

    def __format__(self, form: str = "") -> str:
        return format(self.tensor, form)

    __repr__ = __format__

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        return self.tensor.numpy()

    def __neg__(self) -> "Recorded":
        return Recorded(-_double(self), self.kind) if self.kind in _FLOATS else _computed("sub", 0, self)

    def __abs__(self) -> "Recorded":
        return Recorded(_double(self).abs(), self.kind if self.kind in _FLOATS else int)

    def __pos__(self) -> "Recorded":
        return self

    def __floor__(self) -> "Recorded":
        return Recorded(_finite(_double(self).floor()), int)

    def __ceil__(self) -> "Recorded":
        return Recorded(_finite(_double(self).ceil()), int)

    def __round__(self, digits: int | None = None) -> "Recorded | float":
        return Recorded(_finite(_double(self).round()), int) if digits is None else round(float(self), digits)

    def __array_ufunc__(self, function: np.ufunc, method: str, *args: Any, **kwargs: object) -> Any:
        name = function.__name__
        if method == "__call__" and not kwargs and all(map(_is_double, args)) and set(map(_kind, args)) & _FLOATS:
            if name in _NUMPY_OPERATORS:
                return _computed(_NUMPY_OPERATORS[name], args[0], args[1], in_numpy=True)
            if name in _NUMPY_FUNCTIONS:
                return Recorded(getattr(torch, name)(*map(_double, args)), np.float64)
        return getattr(function, method)(*map(np.asarray, args), **kwargs)


def _kind(number: Any) -> type:
    return number.kind if type(number) is Recorded else type(plain(number))


def _is_double(value: object) -> bool:
    """Whether NumPy would compute with it in double precision."""
    return _kind(value) in (*_FLOATS, int) or isinstance(value, np.integer)


def _double(number: Any) -> Tensor:
    if type(number) is Recorded:
        return number.tensor.double()
    return torch.tensor(float(number), dtype=torch.float64, device="cpu")


def _finite(tensor: Tensor) -> Tensor:
    """The recorder takes the answer of `all` for granted, and its machine code checks it."""
    if not tensor.isfinite().all():
        raise ZeroDivisionError("the result is not a finite number")
    return tensor


def _computed(name: str, first: Any, second: Any, in_numpy: bool = False) -> Recorded:
    kinds, function = {_kind(first), _kind(second)}, getattr(operator, f"__{name}__")
    in_numpy |= bool(kinds & {np.float64, np.bool_})
    truth = np.bool_ if in_numpy else bool
    if name in _LOGIC:
        return Recorded(function(*(_double(each) != 0 for each in (first, second))), truth)
    operands = (each.tensor.double() if type(each) is Recorded else float(each) for each in (first, second))
    result = function(*operands)
    if name in _COMPARISONS:
        return Recorded(result, truth)
    may_raise = name == "pow" or (name in ("truediv", "floordiv", "mod") and (type(second) is Recorded or not second))
    whole = not kinds & _FLOATS and name not in ("truediv", "pow")
    return Recorded(_finite(result) if may_raise else result, int if whole else np.float64 if in_numpy else float)


def _recorded_operator(name: str, swapped: bool = False) -> Callable[..., object]:
    def method(self: Recorded, other: object) -> object:
        operands = (other, self) if swapped else (self, other)
        if isinstance(other, Tensor):
            return getattr(operator, f"__{name}__")(*as_tensors(operands))
        kinds = {_kind(self), _kind(other)}
        known = kinds <= (_TRUTHS if name in _LOGIC else {bool, int, *_FLOATS})
        known |= name not in _LOGIC and np.bool_ in kinds and bool(kinds & _FLOATS)  # two of NumPy's truths do not add
        return _computed(name, *operands) if known else NotImplemented

    return method


for _name in (*_ARITHMETIC, *_COMPARISONS, *_LOGIC):
    for _swapped in (False,) if _name in _COMPARISONS else (False, True):
        _method = f"__{'r' * _swapped}{_name}__"
        for _class in (Truth,) if _name in _LOGIC else (Float, Truth):
            setattr(_class, _method, _plain_operator(_name, _swapped))
        setattr(Recorded, _method, _recorded_operator(_name, _swapped))
    if _name not in _COMPARISONS:
        setattr(Truth, f"__i{_name}__", _plain_operator(_name))
for _name in ("neg", "abs", "pos"):
    for _class in (Float, Truth):
        setattr(_class, f"__{_name}__", _plain_operator(_name))


def as_number(value: Any) -> Any:
    """A float that torch accepts. Anything else stays as it is."""
    return Float(value) if type(value) is float else value


def plain(value: Any) -> Any:
    """Python's own number, or in a recording the tensor. Anything else stays as it is."""
    kind = type(value)
    if kind is Recorded:
        return value.tensor
    return float(value) if kind is Float else bool(value) if kind is Truth else value


def replaced(convert: Callable[[Any], object], tree: Any) -> Any:
    """The same lists, tuples and dictionaries, with each `Number` converted."""
    kind = type(tree)
    if kind in (list, tuple):
        return kind([replaced(convert, branch) for branch in tree])
    if kind is dict:
        return {key: replaced(convert, branch) for key, branch in tree.items()}
    return convert(tree) if issubclass(kind, Number) else tree


def leaves(tree: Any) -> Iterator[Any]:
    for branch in tree.values() if type(tree) is dict else tree:
        if isinstance(branch, list | tuple | dict):
            yield from leaves(branch)
        else:
            yield branch


def _as_tensor(number: Any, dtype: torch.dtype, device: torch.device | str = "cpu") -> Tensor:
    """A number as a tensor. A float gets the `dtype`."""
    dtype = {bool: torch.bool, np.bool_: torch.bool, int: torch.int64}.get(_kind(number), dtype)
    if type(number) is Recorded:
        return number.tensor.to(dtype, copy=True)
    return torch.tensor(plain(number), dtype=dtype, device=device)


def as_tensors(tree: Any, alone: torch.dtype = torch.float64) -> Any:
    """The same arguments, with a tensor for each `Number`.

    Beside other tensors a float takes their precision, as a plain one does.
    """
    tensors = [leaf for leaf in leaves(tree) if isinstance(leaf, Tensor)]
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype() if tensors else alone])
    return replaced(lambda number: _as_tensor(number, dtype, tensors[0].device if tensors else "cpu"), tree)
