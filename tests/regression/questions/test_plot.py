"""What `plot_effect` draws, read back from its figure."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_rbetel.regression.questions import effect_plot
from tests.regression.cases import workers
from tests.regression.questions.cases import made_up

DATA = workers(240)


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def dots(ax):
    return [x.get_offsets().data for x in ax.collections if type(x).__name__ == "PathCollection"]


def legend(owner):
    return [x.get_text() for x in owner.get_texts()]


def test_each_curve_is_the_average_prediction_of_its_rows():
    reg, idata = made_up("hired ~ x * region + z + (1 | year)", DATA, link="logit")
    (ax,) = reg.plot_effect(idata, "x", "region").axes
    assert legend(ax.get_legend()) == ["north", "south", "west"]
    own, (x, y) = DATA[DATA.region == "south"], ax.lines[1].get_data()
    assert (x[0], x[-1]) == (own.x.min(), own.x.max())
    assert_allclose(y[30], reg.predict(idata, own.assign(x=x[30]))["mean"].mean())
    figure = reg.plot_effect(idata, "region", "year")
    assert len(figure.axes[0].lines) == 13 and "Each year" in legend(figure.legends[0])


def test_the_band_is_the_interval_of_a_prediction():
    reg, idata = made_up("y ~ poly(x, 2)", DATA)
    (ax,) = reg.plot_effect(idata, "x", prob=0.5).axes
    outline = ax.collections[0].get_paths()[0].vertices
    ends = np.unique(outline[outline[:, 0] == DATA.x.max(), 1])
    assert_allclose(ends, reg.predict(idata, prob=0.5).loc[DATA.x.idxmax(), "lower":])


def test_absorbed_effects_keep_their_level_and_its_noise():
    reg, idata = made_up("y ~ x", DATA, spread=1e-9, absorb="year")
    (ax,) = reg.plot_effect(idata, "x").axes
    assert_allclose(np.interp(DATA.x.mean(), *ax.lines[0].get_data()), DATA.y.mean())
    outline = ax.collections[0].get_paths()[0].vertices
    errors = DATA.y - reg.predict(idata)["mean"]
    sd = np.sqrt(errors @ errors / (len(DATA) - 12) / len(DATA))
    assert_allclose(np.ptp(outline[outline[:, 0] == DATA.x.max(), 1]), 2 * 1.96 * sd, rtol=1e-3)


def test_offsets_give_rates_and_trials_shares():
    reg, idata = made_up("visits ~ union + x", DATA, link="log", offset="log_w")
    (ax,) = reg.plot_effect(idata, "union").axes
    assert_allclose(dots(ax)[0][:, 1], DATA.visits / DATA.w)
    rate = reg.predict(idata, DATA.assign(union=True))["mean"].sum() / DATA.w.sum()
    assert_allclose(ax.lines[0].get_ydata()[-1], rate)
    data = DATA.assign(tries=DATA.visits + 3, year=2000 + DATA.index % 12)
    reg, idata = made_up("visits ~ x + year", data, link="logit", trials="tries")
    (ax,) = reg.plot_effect(idata, "x", "year").axes
    assert_allclose(dots(ax)[0][:, 1], data.visits / data.tries)
    assert legend(ax.get_legend()) == ["2000 to 2003", "2004 to 2007", "2008 to 2011"]


@pytest.mark.parametrize("options", [{}, {"quantile": 0.5}])
def test_gross_errors_lie_on_the_edge(options):
    data = DATA.assign(y=DATA.y.mask(DATA.index == 0, 5000), x=DATA.x.mask(DATA.index == 1, 999))
    reg, idata = made_up("y ~ x", data, robust=True, **options)
    (ax,) = reg.plot_effect(idata, "x").axes
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert right - left < 2 * np.ptp(DATA.x) and top - bottom < 2 * np.ptp(DATA.y)
    drawn = np.vstack(dots(ax)).tolist()
    assert len(drawn) == len(data) and [data.x[0], top] in drawn and [right, data.y[1]] in drawn


def test_many_rows_are_thinned_and_decades_get_a_logarithmic_axis(monkeypatch):
    monkeypatch.setattr(effect_plot, "_MOST_ROWS", 100)
    reg, idata = made_up("y ~ np.log(size)", DATA.assign(size=np.exp(3 * DATA.x)))
    figure = reg.plot_effect(idata, "size")
    assert figure.axes[0].get_xscale() == "log" and len(dots(figure.axes[0])[0]) == 100
    assert "Rows kept (100 of 240 shown)" in legend(figure.legends[0])


def test_what_cannot_be_drawn_is_refused():
    reg, idata = made_up("y ~ x + z + x:odd", DATA.assign(odd=DATA.firm % 2), absorb="firm")
    for arguments, message in {
        ("xx",): "no variable 'xx'. The nearest is 'x'",
        ("x", "frim"): "nearest is 'firm'",
        ("x", "x"): "both 'x'",
        ("firm",): "groups the rows",
        ("odd",): "absorbed effects hide",
    }.items():
        with pytest.raises(ValueError, match=message):
            reg.plot_effect(idata, *arguments)
    assert not plt.get_fignums()
