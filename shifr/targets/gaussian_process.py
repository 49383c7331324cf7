"""The posterior of a Gaussian process's two kernel parameters."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, checks
from shifr.arrays import ArrayLike
from shifr.errors import ArgumentError
from shifr.targets.base import Density, Target
from shifr.targets.patches import Patches
from shifr.threads import one_blas_thread

_TOLERANCE = 2.5e-7  # at a patch's corners, so that 1e-6 holds with room to spare everywhere
_DENSE_ENTRIES = 2**21  # of the kernel matrices factorised at once


class GaussianProcess(Target):
    """The posterior of the two kernel parameters φ of a Gaussian process.

        log π(φ) = −yᵀ K⁻¹ y/2 − log det K/2 − Σ_k log(1 + φ_k²)

    K_ij = exp(φ₁) exp(−exp(φ₂) |x_i − x_j|²) + noise δ_ij, for inputs `x` (N,) or (N, k) and outputs `y` (N,).

    The eigenvectors of K depend on φ₂ alone, so one eigendecomposition gives the likelihood at every φ₁. That
    makes it cheap to tabulate the likelihood as polynomials on the patches that particles visit. Values and
    scores stay within 1e-6 of a dense Cholesky factorisation, which takes over on any patch that fails its
    check, and whenever gradients through `solve` are wanted.

    Examples
    --------
    >>> x = np.linspace(0, 5, 20)
    >>> shifr.targets.GaussianProcess(x, np.sin(x)).log_prob([[0.0, 0.0], [0.0, -1.0]]).shape
    torch.Size([2])
    """

    def __init__(self, x: ArrayLike, y: ArrayLike, noise: float = 0.04) -> None:
        inputs, outputs = checks.finite("x", x), checks.finite("y", y)
        if inputs.ndim not in (1, 2) or outputs.shape != inputs.shape[:1] or len(outputs) < 2:
            raise ArgumentError(
                f"x and y must have shapes (N,) or (N, k), and (N,), with N at least 2, not "
                f"{tuple(inputs.shape)} and {tuple(outputs.shape)}."
            )
        checks.memory(f"The kernel matrix of {len(outputs):,} rows", len(outputs) ** 2, "Take fewer.")
        self.noise = checks.number("noise", noise, above=0)
        inputs, self._y = inputs.cpu().double().reshape(len(inputs), -1), outputs.cpu().double().clone()
        self._squares = torch.stack([(inputs - row).square().sum(1) for row in inputs])
        self._spectra: dict[float, tuple[np.ndarray, np.ndarray]] = {}
        self._patches = Patches(self._likelihood_on_grid, self._dense_derivatives, _TOLERANCE)
        super().__init__(self._definition, 2, compile=False)

    def log_prob(self, x: ArrayLike) -> Tensor:
        density = self._shortcut(self.check_dimension(checks.tensor("x", x)), curvature=False)
        return super().log_prob(x) if density is None else density.log_prob

    def _definition(self, phi: Tensor) -> Tensor:
        return self._dense_likelihood(phi.cpu().double()).to(phi) + _log_prior(phi).sum(1)

    def _dense_likelihood(self, phi: Tensor) -> Tensor:
        kernels = torch.exp(phi[:, 0, None, None] - phi[:, 1, None, None].exp() * self._squares)
        roots, failed = torch.linalg.cholesky_ex(kernels + self.noise * torch.eye(len(self._y)).to(kernels))
        whitened = torch.linalg.solve_triangular(roots, self._y[:, None], upper=False)
        values = -0.5 * whitened.square().sum((1, 2)) - roots.diagonal(dim1=1, dim2=2).log().sum(1)
        return values.masked_fill(failed > 0, torch.nan)

    def _dense_derivatives(self, phi: np.ndarray, curvature: bool = False) -> np.ndarray:
        """The rows that `Patches` would give; without `curvature`, their first three entries."""
        rows = []
        with torch.inference_mode(False), torch.enable_grad():
            for part in torch.tensor(phi).split(max(1, _DENSE_ENTRIES // self._squares.numel())):
                point = part.clone().requires_grad_()
                value = self._dense_likelihood(point)
                (slope,) = torch.autograd.grad(value.sum(), point, create_graph=curvature)
                second = [
                    torch.autograd.grad(slope[:, k].sum(), point, retain_graph=True)[0][:, k:]
                    for k in range(2 if curvature else 0)
                ]
                rows.append(arrays.to_numpy(arrays.columns(value, slope, *second)))
        return np.concatenate(rows)

    def _likelihood_on_grid(self, phi1: np.ndarray, phi2: np.ndarray) -> np.ndarray:
        missing = [value for value in phi2.tolist() if value not in self._spectra]
        if missing:
            with one_blas_thread:  # the same bits with any number of threads
                for value in missing:
                    eigenvalues, vectors = np.linalg.eigh(np.exp(-np.exp(value) * arrays.to_numpy(self._squares)))
                    self._spectra[value] = eigenvalues, (arrays.to_numpy(self._y) @ vectors) ** 2
        columns = []
        for eigenvalues, energies in (self._spectra[value] for value in phi2.tolist()):
            variances = np.abs(np.exp(phi1)[:, None] * eigenvalues + self.noise)
            columns.append(-0.5 * (energies / variances + np.log(variances)).sum(1))
        return np.stack(columns, 1)

    def log_prob_on_grid(self, phi1: ArrayLike, phi2: ArrayLike) -> np.ndarray:
        """log π (m, n) on the product of φ₁ (m,) and φ₂ (n,), at one eigendecomposition for each φ₂."""
        first, second = (checks.finite("phi", phi).detach().cpu().double().ravel() for phi in (phi1, phi2))
        prior = _log_prior(first)[:, None] + _log_prior(second)
        return self._likelihood_on_grid(first.numpy(), second.numpy()) + arrays.to_numpy(prior)

    def _shortcut(self, x: Tensor, curvature: bool) -> Density | None:
        tracked = torch.is_grad_enabled() and (x.requires_grad or curvature)
        if tracked or self._y.requires_grad or self._squares.requires_grad or not arrays.compilable(x):
            return None
        phi = np.ascontiguousarray(arrays.to_numpy(x), float)
        rows, trusted = self._patches(phi, 1 + curvature)
        if not trusted.all():
            rows[~trusted] = self._dense_derivatives(phi[~trusted], curvature)
        spread = 1 + phi**2

        def product(direction: Tensor) -> Tensor:
            u = arrays.to_numpy(direction)
            diagonal = rows[:, 3::2] - 2 * (2 - spread) / spread**2
            return arrays.like(diagonal * u + rows[:, 4:5] * u[:, ::-1], x)

        log_prob, score = rows[:, 0] - np.log(spread[:, 0]) - np.log(spread[:, 1]), rows[:, 1:3] - 2 * phi / spread
        return Density(torch.from_numpy(log_prob).to(x.dtype), torch.from_numpy(score).to(x.dtype), product)


def _log_prior(phi: Tensor) -> Tensor:
    return -phi.square().log1p()
