"""Machine code on disk. An entry is named by a hash of all that it was made from, so none is ever stale."""

import contextlib
import functools
import hashlib
import os
import time
import uuid
from pathlib import Path

_ABANDONED = 3600  # seconds


def name_of(*ingredients: object) -> str:
    return "shifr_" + hashlib.sha256(repr(ingredients).encode()).hexdigest()[:32]


def _path(name: str) -> Path:
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("SHIFR_CACHE")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(chosen or Path(home, "shifr"), "code", f"{name}.o")


@functools.cache
def sweep(folder: Path) -> None:
    """Remove the half-written files that killed writers have left in the folder, once in a process."""
    for part in folder.glob(f"*.{'[0-9a-f]' * 32}.part"):
        with contextlib.suppress(OSError):
            if time.time() - part.stat().st_mtime > _ABANDONED:
                part.unlink()


def read(name: str) -> bytes | None:
    """Read machine code from the cache. The result is None if it is missing or damaged."""
    with contextlib.suppress(OSError):
        contents = _path(name).read_bytes()
        if hashlib.sha256(contents[32:]).digest() == contents[:32]:
            return contents[32:]
    return None


def write(name: str, code: bytes) -> bytes:
    """Write machine code to the cache. Where that fails, the next process compiles again."""
    with contextlib.suppress(OSError):
        path = _path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        sweep(path.parent)
        temporary = path.with_suffix(f".{uuid.uuid4().hex}.part")
        temporary.write_bytes(hashlib.sha256(code).digest() + code)
        os.replace(temporary, path)
    return code
