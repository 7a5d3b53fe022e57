"""The second stage: learn the shape of a pilot's residuals, and weigh each row against it."""

# Pickled reports name these two here.
from pymc_rbetel.screening.mixture.densities import Form, Mixture

__all__ = ["Form", "Mixture"]
