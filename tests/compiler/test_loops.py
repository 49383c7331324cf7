"""Loops and random generators within recorded code."""

import numpy as np
import pytest
import torch

from shifr import compiler
from shifr.compiler.lower.lowering import lower
from shifr.compiler.record.recording import record
from shifr.compiler.simplify.interpreter import interpret
from tests.support import normal


def machine_code(function, *args):
    compiled = compiler.Function(function)
    assert compiled.executable(*args), compiled.refusal
    return compiled


def collatz_and_roots(n, x):
    """A loop within a loop, and a branch within that. All read arrays from outside."""
    shift = x.mean(0) + 0.3

    def outer(n, count, total):
        def newton(root):
            better = (root + (x.square() + n) / root) / 2
            return (better - root).abs().max() > 1e-9, better

        (root,) = compiler.repeat(newton, True, torch.ones_like(x))
        (total,) = compiler.when(n % 2 == 1, lambda: [total + 0.3 * root * shift], total)
        n = compiler.select(n % 2 == 1, 3 * n + 1, n / 2)
        return n > 1, n, count + 1, total

    _, count, total = compiler.repeat(outer, n > 1, n, 0.0, 0 * x)
    return [count, 0.3 * total + shift]


@pytest.mark.parametrize("count", [1, 5, 40])
def test_nested_loops_run_as_often_as_in_python(count):
    compiled = machine_code(collatz_and_roots, 6.0, normal(count, 2))
    for n, steps in [(1.0, 0), (6.0, 8), (27.0, 111)]:
        x = normal(count, 2, seed=int(n))
        found = compiled.run_compiled(n, x)
        assert found[0] == steps
        torch.testing.assert_close(found[1], collatz_and_roots(n, x)[1], rtol=1e-12, atol=1e-12)


def test_a_check_that_fails_within_a_loop_gives_up_the_whole_function():
    def countdown(n):
        return compiler.repeat(lambda n: (compiler.require(n != 3) & (n > 1), n - 1), True, n)

    compiled = machine_code(countdown, 2.0)
    assert (compiled.run_compiled(2.0), compiled.run_compiled(5.0), compiled.run_compiled(4.5)) == ([0], None, [-0.5])


def test_a_branch_that_is_not_taken_calls_nothing():
    seen = []
    python = compiler.Function(lambda n: [seen.append(n) or -n], lambda n: [n], record=False)
    compiled = machine_code(lambda n: compiler.when(n > 0, lambda: python(n), n), 1.0)
    assert ([compiled.run_compiled(n)[0] for n in (-1.0, 2.0, -3.0)], seen) == ([-1, -2, -3], [2])


def test_an_array_cannot_leave_a_loop_but_through_its_state():
    def leaking(x):
        inside = []
        compiler.when(x.sum() > 0, lambda: [inside.append(x.exp()) or x], x)
        return [inside[0] + 1]

    compiled = compiler.Function(leaking)
    assert compiled.executable(normal(3, 2)) is None and "within a loop" in str(compiled.refusal)


@pytest.mark.parametrize("high", [2, 7, 10**6])
def test_a_recorded_generator_draws_what_numpy_does(high):
    def draws(rng):
        first = [rng.standard_exponential(9), rng.integers(1, high), rng.standard_normal(3)]
        return [*first, rng.integers(1, high), rng.random(), rng.integers(1, high)]

    compiled = machine_code(lambda seed: draws(compiler.Generator.seeded([2.0, 5.0, seed, 0.0])), 1.0)
    for seed in (0, 3, 2**32 - 1):
        for found, expected in zip(compiled(float(seed)), draws(np.random.default_rng([2, 5, seed])), strict=True):
            assert np.array_equal(found, expected)


def test_the_interpreter_agrees_on_loops_and_draws():
    def function(n, x):
        rng = compiler.Generator.seeded([1.0, 2.0, n, 0.0])
        return [*collatz_and_roots(n, x), rng.integers(0, 9), rng.standard_normal(4), rng.integers(0, 9), rng.state + 0]

    n, x = torch.tensor(7.0, dtype=torch.float64), normal(5, 2)
    recording = record(function, [n, x], 5)
    meant = interpret(lower(recording.tape, recording.origins), [n.numpy(), x.numpy()], recording.captured)
    for found, expected in zip(machine_code(function, 7.0, x)(7.0, x), meant, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
