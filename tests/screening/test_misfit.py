"""The plain screen warns when its assumption fails by enough to matter, and only then."""

import numpy as np
import pytest

import pymc_rbetel as rb
from pymc_rbetel.screening.misfit import misfit
from tests.helpers import classic
from tests.screening.cases import line


@pytest.mark.parametrize(
    ("errors", "change", "cause"),
    [
        ("exponential", lambda y: y, "are skewed"),
        ("left skew", lambda y: y, "are skewed"),
        ("fan", lambda y: y, "spread changes"),
        ("normal", lambda y: np.maximum(y, 1.5), "tied at a floor"),
        ("normal", lambda y: y + 6 * (np.arange(400) < 160), "two groups"),
    ],
)
def test_the_plain_screen_warns_when_its_assumption_fails(errors, change, cause):
    _, y, X = line(errors)
    with pytest.warns(UserWarning, match=rf"{cause}.*rb\.adaptive_screen"):
        rb.screen(change(y), X)


@pytest.mark.filterwarnings("error")
def test_the_plain_screen_is_quiet_when_it_holds():
    for name in ["animals2", "stars_cyg", "phones", "hbk", "newcomb"]:
        rb.screen(*classic(name))
    for seed, n in enumerate([30, 100, 300, 3000]):
        for share, offset in [(0, 0), (0.05, 4), (0.2, 6), (0.1, -1e4)]:
            _, y, X = line("normal", n, seed)
            rb.screen(y + offset * (np.arange(n) < share * n), X)
        rb.screen(np.round(y))


@pytest.mark.parametrize(
    "errors",
    [
        pytest.param(lambda e, x: e + 0.03 * e**2, id="slight skew"),
        pytest.param(lambda e, x: e * np.exp(x / 20), id="slight fan"),
        pytest.param(lambda e, x: e + 6 * (np.arange(len(e)) % 4 == 0), id="a plain cluster"),
        pytest.param(lambda e, x: np.where(np.arange(len(e)) % 7, e, 6 + e / 10), id="a small one"),
    ],
)
def test_many_rows_do_not_make_a_harmless_departure_a_misfit(errors):
    e, x = np.random.default_rng(0).normal(size=(2, 50_000))
    assert misfit(x + errors(e, x), errors(e, x)) is None
