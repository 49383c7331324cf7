"""The register-blocked matrix product that does nearly all of the arithmetic.

It stands in for BLAS, whose threads would fight with ours and whose rounding depends on their number.
"""

import numba
import numpy as np

from shifr.compiled.lanes import fma, full, load, loop, new_panel, pack, routine, store, unpack
from shifr.compiled.threads import count_blocks, spread, threaded


@loop
def multiply(a: np.ndarray, panel: np.ndarray, out: np.ndarray, add: bool) -> None:
    """out = a @ panel, or out += a @ panel."""
    rows, depth = a.shape
    for quad in range(rows // 4):
        i = 4 * quad
        s0 = s1 = s2 = s3 = full(out, 0.0)
        if add:
            s0, s1, s2, s3 = load(out, i), load(out, i + 1), load(out, i + 2), load(out, i + 3)
        a0, a1, a2, a3 = a[i], a[i + 1], a[i + 2], a[i + 3]
        for k in range(depth):
            lanes = load(panel, k)
            s0 = fma(lanes, a0[k], s0)
            s1 = fma(lanes, a1[k], s1)
            s2 = fma(lanes, a2[k], s2)
            s3 = fma(lanes, a3[k], s3)
        store(out, i, s0)
        store(out, i + 1, s1)
        store(out, i + 2, s2)
        store(out, i + 3, s3)
    for i in range(rows - rows % 4, rows):
        s0 = load(out, i) if add else full(out, 0.0)
        a0 = a[i]
        for k in range(depth):
            s0 = fma(load(panel, k), a0[k], s0)
        store(out, i, s0)


@routine
def _matmul(first: int, last: int, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    panel, result = new_panel(a.shape[1], a), new_panel(b.shape[1], a)
    for block in range(first, last):
        pack(a, block * panel.shape[1], panel)
        multiply(b.T, panel, result, False)
        unpack(result, out, block * panel.shape[1])


@threaded
def _matmul_threaded(workers: int, blocks: int, args: tuple[np.ndarray, ...]) -> None:
    for k in numba.prange(workers):
        _matmul(np.int64(k) * blocks // workers, (np.int64(k) + 1) * blocks // workers, *args)


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b for two matrices of one dtype."""
    out = np.empty((len(a), b.shape[1]), a.dtype)
    spread(_matmul, _matmul_threaded, count_blocks(a), len(a) * b.size, (a, b, out))
    return out
