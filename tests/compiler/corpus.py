"""Log densities of six coordinates, of the kinds that people fit, written as they would write them."""

import math

import torch
import torch.distributions as D
import torch.nn.functional as F

from tests.support import normal

DIM = 6
A, Y = normal(20, DIM, seed=1), normal(20, seed=2)
GROUPS, COUNTS, LABELS = torch.arange(20) % 3, (3 * Y).abs().round(), (Y > 0).double()
COV = A.T @ A / 20
SPARSE = A.relu().to_sparse()
TIMES = torch.linspace(0, 2, 20, dtype=torch.float64)
EYE = torch.eye(20, dtype=torch.float64)
ONE = torch.tensor(1.0, dtype=torch.float64)
KNOTS = torch.linspace(-4, 4, 9, dtype=torch.float64)
with torch.random.fork_rng():
    torch.manual_seed(0)
    NET = torch.nn.Sequential(
        torch.nn.Linear(DIM, 8), torch.nn.LayerNorm(8), torch.nn.GELU(), torch.nn.Linear(8, 4), torch.nn.SiLU()
    ).double()


def in_place(x):
    y = torch.zeros(len(x), DIM + 1, dtype=x.dtype)
    y[:, 1:] = x
    y[:, 0] += x[:, 2].sin()
    y *= 2
    return -y.square().sum(1)


def matrix(x):
    return x.reshape(-1, 2, 3)


def positive_definite(x):
    return matrix(x).mT @ matrix(x) + COV[:3, :3]


def general(x):
    return torch.cat([matrix(x), x[:, None, 1:4].cos()], 1) + 0.1 * A[:3, :3]


def gram(x):
    return x[:, :1, None].exp() * torch.exp(-((TIMES[:, None] - TIMES) ** 2) * x[:, 1:2, None].exp()) + 0.3 * EYE


def gaussian_process(x):
    root = torch.linalg.cholesky(gram(x))
    weights = torch.cholesky_solve(Y[:, None].expand(len(x), -1, -1), root)[..., 0]
    return -0.5 * weights @ Y - root.diagonal(dim1=1, dim2=2).log().sum(1)


def hidden_markov(x):
    moves = x[:, :4].reshape(-1, 2, 2).log_softmax(2)
    forward = torch.zeros(len(x), 2, dtype=x.dtype)
    for y in Y:
        forward = torch.logsumexp(forward[:, :, None] + moves, 1) - (y - x[:, 4:]) ** 2 / 2
    return forward.logsumexp(1)


def kalman(x):
    mean, variance, total = x[:, 0], x[:, 1].exp(), 0
    for y in Y:
        mean, variance = x[:, 2].tanh() * mean, variance * x[:, 2].tanh() ** 2 + x[:, 3].exp()
        spread = variance + x[:, 4].exp()
        total = total - (y - mean) ** 2 / spread / 2 - spread.log() / 2
        mean, variance = mean + variance / spread * (y - mean), variance - variance**2 / spread
    return total


def garch(x):
    variances = [x[:, 0].exp()]
    for y in Y[:-1]:
        variances.append(F.softplus(x[:, 1]) + x[:, 2].sigmoid() * y**2 + x[:, 3].sigmoid() * variances[-1])
    return D.Normal(0.0, torch.stack(variances, 1).sqrt()).log_prob(Y).sum(1)


def predator_and_prey(x):
    rates, state, total = (0.3 * x[:, :4]).exp(), (0.2 * x[:, 4:]).exp(), 0
    for y in Y[:8]:
        prey, predators = state.unbind(1)
        slope = torch.stack([prey * (rates[:, 0] - rates[:, 1] * predators), predators * (rates[:, 2] * prey - 1)], 1)
        state = state + 0.02 * slope
        total = total - (state[:, 0] - y) ** 2
    return total


def ordinal(x):
    cuts = torch.cat([x[:, :1], x[:, 1:2].exp()], 1).cumsum(1)
    below = F.pad(F.pad(torch.sigmoid(cuts[:, None] - (x[:, 2:] @ A[:, 2:].T)[..., None] / 4), (1, 0)), (0, 1), value=1)
    return below.diff(dim=2)[:, torch.arange(20), GROUPS].log().sum(1)


def filled_triangle(x):
    root = x.new_zeros(len(x), 3, 3)
    rows, columns = torch.tril_indices(3, 3)
    root[:, rows, columns] = x
    root = root.tril(-1) + torch.diag_embed(root.diagonal(dim1=-2, dim2=-1).exp())
    return D.MultivariateNormal(A[0, :3], scale_tril=root).log_prob(A[:, None, :3]).sum(0)


def piecewise(x):
    result, inside = -x.abs(), x.abs() < 1
    result[inside] = -(x[inside] ** 2) / 2 - 0.5
    return result.sum(1)


def bounded(x):
    result, inside = torch.full((len(x),), -9.0, dtype=x.dtype), (x.abs() < 2).all(1)
    result[inside] = -(x[inside] @ COV).square().sum(1) + x[inside][:, 2]
    result[result < -3] *= 0.5
    return result


def masked_write(x):
    residuals = x @ A.T - Y
    residuals[:, Y < -1] = 0
    residuals[residuals > 2] = 2.0
    return -residuals[:, Y < 1].square().sum(1)


def interpolated(x):
    place = torch.searchsorted(KNOTS, x.contiguous()).clamp(1, 8)
    return (Y[place - 1] + (x - KNOTS[place - 1]) * (Y[place] - Y[place - 1])).sum(1)


def one_particle(x):
    return D.Normal(A @ x, 1.0, validate_args=False).log_prob(Y).sum() - x @ COV @ x


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(context, slope):
        return 3 * slope * context.saved_tensors[0] ** 2


def scale(x, k=1):
    return x[:, k : k + 1].exp()


MODELS = {
    "banana": lambda x: -(x[:, 0] ** 2) / 8 - (x[:, 1] - x[:, 0] ** 2 / 4) ** 2 - x[:, 2:].abs().pow(3).sum(-1),
    "funnel": lambda x: D.Normal(0, 3).log_prob(x[:, 0]) + D.Normal(0, (x[:, :1] / 2).exp()).log_prob(x[:, 1:]).sum(1),
    "mixture": lambda x: torch.logsumexp(-0.5 * ((x[:, None, :] - A) ** 2).sum(-1) + Y, dim=1),
    "ring": lambda x: -((x.norm(dim=1) - 2) ** 2) + torch.atan2(x[:, 0], x[:, 1]).cos(),
    "einsum": lambda x: -torch.einsum("ni,ij,nj->n", x, COV, x) + x @ A[0],
    "logistic": lambda x: F.logsigmoid(Y.sign() * (x @ A.T)).sum(1) - F.softplus(x, beta=2.5).mean(1),
    "cross entropy": lambda x: (
        -F.cross_entropy((x[:, :3, None] * A.T[:3]), GROUPS.expand(len(x), -1), reduction="none").sum(1)
    ),
    "binary entropy": lambda x: (
        -F.binary_cross_entropy((x @ A.T / 4).sigmoid(), LABELS.expand(len(x), -1), reduction="none").sum(1)
    ),
    "huber": lambda x: -F.huber_loss(x @ A.T, Y.expand(len(x), -1), reduction="none").sum(1),
    "squares": lambda x: -F.mse_loss(x @ A.T, Y.expand(len(x), -1), reduction="none").mean(1),
    "probit": lambda x: torch.special.log_ndtr(Y.sign() * (x @ A.T)).sum(1),
    "censored": lambda x: torch.where(Y > 0, D.Normal(x @ A.T, 9.0).cdf(Y).log(), -(x @ A.T).square()).sum(1),
    "cox": lambda x: ((x @ A.T) - (x @ A.T).flip(1).logcumsumexp(1).flip(1)) @ LABELS,
    "random effects": lambda x: -((x[:, GROUPS] * scale(x, 3) - Y) ** 2).sum(1),
    "group totals": lambda x: -x.new_zeros(len(x), 3).index_add(1, GROUPS, x @ A.T).square().sum(1),
    "one hot": lambda x: (F.one_hot(GROUPS).double() * (x[:, None, :3] * A[:, :3]).log_softmax(-1)).sum((1, 2)),
    "stick breaking": lambda x: (x.sigmoid() * (1 - x.sigmoid()).cumprod(1)).log() @ COUNTS[:DIM],
    "ordinal": ordinal,
    "hidden Markov": hidden_markov,
    "Kalman": kalman,
    "GARCH": garch,
    "predator and prey": predator_and_prey,
    "Gaussian process": gaussian_process,
    "process by solve": lambda x: -torch.linalg.solve(gram(x), Y.expand(len(x), -1)) @ Y - torch.logdet(gram(x)),
    "filled triangle": filled_triangle,
    "network": lambda x: -(torch.tanh(x @ A.T).relu() @ Y - 1).square() + x.softmax(1)[:, 0],
    "module": lambda x: -NET(x).square().sum(1),
    "weights": lambda x: (
        -((torch.tanh(A[:, :2] @ x[:, :4].reshape(-1, 2, 2)) @ x[:, 4:, None])[..., 0] - Y).square().sum(1)
    ),
    "activations": lambda x: (F.elu(x) + F.leaky_relu(x) + F.mish(x) + F.hardtanh(x) + F.softsign(x)).sum(1),
    "by vmap": torch.func.vmap(one_particle),
    "own derivative": lambda x: -Cube.apply(x).abs().sum(1),
    "atoms": lambda x: -(1 / (torch.cdist(x.reshape(-1, 3, 2), x.reshape(-1, 3, 2) + 1) + 1)).triu(1).sum((1, 2)),
    "lattice": lambda x: (matrix(x) * matrix(x).roll(1, 2) + matrix(x) * matrix(x).roll(1, 1)).sum((1, 2)),
    "where": lambda x: (
        torch.where(x > 0, -x, -x * x).sum(1) - x.clamp(-1, 0.5).sum(1) + torch.maximum(x[:, 0], x[:, 1])
    ),
    "moves": lambda x: (
        -(torch.cat([x.flip(1), x.repeat(1, 2).diff(dim=1)], 1) * x.repeat_interleave(3, 1)[:, 1:]).sum(1)
    ),
    "statistics": lambda x: -x.var(1) - x.std(1) - x.amax(1) + x.min(1).values + x.prod(1) - torch.cdist(x, A).mean(1),
    "norms": lambda x: (
        -x.norm(1, 1) - x.norm(math.inf, 1) - x.norm(3, 1) - F.normalize(x)[:, 0] - torch.cdist(x, A, 1)[:, 0]
    ),
    "in place": in_place,
    "truth values": lambda x: ((x > 0) + (x > 1)).double().sum(1) * x[:, 0] + ((x > 0) * (x < 1) ^ (x > 2)).sum(1),
    "piecewise": piecewise,
    "bounded": bounded,
    "sparse": lambda x: -(SPARSE @ x.T).square().sum(0) + x.masked_select(A[0] > 0).view(len(x), -1).sum(1),
    "pooled in the plane": lambda x: (
        F.max_pool2d((x[:, :, None] * x[:, None].sin())[:, None], 2).square().sum((1, 2, 3))
    ),
    "pooled": lambda x: -F.avg_pool1d(x[:, None], 3, 2, 1).square().sum((1, 2)) + F.max_pool1d(x[:, None], 2)[:, 0, 0],
    "masked write": masked_write,
    "sorted": lambda x: x.sort(1).values @ Y[:DIM] + x.topk(2).values.sum(1) + x.median(1).values,
    "median residual": lambda x: -(x @ A.repeat(4, 1).T - normal(80)).abs().median(1).values,
    "attention": lambda x: sum(
        F.scaled_dot_product_attention(*(x.view(-1, 1, 3, 2) * k for k in (1, 2, 3)), **options).sin().sum((1, 2, 3))
        for options in ({}, {"is_causal": True, "scale": 0.3}, {"attn_mask": A[:3, :3] > 0.4})
    ),
    "upsampled": lambda x: -(F.interpolate(x[:, None], 20, mode="linear")[:, 0] - Y).square().sum(1),
    "nearest centre": lambda x: -(x - A[torch.cdist(x, A).argmin(1)]).square().sum(1),
    "gathered": lambda x: x.gather(1, x.argsort(1)[:, :2]).square().sum(1) + x.cummax(1).values.sum(1),
    "interpolated": interpolated,
    "periodic": lambda x: -((x % 1.5) - 0.7).square().sum(1) + (x / 0.3).floor().sum(1) + x.round()[:, 0],
    "convolution": lambda x: -F.conv1d(x[:, None], A[:2, None, :3], Y[:2], padding=1).square().sum((1, 2)),
    "image": lambda x: (
        -F.conv2d(matrix(x)[:, None], COV[None, None, :2, :2], padding=1, stride=2).square().sum((1, 2, 3))
    ),
    "filter": lambda x: -F.conv1d(Y[None, None], x[:, None])[0].square().sum(1),
    "windows": lambda x: -x.unfold(1, 3, 1).prod(2).sum(1),
    "determinant": lambda x: torch.linalg.det(general(x)) + torch.linalg.slogdet(general(x).mT)[1],
    "solve": lambda x: torch.linalg.solve(general(x), A[:3, :2]).tanh().sum((1, 2)),
    "inverse": lambda x: -(torch.linalg.inv(positive_definite(x)) * COV[:3, :3]).sum((1, 2)),
    "eigenvalues": lambda x: torch.linalg.eigvalsh(positive_definite(x)).log() @ Y[:3],
    "eigenvectors": lambda x: (torch.linalg.eigh(positive_definite(x))[1].square() * A[:3, :3]).sum((1, 2)),
    "exponential": lambda x: torch.matrix_exp(general(x) / 2)[:, 0] @ Y[:3],
    "power and cross": lambda x: (
        torch.linalg.matrix_power(general(x), 3)[:, 0, 1] + torch.linalg.cross(x[:, :3], x[:, 3:])[:, 0]
    ),
    "elementary": lambda x: (x.expm1() - x.square().log1p() + torch.logaddexp(x, -x) + x.asinh() + x.sinc()).sum(1),
    "logarithms": lambda x: (x.exp().log2() + x.exp2() + x.exp().log10() + x.sigmoid().logit() + 2**x).sum(1),
    "error functions": lambda x: (
        torch.special.ndtr(x).log() + torch.erfinv(x.tanh() / 2) + torch.special.erfcx(x.abs())
    ).sum(1),
    "quantiles": lambda x: (torch.special.ndtri(x.sigmoid()) + torch.special.entr(x.exp())).sum(1),
    "gamma functions": lambda x: (x.exp().lgamma() + x.exp().digamma() + torch.polygamma(1, x.exp())).sum(1),
    "incomplete gamma": lambda x: (
        torch.special.gammainc(2 * ONE, x.exp()).sum(1) + torch.mvlgamma(x[:, 0].exp() + 2, 3)
    ),
    "Bessel": lambda x: (torch.special.i0(x).log() + torch.special.i1e(x) + torch.special.i0e(x)).sum(1),
}

DISTRIBUTIONS = {
    "Bernoulli": lambda x: (D.Bernoulli(logits=F.linear(x, A, Y)), LABELS),
    "Beta": lambda x: (D.Beta(scale(x, 0), scale(x)), Y.sigmoid()),
    "Binomial": lambda x: (D.Binomial(12, x[:, :1].sigmoid()), COUNTS),
    "Categorical": lambda x: (D.Categorical(logits=x[:, None, :] * A), GROUPS),
    "Cauchy": lambda x: (D.Cauchy(x[:, :1], scale(x)), Y),
    "Chi2": lambda x: (D.Chi2(scale(x)), Y.exp()),
    "ContinuousBernoulli": lambda x: (D.ContinuousBernoulli(logits=x[:, :1]), Y.sigmoid()),
    "Dirichlet": lambda x: (D.Dirichlet(x[:, None].exp()), A.softmax(1)),
    "Exponential": lambda x: (D.Exponential(scale(x)), Y.exp()),
    "FisherSnedecor": lambda x: (D.FisherSnedecor(scale(x, 0), scale(x)), Y.exp()),
    "Gamma": lambda x: (D.Gamma(scale(x, 0), scale(x)), Y.exp()),
    "Geometric": lambda x: (D.Geometric(x[:, :1].sigmoid()), COUNTS),
    "Gumbel": lambda x: (D.Gumbel(x[:, :1], 1 + scale(x)), Y),
    "HalfCauchy": lambda x: (D.HalfCauchy(scale(x)), Y.exp()),
    "HalfNormal": lambda x: (D.HalfNormal(scale(x)), Y.exp()),
    "InverseGamma": lambda x: (D.InverseGamma(scale(x, 0), scale(x)), Y.exp()),
    "Kumaraswamy": lambda x: (D.Kumaraswamy(1 + x[:, :1].sigmoid(), 1 + x[:, 1:2].sigmoid()), Y.sigmoid()),
    "LKJCholesky": lambda x: (D.LKJCholesky(3, scale(x)), D.transforms.CorrCholeskyTransform()(x[:, None, 3:])),
    "Laplace": lambda x: (D.Laplace(x[:, :1], scale(x)), Y),
    "LogNormal": lambda x: (D.LogNormal(x[:, :1], scale(x)), Y.exp()),
    "LogisticNormal": lambda x: (D.LogisticNormal(x[:, None, 1:], 1.0), A.softmax(1)),
    "LowRankMultivariateNormal": lambda x: (D.LowRankMultivariateNormal(A[0], x[:, None, :, None], Y[:DIM].exp()), A),
    "MixtureSameFamily": lambda x: (
        D.MixtureSameFamily(D.Categorical(Y.abs()), D.Independent(D.Normal(A, 0.7), 1)),
        x[:, None],
    ),
    "Multinomial": lambda x: (D.Multinomial(40, logits=x[:, None]), A.abs().round()),
    "MultivariateNormal": lambda x: (D.MultivariateNormal(A[0], COV), x[:, None]),
    "its covariance": lambda x: (D.MultivariateNormal(x[:, None, :3], positive_definite(x)[:, None]), A[:, :3]),
    "its precision": lambda x: (
        D.MultivariateNormal(A[0, :3], precision_matrix=positive_definite(x)[:, None]),
        A[:, :3],
    ),
    "NegativeBinomial": lambda x: (D.NegativeBinomial(scale(x, 0), logits=x[:, 1:2]), COUNTS),
    "OneHotCategorical": lambda x: (D.OneHotCategorical(logits=x[:, None, :3]), F.one_hot(GROUPS).double()),
    "Pareto": lambda x: (D.Pareto(x[:, :1].sigmoid(), scale(x)), 1 + Y.exp()),
    "Poisson": lambda x: (D.Poisson(x[:, GROUPS].exp()), COUNTS),
    "RelaxedBernoulli": lambda x: (D.RelaxedBernoulli(ONE / 2, logits=x[:, :1]), Y.sigmoid()),
    "RelaxedOneHotCategorical": lambda x: (D.RelaxedOneHotCategorical(ONE / 2, logits=x[:, None]), A.softmax(1)),
    "StudentT": lambda x: (D.StudentT(1 + scale(x, 0), x[:, 2:3], scale(x)), Y),
    "Transformed": lambda x: (D.TransformedDistribution(D.Normal(x[:, :1], 1.0), [D.TanhTransform()]), Y.tanh()),
    "Uniform": lambda x: (D.Uniform(-9 - scale(x, 0), 9 + scale(x)), Y),
    "VonMises": lambda x: (D.VonMises(x[:, :1], scale(x)), Y),
    "Weibull": lambda x: (D.Weibull(scale(x, 0), 1 + x[:, 1:2].sigmoid()), Y.exp()),
    "Wishart": lambda x: (D.Wishart(5 * ONE, COV[:3, :3]), positive_definite(x)[:, None]),
}


def _likelihood(build):
    def log_prob(x):
        distribution, data = build(x)
        return distribution.log_prob(data).sum(1)

    return log_prob


DENSITIES = MODELS | {name: _likelihood(build) for name, build in DISTRIBUTIONS.items()}
