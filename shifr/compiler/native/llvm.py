"""Writing a function in LLVM's assembly language, with Python's operators.

Addresses are plain integers. Nothing optimises the result but the code generator, and there is no fast-math.
"""

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Type(NamedTuple):
    """A scalar of LLVM's, such as "double" or "i64", or a vector of `lanes` of them."""

    scalar: str
    lanes: int = 0

    def __str__(self) -> str:
        return f"<{self.lanes} x {self.scalar}>" if self.lanes else self.scalar

    @property
    def is_real(self) -> bool:
        return self.scalar in ("float", "double")

    @property
    def item_bytes(self) -> int:
        return 4 if self.scalar in ("float", "i32") else 8

    @property
    def bytes(self) -> int:
        return self.item_bytes * (self.lanes or 1)

    @property
    def item(self) -> "Type":
        return Type(self.scalar)

    @property
    def integer(self) -> "Type":
        return Type(f"i{8 * self.item_bytes}", self.lanes)

    @property
    def mangled(self) -> str:
        return f"{f'v{self.lanes}' if self.lanes else ''}f{8 * self.item_bytes}"


INT, DOUBLE = Type("i64"), Type("double")
_INSTRUCTIONS = {  # on reals, and on integers
    **{"+": ("fadd", "add"), "-": ("fsub", "sub"), "*": ("fmul", "mul"), "/": ("fdiv", "udiv")},
    **{"&": ("", "and"), "|": ("", "or"), "^": ("", "xor"), "<<": ("", "shl"), ">>": ("", "lshr")},
    **{"<": ("fcmp olt", "icmp slt"), "<=": ("fcmp ole", "icmp sle")},
    **{"==": ("fcmp oeq", "icmp eq"), "!=": ("fcmp une", "icmp ne")},
}


def _operator(symbol: str, swapped: bool = False) -> Callable[["Value", "Operand"], "Value"]:
    return lambda a, b: a.code.binary(symbol, b, a) if swapped else a.code.binary(symbol, a, b)


class Value:
    """A register or a constant. In an operation with a vector, a scalar goes to every lane."""

    __slots__ = ("code", "text", "type")

    def __init__(self, code: "Function", text: str, type: Type) -> None:
        self.code, self.text, self.type = code, text, type

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __and__, __or__, __lshift__, __rshift__ = _operator("&"), _operator("|"), _operator("<<"), _operator(">>")
    __xor__ = _operator("^")
    __lt__, __le__, __gt__, __ge__ = _operator("<"), _operator("<="), _operator("<", True), _operator("<=", True)
    equals, differs = _operator("=="), _operator("!=")


Operand = Value | float
Index = Value | int


@dataclass
class Variable:
    """A value that a loop carries, or that a branch may change."""

    value: Value


class Function:
    """A function of 64-bit integers. It returns its `result`, if that is set."""

    def __init__(self, arguments: int) -> None:
        self.arguments = [Value(self, f"%a{k}", INT) for k in range(arguments)]
        self.result: Value | None = None
        self._declarations: dict[str, str] = {}
        self._stack: list[str] = []
        self._lines: list[str] = []
        self._block, self._names = "entry", 0

    def text(self) -> str:
        """A module in which the function is called @NAME."""
        returned = "void" if self.result is None else self.result.type
        head = f"define {returned} @NAME({', '.join(map(str, self.arguments))}) nounwind {{\nentry:"
        return "\n".join(
            [*self._declarations.values(), head, *self._stack, *self._lines, f"ret {self.result or 'void'}", "}"]
        )

    def __len__(self) -> int:
        return len(self._lines)

    def _name(self) -> str:
        self._names += 1
        return f"n{self._names}"

    def emit(self, instruction: str, type: Type) -> Value:
        name = f"%{self._name()}"
        self._lines.append(f"{name} = {instruction}")
        return Value(self, name, type)

    def cast(self, operand: Operand, type: Type) -> Value:
        """A number or a scalar as a value of the type."""
        if not isinstance(operand, Value):
            text = _real_literal(operand, type.item_bytes) if type.is_real else str(int(operand))
            return Value(self, f"<{', '.join([f'{type.scalar} {text}'] * type.lanes)}>" if type.lanes else text, type)
        if operand.type.scalar != type.scalar:
            widening = "fpext" if type.scalar == "double" else "fptrunc"
            kind = "sitofp" if not operand.type.is_real else widening if type.is_real else "fptosi"
            converted = Type(type.scalar, operand.type.lanes)
            operand = self.emit(f"{kind} {operand} to {converted}", converted)
        if operand.type == type:
            return operand
        first = self.emit(f"insertelement {type} undef, {operand}, i32 0", type)
        return self.emit(f"shufflevector {first}, {type} undef, <{type.lanes} x i32> zeroinitializer", type)

    def alike(self, *operands: Operand) -> list[Value]:
        types = [operand.type for operand in operands if isinstance(operand, Value)] or [DOUBLE]
        widest = max(types, key=lambda type: (type.lanes, type.is_real, type.item_bytes))
        return [self.cast(operand, widest) for operand in operands]

    def binary(self, symbol: str, a: Operand, b: Operand) -> Value:
        for value, other in ((a, b), (b, a)):
            if isinstance(value, Value) and value.type == INT and (symbol, other) in (("+", 0), ("*", 1)):
                return value
        a, b = self.alike(a, b)
        instruction = _INSTRUCTIONS[symbol][not a.type.is_real]
        return self.emit(f"{instruction} {a}, {b.text}", Type("i1", a.type.lanes) if "cmp" in instruction else a.type)

    def select(self, condition: Value, then: Operand, otherwise: Operand) -> Value:
        a, b = self.alike(then, otherwise)
        return self.emit(f"select {condition}, {a}, {b}", a.type)

    def least(self, a: Operand, b: Operand) -> Value:
        """b if either is NaN."""
        a, b = self.alike(a, b)
        return self.select(a < b, a, b)

    def most(self, a: Operand, b: Operand) -> Value:
        a, b = self.alike(a, b)
        return self.select(a > b, a, b)

    def bits(self, value: Value, type: Type) -> Value:
        return self.emit(f"bitcast {value} to {type}", type)

    def external(self, name: str, *values: Value) -> Value:
        """A function of the C library's, or of LLVM's, that returns the type of its first argument."""
        type = values[0].type
        self._declarations[name] = f"declare {type} @{name}({', '.join(str(value.type) for value in values)})"
        return self.emit(f"call {type} @{name}({', '.join(map(str, values))})", type)

    def procedure(self, name: str) -> None:
        self._declarations[name] = f"declare void @{name}()"
        self.statement(f"call void @{name}()")

    def intrinsic(self, name: str, *operands: Operand) -> Value:
        values = self.alike(*operands)
        return self.external(f"llvm.{name}.{values[0].type.mangled}", *values)

    def fma(self, a: Operand, b: Operand, c: Operand) -> Value:
        """a b + c."""
        return self.intrinsic("fmuladd", a, b, c)

    def call(self, address: Value, *arguments: Index) -> None:
        signature = f"void ({', '.join(['i64'] * len(arguments))})*"
        pointer = self.emit(f"inttoptr {address} to {signature}", INT)
        self._lines.append(f"call void {pointer.text}({', '.join(str(self.cast(a, INT)) for a in arguments)})")

    def shuffle(self, a: Value, b: Value, lanes: Sequence[int]) -> Value:
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self.emit(f"shufflevector {a}, {b}, {mask}", Type(a.type.scalar, len(lanes)))

    def across(self, value: Value, combine: Callable[[Value, Value], Value]) -> Value:
        """The lanes combined into one scalar, by halves."""
        while (half := value.type.lanes // 2) >= 1:
            value = combine(*(self.shuffle(value, value, range(low, low + half)) for low in (0, half)))
        return self.lane(value, 0)

    def lane(self, vector: Value, lane: int) -> Value:
        return self.emit(f"extractelement {vector}, i32 {lane}", vector.type.item)

    def vector(self, items: Sequence[Value]) -> Value:
        vector = Value(self, "undef", Type(items[0].type.scalar, len(items)))
        for lane, item in enumerate(items):
            vector = self.emit(f"insertelement {vector}, {item}, i32 {lane}", vector.type)
        return vector

    def lane_numbers(self, type: Type) -> Value:
        numbers = (self.cast(lane, type.item).text for lane in range(type.lanes))
        return Value(self, f"<{', '.join(f'{type.scalar} {number}' for number in numbers)}>", type)

    def pointer(self, address: Value, type: Type) -> str:
        return f"{type}* {self.emit(f'inttoptr {address} to {type}*', INT).text}"

    def load(self, address: Value, type: Type = INT, index: Index = 0) -> Value:
        """Entry `index` of the array at the address."""
        return self.emit(f"load {type}, {self.pointer(address + index * type.bytes, type)}, align 4", type)

    def store(self, address: Value, value: Value, index: Index = 0) -> None:
        self.statement(f"store {value}, {self.pointer(address + index * value.type.bytes, value.type)}, align 4")

    def statement(self, instruction: str) -> None:
        self._lines.append(instruction)

    def stack(self, size: int) -> Value:
        """The address of so many bytes, on a cache line."""
        name = f"%{self._name()}"
        self._stack += [
            f"{name}.p = alloca [{size} x i8], align 64",
            f"{name} = ptrtoint [{size} x i8]* {name}.p to i64",
        ]
        return Value(self, name, INT)

    def _begin(self, block: str, branch: str) -> None:
        self._lines += [branch, f"{block}:"]
        self._block = block

    @contextlib.contextmanager
    def when(self, condition: Value, changed: Sequence[Variable] = ()) -> Iterator[None]:
        then, after, before = self._name(), self._name(), self._block
        initial = [variable.value for variable in changed]
        self._begin(then, f"br {condition}, label %{then}, label %{after}")
        yield
        last = self._block
        self._begin(after, f"br label %{after}")
        for variable, first in zip(changed, initial, strict=True):
            sources = f"[{first.text}, %{before}], [{variable.value.text}, %{last}]"
            variable.value = self.emit(f"phi {first.type} {sources}", first.type)

    @contextlib.contextmanager
    def repeat(self, carried: Sequence[Variable] = ()) -> Iterator[Callable[[Value], None]]:
        """Write a loop.

        It yields `go_on(condition)`, which is to be called once. After the loop, variables are as they were at that
        call.
        """
        head, body, after, before = self._name(), self._name(), self._name(), self._block
        self._begin(head, f"br label %{head}")
        place, initial = len(self._lines), [variable.value for variable in carried]
        phis = [Value(self, f"%{self._name()}", value.type) for value in initial]
        final: list[Value] = []

        def assign(values: list[Value]) -> None:
            for variable, value in zip(carried, values, strict=True):
                variable.value = value

        def go_on(condition: Value) -> None:
            final.extend(variable.value for variable in carried)
            self._begin(body, f"br {condition}, label %{body}, label %{after}")

        assign(phis)
        yield go_on
        self._lines[place:place] = [
            f"{phi.text} = phi {phi.type} [{first.text}, %{before}], [{variable.value.text}, %{self._block}]"
            for phi, first, variable in zip(phis, initial, carried, strict=True)
        ]
        self._begin(after, f"br label %{head}")
        assign(final)

    @contextlib.contextmanager
    def loop(self, start: Index, stop: Index, carried: Sequence[Variable] = (), step: int = 1) -> Iterator[Value]:
        counter = Variable(self.cast(start, INT))
        with self.repeat([counter, *carried]) as go_on:
            index = counter.value
            go_on(index < stop)
            yield index
            counter.value = index + step

    def count(self, size: int, carried: Sequence[Variable] = (), unrolled: int = 2) -> Iterator[Index]:
        """Write a loop up to `size`, for use in a `for`. A short one is written out."""
        if size <= unrolled:
            yield from range(size)
        else:
            with self.loop(0, size, carried) as index:
                yield index

    def chunks(self, size: int, width: int) -> Iterator[list[Index]]:
        """Write a loop like `count`, with up to `width` successive indices at a time."""
        for chunk in self.count(size // width, unrolled=1):
            first = chunk * width
            yield [first + k for k in range(width)]
        if size % width:
            yield list(range(size - size % width, size))


def _real_literal(number: float, size: int) -> str:
    if size == 4:
        number = struct.unpack("f", struct.pack("f", number if abs(number) < 3.4e38 else number * 1e300 * 1e300))[0]
    return "0x" + struct.pack(">d", number).hex()
