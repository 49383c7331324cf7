"""Whether our runs put the methods in the paper's order."""

import collections
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas

_METRICS = ("W", "KW", "S")
#: Pairs of methods that differ in one ingredient, each by its name before the smoothing's.
_CONTRASTS = {
    "reweighting against fixed weights": [("DPVI-CA-", ""), *((f"{m}GAD-CA-", f"{m}AIG-") for m in _METRICS)],
    "duplicate/kill against fixed weights": [("DPVI-DK-", ""), *((f"{m}GAD-DK-", f"{m}AIG-") for m in _METRICS)],
    "reweighting against duplicate/kill": [
        ("DPVI-CA-", "DPVI-DK-"),
        *((f"{m}GAD-CA-", f"{m}GAD-DK-") for m in _METRICS),
    ],
    "acceleration against none": [("WAIG-", ""), ("WNES-", ""), ("WGAD-CA-", "DPVI-CA-"), ("WGAD-DK-", "DPVI-DK-")],
    "Wasserstein against the other metrics": [
        (f"W{kind}", f"{m}{kind}") for m in _METRICS[1:] for kind in ("AIG-", "GAD-CA-", "GAD-DK-")
    ],
}
_VERDICTS = ("same", "reversed", "undecided")


def _pairs(methods: list[str]) -> Iterator[tuple[str, str, str]]:
    for contrast, prefixes in _CONTRASTS.items():
        yield from ((contrast, a + ending, b + ending) for a, b in prefixes for ending in ("BLOB", "GFSD"))
    yield from (("BLOB against GFSD", name, name.replace("BLOB", "GFSD")) for name in methods if "BLOB" in name)
    yield "WGAD-CA-BLOB against SVGD", "WGAD-CA-BLOB", "SVGD"


def ordering(cells: "pandas.DataFrame", table: "pandas.DataFrame", score: str) -> "pandas.DataFrame":
    """Count, for each contrast, how many of the paper's comparisons come out the same, reversed or undecided in our
    runs.

    Two methods share their seeds, so they are compared by the mean of their differences. That is undecided within two
    standard errors of zero. Comparisons in which the paper has a tie or a misprint are left out.
    """
    import pandas

    columns = [name for name in ("data", "particles") if name in table]
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    finished = dict(list(cells[cells.status == "ok"].groupby(columns)))
    for column, rows in table[table.paper.notna() & (table.note == "") & (table.seeds > 0)].groupby(columns):
        paper = dict(zip(rows.method, rows.paper, strict=True))
        ours = finished[column].pivot(index="seed", columns="method", values=score)
        for contrast, first, second in _pairs(list(paper)):
            if first in paper and second in paper and paper[first] != paper[second]:
                differences = ours[first] - ours[second]
                agrees = (differences.mean() < 0) == (paper[first] < paper[second])
                decided = abs(differences.mean()) > 2 * differences.sem()
                counts[contrast]["undecided" if not decided else "same" if agrees else "reversed"] += 1
    lines = [[contrast, *(found[verdict] for verdict in _VERDICTS)] for contrast, found in counts.items()]
    return pandas.DataFrame(lines, columns=["contrast", *_VERDICTS])
