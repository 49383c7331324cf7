"""Eager torch, the interpreter and the machine code, side by side."""

import numpy as np
import torch

from shifr.compiler import Function
from shifr.compiler.lower.lowering import lower
from shifr.compiler.record.recording import record
from shifr.compiler.simplify.interpreter import interpret


def with_gradient(function):
    def both(x):
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            value = function(x)
            return value.detach(), torch.autograd.grad(value.sum(), x)[0]

    return both


def graph_of(function, *args):
    recording = record(function, args, len(args[0]))
    return lower(recording.tape, recording.origins), recording.captured, recording.callees


def machine_code(function, *args):
    compiled = Function(function, roots=[function])
    executable = compiled.executable(*args)
    assert executable is not None, str(compiled.refusal)
    return executable


def assert_all_agree(function, recorded_at, x, tolerance=1e-9):
    """At other points than those of the recording."""
    expected = function(x)
    graph, *given = graph_of(function, recorded_at)
    for found in (interpret(graph, [x.numpy()], *given), machine_code(function, recorded_at).run([x])):
        assert found is not None, "a check failed"
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
