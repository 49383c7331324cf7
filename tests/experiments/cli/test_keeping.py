"""No edit, rerun or dying worker costs a result, or puts a wrong one in its place."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import shifr
from shifr.experiments import sweeps

MODEL = "import shifr\ntarget = shifr.Target(lambda x: -((x - {}) ** 2).sum(1) / 2, 2)\n"
DEADLY = """import os, shifr
def log_prob(x):
    print("not a pickle")
    if len(x) == 9:
        os._exit(137)
    return -(x ** 2).sum(1) / 2
target = shifr.Target(log_prob, 2)
"""
RUN = ["run", "m.py:target", "--particles", 8, "--steps", 20, "--saves", 2]
GRID = {"task": "m.py:target", "method": "BLOB", "particles": [9, 8], "steps": 3, "seeds": [0, 1]}


@pytest.fixture
def model(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(MODEL.format(0))
    return tmp_path / "m.py"


def test_an_earlier_result_moves_aside_only_if_it_differs(cli, model):
    cli(*RUN)
    Path("runs/file/notes.txt").write_text("mine")
    assert cli(*RUN)[2] == "" and not Path("runs/file.1").exists()
    first = Path("runs/file/solution.npz").read_bytes()
    for number in (1, 2):
        model.write_text(MODEL.format(number))
        assert f"file.{number}" in cli(*RUN)[2]
    assert Path("runs/file.1/solution.npz").read_bytes() == first
    assert {path.name for path in Path("runs/file.1").iterdir()} == {"solution.npz", "summary.json", "figure.png"}
    assert len(list(Path("runs/file").iterdir())) == 4


def test_the_tables_of_another_grid_move_aside_and_the_cells_stay(cli, model):
    for steps in (3, 4):
        Path("g.toml").write_text(f'task = "m.py:target"\nparticles = 8\nsteps = {steps}')
        assert cli("sweep", "g.toml", "--workers", 1, "--out", "o")[0] == 0
    assert {path.name for path in Path("o.1").iterdir()} == {"cells.csv", "summary.csv"}
    assert len(sweeps.load_sweep("o").cells) == 2


def test_resuming_after_an_edit_is_refused(cli, model, monkeypatch):
    step = shifr.Integrator.step

    def interrupted(self, seconds):
        if self.t >= 10:
            raise KeyboardInterrupt
        step(self)

    with monkeypatch.context() as patch:
        patch.setattr(shifr.Integrator, "step", interrupted)
        cli(*RUN)
    model.write_text(MODEL.format("0 - (x > 50) * 1"))  # the same at the start
    status, _, err = cli(*RUN, "--resume")
    assert status == 2 and "m.py has changed" in err
    model.write_text(MODEL.format(0))
    assert cli(*RUN, "--resume")[0] == 0 and not list(Path("runs/file").glob("checkpoint*"))


def test_a_worker_runs_the_bytes_that_were_read_and_its_death_fails_one_cell(model):
    model.write_text(DEADLY)
    runs = sweeps.expand(GRID | {"particles": [9, 8, 10], "seeds": [0]})
    model.unlink()
    result = sweeps.sweep(runs, "o", workers=2)
    assert [cell["status"] for cell in result.cells] == ["failed", "ok", "ok"]
    assert "exit status 137" in sweeps.load_sweep("o").failed[0]["error"]


def test_workers_end_with_a_parent_that_is_killed(model):
    psutil = pytest.importorskip("psutil")
    Path("g.toml").write_text('task = "m.py:target"\nparticles = 8\nsteps = [1, 100_000_000]')
    parent = subprocess.Popen([sys.executable, "-m", "shifr.experiments.cli", "sweep", "g.toml", "--workers", "2"])
    while parent.poll() is None and not list(Path().glob("runs/*/cells/*.json")):
        time.sleep(0.05)
    workers = psutil.Process(parent.pid).children()
    parent.kill()
    parent.wait()

    def alive():
        return [worker for worker in workers if worker.is_running() and worker.status() != "zombie"]

    deadline = time.monotonic() + 60
    while alive() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert workers and not [worker.kill() for worker in alive()]


@pytest.mark.parametrize(
    "line",
    [
        "run sg --dim 30000 --particles 4",
        "run gmm --dim 10000000 --particles 2",
        "run gmm --saves 1000000000",
        "run gmm --particles 100000000",
        "run gmm --particles 100000 --saves 5000",
        "study mean-field --dim 100000",
        "study mean-field --particles 8,1000000000",
        "study jumps --seeds 1000000000",
        "reproduce gmm --seeds 10000000000",
    ],
)
def test_a_limit_is_met_before_the_memory_is(cli, line):
    status, _, err = cli(*line.split())
    assert status == 2 and "limit" in err


def test_the_options_of_a_table_reach_a_run_and_a_sweep(cli, tmp_path):
    rows = [
        f"2020-01-{k + 1:02},{'ab'[k % 2]},{x:.2f},{'' if k == 3 else k}\n" for k, x in enumerate(np.sin(range(20)))
    ]
    Path("t.csv").write_text("day,kind,x,y\n" + "".join(rows))
    line = ["run", "bnn", "--data", "t.csv", "--particles", 4, "--steps", 5]
    advice = cli(*line)[2].partition("pass ")[2].partition(" (")[0].split()
    summary = json.loads(cli(*line, *advice, "--json")[1])
    assert (summary["rows"], summary["inputs"], summary["incomplete_rows"]) == (19, 3, [5])
    assert (summary["dropped_columns"], summary["categories"]) == (["day"], {"kind": ["a", "b"]})
    Path("g.toml").write_text(
        'task = "bnn"\ndata = "t.csv"\nparticles = 4\nsteps = 5\ndrop_missing = true\ncategorical = "kind"\n'
        'drop = [["day"], ["day", "x"]]'
    )
    assert cli("sweep", "g.toml", "--workers", 1, "--out", "o")[0] == 0
    found = {len(cell["settings"]["drop"]): cell["results"]["rmse"] for cell in sweeps.load_sweep("o").cells}
    assert found[1] == pytest.approx(summary["rmse"]) and found[2] != found[1]
