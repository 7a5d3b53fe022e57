"""Example data."""

from importlib import resources

import pandas as pd

__all__ = ["animals"]


def animals() -> pd.DataFrame:
    """Return the average body and brain weights of 65 species of land animal.

    Three of them are dinosaurs. The data are from Weisberg (1985), *Applied Linear
    Regression*, and Rousseeuw and Leroy (1987), *Robust Regression and Outlier Detection*,
    as joined in ``Animals2`` of the R package robustbase 0.95-0 (GPL ≥ 2).

    Returns
    -------
    DataFrame
        The columns ``species``, ``body`` (kg) and ``brain`` (g). ``attrs["source"]``
        repeats the source.
    """
    with resources.files(__name__).joinpath("animals.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file)
    table.attrs["source"] = (
        "Weisberg (1985) and Rousseeuw and Leroy (1987), via robustbase::Animals2 0.95-0"
    )
    return table
