"""The samples of torch's own operator tests, through the compiler, in value and in gradient. None may be wrong.

A sample is recorded at one draw of its numbers, and run at that and another. Refusing an operator is allowed, so the
test also holds that most of them compile.
"""

import functools
import os
import re
import warnings

import numpy as np
import pytest
import torch

from shifr.compiler import Function, function
from shifr.compiler.internals import tree_leaves, tree_map

SAMPLES, LARGEST = int(os.environ.get("SHIFR_SAMPLES", "3")), 4000
#: These give whatever their memory held.
UNDEFINED = re.compile(r"empty|^resize|jiterator|^as_strided.partial")
SHARES = 8
#: In each share, at least so many of the operators that have samples compile.
LEAST_COMPILED = 0.7


@functools.cache
def operators():
    from torch.testing._internal.common_methods_invocations import op_db

    return [op for op in op_db if torch.float64 in op.supported_dtypes("cpu") and not UNDEFINED.search(op.full_name)]


def is_argument(value):
    return torch.is_tensor(value) and value.dtype == torch.float64 and value.layout == torch.strided


def samples_of(op, seed):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return [(each.input, each.args, each.kwargs) for each in op.sample_inputs_func(op, "cpu", torch.float64, False)]


def arguments_of(sample):
    return [leaf.contiguous() for leaf in tree_leaves(sample) if is_argument(leaf)]


def values_of(operation, sample):
    """The operator as a function of the sample's float tensors."""

    def values(*args):
        given = iter(args)
        first, rest, keywords = tree_map(
            lambda leaf: (next(given) if is_argument(leaf) else leaf).clone() if torch.is_tensor(leaf) else leaf, sample
        )
        return [leaf for leaf in tree_leaves(operation(first, *rest, **keywords)) if torch.is_tensor(leaf)]

    return values


def with_gradient(values):
    def both(*args):
        with torch.enable_grad():
            args = [arg.clone().requires_grad_() for arg in args]
            found = values(*args)
            terms = [(y * torch.arange(y.numel()).reshape(y.shape).cos()).sum() for y in found if y.requires_grad]
            slopes = torch.autograd.grad(sum(terms), args, allow_unused=True)
        return [y.detach() for y in found] + [slope for slope in slopes if slope is not None]

    return both


def by_torch(values, args):
    try:
        return values(*args)
    except Exception:
        return None


def is_right(found, expected, is_gradient):
    ours, theirs = np.asarray(found, float), expected.numpy(force=True).astype(float)
    finite = np.isfinite(theirs)
    close = np.isclose(ours, theirs, 1e-7, 1e-7 * (1 + np.median(np.append(abs(theirs[finite]), 0))), equal_nan=True)
    return ours.shape == theirs.shape and (close | (is_gradient & ~finite & np.isfinite(ours))).all()


def verdict(op, sample, other):
    """Either "right", "wrong" or "refused", or None if torch itself does not take the sample."""
    values, first, second = values_of(op.op, sample), arguments_of(sample), arguments_of(other)
    if not (plain := by_torch(values, first)):
        return None
    alike = [arg.shape for arg in first] == [arg.shape for arg in second]
    for candidate in (with_gradient(values), values):
        if by_torch(candidate, first) and (code := Function(candidate).executable(*first)):
            for args in [first, second][: 1 + alike]:
                pairs = zip(code.run(args) or (), by_torch(candidate, args) or (), strict=False)
                if not all(is_right(*pair, k >= len(plain)) for k, pair in enumerate(pairs)):
                    return "wrong"
            return "right"
    return "refused"


@pytest.mark.parametrize("share", range(SHARES))
def test_no_operator_is_wrong(share, monkeypatch):
    monkeypatch.setattr(function, "_compare", lambda *_: None)  # so that the machine code's own answer is seen
    verdicts = {}
    with warnings.catch_warnings(action="ignore"):
        for op in operators()[share::SHARES]:
            pairs = zip(samples_of(op, 0), samples_of(op, 1), strict=False)
            usable = [pair for pair in pairs if 0 < sum(arg.numel() for arg in arguments_of(pair[0])) <= LARGEST]
            chosen = sorted(set(np.linspace(0, len(usable) - 1, min(SAMPLES, len(usable))).round().astype(int)))
            if found := {verdict(op, *usable[k]) for k in chosen} - {None}:
                verdicts[op.full_name] = found
    assert [name for name, found in verdicts.items() if "wrong" in found] == []
    assert sum("right" in found for found in verdicts.values()) >= LEAST_COMPILED * len(verdicts)
