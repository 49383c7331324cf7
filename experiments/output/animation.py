"""An animation of a solution, written to a file."""

from __future__ import annotations

from shifr.solvers.animation import check_name
from shifr.solvers.solution import Solution
from shifr.solvers.storage.archive import PathLike


def animate(solution: Solution, path: PathLike, coordinates: tuple[int, int] = (0, 1), fps: float = 8) -> None:
    """Write `solution.animate(coordinates=coordinates, fps=fps)` to a GIF file.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> studies.animate(shifr.solve(decay, [1.0, 2.0], 1.0, save_at=[0, 0.5]), "run.gif")
    """
    check_name(path)
    solution.animate(coordinates=coordinates, fps=fps).save(path)
