"""What the adaptive screen tells the user."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pymc_rbetel as rb
from tests.screening.cases import censored, line


@pytest.mark.parametrize(
    ("errors", "sign", "form"),
    [
        ("normal", 1, "normal, with a constant scale"),
        ("exponential", 1, "skewed to the right, with a constant scale"),
        ("exponential", -1, "skewed to the left, with a constant scale"),
        ("fan", 1, "normal, with a scale that grows with the fitted value"),
        ("fan", -1, "normal, with a scale that shrinks with the fitted value"),
    ],
)
def test_the_form_and_the_share(errors, sign, form):
    _, y, X = line(errors)
    y[:20] += 500
    report = rb.screen_report(sign * y, X)
    assert (report.form, report.share_doubted) == (form, 0.05)
    assert_array_equal(report.log_odds, rb.adaptive_screen(sign * y, X))


def test_the_summary_counts_each_kind_of_row():
    y, X, *_ = censored()
    y[:8], y[8:11], X[11:13, 1] = -9999, [300, 400, 500], 1000
    assert str(rb.screen_report(y, X)).splitlines()[1:] == [
        f"Kept as ties: {np.sum(y[13:] == 0)} rows",
        "Doubted: 13 of 400 rows (3.2%)",
        "  3 for a residual beyond the bulk",
        "  8 for a repeated value far from the rest of y",
        "  2 for a gross error in a regressor",
    ]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_plot_shows_the_rows_under_their_density(sign):
    _, y, X = line("skewed fan")
    y[:20] += 500
    ax = rb.screen_report(sign * y, X).plot()
    good, doubted = ([bar.get_height() for bar in bars] for bars in ax.containers)
    centres = np.array([bar.get_center()[0] for bar in ax.containers[0]])
    assert (sum(good), sum(doubted)) == (380, 20)
    assert np.all(sign * centres[np.nonzero(doubted)] > 50)
    grid, curve = ax.lines[0].get_data()
    expected = np.interp(centres, grid, curve)
    assert expected.sum() == pytest.approx(380, rel=0.1)
    assert np.corrcoef(expected, good)[0, 1] > 0.95


def test_there_is_no_plot_without_a_density():
    with pytest.warns(UserWarning, match="too few values"):
        report = rb.screen_report(np.arange(40) % 2)
    with pytest.raises(ValueError, match="too discrete"):
        report.plot()
