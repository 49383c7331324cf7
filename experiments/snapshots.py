"""A user's file, read once. What is hashed is what runs, here and on every worker."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

from shifr.errors import ArgumentError
from shifr.solvers.storage.archive import PathLike

FILE_LIMIT = 200_000_000  # bytes


@dataclass(frozen=True)
class Snapshot:
    """A copy of a user's file.

    `name` is the file as the user gave it, `folder` where it lay, and `digest` the SHA-256 of its `contents`.
    """

    name: str
    folder: str
    digest: str
    contents: bytes = field(repr=False, compare=False)

    @classmethod
    def of(cls, path: PathLike) -> "Snapshot":
        try:
            with open(path, "rb") as file:
                contents = file.read(FILE_LIMIT + 1) if Path(path).stat().st_size <= FILE_LIMIT else None
        except OSError as error:
            raise ArgumentError(f"{path}: it cannot be read ({error.strerror}).") from error
        if contents is None or len(contents) > FILE_LIMIT:
            raise ArgumentError(f"{path}: it is past the limit of {FILE_LIMIT // 10**6} MB.")
        return cls(str(path), str(Path(path).resolve().parent), hashlib.sha256(contents).hexdigest(), contents)
