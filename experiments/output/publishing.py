"""Putting a command's result in its place, without destroying an earlier one."""

import contextlib
import csv
import itertools
import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from shifr.errors import ShifrError
from shifr.solvers.storage import archive

_FIGURES = (".png", ".pdf")


@contextlib.contextmanager
def publishing(out: Path, companions: Iterable[str] = (), beside: Path | None = None) -> Iterator[Path]:
    """A folder to write in. Its files then take their places in `out`, even if a later one could not be made.

    If they differ from those there, the earlier ones first move to a numbered folder `beside` (by default) `out`,
    and any `companions` with them. No other file is touched.
    """
    out.mkdir(parents=True, exist_ok=True)
    for abandoned in out.glob(".new-????????"):  # by a command that was killed
        with contextlib.suppress(OSError):
            if time.time() - abandoned.stat().st_mtime > 86_400:
                shutil.rmtree(abandoned)
    staging = Path(tempfile.mkdtemp(prefix=".new-", dir=out))
    try:
        yield staging
    finally:
        new = sorted(path.name for path in staging.iterdir())
        compared = [name for name in new if not name.endswith(_FIGURES)] or new
        old = [name for name in dict.fromkeys([*new, *companions]) if (out / name).exists()]
        if new and old and not all(_same(staging / name, out / name) for name in compared):
            shelf = _numbered_folder(beside or out, out)
            for name in old:
                shutil.move(out / name, shelf / name)
            print(f"Moved the earlier result to {shelf}.", file=sys.stderr)
        for name in new:
            os.replace(staging / name, out / name)
        staging.rmdir()


def _numbered_folder(beside: Path, out: Path) -> Path:
    """NAME.1, NAME.2 and so on. Where nothing can be made beside `out`, they are inside it."""
    stem = Path(os.path.abspath(beside)) if beside.name in ("", "..") else beside
    if not (stem.name and os.access(stem.parent, os.W_OK)):
        stem = out / "earlier"
    taken = [path.name.removeprefix(f"{stem.name}.") for path in stem.parent.iterdir() if path.stem == stem.name]
    for number in itertools.count(1 + max((int(end) for end in taken if end.isdecimal()), default=0)):
        with contextlib.suppress(FileExistsError):
            (folder := stem.with_name(f"{stem.name}.{number}")).mkdir()
            break
    return folder


def _same(new: Path, old: Path) -> bool:
    try:
        return _contents(new) == _contents(old)
    except (OSError, ValueError, csv.Error, ShifrError):
        return False


def _contents(path: Path) -> object:
    """The contents of a result's file, without the seconds that the work took."""
    if path.suffix == ".npz":
        header, arrays = archive.read(path)
        return _untimed(header), {name: (array.shape, array.tobytes()) for name, array in arrays.items()}
    if path.suffix == ".json" and path.name != "bench.json":
        return _untimed(json.loads(path.read_bytes()))
    if path.suffix == ".csv":
        return _untimed(list(csv.DictReader(path.read_text("utf-8").splitlines())))
    return path.read_bytes()


def _untimed(value: object) -> object:
    if isinstance(value, dict):
        return {name: _untimed(item) for name, item in value.items() if name != "seconds"}
    return [_untimed(item) for item in value] if isinstance(value, list) else value
