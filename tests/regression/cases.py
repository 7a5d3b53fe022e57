import warnings

import numpy as np
import pandas as pd

from tests.helpers import QUIET


def workers(n=600, seed=0):
    """Return a panel with a response of each kind."""
    rng = np.random.default_rng(seed)
    firm, (x, z, z2, u, e) = rng.integers(0, n // 8, n), rng.normal(size=(5, n))
    data = pd.DataFrame(
        {"x": x, "z": z, "z2": z2, "firm": firm, "year": rng.integers(2000, 2012, n)}
    )
    data["region"] = rng.choice(["north", "south", "west"], n)
    data["union"], data["w"] = rng.random(n) < 0.3, rng.uniform(0.5, 3, n)
    data["educ"] = z + z2 + u
    data["y"] = 1 + x + 0.5 * data.union + rng.normal(size=n)[firm] + (u + e) * np.exp(x / 4) / 2
    data["wage"] = data.y + data.educ
    data["log_w"] = np.log(data.w)
    data["visits"] = rng.poisson(data.w * np.exp(0.5 + 0.4 * x) * rng.gamma(4, 0.25, n))
    data["hired"] = x + rng.logistic(size=n) > 0.5
    return data


def fit(reg, draws=500, **options):
    """Fit with two chains, and fail on any warning of ours."""
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.filterwarnings("error", "The ETEL solver")
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        return reg.fit(draws, **{"tune": 300, "random_seed": 1, **QUIET, **options})


def assert_agrees(reg, idata, coef, se, shift=0.5, widest=1.3):
    table = reg.summary(idata)
    medians = idata.posterior["beta"].median(("chain", "draw")).to_numpy()
    coef, se = (x[table.index] if isinstance(x, pd.Series) else x for x in (coef, se))
    assert np.all(np.abs(medians - coef) < shift * se), (medians - coef) / se
    assert np.all((table.sd > 0.8 * se) & (table.sd < widest * se)), table.sd / se
    assert table.ess_bulk.min() > 200


def log_density_near(reg, beta):
    """Return the log density at ``beta``, with the rows that the screen favours."""
    from pymc_rbetel.start.space import Space
    from pymc_rbetel.terms.structure import structure_of

    point = {"beta": np.asarray(beta, float)}
    if reg.log_odds is not None:
        point |= {"s": (reg.log_odds > -3).astype(np.int8), "v_interval__": np.array(2.0)}
    return Space(structure_of(reg.model)).log_density(point), point
