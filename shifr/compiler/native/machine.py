"""From LLVM's assembly to the address of machine code."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from llvmlite import binding

from shifr.compiler.native import cache
from shifr.compiler.native.llvm import Function, Type

_NOTICE_LINES = 8000  # of assembly, which take about a second
_lock = threading.Lock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@functools.cache
def processor() -> tuple[str, str]:
    """The processor's name and features. numba's environment variables can name another."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        features = ""
        with contextlib.suppress(RuntimeError):
            features = binding.get_host_cpu_features().flatten()
    return name or binding.get_host_cpu_name(), features


@functools.cache
def lanes_of(dtype: np.dtype) -> Type:
    """A block of particles. It fills two registers, which hides the latency of a chain of operations."""
    size = 128 if "+avx512f" in processor()[1] else 64
    return Type("double" if dtype == np.float64 else "float", min(16, size // dtype.itemsize))


def aligned(size: int) -> np.ndarray:
    """So many zero bytes, from the start of a cache line."""
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size]


def _target_machine() -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target, (name, features) = binding.Target.from_triple(binding.get_process_triple()), processor()
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, 2, relocation, "jitdefault", jit=True)


class _Compiler(NamedTuple):
    machine: binding.TargetMachine
    engine: binding.ExecutionEngine
    loaded: dict[str, int]


@functools.cache
def _compiler() -> _Compiler:
    machine = _target_machine()
    return _Compiler(machine, binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine()), {})


def identity() -> object:
    """All that machine code depends on beside its source."""
    return binding.llvm_version_info, binding.get_process_triple(), processor()


def address_of(function: Function) -> int:
    text = function.text()
    name = cache.name_of(identity(), text)
    with _lock:
        compiler = _compiler()
        if name not in compiler.loaded:
            code = cache.read(name) or cache.write(name, _compile(text.replace("@NAME", f"@{name}"), compiler.machine))
            compiler.engine.add_object_file(binding.ObjectFileRef.from_data(code))
            compiler.engine.finalize_object()
            compiler.loaded[name] = compiler.engine.get_function_address(name)
        return compiler.loaded[name]


def caller(address: int, arguments: int) -> Callable[..., None]:
    """The function at the address. It runs without Python's lock."""
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(address)


def _compile(text: str, machine: binding.TargetMachine) -> bytes:
    slow = text.count("\n") > _NOTICE_LINES and sys.stderr is not None and sys.stderr.isatty()
    began = time.perf_counter()
    if slow:
        print("compiling, once for this kind of run…", end="", file=sys.stderr, flush=True)
    module = binding.parse_assembly(text, binding.create_context())
    module.triple, module.data_layout = binding.get_process_triple(), str(machine.target_data)
    module.verify()
    code: bytes = machine.emit_object(module)
    if slow:
        print(f" {time.perf_counter() - began:.1f} s", file=sys.stderr)
    return code
