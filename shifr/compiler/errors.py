"""Why a function does not become machine code."""


class Refusal(BaseException):
    """The reason why a function cannot be compiled.

    It passes through the recorded code, so it is no `Exception`, which that code might catch.

    `cause` completes the sentence "It runs in Python, because …". `place` is a file and line of the user's, and
    `part` the name of the part that was being recorded, if any.
    """

    def __init__(self, cause: str, place: str = "", part: str | None = None) -> None:
        super().__init__(cause)
        self.cause, self.place, self.part = cause, place, part

    def detached(self) -> "Refusal":
        """The same refusal, without the frames that it passed through, which hold the user's data."""
        self.__traceback__ = self.__cause__ = self.__context__ = None
        return self

    def __str__(self) -> str:
        return f"{self.cause} ({self.place})" if self.place else self.cause


class SizeRefusal(Refusal):
    """Compiling would gain nothing, so nobody needs a warning."""


class NotYetError(Refusal):
    """The user's code was reached, and was not to be recorded."""


class CheckFailed(Exception):
    """Python that machine code has called asks it to give up, as it does where one of its own checks fails."""
