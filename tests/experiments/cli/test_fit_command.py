import json
from pathlib import Path

import pandas
import pytest

import shifr

OWN = """
import shifr, torch
print("noise on standard output")
def log_density(p):
    return -(p["=a"] - 3).square().sum() / 2
params = {"=a": shifr.Param(2)}
def derived(p):
    return {"total": sum(value.sum() for value in p.values())}
def rows(x):
    return -(x - 3).square().sum(1) / 2
def made():
    return shifr.Target(rows, 2)
def pair(a, b): ...
"""
PYRO = """
import pyro, torch
from pyro.distributions import Cauchy, Normal
def model(y, scale=9.0):
    pyro.sample("y", Normal(pyro.sample("mu", Normal(0.0, 1.0)), scale), obs=y)
args, kwargs = (torch.tensor(6.0),), {"scale": 1.0}
def bare():
    pyro.sample("c", Cauchy(0.0, 1.0))
"""


def test_it_writes_the_summary_the_draws_the_plot_and_the_posterior(cli):
    Path("own.py").write_text(OWN)
    status, out, _ = cli("fit", "own.py:log_density", "--out", "o", "--draws", 500, "--json")
    assert status == 0 and json.loads(out) == json.loads(Path("o/summary.json").read_text())
    summary, draws = pandas.read_csv("o/summary.csv"), pandas.read_csv("o/draws.csv")
    assert list(summary["name"]) == list(draws) == ["'=a[0]", "'=a[1]", "total"] and len(draws) == 500
    assert list(summary["mean"]) == pytest.approx([3, 3, 6], abs=0.05)
    assert shifr.load("o/posterior.npz").draws(5)["total"].shape == (5,) and Path("o/pairs.png").stat().st_size


@pytest.mark.parametrize("arguments", [["own.py:rows", "--dim", 2], ["own.py:made"]])
def test_it_takes_a_target(cli, arguments):
    Path("own.py").write_text(OWN)
    assert json.loads(cli("fit", *arguments, "--json")[1])["summary"]["total"]["mean"] == pytest.approx(6, abs=0.05)


def test_it_takes_pyro_models_and_prints_each_warning_once(cli):
    pytest.importorskip("pyro")
    Path("own.py").write_text(PYRO)
    assert json.loads(cli("fit", "own.py:model", "--json")[1])["summary"]["mu"]["mean"] == pytest.approx(3, abs=0.05)
    status, out, err = cli("fit", "own.py:bare")
    assert status == 0 and (out + err).count("tails of 'c'") == 1


def test_a_function_without_its_arguments_is_explained(cli):
    Path("own.py").write_text(OWN)
    status, _, err = cli("fit", "own.py:pair")
    assert status == 2 and "params = " in err and "args = (y,)" in err
