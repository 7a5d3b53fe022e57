import numpy as np
import pandas as pd
import pymc as pm

from pymc_rbetel import compat
from pymc_rbetel.graphs import tensors


def pupils(n=300, schools=25, seed=0):
    """Return rows in schools, which lie in towns and are crossed with examiners."""
    rng = np.random.default_rng(seed)
    school, examiner = rng.integers(0, schools, n), rng.integers(0, 6, n)
    data = pd.DataFrame({"school": [f"s{k:02}" for k in school], "town": school // 5})
    data["room"], data["examiner"] = rng.integers(0, 2, n), examiner
    data["x"], data["year"] = rng.normal(size=n), rng.integers(2001, 2011, n)
    data["track"] = rng.choice(["arts", "law", "maths"], n)
    level, slope = rng.normal(size=(2, schools))[:, school]
    eta = 0.5 * data.x + level
    data["y"] = 10 + eta + (0.2 + 0.1 * level + 0.2 * slope) * (data.year - 2005)
    data["y"] += 0.7 * rng.normal(size=6)[examiner] + rng.normal(size=n)
    data["passed"], data["visits"] = eta + rng.logistic(size=n) > 0, rng.poisson(np.exp(eta))
    data["tries"] = rng.integers(1, 6, n)
    data["wins"] = rng.binomial(data.tries, 1 / (1 + np.exp(-eta)))
    return data.assign(pupil=range(n))


def from_the_prior(reg, draws):
    """Return prior draws in the place of a posterior. They need nothing compiled."""
    names = [x.name for x in reg.model.deterministics] + ["beta"]
    idata = pm.sample_prior_predictive(
        draws,
        reg.model,
        var_names=names,
        random_seed=1,
        compile_kwargs={"mode": tensors.INTERPRETED},
    )
    return compat.from_groups(posterior=compat.get_group(idata, "prior"))
