"""The measurements. Rivals take turns, and each counts with its best round, since noise only ever adds time."""

import functools
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas
import torch

from shifr.checks import Findings
from shifr.errors import MissingExtraError, ShifrError, ShifrWarning
from shifr.experiments.bench import peers
from shifr.particles import Start
from shifr.solvers.methods import gad_pvi
from shifr.targets import GaussianMixture

_SIZES = ((32, 10), (128, 10), (512, 10), (2048, 10), (128, 503))
_STEP_SIZES = {"eta_pos": 1e-2, "eta_wei": 1e-4, "gamma": 0.3}
_LARGE_RUN = """
import resource, sys, numpy, shifr
count, backend = int(sys.argv[1]), sys.argv[2]
x0 = numpy.random.default_rng(0).standard_normal((count, 10))
for start in (x0[:5000], x0):
    run = shifr.gad_pvi("WGAD-CA-BLOB", shifr.targets.GaussianMixture(), start, 1, backend=backend)
status = open("/proc/self/status").read() if sys.platform == "linux" else ""
peak = int(status.split("VmHWM:")[1].split()[0]) * 1024 if status else resource.getrusage(0).ru_maxrss
print(run.stats.seconds, peak / 1e6)
"""
_FIRST_RUN = "import shifr; t = shifr.targets.GaussianMixture(); shifr.gad_pvi('WGAD-CA-BLOB', t, t.sample(128), 10)"


def tables(quick: bool) -> Iterator[tuple[str, pandas.DataFrame]]:
    sizes, rounds = (_SIZES[:2], 2) if quick else (_SIZES, 9)
    rate = _matmul_rate()
    facts = {"threads": torch.get_num_threads(), "float64 matmul GFLOP/s": rate / 1e9}
    yield "Machine", pandas.DataFrame([facts])
    yield "WGAD-CA-BLOB, µs a step", pandas.DataFrame([_against_jax(*size, rounds, rate) for size in sizes])
    yield "SVGD, µs a step", pandas.DataFrame([_against_svgd(*size, -(-rounds // 3)) for size in sizes])
    yield "Cost of a step, relative to WGAD-CA-BLOB", _methods(sizes[1:], -(-rounds // 2))
    if not quick:
        runs = [(12_500, "compiled"), (25_000, "compiled"), (50_000, "compiled"), (12_500, "torch"), (50_000, "torch")]
        yield "Many particles in 10 dimensions", pandas.DataFrame([_large(*run) for run in runs])
    yield "Start-up, seconds", pandas.DataFrame([_start_up(quick)])


def _seconds(function: Callable[[], object]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def _best(runners: dict[str, tuple[Callable[[], object] | None, int]], rounds: int) -> dict[str, float]:
    """Microseconds a step for each (runner, steps), after a round that compiles. NaN for a missing runner."""
    times = [
        {name: _seconds(run) if run else math.nan for name, (run, _) in runners.items()} for _ in range(rounds + 1)
    ]
    return {name: 1e6 * min(row[name] for row in times[1:]) / steps for name, (_, steps) in runners.items()}


def _matmul_rate() -> float:
    a = torch.ones(1024, 1024, dtype=torch.float64)
    products = {"torch": (lambda: a @ a, 1), "numpy": (lambda: a.numpy() @ a.numpy(), 1)}
    return 2 * len(a) ** 3 / (min(min(_best({name: run}, 8).values()) for name, run in products.items()) / 1e6)


def _problem(count: int, dim: int, work: float) -> tuple[GaussianMixture, np.ndarray, int]:
    """The target, the start, and the steps in which M² (d + 20) adds up to `work`."""
    steps = int(np.clip(work / (count**2 * (dim + 20)), 1, 2000))
    return GaussianMixture(dim), np.random.default_rng(0).standard_normal((count, dim)), steps


def _ours(method: str, target: GaussianMixture, x0: Start, steps: int, **options: Any) -> peers.Runner:
    return lambda: gad_pvi(method, target, x0, steps, progress=False, **options).final.x.numpy()


def _peer(builder: Callable[..., peers.Runner], *arguments: object, **options: object) -> peers.Runner | None:
    try:
        return builder(*arguments, **options)
    except MissingExtraError as error:
        warnings.warn(f"A peer is left out. {error}", ShifrWarning, stacklevel=1)
        return None


def _difference(ours: peers.Runner, theirs: peers.Runner | None, tolerance: float) -> float:
    difference = math.nan if theirs is None else float(abs(ours() - theirs()).max())
    if theirs is not None and not difference <= tolerance:
        raise ShifrError(f"Our particles differ from the peer's by {difference:.2g}, so timing them means nothing.")
    return difference


def _against_jax(count: int, dim: int, rounds: int, rate: float) -> Findings:
    target, x0, steps = _problem(count, dim, 2e9)
    ours, theirs = (
        _ours("WGAD-CA-BLOB", target, x0, steps, **_STEP_SIZES),
        _peer(peers.jax_loop, target, x0, steps, **_STEP_SIZES),
    )
    row = {"M": count, "d": dim, "difference": _difference(ours, theirs, 1e-8)}
    times = _best({"shifr": (ours, steps), "JAX": (theirs, steps)}, rounds)
    useful = 4 * count**2 * dim  # the two matrix products that no version of BLOB can do without
    return (
        row
        | times
        | {"speed-up": times["JAX"] / times["shifr"], "share of matmul": useful / times["shifr"] * 1e6 / rate}
    )


def _against_svgd(count: int, dim: int, rounds: int) -> Findings:
    (target, x0, steps), few = _problem(count, dim, 1e9), max(2, _problem(count, dim, 3e7)[2] // 4)
    blackjax = _peer(peers.blackjax_svgd, target, x0, few, 0.1)
    # It squares the median distance, where we take the median square. For an even number of pairs they differ.
    row = {"M": count, "d": dim, "difference": _difference(_ours("SVGD", target, x0, few, eta_pos=0.1), blackjax, 1e-4)}
    runners = {"shifr": (_ours("SVGD", target, x0, steps, eta_pos=0.1), steps), "BlackJAX": (blackjax, few)}
    times = _best(runners | {"Pyro": (_peer(peers.pyro_svgd, target, x0, few, 0.1), few)}, rounds)
    return row | times | {f"speed-up on {name}": times[name] / times["shifr"] for name in ("BlackJAX", "Pyro")}


def _methods(sizes: tuple[tuple[int, int], ...], rounds: int) -> pandas.DataFrame:
    columns = {}
    for count, dim in sizes:
        target, x0, steps = _problem(count, dim, 2.5e8)
        run = functools.partial(_ours, target=target, steps=max(steps, 5), eta_pos=1e-4, eta_wei=1e-7)
        names = [f"{metric}GAD-CA-{kind}" for kind in ("BLOB", "GFSD", "KSDD") for metric in ("W", "KW", "S")]
        runners = {name: run(name, x0=x0) for name in names}
        runners["WGAD-CA-BLOB, float32"] = run(names[0], x0=torch.from_numpy(x0).float())
        runners["WGAD-CA-BLOB, torch back end"] = run(names[0], x0=x0, backend="torch")
        times = _best({name: (runner, 1) for name, runner in runners.items()}, rounds)
        columns[f"{count} x {dim}"] = {name: value / times[names[0]] for name, value in times.items()}
    return pandas.DataFrame(columns).rename_axis("method").reset_index()


def _python(*arguments: str, **environment: str) -> str:
    done = subprocess.run([sys.executable, *arguments], env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise ShifrError(f"A benchmark's process failed: {done.stderr[-500:]}")
    return done.stdout


def _large(count: int, backend: str) -> Findings:
    seconds, peak = map(float, _python("-c", _LARGE_RUN, str(count), backend).split())
    return {
        "M": count,
        "back end": backend,
        "seconds a step": seconds,
        "ns a pair": 1e9 * seconds / count**2,
        "peak MB": peak,
    }


def _start_up(quick: bool) -> dict[str, float]:
    row = {"shifr --help": min(_seconds(lambda: _python("-m", "shifr.experiments.cli", "--help")) for _ in range(3))}
    if not quick:
        with tempfile.TemporaryDirectory() as cache:
            for name in ("first run, cold cache", "first run, warm cache"):
                row[name] = _seconds(lambda: _python("-c", _FIRST_RUN, NUMBA_CACHE_DIR=cache))
    return row
