import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import shifr
from shifr.experiments.bench import peers, suite
from shifr.solvers.integration.integrator import Integrator
from tests.support import gap

OWN = """
import shifr
print("noise on standard output")
def log_prob(x):
    return -(x - 1).square().sum(1) / 2
model = shifr.Model(lambda p: -p["a"].square().sum(), {"a": shifr.Param(3)})
flow = shifr.Flow(shifr.Target(log_prob, 2), smoothing=shifr.Blob(1.0), damping=2.0)
"""


@pytest.mark.parametrize(("task", "bound"), [("gmm", 2.42), ("sg", 1.18)])
def test_the_papers_gaussians(cli, task, bound):
    status, out, err = cli("run", task, "--particles", 128, "--json", "--out", "o", "--saves", 3)
    summary = json.loads(out)
    assert (status, err) == (0, "") and summary["w2"] <= bound and summary["evaluations"] == 10_000
    assert json.loads(Path("o/summary.json").read_text()) == summary and len(shifr.load("o/solution.npz").final) == 128
    assert sorted(path.name for path in Path("o").iterdir()) == ["figure.png", "solution.npz", "summary.json"]
    assert cli("animate", "o/solution.npz")[0] == 0 and Path("o/solution.gif").exists()


@pytest.mark.parametrize(
    "arguments", [("own.py:log_prob", "--dim", 1, "--solver", "dopri5"), ("own.py:model", "--solver", "strang")]
)
def test_a_target_of_ones_own(cli, arguments):
    Path("own.py").write_text(OWN)
    curve = json.loads(cli("run", *arguments, "--particles", 12, "--steps", 200, "--json")[1])["curves"]["ksd"]
    assert curve[-1] < curve[0] / 2


def test_a_network_on_a_table_with_a_constant_column(cli):
    x = np.random.default_rng(0).standard_normal(300)
    np.savetxt("t.csv", np.c_[100 + 10 * abs(x), x, 0 * x + 7], delimiter=";", header="Cost $_$;x;c", comments="")
    summary = json.loads(
        cli("run", "bnn", "--data", "t.csv", "--target", "COST $_$", "--particles", 8, "--steps", 600, "--json")[1]
    )
    assert summary["rmse"] < 1.5 and summary["nll"] < 2.5 and summary["target"] == "Cost $_$"


def test_the_process_on_a_table_of_ones_own(cli):
    x = np.linspace(0, 1, 40)
    np.savetxt("t.txt", np.c_[x, np.sin(6 * x)])
    status, out, _ = cli("run", "gp", "--data", "t.txt", "--particles", 16, "--steps", 300, "--saves", 2)
    assert status == 0 and "velocity-first" in out and "dpvi" in out


def test_an_interrupted_run_resumes(cli, monkeypatch):
    command, advance = (
        ("run", "gmm", "--method", "WGAD-DK-BLOB", "--particles", 16, "--steps", 200),
        Integrator.step,
    )

    def interrupted(self, seconds):
        if self.t == 120:
            raise KeyboardInterrupt
        return advance(self)

    with monkeypatch.context() as patch:
        patch.setattr(Integrator, "step", interrupted)
        status, _, err = cli(*command)
    assert status == 130 and "--resume" in err and cli(*command)[0] == 2
    assert cli(*command, "--resume")[0] == cli(*command, "--out", "whole")[0] == 0
    assert gap(shifr.load("runs/gmm/solution.npz").final, shifr.load("whole/solution.npz").final) == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run gnm", "Did you mean 'gmm'"),
        ("run gmm --method WGAD", "Did you mean"),
        ("run gmm --solver rk5", "Did you mean 'rk4'"),
        ("run gmm --particles 1", "at least 2"),
        ("run gmm --particles 1000000000", "limit"),
        ("run gmm --particles many", "valid int"),
        ("run gmm --data own.py", "does not use data"),
        ("run gmm --rtol 0.1", "adaptive"),
        ("run gmm --eta-pos 50", "partial.npz"),
        ("run gmm --out own.py", "Cannot write"),
        ("run bnn", "needs --data"),
        ("run bnn --data absent.csv", "no file absent.csv"),
        ("run own.py", "own.py:target"),
        ("run own.py:log_prob", "--dim"),
        ("run own.py:modle", "Did you mean 'model'"),
        ("study ordr", "Did you mean 'order'"),
        ("study order --jitter 1", "does not use --jitter"),
        ("study order --task own.py:flow --damping 1", "whole Flow"),
        ("sweep own.py", "not valid TOML"),
        ("animate own.py", "not a shifr file"),
    ],
)
def test_a_mistake_gives_one_message_and_status_two(cli, arguments, words):
    Path("own.py").write_text(OWN)
    status, out, err = cli(*arguments.split())
    assert (status, out) == (2, "") and words in err and "Traceback" not in err


@pytest.mark.parametrize("name", ["order", "stability", "work", "mean-field", "jumps", "order --task own.py:flow"])
def test_quick_studies(cli, name):
    Path("own.py").write_text(OWN)
    assert cli("study", *name.split(), "--quick", "--out", "o")[0] == 0
    stem = Path("o") / name.split()[0]
    assert all(stem.with_suffix(suffix).stat().st_size > 100 for suffix in (".csv", ".json", ".png", ".pdf"))


@pytest.mark.parametrize(("task", "figure"), [("sg", "ksdd"), ("gp", "contours"), ("bnn", "errors")])
def test_quick_reproductions(cli, request, task, figure):
    if task != "sg":
        request.getfixturevalue("data_folder")
    small = ["--quick", "--seeds", 1, "--method", "WGAD-CA-BLOB,KSDD" if task == "sg" else "SVGD,WGAD-CA-BLOB"]
    report = json.loads(cli("reproduce", task, *small, "--workers", 1, "--json", "--out", "o")[1])
    assert report["failed"] == 0 and Path(f"o/{figure}.png").exists() and Path("o/table.csv").exists()
    assert task == "bnn" or all(row["w2"] > row["floor"] for row in report["table"])


def test_one_command_makes_all_the_tables_and_refuses_a_setting_that_one_lacks(cli, data_folder):
    small = ["--quick", "--seeds", 1, "--steps", 2, "--method", "BLOB", "--particles", 4, "--workers", 1, "--out", "o"]
    status, _, error = cli("reproduce", "all", "--variance", 0.6, *small)
    assert status == 2 and "variance" in error and not Path("o").exists()
    report = json.loads(cli("reproduce", "all", "--json", *small)[1])
    assert [report[task]["computed"] for task in ("sg", "gmm", "gp", "bnn")] == [1] * 4
    assert len(list(Path("o").glob("reproduce-*/ordering.csv"))) == 4


def test_a_functional_in_a_file_runs_as_an_energy(cli):
    Path("own.py").write_text("import shifr\nobjective = shifr.Functional(lambda x, w: (w @ x - 3).square().sum())")
    report = json.loads(cli("run", "own.py:objective", "--dim", 2, "--dt", 0.25, "--steps", 30, "--json")[1])
    assert report["energy"] < 1e-12


def test_a_sweep_from_a_file(cli):
    Path("s.toml").write_text(
        'task = "gmm"\nsolvers = ["euler", "bosh3"]\nrtol = [0.1, 0.01]\nsteps = 9\nparticles = 5'
    )
    assert "3 cells, 3 computed" in cli("sweep", "s.toml", "--workers", 1)[1]
    assert "3 cells, 0 computed" in cli("sweep", "s.toml")[1]


def test_heavy_libraries_are_loaded_only_where_they_are_used():
    code = "import sys, shifr.experiments.cli; print({'torch', 'numpy', 'numba'} & set(sys.modules))\n"
    code += "shifr.gad_pvi, shifr.w2, shifr.fit; print({'ot', 'matplotlib', 'pandas', 'pyro'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\nset()\n"


def test_a_missing_extra_names_the_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    Path("s.toml").write_text('task = "gmm"')
    assert 'pip install ".[dask]"' in cli("sweep", "s.toml", "--scheduler", "tcp://127.0.0.1:1")[2]


def test_the_benchmarks_peers_compute_what_we_do():
    pytest.importorskip("blackjax")
    target, x0, _ = suite._problem(30, 4, 1)  # an odd number of pairs, so both take the same median
    ours = suite._ours("WGAD-CA-BLOB", target, x0, 20, eta_pos=0.01, eta_wei=0.02, gamma=0.3)
    np.testing.assert_allclose(ours(), peers.jax_loop(target, x0, 20, 0.01, 0.02, 0.3)(), atol=1e-10)
    svgd = peers.blackjax_svgd(target, x0, 20, 0.1)
    np.testing.assert_allclose(suite._ours("SVGD", target, x0, 20, eta_pos=0.1)(), svgd(), atol=1e-10)
    with pytest.raises(shifr.ShifrError, match="differ"):
        suite._difference(ours, svgd, 1e-8)


PARTS = """
import shifr
class Cauchy:
    def profile(self, q):
        return 1 / (1 + q)
def wide(cloud):
    return 1 + cloud.t
def stepper(dt):
    return shifr.solvers.Strang(dt)
spring = shifr.Functional(lambda x, w: w @ x.square().sum(1))
flow = shifr.Flow(shifr.targets.GaussianMixture(2), smoothing=spring)
"""


@pytest.mark.parametrize(
    "line",
    [
        "run gmm --dim 2 --method BDLS --bandwidth silverman --kernel imq --anneal 0.5",
        "run gmm --dim 2 --kernel p.py:Cauchy --bandwidth p.py:wide --solver p.py:stepper",
        "run p.py:flow --dt 0.1 --solver rk4",
        "study order --dim 2 --smoothing p.py:spring --solver p.py:stepper --quick",
        "study mean-field --smoothing langevin --reaction none --seeds 2 --quick",
        "sweep g.toml --workers 1",
    ],
)
def test_every_kind_of_part_reaches_the_command_line(cli, tmp_path, line):
    (tmp_path / "p.py").write_text(PARTS)
    grid = ['task = "sg"', 'methods = ["ULD", "ALDI", "SVGD"]', 'kernel = ["imq", "p.py:Cauchy"]', "steps = 3"]
    (tmp_path / "g.toml").write_text("\n".join([*grid, "particles = 8"]))
    status, out, err = cli(*line.split(), *(["--steps", 5, "--particles", 8] if line.startswith("run") else []))
    assert (status, err) == (0, "") and "rote" in out
