"""The log density and score of the Bayesian neural network, with one particle to a lane."""

import math
from typing import NamedTuple

import numba
import numpy as np

from shifr.compiled.lanes import clear, fma, full, if_less, load, loop, new_panel, pack, routine, store, unpack
from shifr.compiled.products import multiply
from shifr.compiled.threads import threaded

_ROWS = 32  # of the data at a time, so that the activations stay in cache


class Batch(NamedTuple):
    """`inputs` end in a column of ones, and `size` is the number of rows in all. The last two are filled in."""

    x: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    size: int
    hidden: int
    prior_rate: float
    log_prob: np.ndarray
    score: np.ndarray


@loop
def _add_rows(inputs: np.ndarray, outputs: np.ndarray, hidden: int, panels: tuple[np.ndarray, ...]) -> None:
    """Add Σ r² to totals[0], Σ r to totals[1] and Σ r [unit active] input to `sums`, for the residuals r."""
    theta, sums, totals, activations, residuals = panels
    rows, width = inputs.shape
    zero, second = full(theta, 0.0), hidden * width
    for b in range(rows):
        store(residuals, b, outputs[b] - load(theta, second + hidden))
    for unit in range(hidden):
        active, weight = activations[unit * _ROWS :], zero - load(theta, second + unit)
        multiply(inputs, theta[unit * width :], active, False)
        for b in range(rows):
            value = load(active, b)
            store(residuals, b, fma(if_less(value, zero, zero, value), weight, load(residuals, b)))
    for b in range(rows):
        store(totals, 0, fma(load(residuals, b), load(residuals, b), load(totals, 0)))
        store(totals, 1, load(totals, 1) + load(residuals, b))
    for unit in range(hidden):
        active, passed = activations[unit * _ROWS :], residuals[_ROWS:]
        for b in range(rows):
            store(passed, b, if_less(zero, load(active, b), load(residuals, b), zero))
        multiply(inputs.T, passed, sums[unit * width :], True)


@loop
def _block(block: int, batch: Batch, panels: tuple[np.ndarray, ...]) -> None:
    x, inputs, outputs, size, hidden, prior_rate, log_prob, score = batch
    theta, sums, totals, _, spare = panels
    first, width = block * theta.shape[1], inputs.shape[1]
    second, weights = hidden * width, x.shape[1] - 2
    pack(x, first, theta)
    clear(sums)
    clear(totals)
    for low in range(0, len(inputs), _ROWS):
        _add_rows(inputs[low : low + _ROWS], outputs[low : low + _ROWS], hidden, panels)

    # Turn the sums into the gradient of −Σ r²/2, then into the score of the weights.
    for unit in range(hidden):
        outer = full(theta, 0.0)
        for k in range(unit * width, (unit + 1) * width):
            outer = fma(load(theta, k), load(sums, k), outer)
            store(sums, k, load(sums, k) * load(theta, second + unit))
        store(sums, second + unit, outer)
    store(sums, second + hidden, load(totals, 1))
    scale = size / len(inputs)
    for lane in range(theta.shape[1]):
        spare[0, lane], spare[1, lane] = (scale * math.exp(theta[weights, lane]), math.exp(theta[weights + 1, lane]))
    norm = full(theta, 0.0)
    for k in range(weights):
        norm = fma(load(theta, k), load(theta, k), norm)
        store(sums, k, load(spare, 0) * load(sums, k) - load(spare, 1) * load(theta, k))
    store(totals, 0, load(totals, 0) * scale)
    store(totals, 1, norm)
    unpack(sums, score, first)

    for i in range(first, min(first + theta.shape[1], len(x))):
        total = 0.0
        for k, terms in enumerate((size, weights)):  # the precisions of the noise and of the weights
            shape = terms / 2 + 1
            decay = (prior_rate + totals[k, i - first] / 2) * math.exp(x[i, weights + k])
            total += shape * x[i, weights + k] - decay
            score[i, weights + k] = shape - decay
        log_prob[i] = total


@routine
def network(first: int, last: int, batch: Batch) -> None:
    x, hidden = batch.x, batch.hidden
    panels = (
        new_panel(x.shape[1], x),
        new_panel(x.shape[1], x),
        new_panel(2, x),
        new_panel(hidden * _ROWS, x),
        new_panel(2 * _ROWS, x),
    )
    for block in range(first, last):
        _block(block, batch, panels)


@threaded
def network_threaded(workers: int, blocks: int, args: tuple[Batch]) -> None:
    for k in numba.prange(workers):
        network(np.int64(k) * blocks // workers, (np.int64(k) + 1) * blocks // workers, *args)
