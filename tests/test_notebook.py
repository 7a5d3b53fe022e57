"""In a notebook, descriptions show the lines of their text, and labels stay as they are written."""

from xml.etree import ElementTree

import numpy as np
import pymc as pm
import pytest

import pymc_rbetel as rb

Y = np.r_[50, np.random.default_rng(0).normal(size=59)]
LABEL = "<script>$a$ & \\(b\\)</script>"


def regression():
    data = {"y": Y, LABEL: np.resize(["<b>", "<i>"], 60), "<u>": np.ones(60)}
    return rb.Regression(f"y ~ `{LABEL}`", data, weights="<u>")


def conditions():
    with pm.Model():
        return rb.screen_conditions(rb.moments.location(Y, pm.Normal("mu", 0, 10)))


@pytest.mark.parametrize("make", [regression, lambda: rb.screen_report(Y), conditions])
def test_the_table_has_the_words_of_the_text(make):
    shown = make()
    table = ElementTree.fromstring(shown._repr_html_().replace("<br>", "\n"))
    assert {x.tag for x in table.iter()} <= {"table", "thead", "tbody", "tr", "th", "td", "span"}
    cells = " ".join("".join(cell.itertext()) for row in table.find("tbody") for cell in row)
    assert cells.split() == repr(shown).replace(": ", " ").split()
    assert all(x in "$\\" or not {"$", "\\"} & set(x) for x in table.itertext())
