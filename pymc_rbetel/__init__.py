"""Bayesian inference from moment conditions in PyMC, robust to outliers."""

from pymc_rbetel import aliases, datasets, moments
from pymc_rbetel.distributions import Inclusion, TruncatedBeta
from pymc_rbetel.exceptions import (
    DataWarning,
    ModelWarning,
    RBETELWarning,
    SamplingWarning,
    ScreenWarning,
    UsageWarning,
)
from pymc_rbetel.likelihood import ETEL
from pymc_rbetel.likelihood.regularizer import Regularizer
from pymc_rbetel.likelihood.solve import solve_etel
from pymc_rbetel.refits.table import sensitivity
from pymc_rbetel.regression.model import Regression
from pymc_rbetel.results.overid import overid_test
from pymc_rbetel.results.plots import plot_fit, plot_k_trace, plot_outliers
from pymc_rbetel.results.table import outlier_table
from pymc_rbetel.results.weights import implied_weights
from pymc_rbetel.sampling.sampler import Sampler, sample
from pymc_rbetel.scores.robustify import robustify
from pymc_rbetel.screening import adaptive_screen, mm_regression, screen, screen_report
from pymc_rbetel.start.find import find_start
from pymc_rbetel.steps.inclusion import InclusionStep
from pymc_rbetel.terms.etel import BETEL, RBETEL, log_etel, screen_conditions
from pymc_rbetel.terms.instruments import instrument_prior

aliases.install()

__version__ = "0.1.0"

__all__ = [
    "BETEL",
    "ETEL",
    "RBETEL",
    "DataWarning",
    "Inclusion",
    "InclusionStep",
    "ModelWarning",
    "RBETELWarning",
    "Regression",
    "Regularizer",
    "Sampler",
    "SamplingWarning",
    "ScreenWarning",
    "TruncatedBeta",
    "UsageWarning",
    "adaptive_screen",
    "datasets",
    "find_start",
    "implied_weights",
    "instrument_prior",
    "log_etel",
    "mm_regression",
    "moments",
    "outlier_table",
    "overid_test",
    "plot_fit",
    "plot_k_trace",
    "plot_outliers",
    "robustify",
    "sample",
    "screen",
    "screen_conditions",
    "screen_report",
    "sensitivity",
    "solve_etel",
]
