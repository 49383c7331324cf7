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
from typing import Any, TypeVar

import numpy as np
import pandas
import torch

from shifr.checks import Findings, Options
from shifr.compiler.native import machine
from shifr.errors import MissingExtraError, ShifrError, ShifrWarning
from shifr.experiments.bench import own_parts, peers, posteriors, samplers, short_runs, workloads
from shifr.flow import Flow
from shifr.particles import Start
from shifr.reactions import Reweight
from shifr.solvers import Torchdiffeq
from shifr.solvers.integration.compilation import LONG_RUN
from shifr.solvers.integration.driver import solve
from shifr.solvers.methods import gad_pvi
from shifr.targets import GaussianMixture
from shifr.targets.base import Target

_Built = TypeVar("_Built")
_SIZES = ((32, 10), (128, 10), (512, 10), (2048, 10), (128, 503))
_STEP_SIZES: Options = {"eta_pos": 1e-2, "eta_wei": 1e-4, "gamma": 0.3}
_LINEAR = (
    *((count, 2, "silverman") for count in (10**4, 10**5, 10**6)),
    *((10**6, 1, "silverman"), (20_000, 3, "silverman"), (200_000, 3, "silverman")),
    *((20_000, 2, "nearest"), (200_000, 2, "nearest")),
)
_FOOTPRINTS = (("objective", 50_000, 1), ("batches", 10**6, 20), ("gradient", 64, 1000), ("gradient", 64, 100_000))
_PEAK = """
status = open("/proc/self/status").read() if sys.platform == "linux" else ""
print((int(status.split("VmHWM:")[1].split()[0]) * 1024 if status else resource.getrusage(0).ru_maxrss) / 1e6)
"""
_WORKLOAD = """
import resource, sys, time
from shifr.experiments.bench import workloads
run, began = getattr(workloads, sys.argv[1])(*map(int, sys.argv[2:])).ours, time.perf_counter()
run()
print(time.perf_counter() - began)
"""
_LARGE_RUN = """
import resource, sys, numpy, shifr
count, dim, backend, rule = int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:]
x0, target = numpy.random.default_rng(0).standard_normal((count, dim)), shifr.targets.GaussianMixture(dim)
for start in (x0[:10_000], x0):
    run = shifr.gad_pvi("WGAD-CA-BLOB", target, start, 1, eta_wei=1e-6, bandwidth=rule, backend=backend)
print(run.stats.seconds, ",".join(run.settings["sums"]))
"""
_FIRST_RUN = """
import time
began = time.perf_counter()
import torch
imported = time.perf_counter()
import shifr
t = shifr.targets.GaussianMixture()
{}
print(imported - began, time.perf_counter() - imported)
"""
_OWN_TARGET = "shifr.gad_pvi('BLOB', shifr.Target(lambda x: -x.cosh().sum(1), 10, compile={}), t.sample(128), 30)"
_FIRST_CALLS = {
    "gad_pvi": "shifr.gad_pvi('WGAD-CA-BLOB', t, t.sample(128), 10)",
    "own target": _OWN_TARGET.format(None),
    "own target, compile=False": _OWN_TARGET.format(False),
    "solve": "shifr.solve(shifr.Flow(t, damping=3.0, reaction=shifr.Reweight(0.1)), t.sample(128), 1.0)",
}


def tables(quick: bool) -> Iterator[tuple[str, pandas.DataFrame]]:
    sizes, rounds = (_SIZES[:2], 2) if quick else (_SIZES, 7)
    name, features = machine.processor()
    facts = {"processor": name, "AVX-512": "+avx512f" in features, "threads": torch.get_num_threads()}
    yield "Machine", pandas.DataFrame([facts])
    yield "WGAD-CA-BLOB, µs a step", pandas.DataFrame([_against_jax(*size, rounds) for size in sizes])
    if not quick:
        yield "The same in 20,000 steps", pandas.DataFrame([_against_jax(*_SIZES[0], rounds, longest=20_000)])
    contests = own_parts.CONTESTS[: 2 if quick else None]
    yield "A user's own parts, µs a step", pandas.DataFrame([_with_own(*contest, rounds) for contest in contests])
    loads, peak = workloads.WORKLOADS[: 1 if quick else None], _peak_rate(100 if quick else 1500)
    yield "Objectives, models and gradients, µs a step", pandas.DataFrame([_workload(*w, peak, rounds) for w in loads])
    races = list(short_runs.RACES.items())[: 1 if quick else None]
    yield "Short, saved and trained runs, ms a run", pandas.DataFrame([_race(*race, rounds) for race in races])
    yield "The default solver, ms a run", pandas.DataFrame([_against_diffrax(rounds, 2.0 if quick else 100.0)])
    yield "SVGD, µs a step", pandas.DataFrame([_against_svgd(*size, -(-rounds // 3)) for size in sizes])
    yield "Cost of a step, relative to WGAD-CA-BLOB", _methods(sizes[1:], -(-rounds // 2))
    if not quick:
        runs = [(12_500, "compiled"), (25_000, "compiled"), (50_000, "compiled"), (12_500, "torch")]
        yield "Many particles in 10 dimensions", pandas.DataFrame([_large(*run) for run in runs])
        yield "Memory of objectives and gradients", pandas.DataFrame([_memory(*run) for run in _FOOTPRINTS])
        yield "Sums in linear time", pandas.DataFrame([_linear(*run) for run in _LINEAR])
        fits = [row for posterior in posteriors.PROBLEMS for row in _against_samplers(posterior, 3)]
        yield "Fits, worst error of three seeds", pandas.DataFrame(fits)
        yield "Start-up, seconds", pandas.DataFrame(_start_up())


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


def _problem(count: int, dim: int, work: float, longest: int = 2000) -> tuple[GaussianMixture, np.ndarray, int]:
    """The target, the start, and the steps in which M² (d + 20) adds up to `work`."""
    steps = int(np.clip(work / (count**2 * (dim + 20)), 1, longest))
    return GaussianMixture(dim), np.random.default_rng(0).standard_normal((count, dim)), steps


def _ours(method: str, target: Target, x0: Start, steps: int, **options: Any) -> peers.Runner:
    return lambda: gad_pvi(method, target, x0, steps, progress=False, **options).final.x.numpy()


def _peer(builder: Callable[..., _Built], *arguments: object, **options: object) -> _Built | None:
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


def _three_ways(mixture: GaussianMixture) -> dict[str, Target]:
    """The built-in mixture, and the same as a user would write it, with no flag and with compile=False."""
    own = {"own": own_parts.own_target(mixture), "compile=False": own_parts.own_target(mixture, False)}
    return own | {"built-in": mixture}


def _with_speed_ups(times: dict[str, float], peer: str) -> Findings:
    return times | {f"speed-up, {name}": times[peer] / value for name, value in times.items() if name != peer}


def _against_jax(count: int, dim: int, rounds: int, longest: int = 2000) -> Findings:
    mixture, x0, steps = _problem(count, dim, 2e9, longest)
    steps = max(steps, LONG_RUN)  # a shorter run leaves the user's target in Python
    theirs = _peer(peers.jax_loop, mixture, x0, steps, **_STEP_SIZES)
    ours = {
        name: _ours("WGAD-CA-BLOB", target, x0, steps, **_STEP_SIZES) for name, target in _three_ways(mixture).items()
    }
    if longest > 2000:
        del ours["compile=False"]  # which would take a minute
    row = {
        "M": count,
        "d": dim,
        "steps": steps,
        "difference": max(_difference(run, theirs, 1e-8) for run in ours.values()),
    }
    return row | _with_speed_ups(
        _best({name: (run, steps) for name, run in (ours | {"JAX": theirs}).items()}, rounds), "JAX"
    )


def _with_own(part: str, count: int, build: Callable[..., own_parts.Contest], rounds: int) -> Findings:
    mixture, x0, steps = _problem(count, 10, 2e9)
    ours, rival, name = build(mixture, x0, steps)
    theirs = _peer(rival)
    row = {"own": part, "M": count, "rival": name, "difference": _difference(ours, theirs, 1e-8)}
    times = _best({"ours": (ours, steps), "theirs": (theirs, steps)}, rounds)
    return row | times | {"speed-up": times["theirs"] / times["ours"]}


def _peak_rate(size: int) -> float:
    """The billions of operations a second that BLAS reaches in a large product."""
    matrix = np.random.default_rng(0).standard_normal((size, size))
    return 2 * size**3 / min(_seconds(lambda: matrix @ matrix) for _ in range(5)) / 1e9


def _workload(
    name: str, count: int, steps: int, build: Callable[..., workloads.Workload], peak: float, rounds: int
) -> Findings:
    steps = steps if rounds > 2 else LONG_RUN
    ours, rival, flops = build(count, steps)
    theirs = _peer(rival)
    row = {"workload": name, "M": count, "steps": steps, "difference": _difference(ours, theirs, 1e-8)}
    times = _best({"ours": (ours, steps), "JAX": (theirs, steps)}, -(-rounds // 2))
    rate = flops / times["ours"] / 1e3
    return row | times | {"speed-up": times["JAX"] / times["ours"], "Gflop/s": rate, "share of BLAS's": rate / peak}


def _race(name: str, build: Callable[[], short_runs.Race], rounds: int) -> Findings:
    """Time one of the short runs against its peer.

    Each round takes the best of three calls. The spread is that of the rounds' ratios.
    """
    ours, rival, peer, tolerance = build()
    theirs = _peer(rival)
    row = {"run": name, "peer": peer, "difference": _difference(ours, theirs, tolerance)}
    times = pandas.DataFrame([_best({"ours": (ours, 1000), "theirs": (theirs, 1000)}, 3) for _ in range(rounds)])
    ratios, best = times["theirs"] / times["ours"], times.min().to_dict()
    return row | best | {"speed-up": ratios.median(), "least": ratios.min(), "most": ratios.max()}


def _memory(name: str, count: int, steps: int) -> Findings:
    seconds, peak = map(float, _python("-c", _WORKLOAD + _PEAK, name, str(count), str(steps)).split())
    return {"workload": name, "M": count, "steps": steps, "seconds": seconds, "peak MB": peak}


def _against_diffrax(rounds: int, t1: float) -> Findings:
    """diffrax gets the loosest tolerance, in steps of √2, at which it is as accurate as our default."""
    mixture, x0, _ = _problem(128, 10, 0)

    def ours(target: Target, solver: Torchdiffeq | None = None) -> np.ndarray:
        return solve(Flow(target, damping=3.0, reaction=Reweight(0.1)), x0, t1, solver, progress=False).final.x.numpy()

    exact = ours(mixture, Torchdiffeq("bosh3", rtol=1e-7, atol=1e-9))

    def error(x: np.ndarray) -> float:
        return float(np.sqrt(np.square(x - exact).mean()))

    row, runners = (
        {"error": error(ours(mixture))},
        {name: functools.partial(ours, target) for name, target in _three_ways(mixture).items()},
    )
    theirs, bosh3 = None, _peer(peers.diffrax_bosh3, mixture, x0, t1, 3.0, 0.1)
    if bosh3 is not None:
        tolerances = [0.1 / 2 ** (k / 2) for k in range(30)]
        rtol = next((rtol for rtol in tolerances if error(bosh3(rtol)) <= row["error"]), tolerances[-1])
        theirs, row = functools.partial(bosh3, rtol), row | {"their error": error(bosh3(rtol)), "their rtol": rtol}
    return row | _with_speed_ups(
        _best({name: (run, 1000) for name, run in (runners | {"diffrax": theirs}).items()}, rounds), "diffrax"
    )


def _against_svgd(count: int, dim: int, rounds: int) -> Findings:
    (target, x0, steps), few = _problem(count, dim, 1e9), max(2, _problem(count, dim, 3e7)[2] // 4)
    blackjax = _peer(peers.blackjax_svgd, target, x0, few, 0.1)
    # It squares the median distance, where we take the median square. For an even number of pairs they differ.
    row = {"M": count, "d": dim, "difference": _difference(_ours("SVGD", target, x0, few, eta_pos=0.1), blackjax, 1e-4)}
    runners = {"shifr": (_ours("SVGD", target, x0, steps, eta_pos=0.1), steps), "BlackJAX": (blackjax, few)}
    times = _best(runners | {"Pyro": (_peer(peers.pyro_svgd, target, x0, few, 0.1), few)}, rounds)
    return row | times | {f"speed-up on {name}": times[name] / times["shifr"] for name in ("BlackJAX", "Pyro")}


def _against_samplers(name: str, seeds: int) -> Iterator[Findings]:
    """The worst error and the median times. Each seed has a new layout. A first run includes any compiling."""
    builders: dict[str, Callable[..., peers.Runner]] = {
        "fit": samplers.ours,
        "fit, compile=False": functools.partial(samplers.ours, compile=False),
        "NumPyro NUTS": samplers.numpyro_nuts,
        "BlackJAX SMC": samplers.blackjax_smc,
    }
    for sampler, builder in builders.items():
        rows = []
        for seed in range(seeds):
            problem = posteriors.PROBLEMS[name](np.random.default_rng(seed))
            if (run := _peer(builder, problem, seed)) is None:
                break
            first, began = _seconds(run), time.perf_counter()
            draws = run()
            rows.append((first, time.perf_counter() - began, problem.error(draws)))
        if rows:
            (first, again, _), worst = np.median(rows, 0), np.max(rows, 0)[2]
            yield {"posterior": name, "sampler": sampler, "error": worst, "first run, s": first, "again, s": again}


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


def _step(count: int, dim: int, backend: str, rule: str) -> tuple[float, float, str]:
    """Take one step in a process of its own, and return the seconds, the peak memory in MB, and the sums."""
    seconds, sums, peak = _python("-c", _LARGE_RUN + _PEAK, str(count), str(dim), backend, rule).split()
    return float(seconds), float(peak), sums


def _linear(count: int, dim: int, rule: str) -> Findings:
    seconds, peak, sums = _step(count, dim, "auto", rule)
    direct = _step(count, dim, "direct", rule)[0] if count <= 20_000 else math.nan
    return {"M": count, "d": dim, "h": rule, "sums": sums, "seconds": seconds, "direct": direct, "peak MB": peak}


def _large(count: int, backend: str) -> Findings:
    seconds, peak, _ = _step(count, 10, backend, "nearest")
    return {
        "M": count,
        "back end": backend,
        "seconds a step": seconds,
        "ns a pair": 1e9 * seconds / count**2,
        "peak MB": peak,
    }


def _start_up() -> Iterator[Findings]:
    for name, call in _FIRST_CALLS.items():
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty", "warm"):
                base, rest = map(float, _python("-c", _FIRST_RUN.format(call), NUMBA_CACHE_DIR=cache).split())
                yield {"first call": name, "cache": state, "import torch": base, "the rest": rest, "ratio": rest / base}
