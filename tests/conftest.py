import gc
import os
import signal
import sys
from pathlib import Path

import pytest
import torch

os.environ["POT_BACKEND_DISABLE_JAX"] = "1"
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with Ctrl-C ignored
torch.set_num_threads(1)  # the tests run in several processes
gc.set_threshold(50_000, 20, 100)  # a full collection walks all of torch, and compiling would set off many


@pytest.fixture
def data_folder():
    folder = os.environ.get("SHIFR_DATA")
    if not folder or not (Path(folder) / "lidar.dat").exists():
        pytest.skip("SHIFR_DATA does not name a folder with the paper's data sets")
    return Path(folder)


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run the command line in this process, from an empty folder: (exit status, output, errors)."""
    from shifr.experiments.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["shifr", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return (ended.value.code, *capsys.readouterr())

    return run
