"""A smooth function of two variables, tabulated as polynomials on the patches where it is asked for."""

import threading
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

_NODES = chebyshev.chebpts1(18)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_HALF = np.array([1.0, 0.25])  # half of a patch's sides
_REACH = 100  # patches on each side of the origin
_PER_UNIT = 1 / np.array([1, _HALF[0], _HALF[1], _HALF[0] ** 2, _HALF[0] * _HALF[1], _HALF[1] ** 2])
_CHECKPOINTS = np.array([[-1.0, -1.0], [1.0, -1.0], [-1.0, 1.0], [1.0, 1.0]])  # where a derivative is worst
_REFUSED, _UNSEEN = -1, -2
_building = threading.Lock()


class Patches:
    """Chebyshev interpolants on a fixed grid of patches, so that no value depends on what was asked before.

    A patch is used only if its last coefficients are negligible and its value and gradient are within
    `tolerance` of the exact ones at its corners.

    Parameters
    ----------
    on_grid : ((m,), (n,)) -> (m, n)
        The function on a product grid.
    exact : (M, 2) -> (M, 3)
        Its value and gradient, computed in another way.
    """

    def __init__(
        self,
        on_grid: Callable[[np.ndarray, np.ndarray], np.ndarray],
        exact: Callable[[np.ndarray], np.ndarray],
        tolerance: float,
    ) -> None:
        self._on_grid, self._exact, self._tolerance = on_grid, exact, tolerance
        self._slots = np.full((2 * _REACH + 1, 2 * _REACH + 1), _REFUSED)
        self._slots[1:-1, 1:-1] = _UNSEEN
        self._coefficients = np.empty((0, len(_NODES), len(_NODES)))

    def __call__(self, points: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """A row (f, f_1, f_2) for each point, with `order` 2 also (f_11, f_12, f_22); and whether it can be trusted."""
        from shifr.targets import polynomials

        numbers, places = polynomials.locate(points, _HALF, _REACH)
        slots = self._slots.take(numbers)
        if slots.min(initial=0) == _UNSEEN:
            with _building:
                for i, j in (divmod(number, len(self._slots)) for number in np.unique(numbers[slots == _UNSEEN])):
                    self._slots[i, j] = self._build(2 * _HALF * (np.array([i, j]) - _REACH))
            slots = self._slots.take(numbers)
        return polynomials.evaluate(places, slots, self._coefficients, order) * _PER_UNIT[: 3 * order], slots >= 0

    def _build(self, centre: np.ndarray) -> int:
        from shifr.targets import polynomials

        values = self._on_grid(centre[0] + _HALF[0] * _NODES, centre[1] + _HALF[1] * _NODES)
        level = values.mean()
        patch = np.einsum("ai,ij,bj->ab", _TO_COEFFICIENTS, values - level, _TO_COEFFICIENTS)
        patch[0, 0] += level
        tail = max(np.abs(patch[-1]).sum(), np.abs(patch[:, -1]).sum())
        if not tail < self._tolerance / 10:
            return _REFUSED
        found = polynomials.evaluate(_CHECKPOINTS, np.zeros(len(_CHECKPOINTS), int), patch[None], 1) * _PER_UNIT[:3]
        if not np.abs(found - self._exact(centre + _HALF * _CHECKPOINTS)).max() < self._tolerance:
            return _REFUSED
        self._coefficients = np.concatenate([self._coefficients, patch[None]])
        return len(self._coefficients) - 1
