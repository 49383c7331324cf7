"""
Learning an interaction from trajectories
=========================================

Agents move by x′ᵢ = mean_j φ(‖xⱼ − xᵢ‖) (xⱼ − xᵢ), and only their positions at a few times are seen. The problem of
finding the kernel φ is that of Lu, Zhong, Tang and Maggioni (2019). They fit observed velocities by least squares. Here
φ is a sum of bumps whose heights are fitted through the solver, so no velocity is needed. The run is prepared once, and
called some hundreds of times. The check is the error in φ, over the distances that occur.
"""

import matplotlib.pyplot as plt
import torch

import shifr
from shifr.solvers import Torchdiffeq

plt.style.use("seaborn-v0_8-colorblind")
centres = torch.linspace(0, 4, 13, dtype=torch.float64)
heights = torch.zeros(13, dtype=torch.float64, requires_grad=True)


def true_kernel(r):
    return 1.5 * torch.exp(-((r - 1.5) ** 2)) - 2 * torch.exp(-2 * r**2)  # repels nearby, and attracts further off


def learnt_kernel(r):
    return torch.exp(-4 * (r[..., None] - centres) ** 2) @ heights


def agents(kernel):
    def drift(t, p):
        gaps = p.x - p.x[:, None]
        return (kernel((gaps.square().sum(2) + 1e-12).sqrt())[:, :, None] * gaps).mean(1)

    return shifr.System(drift)


generator, times = torch.Generator().manual_seed(0), torch.linspace(0, 2, 6)
starts = torch.randn(4, 20, 2, generator=generator, dtype=torch.float64)
seen = [shifr.solve(agents(true_kernel), x0, 2.0, Torchdiffeq("dopri5", rtol=1e-8), save_at=times).x for x0 in starts]
seen = [path + 0.01 * torch.randn(path.shape, generator=generator) for path in seen]

run = shifr.prepare(agents(learnt_kernel), starts[0], 2.0, Torchdiffeq("rk4", 0.2), save_at=times)
optimiser = torch.optim.LBFGS([heights], max_iter=60, line_search_fn="strong_wolfe")


def misfit():
    optimiser.zero_grad()
    loss = sum((run(x0).x - path).square().sum() for x0, path in zip(starts, seen, strict=True))
    loss = loss + 0.01 * heights.diff().square().sum()  # keeps φ smooth where no distance was seen
    loss.backward()
    return loss


optimiser.step(misfit)

heights.requires_grad_(False)
distances, r = torch.cat([torch.pdist(x) for path in seen for x in path]), torch.linspace(0, 4, 200).double()
error = ((learnt_kernel(distances) - true_kernel(distances)) * distances).norm() / (
    true_kernel(distances) * distances
).norm()
print(f"The force of the learnt kernel is off by {error:.1%}, over the distances that were seen.")
assert error < 0.05

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
paths = shifr.solve(agents(learnt_kernel), starts[0], 2.0, save_at=torch.linspace(0, 2, 50)).x
left.plot(paths[:, :, 0], paths[:, :, 1], "C0", lw=1)
left.plot(seen[0][:, :, 0], seen[0][:, :, 1], "C2.", ms=4)
left.set(title="observations and learnt paths", aspect="equal")
right.hist(distances, 40, range=(0, 4), density=True, color="0.85", label="density of the distances seen")
right.plot(r, true_kernel(r), "k--", label="true kernel")
right.plot(r, learnt_kernel(r), "C0", label="learnt kernel")
right.set(xlabel="distance r", ylabel="φ(r)")
right.legend()
plt.show()
