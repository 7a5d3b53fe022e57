"""The priors, the form and the screen of a formula's levels, without sampling."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import pymc_rbetel as rb
from pymc_rbetel.graphs import tensors
from pymc_rbetel.inputs import vocabulary
from tests.helpers import MOST_ERRORS
from tests.regression.levels.cases import from_the_prior, pupils

DATA = pupils()
LEVEL = 2 * stats.norm.sf(MOST_ERRORS)


def assert_follows(draws, law):
    assert stats.kstest(np.ravel(draws), law.cdf).pvalue > LEVEL


def test_the_model_draws_its_effects_from_their_prior():
    priors = {"sd(1 | examiner)": pm.Gamma.dist(3, 2), "sd(x | school)": pm.HalfNormal.dist(0.01)}
    formula = "y ~ x + (x + year | school) + (1 | examiner)"
    reg = rb.Regression(formula, DATA, robust=False, priors=priors)
    prior = from_the_prior(reg, 400).posterior
    spread, effects = prior["spread"].to_numpy()[0], prior["random_effects_0"].to_numpy()[0]
    covariances = np.tile(np.eye(3), (400, 1, 1))
    covariances[:, [1, 2, 2], [0, 0, 1]] = covariances[:, [0, 0, 1], [1, 2, 2]] = spread[:, 3:6]
    covariances *= spread[:, :3, None] * spread[:, None, :3]
    for white in np.linalg.solve(np.linalg.cholesky(covariances), effects).swapaxes(0, 1):
        assert_follows(white, stats.norm)
    assert_follows(prior["random_effects_1"].to_numpy()[0, :, 0] / spread[:, 6:], stats.norm)
    assert_follows(spread[:, 6], stats.gamma(3, scale=0.5))
    assert_follows(spread[:, 1], stats.halfnorm(scale=0.01))
    # In a uniform matrix of three rows each correlation has a semicircle's density.
    centre = np.array([[1, DATA.x.mean(), DATA.year.mean()], [0, 1, 0], [0, 0, 1]])
    centred = centre @ covariances @ centre.T
    sds = np.sqrt(np.einsum("daa->da", centred))
    for i, j in ((0, 1), (0, 2), (1, 2)):
        assert_follows(centred[:, i, j] / sds[:, i] / sds[:, j], stats.semicircular)
    for part in ("school (25 levels of", "sd(1 | examiner) ~ Gamma", "year = 2005 ~ HalfStudentT"):
        assert part in str(reg)


@pytest.mark.parametrize(
    "bars", ["(year | school)", "(1 | school/room)", "(year | school) + (1 | examiner)"]
)
def test_the_free_effects_are_centred_whatever_the_coefficients_are(bars):
    """If they were the effects themselves, their mode would move by several sds."""
    model = rb.Regression(f"y ~ x + year + {bars}", DATA, robust=False).model
    free = [x for x in model.free_RVs if "_z_" in x.name]
    slopes = model.compile_fn(model.dlogp(free), inputs=model.value_vars, mode=tensors.INTERPRETED)
    others = [x for x in model.value_vars if x.name != "beta"]
    point = {x.name: np.zeros(x.type.shape) - ("_sd_" in x.name) for x in others}
    for shift in (-0.7, 0.7):
        beta = model["beta"].tag.estimate + np.array([shift, 0, 0])
        assert np.sqrt(np.mean(slopes(point | {"beta": beta}) ** 2)) < 0.3


@pytest.mark.parametrize(("response", "link"), [("y", "identity"), ("visits", "log")])
def test_gross_errors_move_neither_the_priors_nor_the_first_fit(response, link):
    wrong = (DATA.pupil % 30 == 0) & (DATA[response] > 0)
    spoiled = DATA.assign(**{response: DATA[response] * np.where(wrong, 100, 1)})
    formula = f"{response} ~ x + (x | school)"
    reg = rb.Regression(formula, spoiled, link=link)
    assert np.array_equal(reg.log_odds < -3, wrong)
    clean = rb.Regression(formula, DATA[~wrong], link=link, robust=False)
    assert reg._priors[:-1] == clean._priors
    assert_allclose(reg.model["beta"].tag.estimate, clean.model["beta"].tag.estimate, atol=1e-3)


def test_a_logit_doubts_a_wild_value_in_a_column_that_has_only_effects():
    data = DATA.assign(x=DATA.x.mask(DATA.pupil == 7, 999))
    reg = rb.Regression("passed ~ (x | school)", data, link="logit")
    assert np.flatnonzero(reg.log_odds < 0).tolist() == [7]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("visits ~ x + (1 | pupil)", {"link": "log"}),
        ("wins ~ x + (1 | pupil)", {"link": "logit", "trials": "tries"}),
        ("passed ~ x + (1 | school)", {"link": "probit", "weights": "year"}),
    ],
)
def test_other_links_pool_their_levels(formula, options):
    model = rb.Regression(formula, DATA, robust=False, **options).model
    assert "etel_pooled" in model.named_vars
    assert abs(model["beta"].tag.estimate[1] - 0.4) < 0.3


def test_the_plot_has_a_mixed_model_of_all_rows():
    reg = rb.Regression("y ~ x + (1 | school)", DATA, robust=False)
    figure = reg.plot(from_the_prior(reg, 10))
    assert [ax.get_yticklabels()[0].get_text() for ax in figure.axes][2:] == ["sd(1 | school)"]
    theirs = smf.mixedlm("y ~ x", DATA, groups="school").fit()
    for ax, term in zip(figure.axes, theirs.fe_params.index, strict=False):
        ends = theirs.conf_int().loc[term]
        assert_allclose(ax.lines[2].get_xdata(), ends, atol=0.1 * theirs.bse[term])


def test_warnings_name_no_internal_variable():
    model = rb.Regression("y ~ (x | town)", DATA, robust=False).model
    words = vocabulary.of(model)
    found = {x for rv in model.free_RVs for x in words.entries(model, rv.name, rv.type.shape)}
    levels = {f"({effect} | town)[{k}]" for effect in "1x" for k in range(5)}
    assert found == {"Intercept", "sd(1 | town)", "sd(x | town)", "cor(1, x | town)", *levels}
