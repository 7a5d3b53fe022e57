"""For each special rule of the search, a model that needs it."""

from unittest.mock import Mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import pymc_rbetel as rb
from pymc_rbetel.estimation import gmm
from pymc_rbetel.start import modes, pull, rows, search
from pymc_rbetel.start.find import Starter
from pymc_rbetel.start.fitting import Fitter
from pymc_rbetel.start.scope import Centre, Scope
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of
from tests.helpers import KEYS, contaminated, linear_model, with_intercept

Y, X = np.random.default_rng(0).normal(size=(2, 200))
YEARS = with_intercept(2000 + 5 * X)


def model_of(g, robust=False, **options):
    with pm.Model() as model:
        rb.RBETEL("s", g(), 0.9, **options) if robust else rb.BETEL("e", g(), **options)
    return model


def find(model, chains=4, seed=0):
    """Return what `rb.find_start` finds, with its modes and their spreads."""
    return Starter(structure_of(model), {}, repeated=False).find(
        chains, np.random.default_rng(seed)
    )


def best(model):
    return find(model, 1).centres[0]


def sds(centre):
    return np.linalg.norm(centre.spread, axis=1)


def normal(sd, shape=None, mean=0):
    return pm.Normal("b", mean, sd, shape=shape)


# Fitting from an origin


@pytest.mark.parametrize("robust", [False, True])
def test_the_few_ones_of_a_binary_response_are_not_outliers(robust):
    rng = np.random.default_rng(3)  # a sample that weighting its ones down separates
    design = with_intercept(rng.random(150) < 0.65, rng.exponential(700, 150))
    y = 1.0 * (rng.random(150) < special.expit(design @ [0, -1.8, -0.002]))
    units = np.array([1, 1, 1e-3])
    root = optimize.root(
        lambda b: (y - special.expit(design * units @ b)) @ design * units, [0] * 3
    )
    centre = best(model_of(lambda: rb.moments.glm(y, design, normal(10, 3), "logit"), robust))
    assert np.all(np.abs(centre.point["b"] - root.x * units) < 0.5 * sds(centre))
    assert_allclose(centre.point["b"][1], root.x[1], atol=0.5)


def test_the_components_of_a_mixture_are_not_each_others_outliers():
    y = np.where(np.arange(200) < 70, 55, 80) + 6 * Y

    def g():
        b, p = normal(20, 2, 70), pm.Beta("p", 2, 2)
        r = pt.sigmoid(pt.log(p / (1 - p)) - ((y - b[0]) ** 2 - (y - b[1]) ** 2) / 72)
        return pt.stack([r - p, r * (y - b[0]), (1 - r) * (y - b[1])], axis=1)

    for seed in range(3):
        found = sorted(centre.point["b"].tolist() for centre in find(model_of(g), 1, seed).centres)
        assert_allclose(found, [[55, 80], [80, 55]], atol=2)


def test_a_score_that_fades_far_away_needs_other_origins():
    centre = best(model_of(lambda: (e := 40 + 10 * Y - normal(40)) / (100 + e**2)))
    assert centre.point["b"] == pytest.approx(40, abs=2)


def test_rows_that_are_not_finite_at_the_origin():
    y = 3 + np.exp(Y / 2)
    root = optimize.brentq(lambda b: np.log(y - b).mean(), 2, 3.1)
    centre = best(model_of(lambda: pt.log(y - normal(2, mean=3.6)), robust=True))
    assert centre.point["s"].all()
    assert centre.point["b"] == pytest.approx(root, abs=0.02)


def test_a_plateau_that_cannot_be_blurred():
    centre = best(model_of(lambda: pt.sign(5000 + Y - normal(1e4))))
    assert centre.point["b"] == pytest.approx(5000, abs=0.3)


@pytest.mark.parametrize(
    "sign",
    [lambda x: x - 0.5, lambda x: pt.switch(x, 0.5, -0.5), lambda x: x.astype("int64") - 0.5],
    ids=["comparison", "switch", "cast"],
)
def test_a_median_regression_on_years(sign):
    y = YEARS @ [-9000, 7] + Y
    centre = best(model_of(lambda: sign(y < YEARS @ normal(1e5, 2))[:, None] * YEARS))
    assert centre.point["b"][1] == pytest.approx(7, abs=0.06)
    assert sds(centre)[1] == pytest.approx(np.sqrt(np.pi / 2 / 200) / 5, rel=0.5)


def test_a_quantiles_spread_matches_its_asymptotic_law():
    errors = []
    for seed, (q, n) in enumerate(8 * [(0.5, 200), (0.5, 1000), (0.8, 200), (0.8, 1000)]):
        x, e = np.random.default_rng(seed).normal(size=(2, n))
        design = with_intercept(x + 5)
        with pm.Model() as model:
            rb.BETEL("e", rb.moments.quantile(x + e, design, normal(100, 2), q))
        root = np.linalg.cholesky(design.T @ design).T * stats.norm.pdf(stats.norm.ppf(q))
        errors.append(np.log(linalg.svdvals(root @ best(model).spread / np.sqrt(q * (1 - q)))))
    assert np.sqrt(np.mean(np.square(errors))) < 0.22


def test_a_flat_prior_does_not_bound_the_spread():
    centre = best(model_of(lambda: 1e4 * Y - pm.Flat("b")))
    assert sds(centre) == pytest.approx(1e4 * Y.std() / np.sqrt(200), rel=0.05)


@pytest.mark.parametrize(("sd", "moves"), [(0.3, False), (0.01, True)])
def test_a_prior_moves_an_estimate_only_for_a_gain(sd, moves):
    fit, scale = gmm.Fit(np.ones(1), np.full((1, 1), 0.1), 1), np.full(1, sd)
    log_prior = lambda x: -(x @ x) / 2 / sd**2  # noqa: E731
    found = pull.toward_prior(fit, lambda x: (x - 1) / 0.1, log_prior, np.zeros(1), scale, False)
    assert (found is not None) == moves
    if moves:
        assert found.x == pytest.approx(100 / (100 + sd**-2), abs=0.1 * sd)


def test_the_compromise_with_a_prior_moves_the_other_parameters_too():
    mix, scale = np.array([[10.0, 10.0], [0.0, 5.0]]), np.array([0.01, 100.0])
    fit = gmm.Fit(np.ones(2), np.linalg.inv(mix), 2)
    log_prior = lambda x: -np.square(x / scale).sum() / 2  # noqa: E731
    found = pull.toward_prior(fit, lambda x: mix @ (x - 1), log_prior, np.zeros(2), scale, False)
    exact = np.linalg.solve(mix.T @ mix + np.diag(scale**-2), mix.T @ mix @ fit.x)
    assert_allclose(found.x, exact, atol=0.02)


def test_a_median_beyond_the_priors_support():
    centre = best(model_of(lambda: pt.lt(Y - np.median(Y) - 0.1, pm.HalfNormal("b")) - 0.5))
    assert np.exp(centre.point["b_log__"]) > 1e-3


# Choosing rows


@pytest.mark.parametrize(("y", "limit"), [(contaminated(400, 6), 150), (np.exp(Y / 2), 30)])
def test_the_density_judges_where_a_long_tail_ends(y, limit, monkeypatch):
    model = linear_model(y, share=(20, 2), keys=KEYS)
    found = best(model).log_density
    monkeypatch.setattr(rows, "LIMITS", [x for x in rows.LIMITS if x != limit])
    assert found > best(model).log_density + 1


def test_log_odds_that_reject_every_row_leave_a_majority():
    with pytest.warns(rb.ScreenWarning):
        centre = best(linear_model(5000 + Y, log_odds=np.full(200, -4.0), prior_sd=1e4))
    assert centre.point["s"].sum() == 101


@pytest.mark.parametrize("regularised", [False, True])
def test_a_category_of_two_keeps_its_outlier_only_for_a_hull(regularised, recwarn):
    design, y = with_intercept(np.arange(200) < 2), Y + 50 * np.isin(np.arange(200), [0, 9])
    options = {"regularize": rb.Regularizer(np.eye(2), 1.0)} if regularised else {}
    log_odds = np.where(y > 20, -20.0, 3.0)
    g = lambda: rb.moments.regression(y, design, normal(100, 2))  # noqa: E731
    kept = best(model_of(g, robust=True, log_odds=log_odds, **options)).point["s"]
    assert np.flatnonzero(kept == 0).tolist() == ([0, 9] if regularised else [9])
    assert any("force row 0" in str(x.message) for x in recwarn) != regularised


def test_gross_rows_stay_if_the_hull_needs_them():
    other = np.r_[-1e4, 1 + np.abs(X[1:])]
    assert best(model_of(lambda: pt.stack([Y - normal(10), other], axis=1), True)).point["s"][0]


# Finding a feasible point, and climbing


def invalid_instruments(seed, n=14, flaw=1.5):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 4))
    x = z[:, 0] + rng.normal(size=n)
    y = x + flaw * z[:, 1] + rng.normal(size=n)
    design, instruments = with_intercept(x), with_intercept(z)
    return model_of(lambda: rb.moments.instrumental(y, design, instruments, normal(10, 2)))


def test_conditions_that_disagree_have_their_mode_and_width_off_the_estimate():
    model = invalid_instruments(0, 200, 0.8)
    centre, space = best(model), Space(structure_of(model))
    for axis in centre.spread.T:
        near = [space.log_density({"b": centre.point["b"] + t * axis}) for t in (-1, 1)]
        assert_allclose(centre.log_density - np.array(near), 0.5, atol=0.2)


def test_a_thin_hull_is_sought_around_both_fits():
    assert best(invalid_instruments(7)).log_density > -30


@pytest.mark.parametrize(("away", "hunts"), [(1.5, False), (12, True)])
def test_a_hull_beside_the_estimate_is_found(away, hunts, monkeypatch):
    model = model_of(lambda: Y - normal(10))
    fit = gmm.Fit(np.array([Y.max() + 0.2 * away]), np.full((1, 1), 0.2), 1)
    monkeypatch.setattr(Fitter, "_fit", lambda *_: fit)
    monkeypatch.setattr(search, "probe", probe := Mock(wraps=search.probe))
    assert best(model).point["b"] == pytest.approx(Y.mean(), abs=0.02)
    assert any(call.args[-1] for call in probe.call_args_list) == hunts


def test_a_mode_on_the_priors_edge_keeps_a_usable_spread():
    centre = best(model_of(lambda: Y - 0.2 - pm.HalfNormal("b", default_transform=None)))
    assert 0 <= centre.point["b"] < 0.02
    assert sds(centre) > 1e-3  # the posterior's is about 0.02


# Modes


def test_every_sign_and_order_of_many_parameters():
    noise = np.random.default_rng(1).normal(size=(100, 12))

    def g():
        b, rest = normal(3, 2, [2, 8]), pm.Normal("rest", 0, 3, shape=10)
        return noise + pt.concatenate([[10 - b.sum(), 16 - b.prod()], [0] * 10 - rest])

    found = [centre.point["b"] for centre in find(model_of(g)).centres]
    assert_allclose(found, [[2, 8], [8, 2]], atol=0.3)


def test_a_vague_prior_hides_no_root_near_its_centre():
    assert (
        len(find(model_of(lambda: Y + 1 - 4 * pt.exp(-((normal(30) - 1) ** 2) / 2))).centres) == 2
    )


@pytest.mark.parametrize(("mean", "count"), [(1.2, 2), (3, 1)])
def test_a_minor_mode_gets_no_chain_and_a_negligible_one_no_place(mean, count):
    starts = find(model_of(lambda: Y + 9 - normal(1, mean=mean) ** 2))
    assert len(starts.centres) == count
    assert all(point["b"] > 0 for point in starts.points)


def test_a_saddle_does_not_hide_the_modes_beside_it():
    y = np.random.default_rng(3).normal(size=(200, 3)) + X[:, None] * [1, 2, 1.5]

    def g():
        b = normal(3, 3)
        return pt.stack([y[:, i] * y[:, i - 1] - b[i] * b[i - 1] for i in range(3)], axis=1)

    found = [np.abs(centre.point["b"]) for centre in find(model_of(g)).centres]
    assert_allclose(found, [[1, 2, 1.5]] * 2, atol=0.3)


@pytest.mark.parametrize(("spread", "soundings"), [(1e-3, True), (0.1, False)])
def test_near_points_and_those_with_no_valley_between_are_one_mode(spread, soundings):
    space = Space(structure_of(model_of(lambda: Y - normal(10))))
    points = [{"b": np.array(Y.mean() + gap)} for gap in (-0.1, 0.1)]
    centres = [Centre(x, np.full((1, 1), spread), space.log_density(x)) for x in points]
    space.log_density = Mock(wraps=space.log_density)
    assert modes._same(Scope(space, points[0], (), np.random.default_rng(0)), *centres)
    assert space.log_density.called == soundings


def test_further_origins_cost_little(monkeypatch):
    monkeypatch.setattr(search, "polish", polish := Mock(wraps=search.polish))
    find(linear_model(Y, share=None, keys=KEYS))
    assert polish.call_count == 1


def test_only_the_first_origin_is_worth_a_hunt_or_a_pull(monkeypatch):
    monkeypatch.setattr(search, "probe", probe := Mock(wraps=search.probe))
    monkeypatch.setattr(pull, "toward_prior", pulls := Mock(wraps=pull.toward_prior))
    find(model_of(lambda: (e := Y - normal(100)) / (4 + e**2)))
    assert not any(call.args[-1] for call in probe.call_args_list)
    find(model_of(lambda: Y + 9 - normal(1, mean=3) ** 2))
    assert not pulls.called


# Dispersing the chains


def test_chains_keep_off_the_edge_of_a_small_hull():
    design = with_intercept(*np.random.default_rng(1).normal(size=(3, 12)))
    model = linear_model(Y[:12], design, share=None)
    starts, space = find(model, 50), Space(structure_of(model))
    assert min(map(space.log_density, starts.points)) > starts.centres[0].log_density - 30


def test_a_variable_outside_g_is_jittered_on_its_own_scale():
    model = model_of(lambda: Y - normal(1, mean=pm.Normal("m", 0, 1e-4)))
    m = np.array([start["m"] for start in rb.find_start(model, 8, 0)])
    assert 3e-5 < m.std() < 3e-4


def test_chains_keep_off_the_cliff_of_a_log_scale():
    def g():
        b = pt.concatenate([normal(10, 2), [pm.HalfNormal("c", 1e-4)]])
        return np.random.default_rng(1).normal(size=(200, 3)) - b

    c = np.array([start["c"] for start in rb.find_start(model_of(g), 200, 0)])
    assert stats.halfnorm.sf(c.max() / 1e-4) > 1e-7
