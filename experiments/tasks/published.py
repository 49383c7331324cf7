"""The paper's step sizes and results, and our own steps, from the data files beside this module."""

import csv
import functools
from importlib import resources

from shifr.checks import Findings, Options
from shifr.solvers.methods import uses

_KIN = {"ACCEL": "WAIG-GFSD", "ULA": "BLOB", "ULD": "WAIG-BLOB", "ALDI": "BLOB", "BDLS": "DPVI-DK-BLOB"}


@functools.cache
def _rows(file: str) -> list[dict[str, str]]:
    text = resources.files("shifr.experiments.tasks").joinpath(file).read_text("utf-8")
    return list(csv.DictReader(line for line in text.splitlines() if not line.startswith("#")))


def methods(problem: str) -> list[str]:
    """The methods in the paper's tables."""
    listed = [row["method"] for row in _rows("step_sizes.csv") if row["problem"] == problem]
    return sorted(listed, key=lambda name: ["SVGD", "BLOB", "GFSD"].index(name[-4:]))


def result(problem: str, method: str, particles: int) -> tuple[float | None, str]:
    """The paper's W2 or RMSE, if it has one, and a note on any misprint."""
    for row in _rows("results.csv"):
        if (row["problem"], row["method"], int(row["particles"])) == (problem, method, particles):
            return float(row["value"]), row["note"]
    return None, ""


def step_sizes(problem: str, method: str, particles: int) -> Findings:
    """eta_pos, weight_ratio (eta_wei/eta_pos) and the rest. A method without a row takes its nearest kin's."""
    rows = {row["method"]: row for row in _rows("step_sizes.csv") if row["problem"] == problem}
    kin = _KIN.get(method, method).replace("KSDD", "BLOB").removeprefix("WAG-")
    sizes: Options = {name: float(value) for name, value in list(rows[kin].items())[2:] if value}
    if method == "SVGD" and problem not in ("sg", "gmm", "gp"):  # its kernel weights add up to about 2/M
        sizes["eta_pos"] *= particles / 128
    if method.endswith("KSDD") and problem in ("sg", "gmm"):
        # The step and the bandwidth are DPVI's. At that step, BLOB's damping and weight ratio are unstable.
        sizes |= {"eta_pos": 0.1, "bandwidth": 8.0} | ({"gamma": 0.9} if uses(method, "eta_vel") else {})
        if "weight_ratio" in sizes:
            sizes["weight_ratio"] /= 10
    return {name: value for name, value in sizes.items() if uses(method, name)}


def tuned_step(problem: str, method: str) -> float | None:
    """Our eta_pos, where the paper's is too short."""
    rows = (row for row in _rows("tuned_steps.csv") if row["problem"] == problem)
    prefixes = {(row["prefix"] + "AIG", row["prefix"] + "GAD"): float(row["eta_pos"]) for row in rows}
    return next((step for names, step in prefixes.items() if method.startswith(names)), None)
