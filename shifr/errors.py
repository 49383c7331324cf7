"""The errors and the warning that shifr raises."""

import importlib
from types import ModuleType
from typing import Any


class ShifrError(Exception):
    """The base of all our errors. In mid-run, `partial` is the `Solution` up to the last good step."""

    partial: Any = None


class ArgumentError(ShifrError, ValueError):
    """An argument, or a file given as one, cannot be used."""


class EvaluationError(ArgumentError):
    """The flow has no finite value at this state. An adaptive solver tries a smaller step."""


class DivergenceError(ShifrError):
    """The run left the finite numbers, or a weight fell below zero."""


class StiffnessError(ShifrError):
    """The steps that error control allows are too short ever to reach the end."""


class BudgetError(ShifrError):
    """The run used up `max_evaluations`."""


class MissingExtraError(ShifrError, ImportError):
    """An optional dependency is not installed."""


class ShifrWarning(UserWarning):
    """A result may not be what it seems."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which could not be imported ({error}). "
            f'In your clone of shifr, run: pip install ".[{extra}]"'
        ) from error
