"""Build the wheel, and run it without the extras from a folder that has its own solvers.py and experiments/."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROGRAM = """
import sys
sys.modules.update(dict.fromkeys(["distributed", "dask", "pyro", "arviz", "jax", "blackjax"]))
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
import experiments, solvers, shifr
from shifr.experiments.cli import main
assert solvers.MINE and experiments.MINE and "installed" in shifr.solvers.__file__
main()
"""

with tempfile.TemporaryDirectory() as temporary:
    source, installed, project = (Path(temporary) / name for name in ("source", "installed", "project"))
    products = shutil.ignore_patterns(".*", "runs", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, source, symlinks=True, ignore=products)
    for link in (source / "shifr" / name for name in ("solvers", "experiments")):  # as a clone on Windows has them
        link.unlink()
        link.write_text(f"../{link.name}")
    subprocess.run([sys.executable, "-m", "build", source], check=True, stdout=subprocess.DEVNULL)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(installed)
    assert [path.name for path in installed.iterdir() if path.suffix != ".dist-info"] == ["shifr"]
    for folder, home in (("shifr", "shifr"), ("solvers", "shifr/solvers"), ("experiments", "shifr/experiments")):
        for path in [*(ROOT / folder).rglob("*.py"), *(ROOT / folder).rglob("*.csv")]:
            assert (installed / home / path.relative_to(ROOT / folder)).exists(), f"the wheel lacks {path}"

    (project / "experiments").mkdir(parents=True)
    for own in ("solvers.py", "experiments/__init__.py"):
        (project / own).write_text("MINE = True")
    command = [sys.executable, "-c", PROGRAM, "run", "gmm", "--particles", "32", "--json"]
    output = subprocess.check_output(command, cwd=project, env=os.environ | {"PYTHONPATH": str(installed)})
    assert json.loads(output)["w2"] < 2.8
print("The wheel works.")
