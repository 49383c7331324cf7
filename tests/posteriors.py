"""Five models of posteriordb. Each maps its data to a log density, its parameters, and what is derived from them."""

import json

import pytest
import torch
from torch import distributions as dist
from torch.distributions import constraints
from torchdiffeq import odeint

from shifr import Param

POSITIVE = Param(support=constraints.positive)


def eight_schools(data):
    def theta(p):
        return p["mu"] + p["tau"] * p["z"]

    def log_density(p):
        prior = dist.Normal(0, 1).log_prob(p["z"]).sum() + dist.Normal(0, 5).log_prob(p["mu"])
        fit = dist.Normal(theta(p), data["sigma"]).log_prob(data["y"]).sum()
        return prior + dist.HalfCauchy(5.0).log_prob(p["tau"]) + fit

    return log_density, {"z": Param(8), "mu": Param(), "tau": POSITIVE}, lambda p: {"theta": theta(p)}


def kidiq(data):
    def log_density(p):
        fit = dist.Normal(p["beta"][0] + p["beta"][1] * data["mom_iq"], p["sigma"]).log_prob(data["kid_score"])
        return dist.HalfCauchy(2.5).log_prob(p["sigma"]) + fit.sum()

    return log_density, {"beta": Param(2), "sigma": POSITIVE}, None


def autoregression(data):
    lags = data["y"][:-1].unfold(0, 5, 1).flip(1)

    def log_density(p):
        prior = -(p["alpha"] ** 2 + p["beta"] @ p["beta"]) / 200 + dist.HalfCauchy(2.5).log_prob(p["sigma"])
        return prior + dist.Normal(p["alpha"] + lags @ p["beta"], p["sigma"]).log_prob(data["y"][5:]).sum()

    return log_density, {"alpha": Param(), "beta": Param(5), "sigma": POSITIVE}, None


def latent_process(data):
    squares = (data["x"][:, None] - data["x"]).square()

    def f(p):
        cov = p["alpha"] ** 2 * torch.exp(-squares / (2 * p["rho"] ** 2)) + 1e-10 * torch.eye(len(squares)).double()
        return torch.linalg.cholesky(cov) @ p["f_tilde"]

    def log_density(p):
        prior = dist.Gamma(25.0, 4.0).log_prob(p["rho"]) + dist.Normal(0.0, 2.0).log_prob(p["alpha"])
        return prior - p["f_tilde"].square().sum() / 2 + dist.Poisson(f(p).exp()).log_prob(data["k"]).sum()

    return log_density, {"rho": POSITIVE, "alpha": POSITIVE, "f_tilde": Param(11)}, lambda p: {"f": f(p)}


def one_compartment(data):
    first = data["times"][0] * 0.25 ** torch.arange(4.0, 0, -1)  # elimination sets in abruptly
    times = torch.cat([data["t0"][None], first, data["times"]])

    def log_density(p):
        def rate(t, c):
            return (data["D"] * p["k_a"] * torch.exp(-p["k_a"] * t) - p["V_m"] * c / (p["K_m"] + c)) / data["V"]

        c = odeint(rate, 0 * p["k_a"], times, method="rk4")[5:]
        prior = sum(dist.HalfCauchy(1.0).log_prob(value) for value in p.values())
        return prior + dist.Normal(c.log(), p["sigma"]).log_prob(data["C_hat"].log()).sum()

    return log_density, dict.fromkeys(["k_a", "K_m", "V_m", "sigma"], POSITIVE), None


MODELS = {"eight": eight_schools, "kidiq": kidiq, "arK": autoregression, "gp": latent_process, "one": one_compartment}


def load(data_folder, name):
    """The model's three parts, and the reference summaries."""
    path = next((data_folder.parent / "posteriors").glob(f"{name}*.json"), None)
    if path is None:
        pytest.skip("there is no folder of posteriors beside SHIFR_DATA")
    contents = json.loads(path.read_text())
    data = {key: torch.tensor(value, dtype=torch.float64) for key, value in contents["data"].items()}
    return *MODELS[name](data), contents["reference"]
