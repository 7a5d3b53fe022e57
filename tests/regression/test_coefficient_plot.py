"""Which coefficients share an axis, and what is in view."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from pymc_rbetel.regression import coefficient_plot
from pymc_rbetel.regression.display import normal_table
from pymc_rbetel.regression.levels.groupings import spread_names
from pymc_rbetel.regression.panels import panels_of
from tests.regression.cases import workers
from tests.regression.formula.cases import design

DATA = workers().assign(size=lambda x: 100 * x.w, many=np.arange(600) % 150)


def grouped(formula, terms=None, **options):
    own = design(formula, DATA, **options)
    return [x.rows for x in panels_of(own, [*own.terms, *spread_names(own.groupings)], terms)]


def drawn(formula, data=DATA, terms=None):
    """Plot a posterior of 5 ± 0.1 for each term."""
    own = design(formula, data)
    ours = normal_table(*np.outer([5, 0.1], np.ones(len(own.terms))), 0.95).set_axis(own.terms)
    plt.close(figure := coefficient_plot.plot(own, ours, 0.95, terms))
    return figure


@pytest.mark.parametrize(
    ("right", "sizes"),
    [
        ("x * region", [1, 1, 2, 2]),
        ("0 + region:size", [3]),
        ("C(year, contr.helmert)", [1, 11]),
        ("bs(x, df=5) + poly(z, 3)", [1, 5, 3]),
        ("0 + region:poly(size, 2, raw=True)", [3, 3]),
        ("x + [region ~ z + z2]", [1, 1, 2]),
        ("(x + z | year)", [1, 1, 1, 1, 3]),
    ],
)
def test_rows_in_the_same_units_share_an_axis(right, sizes):
    assert list(map(len, grouped(f"y ~ {right}"))) == sizes


def test_absorbed_terms_have_no_axis():
    assert list(map(len, grouped("y ~ x + region:C(union)", absorb="region"))) == [1, 3]


def test_terms_are_rows_or_whole_terms_in_the_order_given():
    formula, south, west = "y ~ x * C(region)", "C(region)[T.south]", "C(region)[T.west]"
    assert grouped(formula, "C(region)") == [[south, west]]
    assert grouped(formula, pd.Index([west, "x", south])) == [[west, south], ["x"]]
    assert grouped(formula, ["C(region) : x"]) == [[f"x:{south}", f"x:{west}"]]
    with pytest.raises(ValueError, match=r"no term 'region'.*'C\(region\)'"):
        grouped(formula, ["region"])


def test_zero_and_both_estimates_are_in_view():
    for ax in drawn("y ~ x + region").axes:
        low, high = ax.get_xlim()
        assert low < 0 < 5.2 < high and not ax.texts
        assert all(low < x < high for line in ax.lines for x in line.get_xdata())


def test_a_ruined_ordinary_estimate_does_not_shrink_ours():
    data = DATA.assign(y=DATA.y + 1e6 * (DATA.index < 30))
    (ax,) = drawn("y ~ 1", data).axes
    assert np.ptp(ax.get_xlim()) < 10
    assert ax.texts[0].get_text().startswith("5e+04 ± ")


def test_labels_fit_and_stay_apart():
    long = {x: f"$ {'a long label ' * 4}{x}{' and its end' * 4} $" for x in DATA.region.unique()}
    figure = drawn("y ~ region + C(many)", DATA.assign(region=DATA.region.map(long)))
    figure.draw_without_rendering()
    assert figure.get_figheight() < 15
    for ax in figure.axes:
        labels = ax.get_yticklabels()
        assert len({x.get_text() for x in labels}) == len(labels)
        assert not any(x.get_window_extent().x0 < 0 for x in labels)
        assert ax.get_window_extent().width > 1.5 * figure.dpi
