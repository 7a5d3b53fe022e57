"""The table of the rows that a fit flags."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_rbetel.regression import prediction
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.fitted import Fitted
from pymc_rbetel.regression.frame import Frame, Table
from pymc_rbetel.regression.preparation import Prepared, log_odds_by_label
from pymc_rbetel.screening import reasons
from pymc_rbetel.screening.models import kept_rows, prior_log_odds

_BEYOND_DOUBT = 5.0  # log odds; only spare instruments could still flag a row with more
_BY_THE_FIT = "conditions that it does not meet"
_THEIRS = " (data)"


def _plain(value: Any) -> Any:
    return value if pd.api.types.is_scalar(value) else repr(value)


def suspects(data: Frame, design: Design, prepared: Prepared) -> pd.DataFrame:
    """Copy the rows that may be flagged, with all their columns, by their places among the used.

    The model keeps no more of the frame than that, and none of its objects, which may not pickle.
    """
    log_odds, rows = log_odds_by_label(design, prepared), np.zeros(0, int)
    if log_odds is not None:
        rows = np.flatnonzero(log_odds + prior_log_odds(log_odds) < _BEYOND_DOUBT)
    own = Table(data).at(design.used[rows]).set_axis(rows)
    for j in np.flatnonzero(own.dtypes.to_numpy() == np.dtype(object)):
        own.isetitem(j, own.iloc[:, j].map(_plain))
    return own


def _reasons(fitted: Fitted, rows: np.ndarray) -> np.ndarray:
    log_odds, why = log_odds_by_label(fitted.design, fitted.prepared), fitted.prepared.reasons
    if log_odds is None:
        return np.zeros(0, object)
    codes = np.full(len(rows), reasons.REGRESSOR) if why is None else why[rows]
    words = np.array(reasons.WORDS, object)[codes]
    spare = len(fitted.design.instruments) > len(fitted.design.terms)
    return np.where(spare & kept_rows(log_odds)[rows], _BY_THE_FIT, words)


def _own_columns(design: Design, saved: pd.DataFrame | None, rows: np.ndarray) -> pd.DataFrame:
    """Return the frame's columns. A row that was beyond doubt has only those of the formula."""
    if saved is not None and np.isin(rows, saved.index).all():
        return saved.loc[rows]
    known = design.formula.columns.iloc[design.used[rows]].set_axis(rows)
    if saved is None:
        return known
    own = saved.reindex(rows)
    own[list(known)] = known
    return own


def table(fitted: Fitted, saved: pd.DataFrame | None) -> pd.DataFrame:
    """Return the table of `Regression.outliers`. ``saved`` is from `suspects`."""
    design, chances = fitted.design, fitted.outlier_probabilities()
    rows = np.flatnonzero(fitted.flagged())
    rows = rows[np.argsort(-chances[rows], kind="stable")]
    ours = pd.DataFrame(
        {
            "outlier_probability": chances[rows],
            "reason": _reasons(fitted, rows),
            "observed": design.by_label.y[rows],
            "fitted": prediction.of_used_rows(fitted, rows),
        }
    )
    own = _own_columns(design, saved, rows).reset_index(drop=True)
    own = own.rename(columns={name: name + _THEIRS for name in ours})
    return pd.concat([ours, own], axis=1).set_axis(design.index[rows])
