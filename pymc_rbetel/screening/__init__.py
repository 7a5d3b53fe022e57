"""The MM fit, and the screens that are built on it."""

from pymc_rbetel.screening.mm import MMResult, mm_regression
from pymc_rbetel.screening.plain import screen

__all__ = ["MMResult", "mm_regression", "screen"]
