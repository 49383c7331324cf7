"""The one file format: a versioned .npz with a JSON header, without pickle, and written atomically."""

import contextlib
import json
import os
import signal
import threading
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from shifr.checks import Findings
from shifr.compiler.native import cache
from shifr.errors import ArgumentError

VERSION = 1
PathLike = str | os.PathLike[str]
Header = Findings
Contents = tuple[Header, dict[str, np.ndarray]]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole."""
    path = Path(path)
    temporary = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        cache.sweep(path.parent.resolve())
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise ArgumentError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect after it. Within zipfile it would turn into another error, or be lost."""
    handler, signals = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: signals.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if signals:
            handler(*signals[0])


def write(path: PathLike, kind: str, header: Header, arrays: dict[str, np.ndarray]) -> None:
    text = json.dumps({"format": "shifr", "version": VERSION, "kind": kind, **header})
    with _uninterrupted(), replacing(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)  # type: ignore[arg-type]


def read(path: PathLike) -> Contents:
    """The header and the arrays."""
    try:
        with open(path, "rb") as file:
            if file.read(2) != b"PK":
                raise ArgumentError(f"{path} is not a shifr file: it is empty, or no .npz archive.")
            file.seek(0)
            with np.load(file, allow_pickle=False) as contents:
                header = _header(path, contents)
                return header, {name: contents[name] for name in contents if name != "header"}
    except ArgumentError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ArgumentError(f"Cannot read {path}: {error.strerror}.") from error
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, NotImplementedError) as error:
        raise ArgumentError(f"{path} is damaged or cut short ({error}). Use another copy.") from error


def _header(path: PathLike, contents: Mapping[str, np.ndarray]) -> Header:
    try:
        header = json.loads(contents["header"].tobytes())
    except (KeyError, ValueError, AttributeError):
        header = None
    if not isinstance(header, dict) or header.get("format") != "shifr":
        raise ArgumentError(f"{path} is an archive, but not one that shifr wrote.")
    if not isinstance(header.get("version"), int) or header["version"] > VERSION:
        raise ArgumentError(
            f"{path} has format version {header.get('version')}, which is newer than this release reads "
            f"({VERSION}). Upgrade shifr."
        )
    return header


@contextlib.contextmanager
def whole(path: PathLike) -> Iterator[None]:
    """Around code that takes a file's contents apart."""
    try:
        yield
    except ArgumentError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ArgumentError(f"{path} is damaged: a part is missing or malformed ({error!r}).") from error
