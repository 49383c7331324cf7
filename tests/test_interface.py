"""What has been released stays. After adding to it, record that with: python -m tests.test_interface"""

import ast
import collections
import dataclasses
import graphlib
import importlib
import inspect
import json

import pytest
import typer

from shifr.experiments.cli import app
from tests.support import FILES, ROOT

MODULES = ["shifr", "shifr.solvers", "shifr.targets"]
MODULES += [f"shifr.experiments.{name}" for name in ("studies", "sweeps", "tables")]
#: Public by their spelling, but only for the package's own use.
INTERNAL = {"evaluate", "check_dimension", "check", "power", "profile", "ratio", "svgd", "log_prob_on_grid"}
INTERNAL |= {"why_no_density", "at", "coefficients", "doubts", "equations", "unchecked", "root", "divergence", "noisy"}
INTERNAL |= {"adds_noise", "to_contents", "from_contents", "free_shape"}
INTERNAL |= {"compiled", "tableau", "prior_draws", "replay"}
#: `compile` was released with this default. It is now None, which gives the same results to rounding.
OLD_DEFAULT = ["compile", False, "False"]


def arguments(function):
    """(name, whether it may be given by position, default) for each."""
    found = [
        [p.name, p.kind is p.POSITIONAL_OR_KEYWORD, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]
    return [OLD_DEFAULT if argument == ["compile", False, "None"] else argument for argument in found]


def interface():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[path] = [] if is_error or inspect.ismodule(value) else arguments(value)
            if inspect.isclass(value) and not is_error:
                fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
                for member in {*dir(value), *fields} - INTERNAL - set(dir(tuple)):
                    if not member.startswith("_"):
                        method = getattr(value, member, None)
                        found[f"{path}.{member}"] = arguments(method) if inspect.isfunction(method) else []
    for name, command in typer.main.get_command(app).commands.items():
        found[f"shifr {name}"] = [[flag, False, repr(p.default)] for p in command.params for flag in p.opts]
    return found


def test_every_released_call_still_works():
    released, now = json.loads((FILES / "interface.json").read_text()), interface()
    assert now.keys() == released.keys()
    for name, old in released.items():
        positional = [argument for argument in old if argument[1]]
        assert now[name][: len(positional)] == positional, name
        assert all(argument in now[name] for argument in old), name
        assert all(argument in old or argument[2] != "required" for argument in now[name]), name


def test_every_released_module_still_imports():
    for name in (FILES / "modules.txt").read_text().split():
        importlib.import_module(name)
    assert importlib.import_module("shifr.solvers.euler").Euler is importlib.import_module("shifr.solvers").Euler


@pytest.mark.parametrize(
    ("folder", "banned"), [("shifr", ("shifr.solvers", "shifr.experiments")), ("solvers", ("shifr.experiments",))]
)
def test_imports_run_one_way(folder, banned):
    paths = set((ROOT / folder).rglob("*.py")) - {ROOT / "shifr" / "__init__.py"}
    assert len(paths) > 20
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                assert not getattr(node, "level", 0), path
                assert not any((prefix + alias.name).startswith(banned) for alias in node.names), path


def test_no_files_or_folders_import_each_other():
    """Imports for annotations count too. A package's list of names for type checkers does not."""
    imports = {}
    for folder, prefix in (("shifr", ""), ("solvers", "shifr."), ("experiments", "shifr.")):
        for path in (ROOT / folder).rglob("*.py"):
            tree = ast.parse(path.read_text())
            tree.body = [node for node in tree.body if not (isinstance(node, ast.If) and path.stem == "__init__")]
            nodes = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
            names = {name for node in nodes for name in (node.module, *(f"{node.module}.{a.name}" for a in node.names))}
            imports[prefix + ".".join(path.relative_to(ROOT).with_suffix("").parts)] = names
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100
    for depth in (2, 3, 4):
        folders = collections.defaultdict(set)
        for module, names in imports.items():
            own, *others = (tuple(name.split(".")[:depth]) for name in (module, *names))
            folders[own] |= {other for other in others if other != own and other[:-1] == own[:-1]}
        folders = {name: others for name, others in folders.items() if name[-1] != "__init__"}
        assert len(list(graphlib.TopologicalSorter(folders).static_order())) > 20


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(interface().items()))
    (FILES / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
