"""What is sent to a worker, and what comes back."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

Key = TypeVar("Key")
Result = TypeVar("Result")
#: It reaches a worker by cloudpickle, so it may hold lambdas and closures.
Job = Callable[[], Result]


class Death(NamedTuple):
    """What stands in place of the result of a job whose worker died."""

    how: str

    def __str__(self) -> str:
        return f"Its worker died ({self.how}), perhaps out of memory."
