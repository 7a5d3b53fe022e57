"""The screens: a pilot gives residuals, a mixture judges them, and a report shows it.

`stages` runs the three in turn. `adaptive` is the way in for users' arrays, and `models` for a
model that a front end has read. `plain` is the screen for normal errors, which needs no mixture.
"""

from pymc_rbetel.estimation.mm import MMResult, mm_regression
from pymc_rbetel.screening.adaptive import adaptive_screen, screen_report
from pymc_rbetel.screening.plain import screen

__all__ = ["MMResult", "adaptive_screen", "mm_regression", "screen", "screen_report"]
