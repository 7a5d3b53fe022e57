"""Small models, each with its rows' log densities in SciPy and data that it could have given."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
from scipy import special, stats

N = 60
_rng = np.random.default_rng(0)
x = _rng.uniform(0.2, 2, N)
X = np.column_stack([np.ones(N), x])
level = np.arange(N) % 4
positive = _rng.gamma(3, np.exp(0.3 * x) / 3)
share = _rng.beta(2 + x, 3)
count = _rng.negative_binomial(2, 1 / (1 + x)) * (_rng.random(N) < 0.8)
rank = np.digitize(x + _rng.logistic(size=N), [0.5, 2])
pairs = _rng.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]], N)
LIMIT = 2.0
censored = np.minimum(positive, LIMIT)

FAMILIES = {}


def family(values, log_density):
    """List a model, with values of its parameters at which to compare it with SciPy."""

    def add(build):
        def model():
            with pm.Model() as made:
                build()
            return made

        FAMILIES[build.__name__] = SimpleNamespace(model=model, values=values, at=log_density)

    return add


def linear():
    return X @ pm.Normal("b", 0, 10, shape=2)


def with_limit(distribution):
    return np.where(censored < LIMIT, distribution.logpdf(censored), distribution.logsf(LIMIT))


B, SHAPE = {"b": [0.1, 0.3]}, {"b": [0.1, 0.3], "k": 2.5}


@family(
    {"top": 2.0, "rate": 0.8, "k": 0.7},
    lambda top, rate, k: stats.norm.logpdf(positive, top * (1 - np.exp(-rate * x)), k),
)
def normal_curve():
    mean = pm.Normal("top", 0, 10) * (1 - pm.math.exp(-pm.HalfNormal("rate", 3) * x))
    pm.Normal("y", mean, pm.HalfNormal("k", 10), observed=positive)


@family(SHAPE, lambda b, k: stats.gamma.logpdf(positive, k, scale=np.exp(X @ b) / k))
def gamma():
    k = pm.HalfNormal("k", 10)
    pm.Gamma("y", k, k / pm.math.exp(linear()), observed=positive)


@family(
    SHAPE,
    lambda b, k: stats.beta.logpdf(share, k * special.expit(X @ b), k * special.expit(-X @ b)),
)
def beta():
    pm.Beta("y", mu=pm.math.sigmoid(linear()), nu=pm.HalfNormal("k", 10), observed=share)


@family(SHAPE, lambda b, k: stats.nbinom.logpmf(count, k, k / (k + np.exp(X @ b))))
def negative_binomial():
    pm.NegativeBinomial("y", mu=pm.math.exp(linear()), alpha=pm.HalfNormal("k", 10), observed=count)


@family(
    B | {"psi": 0.7},
    lambda b, psi: np.log(psi * stats.poisson.pmf(count, np.exp(X @ b)) + (1 - psi) * (count == 0)),
)
def zero_inflated_poisson():
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pm.math.exp(linear()), observed=count)


def _ordered(slope, cuts):
    cuts = np.r_[-np.inf, cuts, np.inf]
    return np.log(special.expit(cuts[rank + 1] - slope * x) - special.expit(cuts[rank] - slope * x))


@family({"slope": 0.9, "cuts": [0.4, 1.8]}, _ordered)
def ordered_logit():
    cuts = pm.Normal("cuts", [0, 1], 10, transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic("y", pm.Normal("slope", 0, 10) * x, cuts, observed=rank)


@family(SHAPE, lambda b, k: with_limit(stats.weibull_min(k, scale=np.exp(X @ b))))
def censored_weibull():
    lifetime = pm.Weibull.dist(pm.HalfNormal("k", 10), pm.math.exp(linear()))
    pm.Censored("y", lifetime, None, LIMIT, observed=censored)


@family(SHAPE, lambda b, k: with_limit(stats.gamma(k, scale=np.exp(-X @ b))))
def censored_gamma():
    lifetime = pm.Gamma.dist(pm.HalfNormal("k", 10), pm.math.exp(linear()))
    pm.Censored("y", lifetime, None, LIMIT, observed=censored)


@family(SHAPE, lambda b, k: with_limit(stats.t(k, X @ b)))
def censored_student():
    errors = pm.StudentT.dist(pm.Gamma("k", 2, 0.2), mu=linear(), sigma=1)
    pm.Censored("y", errors, None, LIMIT, observed=censored)


@family(SHAPE, lambda b, k: with_limit(stats.norm(X @ b, k)))
def tobit():
    pm.Censored("y", pm.Normal.dist(linear(), pm.HalfNormal("k", 9)), 0, LIMIT, observed=censored)


@family(
    SHAPE | {"psi": 0.7},
    lambda b, k, psi: np.where(
        count, np.log(psi) + stats.gamma.logpdf(positive, k, scale=np.exp(-X @ b)), np.log1p(-psi)
    ),
)
def hurdle_gamma():
    psi, k = pm.Beta("psi", 1, 1), pm.HalfNormal("k", 10)
    pm.HurdleGamma("y", psi, k, pm.math.exp(linear()), observed=positive * (count > 0))


def _multivariate(mu, chol):
    lower = np.array([[chol[0], 0], chol[1:]])
    return stats.multivariate_normal.logpdf(pairs, mu, lower @ lower.T)


@family({"mu": [1.1, 1.8], "chol": [0.9, 0.4, 1.3]}, _multivariate)
def multivariate_normal():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(10, shape=2))
    pm.MvNormal("y", pm.Normal("mu", 0, 10, shape=2), chol=chol, observed=pairs)


@family({"p": [0.3, 0.3, 0.4]}, lambda p: np.log(p / p.sum())[rank])
def simplex():
    pm.Categorical("y", pm.Dirichlet("p", np.ones(3)), observed=rank)


@family(
    {"w": [[0, 0.1, -0.2], [0.3, 0.2, 0.5]]},
    lambda w: special.log_softmax(X @ w, 1)[range(N), rank],
)
def softmax():
    pm.Categorical("y", logit_p=X @ pm.Normal("w", 0, 3, shape=(2, 3)), observed=rank)


@family(
    {"mean": 0.3, "effect": [0.2, -0.1, 0.3, -0.4]},
    lambda mean, effect: stats.poisson.logpmf(
        count, np.exp(mean + (effect - effect.mean())[level])
    ),
)
def zero_sum():
    eta = pm.Normal("mean", 0, 10) + pm.ZeroSumNormal("effect", 3, shape=4)[level]
    pm.Poisson("y", pm.math.exp(eta), observed=count)


@family(
    {"mean": 1.0, "spread": 0.4, "z": [0.2, -1, 0.3, 1], "k": 0.8},
    lambda mean, spread, z, k: stats.norm.logpdf(positive, mean + spread * z[level], k),
)
def non_centred():
    effects = pm.HalfNormal("spread", 1) * pm.Normal("z", shape=4)[level]
    pm.Normal("y", pm.Normal("mean", 0, 10) + effects, pm.HalfNormal("k", 10), observed=positive)
