"""The paper's step sizes and results, from the two data files beside this module."""

import csv
import functools
import re
from importlib import resources
from typing import Any

from shifr.solvers.methods import uses


@functools.cache
def _rows(file: str) -> list[dict[str, str]]:
    text = resources.files("shifr.experiments.paper").joinpath(file).read_text("utf-8")
    return list(csv.DictReader(line for line in text.splitlines() if not line.startswith("#")))


def methods(problem: str) -> list[str]:
    """The methods in the paper's tables."""
    listed = [row["method"] for row in _rows("step_sizes.csv") if row["problem"] == problem]
    return sorted(
        {"SVGD", *listed}, key=lambda name: (name[-4:] != "SVGD", name[-4:], ["SVGD", *listed].index(name))
    )


def result(problem: str, method: str, particles: int) -> tuple[float | None, str]:
    """The paper's W2 or RMSE, if it has one, and a note on any misprint."""
    for row in _rows("results.csv"):
        if (row["problem"], row["method"], int(row["particles"])) == (problem, method, particles):
            return float(row["value"]), row["note"]
    return None, ""


def step_sizes(problem: str, method: str, particles: int) -> dict[str, Any]:
    """eta_pos, weight_ratio (eta_wei/eta_pos) and the rest. A method without a row takes its nearest kin's."""
    rows = {row["method"]: row for row in _rows("step_sizes.csv") if row["problem"] == problem}
    kin = re.sub("^WAG-", "", method.replace("KSDD", "BLOB").replace("ACCEL", "WAIG-GFSD"))
    row = rows.get(kin, rows["BLOB"])
    sizes: dict[str, Any] = {name: float(value) for name, value in list(row.items())[2:] if value}
    if kin not in rows:  # SVGD's kernel weights add up to about 2/M
        sizes["eta_pos"] *= particles / 2
    if method.endswith("KSDD") and problem in ("sg", "gmm"):  # as in the code of DPVI
        sizes |= {"eta_pos": 0.1, "bandwidth": 8.0}
    return {name: value for name, value in sizes.items() if uses(method, name)}
