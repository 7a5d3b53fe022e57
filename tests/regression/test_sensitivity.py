"""The line and `sensitivity` for a formula, against statsmodels and brute force."""

import itertools
import logging
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel.estimation.quantile import refit_quantile
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.refits.base import Posterior
from pymc_rbetel.refits.flipping import rows_to_pass
from pymc_rbetel.refits.table import tabulate
from pymc_rbetel.regression import ordinary, sensitivity
from tests.helpers import with_intercept
from tests.refits.cases import line_data, lines
from tests.regression.cases import fit, workers


def spoiled():
    data = workers(160).set_axis([f"worker {k}" for k in range(160)])
    wild = np.arange(160) < 3
    won = np.random.default_rng(0).binomial(8, 1 / (1 + np.exp(-0.2 * data.x)))
    changed = {name: data[name] + 200 * wild for name in ("y", "wage", "visits")}
    changed["mild"] = data.y + 12 * wild  # which leaves REML's spread above 0
    return data.assign(
        **changed, far=data.x + 900 * wild, won=won, games=8, cell=np.arange(160) % 40
    )


def two_stages(data):
    X, Z = with_intercept(data.z, data.educ), with_intercept(data.z, data.z2, data.x)
    coef = np.linalg.lstsq(Z @ np.linalg.lstsq(Z, X)[0], data.wage)[0]
    return pd.Series(coef, ["Intercept", "z", "educ"])


def glm(formula, family, **options):
    return lambda d: (
        smf.glm(formula, d, family=family, **{k: d[x] for k, x in options.items()}).fit().params
    )


CASES = {
    "weights": (
        "y ~ x + z",
        {"weights": "w"},
        lambda d: smf.wls("y ~ x + z", d, weights=d.w).fit().params,
    ),
    "absorb": (
        "y ~ x + z",
        {"absorb": ["firm", "region"]},
        lambda d: smf.ols("y ~ x + z + C(firm) + region", d).fit().params,
    ),
    "instruments": ("wage ~ z + [educ ~ z2 + x]", {}, two_stages),
    "counts": (
        "visits ~ x + z",
        {"link": "log", "offset": "log_w", "groups": "firm"},
        glm("visits ~ x + z", sm.families.Poisson(), offset="log_w"),
    ),
    "trials": (
        "won ~ far + z",
        {"link": "logit", "trials": "games"},
        glm("won + I(games - won) ~ far + z", sm.families.Binomial()),
    ),
    "quantile": (
        "y ~ far + z",
        {"quantile": 0.3},
        lambda d: smf.quantreg("y ~ far + z", d).fit(0.3, max_iter=20_000, p_tol=1e-9).params,
    ),
    "levels": (
        "mild ~ x + z + (1 | firm)",
        {},
        lambda d: smf.mixedlm("mild ~ x + z", d, groups="firm").fit().params,
    ),
    "dummies": ("y ~ z + C(cell)", {}, lambda d: smf.ols("y ~ z + C(cell)", d).fit().params),
}


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, marks=[pytest.mark.slow] * (x in ("levels", "dummies"))) for x in CASES],
)
def test_refits_agree_with_other_software(case):
    (formula, options, peer), data = CASES[case], spoiled()
    reg = rb.Regression(formula, data, **options)
    known, terms, kept = reg.model["beta"].tag.ordinary, reg._design.terms, reg.log_odds > 0
    assert not kept[:3].any()
    coef = peer(data[kept])[terms]
    posterior = Posterior(terms, coef.to_numpy(), np.full(len(terms), 0.1))
    table = tabulate(known.subject(kept), posterior, known.all_rows)
    # With levels it is an approximation, held to the limit of docs/evidence/pooling.md.
    plotted = ordinary.table(reg._design, 0.95)
    limit = 0.7 * plotted["sd"] if case == "levels" else 1e-4
    assert (np.abs(table["all_rows"] - peer(data)[terms]) < limit).all()
    assert_allclose(table["all_rows"], plotted["mean"])
    assert table.rows["z"]
    for term, rows in table.rows.iloc[:4].items():
        assert not rows or peer(data[kept].drop(rows))[term] * coef[term] < 0
    if case == "trials":
        flagged = known.by_label(~kept[known.sources])
        assert known.line(flagged, posterior).startswith("3 of 160 rows set aside")


def flips(formula, data, term):
    reg = rb.Regression(formula, data, robust=False)
    subject = reg.model["beta"].tag.ordinary.subject(kept := np.ones(len(data), bool))
    whole, j = subject.estimator(kept), reg._design.terms.index(term)
    return rows_to_pass(subject.estimator, kept, whole, j, np.sign(whole.values[j]))


def test_against_brute_force():
    """The study finds the minimum for 95% of terms, so 3 misses in 10 have a chance of 1%."""
    excess = []
    for x, e in np.random.default_rng(0).normal(size=(10, 2, 14)):
        y = 0.3 * x + e

        def flipped(rows, x=x, y=y):
            return np.cov(np.delete([x, y], rows, axis=1))[0, 1] * np.cov(x, y)[0, 1] < 0

        rows = flips("y ~ x", pd.DataFrame({"x": x, "y": y}), "x")
        assert rows is None or flipped(rows)
        fewer = itertools.combinations(range(14), 7 if rows is None else len(rows) - 1)
        excess.append(any(flipped(list(own)) for own in fewer))
    assert sum(excess) < 3


def test_a_category_that_vanishes_is_no_flip():
    x, y, _ = line_data()
    data = pd.DataFrame({"x": x, "y": y, "rare": 1.0 * (np.arange(80) < 4)})
    assert flips("y ~ x + rare", data, "rare") is None


def test_a_quantile_from_near_its_solution():
    x, e = np.random.default_rng(0).normal(size=(2, 2001))
    rows = Rows(x + e, X := with_intercept(x), X, np.ones(2001), np.zeros(2001))
    coef = sm.QuantReg(rows.y, X).fit(0.3, max_iter=20_000, p_tol=1e-9).params
    for off in (0.01, 0.1, 3):
        assert_allclose(refit_quantile(rows, 0.3, coef + off).coef, coef, atol=1e-4)


def test_the_line_and_both_tables_agree(caplog):
    x, y, kept = line_data()
    index = pd.MultiIndex.from_product([["a", "b"], range(40)])
    data = pd.DataFrame({"income": x, "y": y}, index)
    reg = rb.Regression("y ~ income", data)
    caplog.set_level(logging.INFO, "pymc_rbetel")
    idata = fit(reg, 200, store_inclusion=False)
    table, (text,) = reg.sensitivity(idata), lines(caplog)
    row = table.loc["income"]
    assert row["all_rows"] == pytest.approx(np.polyfit(x, y, 1)[0])
    assert_allclose(table[["mean", "sd"]], reg.summary(idata)[["mean", "sd"]])
    assert text == sensitivity.set_aside(reg._fitted(idata))
    assert text == (
        f"4 of 80 rows set aside; with them, income would be {row['all_rows']:.2f} and not "
        f"{row['mean']:.2f} ({row['shift']:.0f} sd)"
    )
    assert smf.ols("y ~ income", data[kept].drop(row["rows"])).fit().params["income"] < 0
    pd.testing.assert_frame_equal(rb.sensitivity(idata, reg.model), table, check_names=False)
    assert len(pickle.dumps(reg.model["beta"].tag.ordinary)) < 500
