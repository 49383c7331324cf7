import functools
import hashlib
import http.server
import threading

import numpy as np
import pytest

import shifr
from shifr.experiments.runs import Run
from shifr.experiments.tasks import Problem, datasets

TEXT = b"x,y\n0,1\n2,3\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Makes "lidar" a tiny data set on a loopback server, and gives that server."""
    (tmp_path / "site").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    server = http.server.HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.delenv("SHIFR_DATA", raising=False)
    monkeypatch.setenv("SHIFR_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def publish(contents, sha256=None):
        if contents is not None:
            (tmp_path / "site" / "t.csv").write_bytes(contents)
        url = f"http://127.0.0.1:{server.server_port}/t.csv"
        monkeypatch.setattr(datasets, "DATASETS", {"lidar": datasets.Dataset("t.csv", url, sha256, (2, 1), (2, 1, 0))})

    yield publish
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("sha256", [None, hashlib.sha256(TEXT).hexdigest()])
def test_a_file_is_downloaded_once(served, tmp_path, sha256):
    served(TEXT, sha256)
    assert datasets.locate("lidar").read_bytes() == TEXT
    (tmp_path / "site" / "t.csv").unlink()
    assert datasets.locate("lidar").read_bytes() == TEXT


@pytest.mark.parametrize(
    ("contents", "sha256"), [(None, None), (TEXT, "0" * 64), (b"<html>", None), (TEXT[:-2] + b"9", None)]
)
def test_a_failed_download_says_what_to_do_and_leaves_nothing(served, tmp_path, contents, sha256):
    served(contents, sha256)
    with pytest.raises(shifr.ShifrError, match=r"Get http://127.*save it as .*cache.*SHIFR_DATA"):
        datasets.locate("lidar")
    assert not list(tmp_path.glob("cache/*"))


def test_the_data_folder_comes_first(served, tmp_path, monkeypatch):
    served(None)
    (tmp_path / "t.csv").write_bytes(TEXT)
    monkeypatch.setenv("SHIFR_DATA", str(tmp_path))
    assert datasets.locate("lidar") == tmp_path / "t.csv"


@pytest.mark.parametrize("name", datasets.DATASETS)
def test_the_real_files_pass_their_checks(data_folder, name):
    dataset = datasets.DATASETS[name]
    if not (data_folder / dataset.file).exists():
        pytest.skip(f"SHIFR_DATA has no {dataset.file}")
    assert dataset.sha256 in (None, hashlib.sha256(datasets.locate(name).read_bytes()).hexdigest())


@pytest.mark.parametrize("reference", ["quadrature", "hmc"])
def test_the_gaussian_process_on_lidar(data_folder, reference):
    problem = Problem("gp", data=str(data_folder / "lidar.dat"), reference=reference)
    np.testing.assert_allclose(problem.load().reference.mean(0), [-1.191, -10.087], atol=0.03)
    np.testing.assert_allclose(problem.load().reference.std(0), [0.878, 0.572], atol=0.03)
    assert Run.of(problem).execute().results["w2"] <= 0.14
