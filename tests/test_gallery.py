import ast
import re

import matplotlib.pyplot as plt
import pytest
import torch

from tests.support import ROOT
from tests.test_interface import MODULES, interface

SCRIPTS = sorted((ROOT / "docs" / "examples").glob("plot_*.py"))
#: Smaller values for the constants of the slower scripts. Their checks stay as they are.
SMALL = {
    "variance_collapse": {"DIMENSIONS": [1, 64]},
    "dyson": {"COUNT": 64},
    "phase_transition": {"TEMPERATURES": [0.2, 0.7]},
    "langevin_bias": {"CHAINS": 5000},
}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_draws_a_picture_and_passes_its_check(script, monkeypatch):
    code = script.read_text("utf-8")
    for name, value in SMALL.get(script.stem[len("plot_00_") :], {}).items():
        code, found = re.subn(rf"^{name} = .*", f"{name} = {value}", code, flags=re.MULTILINE)
        assert found == 1
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    with plt.rc_context(), torch.random.fork_rng():
        exec(compile(code, script.name, "exec"), {"__name__": "example"})
    assert any(ax.has_data() for ax in plt.gcf().axes)
    plt.close("all")


def test_every_example_has_a_check_and_uses_public_names_alone():
    public = {*interface(), *MODULES}
    assert len(SCRIPTS) == 17
    for script in SCRIPTS:
        nodes = list(ast.walk(ast.parse(script.read_text("utf-8"))))
        used = [ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)]
        used = [re.sub(r"^(studies|tables)\.", r"shifr.experiments.\g<0>", name) for name in used]
        used += [
            f"{node.module}.{each.name}" for node in nodes if isinstance(node, ast.ImportFrom) for each in node.names
        ]
        assert {name for name in used if re.fullmatch(r"shifr\.[\w.]+", name)} <= public, script.name
        assert any(isinstance(node, ast.Assert) for node in nodes), script.name
