"""What each instruction of a Python function reads, writes or calls.

A tracer is told which instruction comes next, but cannot see its operands. So each operand is described by a `Path`
from a variable, which the tracer can follow. An instruction that is not known here leaves operands of None.
"""

import dis
import functools
import sys
import types
from typing import Any, NamedTuple


class Path(NamedTuple):
    """How a value was found: as the "local", "global" or "module" `name`, as a "constant", or as "new" by arithmetic.

    Or it was found from the value `of`: as its "attribute" `name`, as an "item", or by a "call".
    """

    how: str
    name: Any = None
    of: "Path | None" = None


class Act(NamedTuple):
    """An instruction that the watcher must judge before it runs. `kind` names the watcher's method for it."""

    kind: str
    name: str = ""
    target: Path | None = None
    args: tuple[Path | None, ...] = ()
    keywords: tuple[str, ...] = ()


_NEW = Path("new")
_LOCALS = ("LOAD_FAST", "LOAD_DEREF", "LOAD_CLASSDEREF")
_ONLY_POP = ("POP_", "STORE_", "DELETE_", "JUMP", "NOP", "RESUME", "EXTENDED_ARG", "NOT_TAKEN", "END_FOR", "MAKE_CELL")
_ONLY_PUSH = ("PUSH_NULL", "LOAD_BUILD_CLASS", "LOAD_CLOSURE", "LOAD_ASSERTION_ERROR", "LOAD_COMMON_CONSTANT")
_ENDS = ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE", "JUMP_FORWARD", "JUMP_BACKWARD")
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_HAS_PRECALL = "PRECALL" in dis.opmap  # Python 3.11, which takes the arguments off the stack with it


@functools.lru_cache(maxsize=1024)
def acts_of(code: types.CodeType) -> dict[int, Act]:
    """What each instruction of the code does, by the offset of the instruction.

    Code that only an exception reaches starts with operands of None.
    """
    acts: dict[int, Act] = {}
    arriving: dict[int, list[Path | None]] = {}
    stack: _Stack | None = _Stack(code, [])
    prefixes: list[int] = []
    for step in dis.get_instructions(code):
        stack = stack or _Stack(code, list(arriving.get(step.offset, ())))
        stack.paths = _merged(stack.paths, arriving.get(step.offset))
        if step.opcode in _JUMPS:
            taken = _Stack(code, list(stack.paths))
            taken.shift(step, jump=True)
            arriving[step.argval] = _merged(taken.paths, arriving.get(step.argval))
        prefixes.append(step.offset)
        if step.opname != "EXTENDED_ARG":  # which is reported in the place of the instruction that it extends
            if (act := stack.run(step)) is not None:
                acts |= dict.fromkeys(prefixes, act)
            prefixes = []
        stack = None if step.opname.startswith(_ENDS) else stack
    return acts


def _merged(paths: list[Path | None], others: list[Path | None] | None) -> list[Path | None]:
    if others is None:
        return paths
    return [one if one == other else None for one, other in zip(paths[::-1], others[::-1], strict=False)][::-1]


class _Stack:
    """Python's stack of operands, with a path in the place of each."""

    def __init__(self, code: types.CodeType, paths: list[Path | None]) -> None:
        self._code, self.paths = code, paths
        self._keywords: tuple[str, ...] = ()

    def _top(self, count: int) -> list[Path | None]:
        self.paths[:0] = [None] * (count - len(self.paths))
        return self.paths[len(self.paths) - count :]

    def _push(self, step: dis.Instruction, taken: int, result: Path | None, jump: bool = False) -> None:
        """The step takes so many operands, and all that it leaves are the result."""
        self._top(taken)
        del self.paths[len(self.paths) - taken :]
        self.paths += [result] * (taken + _effect(step, jump))

    def shift(self, step: dis.Instruction, jump: bool = False) -> None:
        """Follow the stack over an instruction whose result, if it has one, is not followed."""
        effect, name = _effect(step, jump), step.opname
        gives_none = (name.startswith(_ONLY_POP) and effect <= 0) or name in _ONLY_PUSH
        taken = max(0, -effect) if gives_none else max(not name.startswith("BUILD_"), 1 - effect)
        self._push(step, taken, _NEW if name.startswith(("UNARY_", "COMPARE_OP")) else None, jump)

    def run(self, step: dis.Instruction) -> Act | None:
        name, value = step.opname, step.argval
        if name.startswith(_LOCALS):
            self.paths += [Path("local", each) for each in (value if isinstance(value, tuple) else [value])]
        elif name == "STORE_FAST_LOAD_FAST":
            self._push(step, 1, Path("local", value[1]))
        elif name in ("LOAD_CONST", "LOAD_SMALL_INT"):
            self.paths.append(Path("constant", value))
        elif name in ("LOAD_GLOBAL", "LOAD_NAME"):
            self._push(step, 0, Path("global" if name == "LOAD_GLOBAL" else "local", value))
            if _effect(step) == 2:  # with an empty place, for a call
                self.paths[-1 if sys.version_info >= (3, 13) else -2] = None
            return Act("read_global", value)
        elif name in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"):
            return self._attribute(step)
        elif name == "IMPORT_NAME":
            level, names = self._top(2)
            whole = names != Path("constant", None)
            known = Path("module", value if whole else value.partition(".")[0])
            self._push(step, 2, known if level == Path("constant", 0) else None)
            return Act("load", value, self.paths[-1])
        elif name == "COPY":
            self.paths.append(self._top(value)[0])
        elif name == "SWAP":
            deep, *_, top = self._top(value)
            self.paths[-value], self.paths[-1] = top, deep
        elif name == "KW_NAMES":
            self._keywords = self._code.co_consts[step.arg or 0]
        elif name in ("PRECALL", "CALL", "CALL_KW"):
            return self._call(step)
        elif name == "CALL_FUNCTION_EX":
            first, second, *_ = self._top(1 - _effect(step))
            self.shift(step)
            return Act("spread", target=first or second)
        elif name.startswith("BINARY_"):
            return self._binary(step)
        else:
            act = self._store(name, value)
            self.shift(step)
            return act
        return None

    def _attribute(self, step: dis.Instruction) -> Act:
        taken = 3 if step.opname == "LOAD_SUPER_ATTR" else 1
        owner = self._top(1)[0] if taken == 1 else None
        self._push(step, 0 if step.opname == "IMPORT_FROM" else taken, owner and Path("attribute", step.argval, owner))
        return Act("read_attribute", step.argval, owner)

    def _binary(self, step: dis.Instruction) -> Act | None:
        taken = 1 - _effect(step)
        first = self._top(taken)[0]
        if step.opname != "BINARY_OP" or step.argrepr == "[]":
            self._push(step, taken, first and Path("item", None, first))
            return None
        in_place = step.argrepr.endswith("=")
        self._push(step, taken, first if in_place else _NEW)
        return Act("change", target=first) if in_place else None

    def _call(self, step: dis.Instruction) -> Act | None:
        if step.opname == "CALL" and _HAS_PRECALL:
            function = self._top(1)[0] or self._top(2)[0]
            self._push(step, 2, function and Path("call", None, function))
            return None
        named = step.opname == "CALL_KW"
        first, second, *args = self._top(2 + step.argval + named)
        keywords, self._keywords = self._keywords, ()
        if named and (names := args.pop()) is not None:
            keywords = names.name
        function = first or second
        if step.opname == "PRECALL":
            self._push(step, step.argval, None)
        else:
            self._push(step, 2 + step.argval + named, function and Path("call", None, function))
        return Act("call", target=function, args=tuple(args), keywords=keywords)

    def _store(self, name: str, value: Any) -> Act | None:
        if name in ("STORE_ATTR", "DELETE_ATTR"):
            return Act("set_attribute", value, self._top(1)[0])
        if name in ("STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE"):
            return Act("change", target=self._top(3 if name == "STORE_SLICE" else 2)[0])
        if name in ("STORE_GLOBAL", "DELETE_GLOBAL"):
            return Act("set_global", value)
        if name in ("STORE_DEREF", "DELETE_DEREF") and value in self._code.co_freevars:
            return Act("set_variable", value)
        return None


def _effect(step: dis.Instruction, jump: bool = False) -> int:
    return dis.stack_effect(step.opcode, step.arg, jump=jump)
