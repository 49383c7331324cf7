import json
import os
import subprocess
import sys
import threading
import time

import numpy as np
import pandas
import pytest

import shifr
from shifr.experiments import sweeps
from shifr.experiments.output import reports
from shifr.experiments.paper.reproduce import Scope
from shifr.experiments.tasks import Problem, published
from shifr.experiments.tasks.references import k_means
from tests.support import FILES

GRID = {"task": "sg", "dim": 2, "method": ["BLOB", "WAIG-BLOB"], "gamma": [0.3, 0.5], "particles": 8, "steps": 20}


def test_a_rerun_does_only_what_is_missing(tmp_path):
    assert sweeps.sweep(sweeps.expand(GRID), tmp_path, 1).computed == 3  # BLOB has no gamma
    wider = sweeps.sweep(sweeps.expand(GRID | {"seeds": [0, 1]}), tmp_path, 1)
    assert (wider.computed, len(wider.cells), len(sweeps.load_sweep(tmp_path).cells)) == (3, 6, 6)
    w2 = wider.table.w2[:2]
    assert wider.summary.loc[0, ["w2", "w2_se"]].tolist() == pytest.approx([w2.mean(), abs(w2[0] - w2[1]) / 2])
    assert sweeps.sweep(sweeps.expand(GRID | {"steps": 21}), tmp_path, 1).computed == 3


def test_a_failed_cell_is_recorded(tmp_path):
    runs = sweeps.expand(GRID | {"eta_pos": [0.01, 50.0], "method": "WAIG-BLOB", "gamma": 0.3})
    result = sweeps.sweep(runs, tmp_path, 1)
    assert result.summary.failed.tolist() == [0, 1] and "DivergenceError" in result.failed[0]["error"]
    assert (sweeps.sweep(runs, tmp_path, 1).computed, sweeps.sweep(runs, tmp_path, 1, retry=True).computed) == (0, 1)


def test_a_changed_table_is_a_new_cell_and_tuning_never_sees_the_test_rows(tmp_path):
    path, rng = tmp_path / "t.csv", np.random.default_rng(0)
    (tmp_path / "s.toml").write_text('task = "bnn"\ndata = "t.csv"\nholdout = "validation"\nsteps = 2\nparticles = 4')
    for _ in range(2):
        np.savetxt(path, rng.random((50, 3)), delimiter=",")
        assert sweeps.sweep(sweeps.read_grid(tmp_path / "s.toml"), tmp_path, 1).computed == 1
    test, tuning = (Problem("bnn", data=str(path), holdout=holdout).load() for holdout in ("test", "validation"))
    assert (len(test.held_out), len(tuning.held_out), len(tuning.training)) == (5, 9, 36)
    assert not set(test.held_out) & {*tuning.held_out, *tuning.training, *test.training}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"partciles": 8}, "Did you mean 'particles'"),
        ({"method": ["BLOB", "SVDG"]}, "Did you mean 'SVGD'"),
        ({"ridge": 0.1}, "No cell of the grid uses ridge"),
        ({"seeds": 3}, "must be a list"),
        ({"seed": []}, "list of them"),
        ({"seed": range(1000), "steps": range(1000)}, "limit"),
    ],
)
def test_a_bad_grid_is_refused(change, words):
    with pytest.raises(shifr.ShifrError, match=words):
        sweeps.expand(GRID | change)


def test_a_released_sweep_still_opens_and_is_not_run_again(tmp_path):
    (tmp_path / "cells").mkdir()
    for path in (FILES / "sweep-1" / "cells").iterdir():
        (tmp_path / "cells" / path.name).write_bytes(path.read_bytes())
    result = sweeps.sweep(sweeps.expand(GRID), tmp_path, 1)
    assert result.computed == 0 and result.summary.w2.notna().sum() == 3
    (tmp_path / "cells" / path.name).write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    with pytest.raises(shifr.ShifrError, match="newer"):
        sweeps.load_sweep(tmp_path)


def test_a_released_cell_at_the_papers_step_is_kept_where_we_now_have_a_tuned_one(tmp_path):
    np.savetxt(tmp_path / "t.csv", np.random.default_rng(0).random((50, 3)), delimiter=",")
    grid = {"task": "bnn", "data": str(tmp_path / "t.csv"), "method": "SAIG-BLOB", "steps": 2, "particles": 4}
    paper = sweeps.sweep(sweeps.expand(grid | {"step_sizes": "paper"}), tmp_path, 1).cells[0]["settings"]
    assert paper["eta_pos"] == pytest.approx(1e-5 * 1030 / 200) and not paper.keys() & {"order", "step_sizes"}
    (path,) = tmp_path.glob("cells/*.json")
    released = tmp_path / "released" / "cells" / path.name
    reports.write_json(released, {k: v for k, v in json.loads(path.read_text()).items() if k != "knows_tuned_steps"})
    tuned = sweeps.sweep(sweeps.expand(grid), tmp_path, 1)
    assert tuned.computed == 1 and tuned.cells[0]["settings"]["eta_pos"] > 10 * paper["eta_pos"]
    with pytest.warns(shifr.ShifrWarning, match="paper's step sizes"):
        kept = sweeps.sweep(sweeps.expand(grid), tmp_path / "released", 1)
    assert kept.computed == 0 and kept.cells[0]["settings"] == paper


def test_dask_with_a_killed_worker_gives_the_table_of_local_processes(tmp_path):
    distributed = pytest.importorskip("distributed")
    runs = sweeps.expand(GRID | {"seed": range(4), "steps": 3000})
    local = sweeps.sweep(runs, tmp_path / "local", workers=2)
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", scheduler_port=0, dashboard_address=None) as cluster:
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard"]
        workers = [subprocess.Popen(command, cwd=tmp_path, env=os.environ) for _ in range(2)]
        done_at_kill = []

        def kill():
            deadline = time.monotonic() + 200
            while len(list(tmp_path.glob("dask/cells/*.json"))) < 5 and time.monotonic() < deadline:
                time.sleep(0.01)
            workers[0].kill()
            done_at_kill.append(len(list(tmp_path.glob("dask/cells/*.json"))))

        try:
            with distributed.Client(address) as client:
                client.wait_for_workers(2, timeout=120)
            threading.Thread(target=kill, daemon=True).start()
            remote = sweeps.sweep(runs, tmp_path / "dask", scheduler=address)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert done_at_kill[0] < len(runs) and not remote.failed
    assert (tmp_path / "dask" / "summary.csv").read_bytes() == (tmp_path / "local" / "summary.csv").read_bytes()
    assert remote.table.w2.tolist() == local.table.w2.tolist()


def test_a_users_text_is_no_formula(tmp_path):
    reports.write_csv(tmp_path / "t.csv", pandas.DataFrame({"data": ["=1+1"], "bias": [-1.5]}))
    assert (tmp_path / "t.csv").read_text() == "data,bias\n'=1+1,-1.5\n"


def test_the_default_grids_are_the_papers():
    assert len(Scope("gmm").runs()) == 27 * 5 * 10
    for problem in ("sg", "gmm", "concrete", "kin8nm", "wine", "space"):
        assert all(published.result(problem, method, 128)[0] for method in published.methods(problem))


def test_k_means_finds_the_best_two_points_for_a_normal():
    centres = k_means(np.random.default_rng(0).standard_normal((50_000, 1)), 2)
    assert sorted(centres.x[:, 0].tolist()) == pytest.approx([-0.798, 0.798], abs=0.03)
