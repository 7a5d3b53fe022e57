"""The MM fit, and the screens that are built on it."""

from pymc_rbetel.estimation.mm import MMResult, mm_regression
from pymc_rbetel.screening.adaptive import adaptive_screen, screen_report
from pymc_rbetel.screening.plain import screen

__all__ = ["MMResult", "adaptive_screen", "mm_regression", "screen", "screen_report"]
