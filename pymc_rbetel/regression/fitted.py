"""A regression together with one of its fits."""

from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_rbetel.compat import Results
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.flags import INDICATORS
from pymc_rbetel.regression.preparation import Prepared
from pymc_rbetel.results.table import inclusion


class Fitted(NamedTuple):
    """What the tables and plots work from. The model is the one that gave these results."""

    design: Design
    prepared: Prepared
    model: pm.Model
    idata: Results
    draws: np.ndarray  # of the coefficients, by chain, draw and term

    def outlier_probabilities(self) -> np.ndarray:
        """Return one for each row that is used. A row that is split has the larger of its two."""
        design, found = self.design, np.zeros(len(self.design.index))
        if self.prepared.log_odds is not None:
            rows = np.arange(len(found)) if design.counts is None else design.sources
            np.maximum.at(found, rows, 1 - inclusion(self.idata, INDICATORS)[1])
        return found

    def flagged(self) -> np.ndarray:
        """Tell which of the rows that are used are more likely outliers than not."""
        return self.outlier_probabilities() > 0.5
