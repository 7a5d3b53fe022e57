import warnings

import numpy as np

from pymc_rbetel.diagnostics import checklist
from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of


def finished(model, centre, sd):
    """Return a fit whose draws of ``beta`` are normal, so that no chain need run."""
    draws = np.random.default_rng(0).normal(centre, sd, (200, len(centre)))
    base = model.initial_point(0)
    if "s" in base:
        base["s"] = np.ones_like(base["s"])
    points = [base | {"beta": x} for x in draws]
    return Finished(Space(structure_of(model)), [points], [], None, None)


def findings(model, centre, sd):
    """Return what the checks say of such draws."""
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        vocabulary.speaking(vocabulary.of(model)),
    ):
        checklist.run(finished(model, centre, sd))
    return " ".join(str(x.message) for x in caught)


def hc3(y, X, Z=None):
    """Return the ordinary estimate, and its jackknife standard errors."""
    solver = np.linalg.pinv(X) if Z is None else np.linalg.solve(Z.T @ X, Z.T)
    left_out = (y - X @ solver @ y) / (1 - np.einsum("ij,ji->i", X, solver))
    return solver @ y, np.linalg.norm(solver * left_out, axis=1)
