"""Reading a Dataset, a DataLoader or a pair of arrays into two tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils import data as torch_data

from shifr import checks
from shifr.arrays import ArrayLike
from shifr.errors import ArgumentError
from shifr.targets.programs import seeded

Data = torch_data.Dataset | torch_data.DataLoader | tuple[ArrayLike, ArrayLike]


def read(data: Data) -> tuple[Tensor, Tensor, int | None]:
    """Copies of the inputs and the outputs, in an order that no shuffling changes; and a loader's batch size."""
    loader = data if isinstance(data, torch_data.DataLoader) else None
    with seeded(0):  # a data set may draw, as an augmentation does
        pair = (
            _collated(data if loader is None else loader.dataset, loader)
            if not isinstance(data, tuple | list)
            else data
        )
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise ArgumentError(f"data must be a pair (inputs, outputs), or a Dataset or DataLoader of such: {data!r:.60}")
    inputs, outputs = as_tensor("inputs", pair[0]), as_tensor("outputs", pair[1])
    if not inputs.ndim or not len(inputs) or outputs.shape[:1] != inputs.shape[:1]:
        shapes = f"{tuple(inputs.shape)} and {tuple(outputs.shape)}"
        raise ArgumentError(f"The inputs and the outputs must have the same number of rows, not shapes {shapes}.")
    return inputs.detach().clone(), outputs.detach().clone(), None if loader is None else loader.batch_size


def as_tensor(name: str, values: Any) -> Tensor:
    """Whole numbers stay whole, since they may be labels or tokens."""
    if isinstance(values, Tensor):
        whole = not (values.is_floating_point() or values.is_complex())
        return values if whole else checks.finite(name, values)
    finite = checks.finite(name, values)
    return finite.long() if np.asarray(values).dtype.kind in "iu" else finite


def _collated(dataset: Any, loader: torch_data.DataLoader | None) -> Any:
    if isinstance(dataset, torch_data.IterableDataset):
        rows = list(dataset)
    elif (
        hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__") and not isinstance(dataset, np.ndarray | Tensor)
    ):
        rows = [dataset[index] for index in _indices(len(dataset), loader)]
    else:
        return None
    collate = loader.collate_fn if loader is not None and loader.batch_sampler else torch_data.default_collate
    try:
        return collate(rows)
    except (RuntimeError, TypeError, IndexError) as error:
        raise ArgumentError(f"The rows of the data cannot be stacked into arrays: {error}") from error


def _indices(size: int, loader: torch_data.DataLoader | None) -> list[int]:
    if loader is None:
        return list(range(size))
    sampler = getattr(loader.batch_sampler, "sampler", loader.sampler)
    indices = sorted(map(int, sampler.indices if isinstance(sampler, torch_data.SubsetRandomSampler) else ()))
    plain = type(sampler) is torch_data.SequentialSampler or (
        type(sampler) is torch_data.RandomSampler and len(sampler) == size
    )
    if not (plain or indices or isinstance(sampler, list | range)):
        raise ArgumentError(
            f"The loader's {type(sampler).__name__} would weigh the rows unevenly, and the posterior counts each once. "
            "Give its dataset, or a Subset of it."
        )
    return list(range(size)) if plain else indices or sorted(sampler)
