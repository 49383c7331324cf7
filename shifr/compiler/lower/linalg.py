"""Rules for products, convolutions and dense linear algebra."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from shifr.compiler.errors import Refusal
from shifr.compiler.lower import special
from shifr.compiler.simplify.graph import Node
from shifr.compiler.simplify.windows import Window, whole

_MOST_SQUARINGS = 14
_TAYLOR_TERMS = 16  # for a norm up to 1/2


def product(a: Node, b: Node) -> Node:
    """The product of matrices, stacks of them, or vectors."""
    if b.ndim == 1:
        return (a * b).sum(-1).reshape(*a.shape[:-1])
    total = (a.unsqueeze(-2) * b.swap().unsqueeze(-3)).sum(-1)
    return total.reshape(*total.shape[:-1])


def _added_product(start: Node, a: Node, b: Node, beta: float = 1, alpha: float = 1) -> Node:
    return product(a, b) * alpha + start * beta if beta else product(a, b) * alpha


def identity(like: Node) -> Node:
    return like.positions(-1).equals(like.positions(-2))


def diagonal(a: Node) -> Node:
    strides = whole(a.shape).strides
    return a.view(Window(a.shape[:-1], (*strides[:-2], a.shape[-1] + 1)))


def _lower_triangle(a: Node, shift: int = 0) -> Node:
    return (a.positions(-1) <= a.positions(-2) + shift).where(a, a.full(0))


def _solve_triangular(a: Node, b: Node, upper: bool, left: bool = True, unitriangular: bool = False) -> Node:
    if not left:
        return _solve_triangular(a.swap(), b.swap(), not upper, True, unitriangular).swap()
    if upper:
        return _solve_triangular(a.flip(-1, -2), b.flip(-2), False, True, unitriangular).flip(-2)
    a = identity(a).where(1.0, a) if unitriangular else a
    if not a.particles and (b.ndim - 1 in b.particles or b.flattened):
        return product(a.graph.routine("substitute", [a, identity(a)], a.shape[-2:]), b)  # the columns are particles
    return a.graph.routine("substitute", [a, b], b.shape[-2:])


def _cholesky(a: Node, upper: bool = False, check_errors: bool = False) -> tuple[Node, Node]:
    """A matrix that is not positive definite is left to torch."""
    root = a.graph.routine("cholesky", [a.swap() if upper else a], a.shape[-2:])
    a.graph.require(diagonal(root) > 0)
    return root.swap() if upper else root, a.graph.node(0.0)


def _cholesky_solve(b: Node, root: Node, upper: bool = False) -> Node:
    lower = root.swap() if upper else root
    return _solve_triangular(lower.swap(), _solve_triangular(lower, b, False), True)


def _eliminated(a: Node, *right: Node) -> Node:
    """[a, right] with zeros below the diagonal of a, and the same determinant. A singular a is left to torch."""
    batch = np.broadcast_shapes(*(part.shape[:-2] for part in (a, *right)))
    rows = a.graph.concat([part.broadcast(batch + part.shape[-2:]) for part in (a, *right)], -1)
    found = a.graph.routine("eliminate", [rows], rows.shape[-2:])
    a.graph.require(abs(diagonal(found.slice(-1, 0, a.shape[-1]))) > 0)
    return found


def _solve(a: Node, b: Node, left: bool = True) -> Node:
    if not left:
        return _solve(a.swap(), b.swap()).swap()
    size = a.shape[-1]
    if b.ndim == 1 or b.shape == a.shape[:-1]:
        b = b.unsqueeze(-1)
    rows = _eliminated(a, b)
    return _solve_triangular(rows.slice(-1, 0, size), rows.slice(-1, size, None), True)


@functools.cache
def _factorises_transpose(name: str, contiguous: bool) -> bool:
    """Whether torch factorises the transpose of a matrix in its place.

    Some versions of torch save a copy that way, and their derivatives then allow for it.
    """
    a = torch.tensor([[4.0, 1.0], [2.0, 3.0]], device="cpu")
    a = a if contiguous else a.T.contiguous().T
    found = getattr(torch.ops.aten, name)(*[a, a][: 1 + ("solve" in name)])
    return bool(found[2 if name == "_linalg_slogdet" else 1][0, 1] == 2)


def factors(name: str, a: Node, contiguous: bool) -> "Factors":
    return Factors(a.swap() if _factorises_transpose(name, contiguous) else a)


class Factors:
    """Stands for the LU factors of a matrix, which torch keeps for a derivative, and which only `lu_solve` reads."""

    def __init__(self, matrix: Node) -> None:
        self.matrix = matrix

    def view(self, window: Window) -> "Factors":
        return self

    def mended(self, operation: str) -> "Node | Factors":
        """The derivative of a determinant looks for pivots that are zero, and adds a little to them. There are none."""
        return {"eq": self.matrix.graph.node(0.0), "add": self}[operation]  # type: ignore[return-value]


def _lu_solve(lu: Factors, pivots: object, b: Node, left: bool = True, adjoint: bool = False) -> Node:
    a = lu.matrix.swap() if adjoint else lu.matrix
    return _solve(a, b.broadcast((*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *b.shape[-2:])), left)


def _slogdet(a: Node) -> tuple[Node, Node]:
    pivots = diagonal(_eliminated(a))
    return special.sign(pivots).reduce("mul", [-1]), abs(pivots).log().sum(-1)


def _eigenvalues(a: Node, UPLO: str = "L", compute_v: bool = False) -> tuple[Node, Node]:
    """Eigenvectors are not unique, so they are left to torch's library."""
    lower = a if UPLO == "L" else a.swap()
    symmetric = (a.positions(-1) <= a.positions(-2)).where(lower, lower.swap())
    found = a.graph.routine("diagonalise", [symmetric], (1, a.shape[-1]))
    a.graph.require(abs(found) < math.inf)
    return found, a.graph.node(0.0)


def _matrix_exp(a: Node) -> Node:
    """The exponential of a matrix, by scaling and squaring."""
    norm = abs(a).sum(-1).reduce("max", [-2])
    squarings = ((norm.log() / math.log(2)).floor() + 2).maximum(0.0)
    a.graph.require(squarings <= _MOST_SQUARINGS)
    small = a / a.graph.map("pow", 2.0, squarings)
    change = small / _TAYLOR_TERMS
    for k in range(_TAYLOR_TERMS - 1, 0, -1):
        change = (small + product(small, change)) / k
    power = change + identity(a)
    for k in range(_MOST_SQUARINGS):
        power = (squarings > k).where(product(power, power), power)
    return power


def _patches(x: Node, weight: Node, *geometry: Sequence[int]) -> tuple[Node, Node, tuple[int, ...]]:
    """Find, for each entry of the output and of the kernel: which of the input's it meets, and whether any."""
    sizes, widths = x.shape[2:], weight.shape[2:]
    places, inside, shape = np.zeros((1, 1), int), np.ones((1, 1), bool), []
    settings = [list(values) * (len(sizes) // len(values)) for values in geometry]
    for size, width, stride, padding, dilation in zip(sizes, widths, *settings, strict=True):
        shape.append((size + 2 * padding - dilation * (width - 1) - 1) // stride + 1)
        along = np.arange(shape[-1])[:, None] * stride + np.arange(width) * dilation - padding
        grown = len(places) * shape[-1], -1
        places = (places[:, None, :, None] * size + along.clip(0, size - 1)[:, None]).reshape(grown)
        inside = (inside[:, None, :, None] & ((along >= 0) & (along < size))[:, None]).reshape(grown)
    return x.graph.constant(places), x.graph.constant(inside), tuple(shape)


def _unfolded(x: Node, places: Node, inside: Node, groups: int) -> Node:
    """(batch, group, 1, channel, output, kernel)."""
    taken = x.graph.take(x.reshape(*x.shape[:2], -1), 2, places.reshape(1, 1, -1))
    return inside.where(taken.reshape(x.shape[0], groups, 1, -1, *places.shape), 0.0)


def _convolution(
    x: Node, weight: Node, bias: Node | None, *geometry: Sequence[int], transposed: bool, groups: int
) -> Node:
    if transposed:
        raise Refusal("the compiler does not know transposed convolutions")
    places, inside, shape = _patches(x, weight, *geometry)
    kernels = weight.reshape(groups, -1, weight.shape[1], 1, places.shape[1])
    total = (_unfolded(x, places, inside, groups) * kernels).sum(3, 5).reshape(x.shape[0], -1, *shape)
    return total if bias is None else total + bias.reshape(-1, *[1] * len(shape))


def _convolution_backward(slope: Node, x: Node, weight: Node, *geometry: Sequence[int], groups: int) -> list[Node]:
    places, inside, _ = _patches(x, weight, *geometry)
    kernels = weight.reshape(groups, -1, weight.shape[1], 1, places.shape[1])
    slopes = slope.reshape(x.shape[0], groups, -1, 1, places.shape[0], 1)
    spread = inside.where((slopes * kernels).sum(2), 0.0).reshape(*x.shape[:2], -1)
    by_x = x.graph.scatter(x.reshape(*x.shape[:2], -1).full(0.0), 2, places.reshape(1, 1, -1), spread, True)
    return [by_x, (slopes * _unfolded(x, places, inside, groups)).sum(0, 4), slopes.sum(0, 4)]


def _pooling(
    x: Node, size: Sequence[int], stride: Sequence[int] = (), padding: Sequence[int] = (0,), *rest: object
) -> Any:
    """An average over patches as a convolution: its input, its kernel and its geometry."""
    if list(rest) not in ([], [False], [False, True], [False, True, None]):
        raise NotImplementedError
    kernel = x.graph.node(1 / (size[0] * size[-1]), x.dtype).broadcast((x.shape[-3], 1, size[0], size[-1]))
    return x if x.ndim == 4 else x.unsqueeze(0), kernel, stride or size, padding, (1,)


def _average(x: Node, *options: Any) -> Node:
    planes, kernel, *geometry = _pooling(x, *options)
    return _convolution(planes, kernel, None, *geometry, transposed=False, groups=x.shape[-3])


def _succeeded(info: Node, *_: object, **__: object) -> None:
    """Stand for torch's check of a factorisation. It does nothing, since each factorisation has its own check."""


RULES: dict[str, Callable[..., object]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot"), product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _added_product),
    "tril": _lower_triangle,
    "triu": lambda a, shift=0: _lower_triangle(a.swap(), -shift).swap(),
    "trace": lambda a: diagonal(a).sum(-1),
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda root, upper=False: _cholesky_solve(identity(root).cast(root.dtype), root, upper),
    "_linalg_solve_ex": lambda a, b, left=True, **_: (_solve(a, b, left), a, a.graph.node(0.0), a.graph.node(0.0)),
    "linalg_inv_ex": lambda a, **_: (_solve(a, identity(a).cast(a.dtype).broadcast(a.shape)), a.graph.node(0.0)),
    "_linalg_det": lambda a: (diagonal(_eliminated(a)).reduce("mul", [-1]), a, a.graph.node(0.0)),
    "_linalg_slogdet": lambda a: (*_slogdet(a), a, a.graph.node(0.0)),
    "linalg_lu_solve": _lu_solve,
    "_linalg_check_errors": _succeeded,
    "_linalg_eigh": _eigenvalues,
    "avg_pool2d": _average,
    "avg_pool2d_backward": lambda slope, x, *rest: _convolution_backward(
        slope, *_pooling(x, *rest), groups=x.shape[-3]
    )[0],
    "linalg_matrix_exp": _matrix_exp,
    "convolution": lambda x, weight, bias, stride, padding, dilation, transposed, _, groups: _convolution(
        x, weight, bias, stride, padding, dilation, transposed=transposed, groups=groups
    ),
    "convolution_backward": lambda slope, x, weight, _, stride, padding, dilation, *rest: _convolution_backward(
        slope, x, weight, stride, padding, dilation, groups=rest[2]
    ),
}
#: Which result of these is the LU factors.
FACTORS = {"_linalg_solve_ex": 1, "_linalg_det": 1, "_linalg_slogdet": 2}
