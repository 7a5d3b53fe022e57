"""Hand-written conditions on real data. The method was chosen on these."""

from typing import Any

import numpy as np
import pymc as pm

from examples.studies.model_cases import (
    Conditions,
    Parameter,
    Source,
    between,
    conditions,
    design,
    positive,
    real,
)

OPEN: list[Conditions] = []


@conditions(
    OPEN,
    Source("datasets::morley", "Speed"),
    "Speed",
    -999,
    {"mean": real(850, 1e4), "variance": positive(6000, 1e5)},
)
def _mean_and_variance(p: Any, d: Any, m: Any) -> list:
    e = d.Speed - p.mean
    return [e, e**2 - p.variance]


@conditions(
    OPEN,
    Source("datasets::faithful", "eruptions waiting"),
    "waiting",
    999,
    {"mean": real([3.5, 70], 1000), "sd": positive([1, 14]), "rho": between(0.9, -1, 1)},
    in_data=True,
)
def _correlation(p: Any, d: Any, m: Any) -> list:
    x, y = d.eruptions - p.mean[0], d.waiting - p.mean[1]
    spreads = [x**2 - p.sd[0] ** 2, y**2 - p.sd[1] ** 2]
    return [x, y, *spreads, x * y - p.rho * p.sd[0] * p.sd[1]]


@conditions(
    OPEN,
    Source("carData::Davis", "height", rows="sex == 'M'"),
    "height",
    999,
    {"mu": real(178, 1000), "sigma": positive(6)},
)
def _normal_moments(p: Any, d: Any, m: Any) -> list:
    e = d.height - p.mu
    return [e, e**2 - p.sigma**2, e**3]


@conditions(
    OPEN,
    Source("datasets::DNase", "density conc"),
    "density",
    -999,
    {"top": positive(2.4), "ed50": positive(4), "slope": positive(1)},
)
def _log_logistic(p: Any, d: Any, m: Any) -> list:
    distance = m.log(d.conc / p.ed50)
    share = m.sigmoid(p.slope * distance)
    e, bend = d.density - p.top * share, p.top * share * (1 - share)
    return [e * share, -e * bend * p.slope / p.ed50, e * bend * distance]


@conditions(
    OPEN,
    Source("datasets::ToothGrowth", "length dose", "length = len"),
    "dose",
    999,
    {"top": positive(45), "half": positive(1.4)},
)
def _michaelis_menten(p: Any, d: Any, m: Any) -> list:
    e = d.length - p.top * d.dose / (p.half + d.dose)
    return [e, e * d.dose]


@conditions(
    OPEN,
    Source("MASS::GAGurine", "GAG Age"),
    "GAG",
    999,
    {"floor": real(5), "drop": real(22), "rate": positive(0.4)},
)
def _exponential_decay(p: Any, d: Any, m: Any) -> list:
    left = m.exp(-p.rate * d.Age)
    e = d.GAG - p.floor - p.drop * left
    return [e, e * left, -e * p.drop * d.Age * left]


@conditions(
    OPEN,
    Source("MASS::Pima.te", "diabetic glu bmi age", "diabetic = type == 'Yes'"),
    "glu",
    9999,
    {"b": real([-9, 0.04, 0.08, 0.04])},
)
def _logit_scores(p: Any, d: Any, m: Any) -> list:
    X = design(d.glu, d.bmi, d.age)
    return [X * (d.diabetic - m.sigmoid(X @ p.b))[:, None]]


@conditions(
    OPEN,
    Source("datasets::airquality", "Ozone Temp Wind", rows="Ozone > 0"),
    "Ozone",
    9999,
    {"b": real([0.3, 0.05, -0.06]), "shape": positive(4)},
)
def _gamma_scores(p: Any, d: Any, m: Any) -> list:
    X = design(d.Temp, d.Wind)
    ratio = d.Ozone / m.exp(X @ p.b)
    by_shape = m.log(p.shape * ratio) + 1 - ratio - m.digamma(p.shape)
    return [X * (p.shape * (ratio - 1))[:, None], by_shape]


@conditions(
    OPEN,
    Source("MASS::VA", "stime status Karn age"),
    "stime",
    99999,
    {"b": real([2.6, 0.035, 0.001]), "shape": positive(1)},
)
def _censored_weibull_scores(p: Any, d: Any, m: Any) -> list:
    X = design(d.Karn, d.age)
    z = m.log(d.stime) - X @ p.b
    e = m.exp(p.shape * z) - d.status
    return [X * (p.shape * e)[:, None], d.status / p.shape - z * e]


@conditions(
    OPEN,
    Source("MASS::birthwt", "bwt smoke age lwt white", "white = race == 1"),
    "bwt",
    99999,
    {"a": real([1, -0.05, -0.005, 1.4]), "untreated": real(3100, 1e4), "effect": real(-350, 1e4)},
)
def _inverse_probability_weights(p: Any, d: Any, m: Any) -> list:
    X = design(d.age, d.lwt, d.white)
    chance = m.sigmoid(X @ p.a)
    return [
        X * (d.smoke - chance)[:, None],
        (1 - d.smoke) / (1 - chance) * (d.bwt - p.untreated),
        d.smoke / chance * (d.bwt - p.untreated - p.effect),
    ]


@conditions(
    OPEN,
    Source("wooldridge::jtrain2", "re78 train age educ"),
    "age",
    -999,
    {"a": real([-1.5, 0.015, 0.08]), "b": real([-0.5, 1.6, 0.05, 0.4]), "effect": real(1.6)},
)
def _doubly_robust(p: Any, d: Any, m: Any) -> list:
    W, X = design(d.age, d.educ), design(d.train, d.age, d.educ)
    chance, e = m.sigmoid(W @ p.a), d.re78 - X @ p.b
    weight = d.train / chance - (1 - d.train) / (1 - chance)
    return [W * (d.train - chance)[:, None], X * e[:, None], p.b[1] + weight * e - p.effect]


@conditions(
    OPEN,
    Source("wooldridge::mroz", "wage educ exper motheduc fatheduc", rows="inlf == 1"),
    "motheduc",
    999,
    {"b": real([0.05, 0.06, 0.04, -0.001])},
)
def _spare_instruments(p: Any, d: Any, m: Any) -> list:
    e = np.log(d.wage) - design(d.educ, d.exper, d.exper**2) @ p.b
    return [design(d.motheduc, d.fatheduc, d.exper, d.exper**2) * e[:, None]]


@conditions(
    OPEN,
    Source("datasets::EuStockMarkets", "SMI CAC FTSE DAX"),
    "CAC",
    99999,
    {"alpha": real([0.04, -0.01, 0.01]), "beta": real([0.6, 0.8, 0.5])},
)
def _capm(p: Any, d: Any, m: Any) -> list:
    returns = 100 * np.diff(np.log(np.column_stack([d.DAX, d.SMI, d.CAC, d.FTSE])), axis=0)
    market = returns[:, :1]
    e = returns[:, 1:] - p.alpha - p.beta * market
    return [e, e * market]


@conditions(
    OPEN,
    Source("datasets::LakeHuron", "value"),
    "value",
    -999,
    {"mean": real(579, 1e4), "phi": real([1, -0.25])},
    lags=3,
)
def _autoregression(p: Any, d: Any, m: Any) -> list:
    x = d.value - p.mean
    e = x[2:] - p.phi[0] * x[1:-1] - p.phi[1] * x[:-2]
    return [e, e * x[1:-1], e * x[:-2]]


@conditions(
    OPEN,
    Source("wooldridge::volat", "i3"),
    "i3",
    999,
    {"alpha": real(0.08), "beta": real(-0.015), "sigma": positive(0.03), "gamma": real(1.4)},
)
def _ckls_diffusion(p: Any, d: Any, m: Any) -> list:
    rate = d.i3[:-1]
    e = d.i3[1:] - rate - p.alpha - p.beta * rate
    excess = e**2 - p.sigma**2 * rate ** (2 * p.gamma)
    return [e, e * rate, excess, excess * rate]


@conditions(
    OPEN,
    Source(
        "geepack::respiratory",
        "outcome active baseline age patient",
        "active = treat == 'A'\npatient = 1000 * center + id",
    ),
    "age",
    999,
    {"b": real([-0.7, 1.2, 2, -0.01])},
    groups="patient",
)
def _clustered_logit(p: Any, d: Any, m: Any) -> list:
    X = design(d.active, d.baseline, d.age)
    return [X * (d.outcome - m.sigmoid(X @ p.b))[:, None]]


@conditions(
    OPEN,
    Source("ISLR::Auto", "mpg weight year"),
    "mpg",
    -999,
    {"b": real([-15, -0.007, 0.8], 1000)},
    quantile=0.75,
)
def _upper_quartile(p: Any, d: Any, m: Any) -> list:
    X = design(d.weight, d.year)
    return [X * (0.75 - (X @ p.b > d.mpg))[:, None]]


def _pooled(name: str, shape: tuple) -> Any:
    return pm.Normal(name, pm.Normal("centre", 0, 100), pm.HalfNormal("spread", 100), shape=shape)


@conditions(
    OPEN,
    Source("ISLR::Wage", "wage age degree", "degree = education.str.get(0).astype('int') - 1"),
    "wage",
    9999,
    {"level": Parameter([4.4, 4.5, 4.65, 4.8, 4.95], _pooled), "slope": real(0.005)},
)
def _hierarchical_prior(p: Any, d: Any, m: Any) -> list:
    degree, age = d.degree.astype(int), d.age - 40
    e = np.log(d.wage) - p.level[degree] - p.slope * age
    return [np.eye(5)[degree] * e[:, None], e * age]
