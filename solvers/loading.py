"""Opening any file that shifr has saved."""

from shifr.errors import ArgumentError
from shifr.solvers.fitting.posterior import Posterior
from shifr.solvers.solution import Solution
from shifr.solvers.storage import archive

_KINDS: dict[object, type[Solution] | type[Posterior]] = {"solution": Solution, "posterior": Posterior}


def load(path: archive.PathLike) -> Solution | Posterior:
    """The `Solution` or `Posterior` in a file. A checkpoint opens as the solution so far. Tensors are on the CPU."""
    header, arrays = archive.read(path)
    if header.get("kind") not in _KINDS:
        raise ArgumentError(f"{path} holds a {header.get('kind')!r}, which this release does not know. Upgrade shifr.")
    with archive.whole(path):
        return _KINDS[header["kind"]].from_contents(header, arrays)
