"""What the rows did to a `Regression`'s fit."""

import pandas as pd

from pymc_rbetel import names
from pymc_rbetel.refits.base import Posterior
from pymc_rbetel.refits.front_end import Ordinary
from pymc_rbetel.refits.table import tabulate
from pymc_rbetel.regression import ordinary, refits
from pymc_rbetel.regression.fitted import Fitted


def _ordinary(fitted: Fitted) -> Ordinary:
    """Return what the model was built with. The pickles of earlier releases lack it."""
    found = getattr(fitted.model[names.COEFFICIENTS].tag, "ordinary", None)
    return found or ordinary.compare(fitted.design, fitted.prepared, own_priors=False)


def set_aside(fitted: Fitted) -> str | None:
    """Return the line that the fit logged, or None if it flags no row."""
    if not (flagged := fitted.flagged()).any():
        return None
    return _ordinary(fitted).line(flagged, Posterior.of(fitted.design.terms, fitted.draws))


def table(fitted: Fitted) -> pd.DataFrame:
    """Return `sensitivity`'s table, with a row for each term."""
    subject = refits.subject(fitted.design, fitted.prepared, ~fitted.flagged())
    posterior = Posterior.of(fitted.design.terms, fitted.draws)
    return tabulate(subject, posterior, _ordinary(fitted).all_rows).rename_axis(names.TERM)
