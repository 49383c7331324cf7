"""A run as one part of a larger program: its memory, its threads, its process and its interrupts."""

import copy
import gc
import itertools
import multiprocessing
import os
import signal
import sys
import time
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.special
import torch

import shifr
from shifr.solvers import Euler
from tests.support import GAUSSIAN, flow_of, gap, moving, normal


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


def test_a_finished_run_is_freed_without_the_collector(no_collector):
    run = shifr.Integrator(flow_of(), moving(), 1.0, Euler(0.01), record={"x": lambda t, p: p.x[0]})
    while not run.done:
        run.step()
    assert run.solution.settings["loop"] == "compiled"
    held = [weakref.ref(run), weakref.ref(run._run.field), weakref.ref(run._run.field.workspace)]
    del run
    assert [reference() for reference in held] == [None] * 3


@pytest.mark.parametrize("flag", [None, True, False])
def test_a_dropped_target_lets_its_data_go(flag):
    def solved(data):
        target = shifr.Target(lambda x: -(x - data).square().mean(1), 1, compile=flag)
        shifr.solve(shifr.Flow(target), normal(5, 1), 0.5, Euler(0.01))
        return weakref.ref(data)

    data = solved(normal(300))
    gc.collect()
    assert data() is None


def test_a_record_is_not_an_object_a_step():
    def peak(steps):
        tracemalloc.start()
        shifr.solve(flow_of(), moving(), steps / 1000, Euler(0.001), record={"first": lambda t, p: p.x[0, 0]})
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(100)
    assert peak(60_000) - peak(20_000) < 100 * 40_000


def test_dense_output_past_the_limit_is_refused_at_the_start():
    with pytest.raises(shifr.ShifrError, match="dense=True"):
        shifr.Integrator(flow_of(), normal(1000, 2), 1e4, Euler(0.01), dense=True)


def test_a_copy_of_an_integrator_goes_its_own_way():
    run = shifr.Integrator(flow_of(reaction=shifr.DuplicateKill()), normal(7, 2), 1.0, Euler(0.01))
    for _ in range(10):
        run.step()
    twin, t = copy.deepcopy(run), run.t
    while not twin.done:
        twin.step()
    assert run.t == t
    while not run.done:
        run.step()
    assert gap(run.particles, twin.particles) < 1e-12


def test_a_ufunc_is_a_schedule():
    found, expected = (
        shifr.solve(flow_of(damping=damping), moving(), 1.0, Euler(0.02)).final
        for damping in (scipy.special.expit, lambda t: 1 / (1 + 2.718281828459045**-t))
    )
    assert gap(found, expected) < 1e-12


def large_run(seed=0):
    return shifr.solve(shifr.Flow(GAUSSIAN), normal(3000, 2, seed=seed), 0.02, Euler(0.01)).final.x.numpy()


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_finishes(two_threads):
    expected = large_run()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert (pool.apply_async(large_run).get(120) == expected).all()


def test_runs_in_two_threads_leave_each_other_alone(two_threads):
    expected, state = list(map(large_run, range(4))), torch.get_rng_state()
    with ThreadPoolExecutor(2) as pool:
        assert all((a == b).all() for a, b in zip(pool.map(large_run, range(4)), expected, strict=True))
    assert torch.get_num_threads() == 2 and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("moment", range(0, 60, 7))
def test_ctrl_c_within_a_checkpoint_is_a_keyboard_interrupt(moment, tmp_path):
    calls, path = itertools.count(), tmp_path / "run.npz"

    def interrupt(frame, event, argument):
        if "zipfile" in frame.f_code.co_filename and frame.f_code.co_name != "__del__" and next(calls) == moment:
            signal.raise_signal(signal.SIGINT)

    options = {"checkpoint": path, "checkpoint_every": 0, "callback": lambda t, p: sys.settrace(interrupt)}
    try:
        with pytest.raises(KeyboardInterrupt):
            shifr.solve(flow_of(), moving(), 0.05, Euler(0.01), **options)
    finally:
        sys.settrace(None)
    assert shifr.load(path).status == "unfinished" and list(tmp_path.iterdir()) == [path]


def test_only_stale_parts_of_a_checkpoint_are_cleared(tmp_path):
    stale, fresh, foreign = (tmp_path / name for name in (f".{'a' * 32}.part", f".{'b' * 32}.part", "movie.part"))
    for file, age in ((stale, 90_000), (fresh, 0), (foreign, 90_000)):
        file.write_text("half")
        os.utime(file, (time.time() - age,) * 2)
    shifr.solve(flow_of(), moving(), 0.05, Euler(0.01), checkpoint=tmp_path / "run.npz")
    assert set(tmp_path.iterdir()) == {fresh, foreign, tmp_path / "run.npz"}
