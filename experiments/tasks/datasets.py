"""The paper's five data sets by name: from the folder SHIFR_DATA, or else downloaded once."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shifr.errors import ArgumentError
from shifr.experiments.tables import Table, read_table

_UCI = "https://archive.ics.uci.edu/ml/machine-learning-databases"


@dataclass(frozen=True)
class Dataset:
    """A public data set.

    `statistics` are the target's mean and deviation, and the mean logarithm of the inputs' deviations.

    `sha256` is given only where the published file is known to stay the same, byte for byte.
    """

    file: str
    url: str
    sha256: str | None
    shape: tuple[int, int]
    statistics: tuple[float, float, float]
    target: int | None = None


DATASETS = {
    "lidar": Dataset(
        "lidar.dat",
        "http://www.stat.cmu.edu/~larry/all-of-nonpar/=data/lidar.dat",
        None,
        (221, 1),
        (-0.29116, 0.28183, 4.5612),
    ),
    "concrete": Dataset(
        "Concrete_Data.xls",
        f"{_UCI}/concrete/compressive/Concrete_Data.xls",
        "710076c66b9ca3f8050e7942f3dcbdbe04013534daeb0077ffd3079a52d8e0c4",
        (1030, 8),
        (35.818, 16.698, 3.8743),
    ),
    "kin8nm": Dataset(
        "kin8nm.csv",
        "https://www.openml.org/data/get_csv/3626/dataset_2175_kin8nm.arff",
        "7b9bf0301ac936d88122557a151e1ba8f1ebc278fcf46d9f3c6d462debdbc8ad",
        (8192, 8),
        (0.71428, 0.26359, -0.099583),
    ),
    "wine": Dataset(
        "winequality-red.csv",
        f"{_UCI}/wine-quality/winequality-red.csv",
        "4a402cf041b025d4566d954c3b9ba8635a3a8a01e039005d97d6a710278cf05e",
        (1599, 11),
        (5.636, 0.80732, -0.86624),
    ),
    "space": Dataset(
        "space_ga",
        "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/regression/space_ga",
        None,
        (3107, 6),
        (-0.57623, 0.19802, 5.4716),
        target=1,
    ),
}
_ALIASES = {
    **{name: name for name in DATASETS},
    **{"redwine": "wine", "red-wine": "wine", "winequality-red": "wine", "space_ga": "space"},
}


def named(data: str) -> str | None:
    """The data set that `data` stands for, or None for a file, which comes first."""
    if Path(data).is_file():
        return None
    if data.casefold() not in _ALIASES:
        raise ArgumentError(f"There is no file {data}, and it is none of the data sets {', '.join(DATASETS)}.")
    return _ALIASES[data.casefold()]


def locate(name: str) -> Path:
    """The checked file of a data set. The cache is the folder SHIFR_CACHE, or else the user's own."""
    import pooch

    dataset = DATASETS[name]
    cache = Path(os.environ.get("SHIFR_CACHE") or pooch.os_cache("shifr"))
    for folder in filter(None, [os.environ.get("SHIFR_DATA"), cache]):
        if (Path(folder) / dataset.file).is_file():
            return _checked(name, Path(folder) / dataset.file)

    def download(url: str, temporary: str, _: object) -> None:
        pooch.HTTPDownloader(timeout=30)(url, temporary, None)
        _checked(name, Path(temporary))  # so that an error page never enters the cache

    pooch.get_logger().setLevel("WARNING")
    try:
        return Path(pooch.retrieve(dataset.url, dataset.sha256, dataset.file, cache, downloader=download))
    except (OSError, ValueError) as error:
        cause = "it is not the expected file" if type(error) in (ValueError, ArgumentError) else type(error).__name__
        raise ArgumentError(
            f"Could not download the {name} data ({cause}). Get {dataset.url} and save it as {cache / dataset.file}, "
            f"or as {dataset.file} in a folder that the environment variable SHIFR_DATA names."
        ) from error


def _checked(name: str, path: Path) -> Path:
    dataset = DATASETS[name]
    table = read_table(path, dataset.target)
    if table.x.shape != dataset.shape or not np.allclose(_statistics(table), dataset.statistics, 1e-3, 1e-4):
        raise ArgumentError(
            f"{path} is not the {name} data: it should have {dataset.shape[0]} rows, {dataset.shape[1]} inputs and "
            f"the statistics {dataset.statistics}, but has {table.x.shape} and {_statistics(table)}. "
            f"Replace it with {dataset.url}."
        )
    return path


def _statistics(table: Table) -> list[float]:
    spread = np.log(np.maximum(table.x.std(0), 1e-300)).mean()
    return [float(f"{value:.5g}") for value in (table.y.mean(), table.y.std(), spread)]
