"""The search for modes: climbs from many starts, and a Gaussian for each distinct peak."""

import math

import numpy as np

from shifr.solvers.fitting import variational
from shifr.solvers.fitting.bfgs import maximise
from shifr.solvers.fitting.log_density import LogDensity
from shifr.solvers.fitting.variational import Mode, balanced_noise, masses, pooled, square_root

_STARTS, _PROBES, _FIRST_FITS = 32, 256, 8
_MOST_FITS, _ROUNDS = 128, 8
_NEGLIGIBLE = 12.0  # in log mass
_MOST_ENTRIES = 2e7  # of the inverse Hessians of one batch of climbs


class Search:
    """The search for a density's modes.

    It starts with a first look, which is all that one mode needs. `survey` goes on from there.
    """

    def __init__(self, log_pi: LogDensity, rng: np.random.Generator) -> None:
        self._log_pi, self._rng, dim = log_pi, rng, log_pi.dim
        self._noise, self._limit, self._spent = balanced_noise(128, dim, rng), _FIRST_FITS, False
        self._fits: list[Mode] = []
        self._distinct: list[Mode] = []
        self._peaks: list[Mode] = []
        self._climb(log_pi.starts(_STARTS, rng).x, np.eye(dim), 300 + 10 * dim)
        if not any(fit.converged for fit in self._fits):
            self._add(variational.fit(log_pi, Mode(np.zeros(dim), np.eye(dim)), self._noise, rng, []))
        best = self.modes[0]
        variational.require_proper(log_pi, best)
        frames = [Mode(best.mean, scale * best.root) for scale in np.geomspace(2, 60, _STARTS)]
        self._climb(self._outliers(frames, [best], _PROBES), best.cov, 90)
        variational.require_proper(log_pi, self.modes[0])

    @property
    def modes(self) -> list[Mode]:
        """The modes that hold mass, the heaviest first.

        A light fit that did not converge is as a rule a funnel's neck.
        """
        best, *others = self._distinct
        return [best, *(fit for fit in others if best.bound - fit.bound < _NEGLIGIBLE / (1 if fit.converged else 2))]

    @property
    def is_multimodal(self) -> bool:
        """Whether two modes hold mass, or there are enough lesser ones to suspect a higher one."""
        return len(self.modes) > 1 or sum(fit.converged for fit in self._distinct) > 3

    @property
    def crowded(self) -> bool:
        """The fits ran out on distinct modes. In a funnel they run out too, on peaks that all lead to the same few."""
        return self._spent and len(self._distinct) > self._limit / 2

    def _add(self, fit: Mode) -> None:
        """Add a fit. Of fits that are alike, the best stays."""
        self._fits.append(fit)
        rivals = [other for other in self._distinct if _are_alike(fit, other)]
        if all(fit.bound > other.bound for other in rivals):
            kept = [other for other in self._distinct if other not in rivals]
            self._distinct = sorted([*kept, fit], key=lambda mode: -mode.bound)

    def survey(self) -> float:
        """Climb from among and around the modes until that finds no more. Returns the mass of the last finds."""
        self._limit, self._spent, dim = _MOST_FITS, False, self._log_pi.dim
        climbs = int(np.clip(_MOST_ENTRIES / dim**2, 32, 256 if self._log_pi.target.vectorised else 32)) // 2
        # The narrower of two modes draws a share of the starts that falls exponentially with the dimension.
        probes = round(2 ** min(11.0, 2 + dim / 2)) if self._log_pi.target.vectorised else 16
        for _ in range(_ROUNDS):
            modes, frames = self.modes, self._frames(climbs)
            starts = [self._outliers(frames, modes, probes), self._outliers(frames, modes, 1)]
            added = self.climb_from(np.concatenate(starts))
            if self._spent or added < 0.002:
                break
        return added

    def climb_from(self, x: np.ndarray) -> float:
        """Climb from these points, and return the share of the mass that is in the modes found."""
        before = self.modes
        if not self._spent:
            self._climb(x, pooled(before).cov, 60 + 3 * self._log_pi.dim)
        modes = self.modes
        return float(masses(modes) @ [not any(old.overlaps(mode) for old in before) for mode in modes])

    def _spread(self) -> tuple[Mode, Mode]:
        """Around the modes: in the shape of a single one, and with their own scatter added to that."""
        modes = self.modes if len(self.modes) > 1 else self._distinct
        within, centres = pooled(self.modes), np.array([mode.mean for mode in modes])
        offsets = centres - (centre := centres.mean(0))
        between = offsets.T @ offsets / max(1, len(modes) - 1)
        size = np.square(within.whiten(within.mean + offsets)).sum() / max(1, len(modes) - 1) / len(centre) + 4
        return Mode(centre, math.sqrt(size) * within.root), Mode(centre, square_root(between + size * within.cov))

    @property
    def envelope(self) -> Mode:
        """A Gaussian that is wide enough to cover all the modes."""
        return self._spread()[1]

    def _frames(self, count: int) -> list[Mode]:
        """Gaussians to look in. A few modes tell little of the centre of all, which is often the origin."""
        even, envelope = self._spread()
        origin = np.zeros_like(even.mean)
        kinds = [even, envelope, Mode(origin, even.root) if even.squares(origin) < 4 * len(origin) else even]
        scales = enumerate(np.geomspace(0.6, 2.0, count))
        return [Mode(kinds[k % 3].mean, scale * kinds[k % 3].root) for k, scale in scales]

    def _outliers(self, frames: list[Mode], modes: list[Mode], probes: int) -> np.ndarray:
        """Find, of so many draws from each frame, the one whose density the modes explain worst."""
        dim, found = self._log_pi.dim, []
        for part in np.array_split(np.arange(len(frames)), -(-len(frames) * probes // 8192)):
            x = np.array([frames[k].mean + self._rng.standard_normal((probes, dim)) @ frames[k].root.T for k in part])
            excess = self.excess(x.reshape(-1, dim), modes).reshape(len(part), probes)
            found.append(x[np.arange(len(part)), excess.argmax(1)])
        return np.concatenate(found)

    def excess(self, x: np.ndarray, modes: list[Mode]) -> np.ndarray:
        """log π, less what the modes' Gaussians make of it."""
        explained = np.max([mode.bound + mode.log_prob(x) for mode in modes], 0)
        return np.asarray(self._log_pi.log_prob(x) - explained)

    def _climb(self, x: np.ndarray, cov: np.ndarray, calls: int) -> None:
        log_pi, starts = self._log_pi, self._log_pi(x)
        if not np.isfinite(starts.log_prob).any():
            return
        ends, covs = maximise(log_pi, starts.rows(np.isfinite(starts.log_prob)), cov, calls)
        known = np.any([np.zeros(len(ends.x), bool), *(peak.squares(ends.x) < 1 for peak in self._peaks)], 0)
        for k in np.argsort(-ends.log_prob):
            if known[k]:
                continue
            peak = Mode(ends.x[k], square_root(covs[k]))
            level = ends.log_prob[k] + peak.log_volume + log_pi.dim / 2
            if any(fit.converged and level < fit.bound - 4 * _NEGLIGIBLE for fit in self._fits):
                continue
            if len(self._fits) >= self._limit:
                self._spent = True
                return
            self._add(fit := variational.fit(log_pi, peak, self._noise, self._rng, self._distinct))
            self._peaks += [fit, Mode(peak.mean, fit.root)]
            known |= (fit.squares(ends.x) < 1) | (self._peaks[-1].squares(ends.x) < 1)


def _are_alike(a: Mode, b: Mode) -> bool:
    """The lesser is a mode of its own if it converged elsewhere, or lies well apart."""
    lesser = min(a, b, key=lambda mode: mode.bound)
    apart = not a.overlaps(b) if lesser.converged else min(a.squares(b.mean), b.squares(a.mean)) > 16 + 2 * len(a.mean)
    return not (apart and math.isfinite(lesser.bound))
