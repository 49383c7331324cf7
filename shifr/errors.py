"""The errors and the warning that shifr raises."""

import importlib
from types import ModuleType
from typing import Any


class ShifrError(Exception):
    """The base of all our errors. One for a bad argument is also a `ValueError`.

    In mid-run, `partial` is the `Solution` up to the last good step.

    Examples
    --------
    >>> try:
    ...     shifr.Particles([0.0, 1.0], w=[1, -1])
    ... except shifr.ShifrError as error:
    ...     print(isinstance(error, ValueError))
    True
    """

    partial: Any = None


class ArgumentError(ShifrError, ValueError):
    """An argument, or a file given as one, cannot be used."""


class EvaluationError(ArgumentError):
    """The flow has no finite value at this state. An adaptive solver tries a smaller step."""


class DivergenceError(ShifrError):
    """The run left the finite numbers, or a weight fell below zero. A shorter step usually mends it.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> try:
    ...     shifr.solve(decay, [1.0], 2000.0, shifr.solvers.Euler(101.0))
    ... except shifr.DivergenceError as error:
    ...     print(error.partial.stats.steps)
    5
    """


class StiffnessError(ShifrError):
    """The steps that error control allows are too short ever to reach the end.

    Rescale the target, or use a solver for stiff flows, as the example does.

    Examples
    --------
    >>> stiff = shifr.Flow(shifr.Potential(lambda x: 1e4 * x[:, 0] ** 2))
    >>> shifr.solve(stiff, [1.0], 10.0, shifr.solvers.TRBDF2()).status
    'finished'
    """


class BudgetError(ShifrError):
    """The run used up `max_evaluations`. Raise that, or loosen the tolerance.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> try:
    ...     shifr.solve(decay, [1.0], 9.0, shifr.solvers.Euler(0.5), max_evaluations=3)
    ... except shifr.BudgetError as error:
    ...     print(error.partial.times)
    [1.5]
    """


#: The ways in which a run with valid arguments can fail.
RUN_FAILURES = (DivergenceError, StiffnessError, BudgetError)


class MissingExtraError(ShifrError, ImportError):
    """An optional dependency is not installed."""


class ShifrWarning(UserWarning):
    """A result may not be what it seems. The message says why, and what to do.

    Examples
    --------
    >>> import warnings
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = shifr.solve(shifr.Flow(target), [0.0, 0.0, 1.0], 0.1)  # two particles are the same
    >>> caught[0].category.__name__
    'ShifrWarning'
    """


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which could not be imported ({error}). "
            f'In your clone of shifr, run: pip install ".[{extra}]"'
        ) from error
