"""What each named method is made of."""

from typing import Literal, NamedTuple

from shifr.metrics import KalmanWasserstein, Metric, Stein, Wasserstein
from shifr.reactions import DuplicateKill, Reaction, Reweight
from shifr.smoothings import GFSD, KSDD, Blob, Langevin


class Method(NamedTuple):
    """One of the named methods.

    `acceleration` is a constant "damping", Nesterov's damping "3/t", or one of the steppers "WNES" and "WAG".
    """

    metric: type[Metric]
    smoothing: type[Blob | GFSD | KSDD | Langevin] | None
    acceleration: Literal["damping", "3/t", "WNES", "WAG"] | None = None
    reaction: type[Reaction] | None = None

    @property
    def damped(self) -> bool:
        return self.acceleration in ("damping", "3/t")

    def uses(self) -> dict[str, bool]:
        """Whether this method uses each of the arguments of `gad_pvi` that only some methods use."""
        return {
            "eta_vel": self.damped,
            "gamma": self.acceleration in ("damping", "WNES"),
            "order": self.damped,
            "eta_wei": self.reaction is not None,
            "warmup": self.reaction is not None,
            "jitter": self.reaction is DuplicateKill,
            "clock": self.reaction is DuplicateKill,
            "ridge": self.metric is KalmanWasserstein,
            "printed": self.damped and self.metric is not Wasserstein,
            "alpha": self.acceleration == "WAG",
            "solver": self.acceleration not in ("WNES", "WAG"),
        }


_METRICS: dict[str, type[Metric]] = {"W": Wasserstein, "KW": KalmanWasserstein, "S": Stein}
_SMOOTHINGS: dict[str, type[Blob | GFSD | KSDD]] = {"BLOB": Blob, "GFSD": GFSD, "KSDD": KSDD}
_REACTIONS = {"GAD-CA-": Reweight, "GAD-DK-": DuplicateKill, "AIG-": None}
_FAMILIES = {
    **{
        letters + kind: Method(metric, None, "damping", reaction)
        for letters, metric in _METRICS.items()
        for kind, reaction in _REACTIONS.items()
    },
    "DPVI-CA-": Method(Wasserstein, None, reaction=Reweight),
    "DPVI-DK-": Method(Wasserstein, None, reaction=DuplicateKill),
    "WNES-": Method(Wasserstein, None, "WNES"),
    "WAG-": Method(Wasserstein, None, "WAG"),
    "": Method(Wasserstein, None),
}
#: Those of the paper.
SMOOTHED = {
    **{
        prefix + name: family._replace(smoothing=smoothing)
        for prefix, family in _FAMILIES.items()
        for name, smoothing in _SMOOTHINGS.items()
    },
    "ACCEL": Method(Wasserstein, GFSD, "3/t"),
    "SVGD": Method(Stein, None),
}
#: Unadjusted, underdamped, affine-invariant and birth-death Langevin.
LANGEVIN = {
    "ULA": Method(Wasserstein, Langevin),
    "ULD": Method(Wasserstein, Langevin, "damping"),
    "ALDI": Method(KalmanWasserstein, Langevin),
    "BDLS": Method(Wasserstein, Langevin, reaction=DuplicateKill),
}
TABLE = SMOOTHED | LANGEVIN
