"""Other people's machines: limits, devices, checkouts, other versions of torch, and settings that are the user's."""

import itertools
import re
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl
import torch

import shifr
from shifr.solvers import Euler
from tests.support import ROOT


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.skipif(sys.platform != "linux", reason="it sets Linux's limit on the address space")
def test_many_particles_need_no_address_space_for_their_pairs():
    python("""
import resource, shifr, torch
torch.set_num_threads(1)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 3 * 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
start = torch.linspace(0, 1, 40_000, dtype=torch.float64).reshape(-1, 2)
shifr.solve(shifr.Flow(shifr.Interaction(lambda r: r**2)), start, 0.01, shifr.solvers.Euler(0.01))
""")


def test_a_checkout_whose_links_are_text_files(tmp_path):
    for name in ("shifr", "solvers", "experiments"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("solvers", "experiments"))
    for name in ("solvers", "experiments"):
        (tmp_path / "shifr" / name).write_text(f"../{name}")
    code = """
import sys
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
import shifr, shifr.experiments
print(shifr.solvers.__file__, shifr.explain(shifr.System(lambda t, p: -p.x), [1.0], shifr.solvers.Euler(0.1)).causes)
"""
    assert re.fullmatch(rf"{tmp_path}\S+ {{'drift': None, 'solver': None}}\n", python(code, cwd=tmp_path).stdout)


def test_every_private_name_of_torch_stands_in_one_file():
    private = re.compile(r"\btorch(\.\w+)*\._[A-Za-z]|\._(version|cdata|schema|backward_hooks|current_level)\b")
    paths = [path for name in ("shifr", "solvers", "experiments") for path in (ROOT / name).rglob("*.py")]
    assert [path.name for path in paths if private.search(path.read_text())] == ["internals.py"]


def test_without_those_names_a_run_is_right_and_says_that_it_is_slow():
    done = python("""
import torch, torch._decomp, torch.utils._pytree
removed = [(torch._decomp, "decomposition_table"), (torch._C, "_DisableTorchDispatch"), (torch, "_is_all_true")]
removed += [(torch.utils._pytree, "tree_map"), (torch._C._functorch, "is_batchedtensor")]
kept = [getattr(*name) for name in removed]
for name in removed:
    delattr(*name)
import shifr.compiler
for name, value in zip(removed, kept):  # torch itself still needs them
    setattr(*name, value)
Normal = torch.distributions.Normal
model = shifr.Model(lambda p: Normal(p["m"], 1.0).log_prob(torch.ones(3)).sum(), {"m": shifr.Param()})
flow = shifr.Flow(model, smoothing=shifr.Blob(1.0))
run = shifr.solve(flow, [0.0, 3.0], 5.0, shifr.solvers.Euler(0.1))
print(run.settings["backend"], round(run.final.x.mean().item(), 3), shifr.explain(flow, [0.0, 3.0]).causes["target"])
""")
    assert re.match(r"torch 1.0 torch \S+ lacks torch._decomp.decomposition_table", done.stdout)
    assert "Nothing is compiled" in done.stderr


@pytest.fixture
def device():
    """The one stand-in for a GPU that computes."""
    backend = pytest.importorskip("torch._lazy.ts_backend")
    try:
        torch.zeros(1).to("lazy")
    except RuntimeError:
        backend.init()
    return "lazy"


class WithoutDoubles(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if torch.is_tensor(result) and result.device.type == "lazy" and result.dtype == torch.float64:
            raise TypeError("this device has no float64")
        return result


def test_a_device_without_float64(device):
    start, flow = torch.tensor([[0.5, 1.0], [-1.0, 2.0]]), shifr.Flow(shifr.Potential(lambda x: x.square().sum(1)))
    adam, record = shifr.solvers.Optimizer("Adam", 0.1), {"count": lambda t, p: (p.x > 0).sum()}
    with WithoutDoubles():
        data = start.to(device)
        found = shifr.solve(flow, data, 0.2, adam, record=record)
        model = shifr.Model(lambda p: -(data - p["m"]).square().sum(), {"m": shifr.Param()})
        assert model.log_prob([[0.0]]).item() == pytest.approx(-6.25)
    torch.testing.assert_close(found.final.x.cpu(), shifr.solve(flow, start, 0.2, adam).final.x)
    assert found.records["count"].tolist() == [3, 3, 3]


def test_a_collapse_is_noticed_on_another_device(device):
    def attraction(r):
        assert r.device.type == device
        return r.log()

    start = torch.tensor([[-0.5], [0.5]], dtype=torch.float64).to(device)
    with pytest.raises(shifr.DivergenceError, match="meet"):
        shifr.solve(shifr.Flow(shifr.Interaction(attraction)), start, 1.0, Euler(0.07))


def test_a_device_that_has_not_started_is_not_seeded(monkeypatch):
    seeds, before, x = [], torch.get_rng_state(), torch.linspace(0, 5, 20)[:, None]
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    with torch.random.fork_rng():
        module = torch.nn.Linear(1, 1)
    target = shifr.targets.TorchModule(module, (x, 2 * x), lambda f, y: -((f - y) ** 2) / 2)
    assert torch.equal(target.initial(3, seed=1), target.initial(3, seed=1))
    assert not seeds and torch.equal(before, torch.get_rng_state())


def test_fits_that_overlap_leave_the_numbers_of_threads_as_they_were():
    def fit(began, go_on):
        calls = itertools.count()

        def log_prob(x):
            if next(calls) == 5:
                began.set()
                go_on.wait(30)
                raise KeyboardInterrupt  # the rest of the fit adds nothing
            return -x.square().sum(1) / 2

        with pytest.raises(KeyboardInterrupt):
            shifr.fit(shifr.Target(log_prob, dim=1), progress=False)

    def counts():
        return {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    assert shifr.fit and threadpoolctl.threadpool_info()
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        getattr(threadpoolctl.OpenBLASController, "clear_controlling_thread", lambda: None)()
        before, first = counts(), pool.submit(fit, first_began, second_began)
        first_began.wait(30)
        second = pool.submit(fit, second_began, first_ended)
        first.result()
        first_ended.set()
        second.result()
        assert counts().items() >= before.items()
