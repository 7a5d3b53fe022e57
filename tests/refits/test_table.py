"""`sensitivity` for any g, on made-up draws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_rbetel as rb
from tests.helpers import with_intercept
from tests.refits.cases import announced, line_data, made_up

x, y, KEPT = line_data()
X, ODDS, S = with_intercept(x), np.where(KEPT, 20.0, -20), {"s": KEPT}


def ols(dropped=(), kept=KEPT):
    rows = np.setdiff1d(np.flatnonzero(kept), dropped)
    return np.linalg.lstsq(X[rows], y[rows])[0]


def test_a_line_and_its_scale(caplog):
    with pm.Model(coords={"term": ["Intercept", "x"], "row": range(100, 180)}) as model:
        e = y - X @ pm.Normal("b", 0, 10, dims="term")
        g = pt.stack([e, e * x, e**2 - pm.HalfNormal("sigma", 5) ** 2], axis=1)
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), ODDS, "row")
    idata, every = made_up(S, b=ols(), sigma=1.0), ols(kept=np.ones(80))
    table = rb.sensitivity(idata, model)
    assert list(table.index) == ["b[Intercept]", "b[x]", "sigma"]
    assert_allclose(table["all_rows"], [*every, np.std(y - X @ every)], rtol=1e-5)
    assert_allclose(table["shift"], np.abs(table["all_rows"] - table["mean"]) / 0.1)
    for j, row in enumerate(table.iloc[:2].itertuples()):
        flip, up, down = (np.array(x) - 100 for x in (row.rows, row.holding_up, row.holding_down))
        assert len(flip) == row.rows_to_flip and KEPT[flip].all()
        assert ols(flip)[j] < 0 < min(ols(np.delete(flip, k))[j] for k in range(len(flip)))
        assert ols(up)[j] + 0.1 < ols()[j] < ols(down)[j] - 0.1
    assert np.isnan(table.rows_to_flip["sigma"]) and table.holding_up["sigma"]
    text = announced(caplog, idata, model, S)
    assert f"with them, b[x] would be {every[1]:.2f} and" in text and ", and sigma would" in text
    with pytest.raises(ValueError, match="another model"):
        rb.sensitivity(made_up(S, b=ols()), model)


def test_free_parameters_and_a_prior_against_the_data(caplog):
    with pm.Model() as model:
        e = y - pm.Normal("a") - pm.Normal("c") - pm.Normal("b", -1, 0.1) * x
        rb.RBETEL("s", pt.stack([e, e * x], axis=1), rb.TruncatedBeta("v", 2, 1), ODDS)
    table = rb.sensitivity(idata := made_up(S, a=0.1, c=0.1, b=-0.3), model)
    assert table.loc[["a", "c"], ["all_rows", "rows_to_flip"]].isna().all(axis=None)
    assert table.all_rows["b"] == pytest.approx(ols(kept=np.ones(80))[1])
    assert table.rows_to_flip["b"] == 0
    assert "with them and no prior, b would be" in announced(caplog, idata, model, S)


def test_several_terms(caplog):
    other, kept = x[:30] + 0.5, {"s": KEPT}
    with pm.Model() as model:
        a, d = pm.Normal("a", 0, 10), pm.Normal("d", 0, 10)
        rb.RBETEL("s", y - a, rb.TruncatedBeta("v", 2, 1), ODDS)
        rb.BETEL("other", other - a - d)
    idata = made_up(kept, a=y[KEPT].mean(), d=other.mean() - y[KEPT].mean())
    row = rb.sensitivity(idata, model).loc["d"]
    assert row["all_rows"] == pytest.approx(other.mean() - y.mean())
    gone = {name: [k for own, k in row["rows"] if own == name] for name in ("s", "other")}
    rest = np.delete(other, gone["other"]).mean() - np.delete(y, [*range(4), *gone["s"]]).mean()
    assert rest * row["mean"] < 0
    assert announced(caplog, idata, model, kept).startswith("4 of 80 rows set aside; with them, ")


def test_a_quantile():
    with pm.Model() as model:
        rb.BETEL("etel", rb.moments.quantile(y[4:], X[4:], pm.Normal("b", 0, 10, shape=2), 0.5))
    coef = sm.QuantReg(y[4:], X[4:]).fit().params
    rows = rb.sensitivity(made_up(b=coef), model).rows["b[1]"]
    refit = sm.QuantReg(np.delete(y[4:], rows), np.delete(X[4:], rows, 0)).fit().params
    assert rows and refit[1] * coef[1] < 0


@pytest.mark.parametrize(
    ("wild", "cause"), [(-1.0, "g is not finite there"), (1e-9, "it does not converge")]
)
def test_no_number_without_an_estimate(caplog, wild, cause):
    """The screen gives a row that is not finite other data, and a positive mu has no root."""
    with pm.Model() as model:
        g = pt.log(pm.Data("w", np.where(KEPT, np.exp(y), wild))) - pm.HalfNormal("mu", 5)
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), "auto")
    with pytest.warns(rb.ModelWarning, match=f"from all rows, as {cause}"):
        table = rb.sensitivity(idata := made_up(S, 0.05, mu=0.3), model)
    assert table[["all_rows", "shift"]].isna().all(axis=None)
    assert announced(caplog, idata, model, S).endswith(f"no estimate to compare, as {cause}")


@pytest.mark.slow
def test_scores_with_false_roots():
    counts = np.random.default_rng(0).negative_binomial(4, 4 / (4 + np.exp(1 + 0.3 * x)))
    counts[:4] = 5000
    with pm.Model() as plain:
        mu = pt.exp(X @ pm.Normal("b", 0, 10, shape=2))
        pm.NegativeBinomial("y", mu=mu, alpha=pm.HalfNormal("a", 10), observed=counts)

    def loss(t):
        return -stats.nbinom.logpmf(counts, np.exp(t[2]), 1 / (1 + np.exp(X @ t[:2] - t[2]))).sum()

    best = optimize.minimize(loss, [5, 0, -1]).x
    table = rb.sensitivity(made_up(S, b=np.array([1, 0.3]), a=4.0), rb.robustify(plain))
    assert_allclose(table["all_rows"], [*best[:2], np.exp(best[2])], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["centred", "intercept", "dummies"])
def test_pooled_levels(caplog, kind):
    level = np.arange(80) % 10
    data = pd.DataFrame({"y": y + 1.5 * (level - 4.5), "x": x, "level": level})
    with pm.Model() as model:
        b, means = pm.Normal("b", 0, 10), {"b": ols()[1], "z": np.zeros(10)}
        if kind == "dummies":
            mean = pm.Normal("z", 0, 50, shape=10)[level]
        else:
            mu, sd = pm.Normal("mu", 0, 10), pm.HalfNormal("tau", 5)
            z = pm.Normal("z", *((mu, sd) if kind == "centred" else (0, 1)), shape=10)[level]
            mean, means = z if kind == "centred" else mu + sd * z, means | {"mu": 0.3, "tau": 4.0}
        e = data.y.to_numpy() - b * x - mean
        g = pt.concatenate([(e * x)[:, None], rb.moments.by_level(e, level)], axis=1)
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), ODDS, regularize="auto")

    def peer(rows):
        if kind == "dummies":
            return smf.ols("y ~ x + C(level)", rows).fit()
        return smf.mixedlm("y ~ x", rows, groups="level").fit()

    table, fit = rb.sensitivity(idata := made_up(S, **means), model), peer(data)
    names = {"b": "x"} if kind == "dummies" else {"b": "x", "mu": "Intercept"}
    assert set(table.index) == set(names)
    for name, term in names.items():  # the pilot settles within a tenth of an error
        assert abs(table.all_rows[name] - fit.params[term]) < 0.1 * fit.bse[term]
    assert peer(data[KEPT].drop(table.rows["b"])).params["x"] < 0
    assert "with them, b would be" in announced(caplog, idata, model, S)
