"""Which repeated values of y are bounds, inner piles or codes."""

import numpy as np
import pytest

from pymc_rbetel.screening.piles import find_piles

E = np.random.default_rng(0).normal(size=400)


@pytest.mark.parametrize(
    ("value", "count", "rest", "kind"),
    [
        pytest.param(0, 600, 1000 + E, "bound", id="a far majority"),
        pytest.param(5, 30, np.repeat([1, 2, 3], [200, 500, 200]), "bound", id="a wider top band"),
        pytest.param(0, 200, np.r_[np.exp(E), -0.1, -0.2], "bound", id="a floor with two slips"),
        pytest.param(
            3, 60, np.r_[3 - np.exp(E), [999] * 200], "bound", id="a ceiling below a code"
        ),
        pytest.param(40, 300, np.round(35 + 8 * E), "inner", id="a standard week"),
        pytest.param(50, 20, np.r_[E[:150], 50 + np.abs(E)], None, id="the edge of one group"),
        pytest.param(-99, 3, E[:12], "coded", id="three codes in a small sample"),
        pytest.param(999, 10, np.r_[E, 800 + 30 * E[:30]], "coded", id="past many gross errors"),
        pytest.param(99, 12, np.r_[E, np.geomspace(3, 90, 60)[::7]], "coded", id="past a trail"),
    ],
)
def test_the_kind_of_a_pile(value, count, rest, kind):
    piles = find_piles(np.r_[np.full(count, float(value)), rest])
    assert [name for name, rows in piles._asdict().items() if rows[0]] == [kind] * bool(kind)
