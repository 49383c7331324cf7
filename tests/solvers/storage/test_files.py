import json
import subprocess
import sys

import numpy as np
import pytest

import shifr
from shifr.solvers import Euler
from shifr.solvers.steppers import names
from shifr.solvers.storage import archive
from tests.support import FILES, ROOT, flow_of, gap, moving, normal

KILLED = """
import os, signal, sys, shifr
from tests.solvers.storage.test_files import jumping
def kill(t, particles):
    if t > 1.5:
        os.kill(os.getpid(), signal.SIGKILL)
jumping("exact", "dopri5", callback=kill, checkpoint=sys.argv[1], checkpoint_every=0)
"""


def jumping(clock, name, target=None, **options):
    flow = flow_of(*[target] * bool(target), reaction=shifr.DuplicateKill(1.0, clock=clock))
    x0 = 0.3 * normal(10, flow.target.dim)
    return shifr.solve(flow, x0, 3, names.resolve(name, 0.05), save_at=[0, 1, 2.02], seed=3, **options)


def assert_same(a, b):
    assert a.times == b.times and a.jumps == b.jumps and a.jumps and a.settings == b.settings
    assert [gap(*pair) for pair in zip(a.states, b.states, strict=True)] == [0] * len(a.states)
    assert (a.stats.steps, a.stats.evaluations, a.status) == (b.stats.steps, b.stats.evaluations, b.status)


def test_a_killed_run_resumes_bit_for_bit(tmp_path):
    path = tmp_path / "run.npz"
    assert subprocess.run([sys.executable, "-c", KILLED, path], cwd=ROOT).returncode == -9
    assert 1 < shifr.load(path).times[-1] <= 1.5
    assert_same(jumping("exact", "dopri5", checkpoint=path), jumping("exact", "dopri5"))


NOISY = shifr.targets.Minibatched(lambda x, rows: -(x - rows.double().mean() / 9).square().sum(1), 2, 9, 3)


@pytest.mark.parametrize("clock", ["step", "exact"])
@pytest.mark.parametrize(
    ("name", "target"), [("euler", None), ("explicit_adams", None), ("bosh3", None), ("strang", NOISY)]
)
@pytest.mark.parametrize("stop", [0.99, 1.7])
def test_a_stopped_run_resumes_bit_for_bit(tmp_path, clock, name, target, stop):
    jumping(clock, name, target, checkpoint=tmp_path / "c", callback=lambda t, _: t > stop)
    for _ in range(2):  # the second time, the run has already ended
        assert_same(jumping(clock, name, target, checkpoint=tmp_path / "c"), jumping(clock, name, target))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"solver": Euler(0.2)}, "solver.dt was 0.1 and is now 0.2"),
        ({"start": moving(seed=5)}, "starting particles"),
        ({"flow": flow_of(shifr.targets.Gaussian([0, 1], np.eye(2)))}, "other values"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path, change, words):
    run = {"flow": flow_of(), "start": moving(), "t1": 1, "solver": Euler(0.1), "checkpoint": tmp_path / "c"}
    shifr.solve(**run)
    before = run["checkpoint"].read_bytes()
    with pytest.raises(shifr.ShifrError, match=words):
        shifr.solve(**run | change)
    assert run["checkpoint"].read_bytes() == before


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    solution = jumping("step", "euler")
    solution.save(tmp_path / "a.npz")

    def full_disk(file, **_):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(shifr.ShifrError, match="No space"):
        solution.save(tmp_path / "a.npz")
    assert_same(shifr.load(tmp_path / "a.npz"), solution)
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]


def test_torn_foreign_and_newer_files(tmp_path):
    whole, path = (FILES / "solution-1.npz").read_bytes(), tmp_path / "bad.npz"

    def with_header(**header):
        np.savez(path, header=np.frombuffer(json.dumps({"format": "shifr", **header}).encode(), np.uint8))

    for spoil, words in [
        (lambda: None, "Cannot read"),
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "damaged"),
        (lambda: path.write_bytes(whole[:1500] + bytes(200) + whole[1700:]), "damaged"),
        (lambda: path.write_text("x,y"), "not a shifr file"),
        (lambda: np.savez(path, header=np.array([{}], object)), "not one that shifr wrote"),
        (lambda: with_header(version=archive.VERSION + 1), "newer"),
        (lambda: with_header(version=1, kind="solution"), "missing"),
    ]:
        spoil()
        with pytest.raises(shifr.ShifrError, match=words):
            shifr.load(path)


def test_files_of_every_released_format_still_open(tmp_path):
    solution, expected = shifr.load(FILES / "solution-1.npz"), jumping("step", "euler")
    assert solution.times == [0, 1, 2.02, 3] and solution.jumps == expected.jumps
    assert gap(solution.final, expected.final) < 1e-9 and solution.settings["solver"] == {"type": "Euler", "dt": 0.05}
    (tmp_path / "c.npz").write_bytes((FILES / "checkpoint-1.npz").read_bytes())
    assert gap(jumping("step", "euler", checkpoint=tmp_path / "c.npz").final, expected.final) < 1e-9
    posterior = shifr.load(FILES / "posterior-1.npz")
    assert posterior.draws(7)["rate"].shape == (7,) and posterior.summary().loc["rate", "mean"] == pytest.approx(
        1.5, abs=0.2
    )
