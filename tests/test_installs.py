"""Other machines' circumstances, each in a process of its own."""

import os
import subprocess
import sys

import pytest

import shifr

CALLER = """
from shifr.irregular import jit
@jit
def width():
    return 24
print(width(), sum(width.stats.cache_hits.values()))
"""


def python(*arguments, cwd=None, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.endswith(("CACHE_DIR", "CACHE_HOME"))}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment | variables, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_the_cache_is_used_until_the_file_changes_or_it_is_damaged(tmp_path):
    def run(text):
        (tmp_path / "caller.py").write_text(text)
        return python("caller.py", cwd=tmp_path, SHIFR_CACHE=str(tmp_path))

    assert run(CALLER) == ["24", "0"] and run(CALLER) == ["24", "1"]
    (entry,) = tmp_path.glob("code/*")
    entry.write_bytes(entry.read_bytes()[:-50])
    assert run(CALLER) == ["24", "0"] and run(CALLER.replace("24", "25")) == ["25", "0"]


def test_no_folder_can_be_written(tmp_path):
    run = "import shifr\nprint(shifr.gad_pvi('BLOB', shifr.targets.GaussianMixture(1), [0.0, 1.0], 3).settings['loop'])"
    (tmp_path / "caller.py").write_text(CALLER + run)  # a file in the folder's place stops even root
    assert python("caller.py", cwd=tmp_path, SHIFR_CACHE=str(tmp_path / "caller.py")) == ["24", "0", "compiled"]


def test_torch_does_the_work_when_numba_is_switched_off():
    program = """
import shifr
target = shifr.targets.CorrelatedGaussian(2)
final = shifr.gad_pvi("KWGAD-CA-BLOB", target, target.sample(8), 5).final
print(shifr.ksd(final, target), shifr.fit(target, particles=8).draws()["x"].std().item())
"""
    ksd, deviation = map(float, python("-c", program, NUMBA_DISABLE_JIT="1"))
    target = shifr.targets.CorrelatedGaussian(2)
    assert ksd == pytest.approx(shifr.ksd(shifr.gad_pvi("KWGAD-CA-BLOB", target, target.sample(8), 5).final, target))
    assert deviation == pytest.approx(1, abs=0.05)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_forks_are_noticed_whenever_shifr_is_imported():
    program = """
import multiprocessing, os
def report():
    from shifr.forks import is_fork
    print(is_fork(), flush=True)
child = multiprocessing.get_context("fork").Process(target=report)
child.start()
child.join()
import shifr
if os.fork():
    os.wait()
report()
"""
    assert python("-c", program) == ["True", "True", "False"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_fork_of_a_process_whose_threads_have_run():
    program = """
import multiprocessing, torch, shifr
data = torch.linspace(-1, 1, 2000).double()
def work():
    for flag in (False, True):
        target = shifr.Target(lambda x: -(x - data).square().mean(1), 1, compile=flag)
        print(shifr.gad_pvi("BLOB", target, data[::10, None], 2, eta_pos=0.01).status, flush=True)
torch.set_num_threads(2)
work()
child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
child.start()
child.join(60)
"""
    assert python("-c", program) == ["finished"] * 4


def test_the_wider_blocks_of_avx_512():
    """LLVM splits the wide vectors where the processor lacks them, so this runs anywhere."""
    program = """
import dataclasses, shifr
from shifr.compiler.native import llvm
from shifr.compiler.native import machine
machine.lanes_of = lambda dtype: llvm.Type("double", 16)
target = shifr.targets.GaussianMixture(3)
for parts in ({"metric": shifr.Stein()}, {"smoothing": shifr.Langevin("median"), "reaction": shifr.DuplicateKill()}):
    flow = shifr.Flow(target, damping=1.0, **parts)
    ours, plain = (
        shifr.solve(f, target.sample(37), 0.5, shifr.solvers.Euler(0.05))
        for f in (flow, dataclasses.replace(flow, backend="torch"))
    )
    print(ours.settings["loop"], (ours.final.x - plain.final.x).abs().max().item() < 1e-10)
"""
    assert python("-c", program) == ["compiled", "True"] * 2


def test_importing_leaves_the_garbage_collector_as_it_was():
    program = (
        "import gc, shifr\nshifr.ShifrError\nprint(gc.isenabled())\ngc.disable()\nshifr.RBF\nprint(gc.isenabled())"
    )
    assert python("-c", program) == ["True", "False"]
