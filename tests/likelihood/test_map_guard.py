import warnings

import pymc as pm
import pytest

from tests.helpers import contaminated, linear_model

Y = contaminated(40, 8)


def find_map(unit, method):
    model = linear_model(unit * Y, share=None, prior_sd=1e4 * unit)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mode = pm.find_MAP(start={"theta": unit}, method=method, model=model, progressbar=False)
    messages = [str(warning.message) for warning in caught]
    assert not any("object mode" in message for message in messages)
    return mode["theta"] / unit, any("convex hull" in message for message in messages)


@pytest.mark.parametrize("method", ["L-BFGS-B", "BFGS"])
@pytest.mark.parametrize("unit", [1e-2, 1e-8])
def test_the_right_answer_or_a_warning(unit, method):
    mode, warned = find_map(unit, method)
    assert warned or mode == pytest.approx(Y.mean(), abs=1e-3)


@pytest.mark.parametrize(("unit", "method"), [(1.0, "L-BFGS-B"), (0.05, "BFGS"), (0.05, "Powell")])
def test_no_warning_with_the_right_answer(unit, method):
    assert find_map(unit, method) == (pytest.approx(Y.mean(), abs=1e-3), False)
