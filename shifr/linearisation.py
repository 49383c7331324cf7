"""An inverse problem as a Kalman-Wasserstein flow sees it, with no derivative of its forward model."""

from dataclasses import dataclass

import torch
from torch import Tensor

from shifr.cloud import Cloud
from shifr.energies import Energy
from shifr.targets.inverse import InverseProblem


@dataclass(frozen=True, eq=False)
class Linearised(Energy):
    """U = −log π, and in ∇U the Jacobian of G is that of the line which fits the ensemble best.

    Times the ensemble's covariance, that is the drift of Garbuno-Inigo, Hoffmann, Li and Stuart (2020):

        C s(x_i) ≈ −Σ_j w_j (x_j − m) (G(x_j) − Ḡ)ᵀ Γ⁻¹ (G(x_i) − y) + C ∇log prior(x_i)
    """

    problem: InverseProblem
    name = "forward model"
    costly = True

    @property
    def dim(self) -> int:
        return self.problem.dim

    def value(self, x: Tensor, w: Tensor, order: Tensor | None = None) -> Tensor:
        return -w @ self.problem.log_prob(x)

    def variation(self, cloud: Cloud) -> tuple[Tensor, Tensor]:
        misfits, prior = self.problem.misfits(cloud.x), self.problem.prior.evaluate(cloud.x)
        w, root = cloud.w / cloud.w.sum(), cloud.w[:, None].sqrt()
        deviations = root * (cloud.centred - w @ cloud.centred)
        units = deviations.norm(dim=0).clamp(min=torch.finfo(w.dtype).tiny ** 0.5)
        jacobian = torch.linalg.pinv(deviations / units) @ (root * (misfits - w @ misfits)) / units[:, None]
        return misfits.square().sum(1) / 2 - prior.log_prob, misfits @ jacobian.T - prior.score
