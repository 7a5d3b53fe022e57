"""`Regression`: from a formula and a frame to a model, its fit and its tables."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from formulaic.utils.context import capture_context
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel import names
from pymc_rbetel.compat import Results
from pymc_rbetel.estimation.sandwich import influence
from pymc_rbetel.exceptions import RBETELWarning, ScreenWarning, warn
from pymc_rbetel.inputs import arrays, vocabulary
from pymc_rbetel.regression import assembly, display, fingerprint, flags, preparation, report
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.frame import Frame
from pymc_rbetel.regression.new_rows import new_rows
from pymc_rbetel.regression.options import Options
from pymc_rbetel.regression.priors import add_coefficients, default_normals, read_priors
from pymc_rbetel.regression.vocabulary import FormulaVocabulary
from pymc_rbetel.sampling.sampler import sample
from pymc_rbetel.screening.models import kept_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Regression:
    """A regression from a formula, with outliers found and a PyMC model underneath.

    It screens the rows with `adaptive_screen`, and regularises for small samples: by
    ``regularize="auto"``, or with instruments beside `instrument_prior`. Printing it shows
    what it chose.

    Parameters
    ----------
    formula : str
        In formulaic's syntax, with instruments in brackets: ``"np.log(wage) ~ exper +
        C(region) + [educ ~ near_college]"``. A formula can run any code, so never take one
        from a source that you do not trust.
    data : DataFrame
        From pandas or polars.
    link : {"identity", "log", "logit", "probit"}, default "identity"
        The link of the mean. "log" is Poisson regression, for counts and other amounts.
    quantile : float, optional
        Fit this quantile in place of the mean.
    robust : bool, default True
        Whether to look for outliers. Logits, probits, quantiles and two-valued responses look
        only for gross errors in the regressors, and get indicators only if they find some.
    groups : str, optional
        The column whose labels mark clusters. By default the first of ``absorb``.
    lags : int, optional
        For a time series in its order: Newey and West's number of lags.
    absorb : str or list of str, optional
        The columns whose fixed effects are removed by demeaning.
    weights : str, optional
        The column of sampling weights.
    offset : str, optional
        A column that is added to the linear predictor, such as a log exposure.
    trials : str, optional
        For a logit or a probit, the column of totals. The response then counts the successes,
        and each trial counts as a row. ``groups`` allows for overdispersion.
    priors : dict, optional
        Distributions for some terms, such as ``{"educ": pm.Normal.dist(0, 0.1)}``. The others
        get normal priors that are weak on the data's own scale.
    dropna : bool, default False
        Whether to leave out rows with missing or infinite values. A warning counts them.

    Attributes
    ----------
    model : pymc.Model
        Its coefficients are ``beta``, with the dimension ``term``. A model with log odds also
        has the share ``v`` and the indicators ``s``, with the dimension ``row``.
    log_odds : ndarray or None
        The screen's result for the rows that are used, or None if the model has no indicators.
    """

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        link: str = "identity",
        quantile: float | None = None,
        robust: bool = True,
        groups: str | None = None,
        lags: int | None = None,
        absorb: str | Sequence[str] | None = None,
        weights: str | None = None,
        offset: str | None = None,
        trials: str | None = None,
        priors: Mapping[str, TensorVariable] | None = None,
        dropna: bool = False,
    ) -> None:
        options = Options(link, quantile, groups, lags, absorb, weights, offset, trials)  # type: ignore[arg-type]
        self._formula = formula
        self._design = Design(formula, data, options, dropna, capture_context(1) or {})
        self._given = read_priors(priors, self._design.terms)
        self._build(robust)

    def _build(self, robust: bool) -> None:
        design, given = self._design, self._given
        words = FormulaVocabulary(design, own_priors=bool(given))
        with vocabulary.speaking(words):
            self._prepared = prepared = preparation.prepare(design, robust)
            normals = default_normals(prepared.kept, prepared.fit, design.options.family)
            self.log_odds = preparation.log_odds_by_label(design, prepared)
            with pm.Model(coords={names.TERM: design.terms}, model=None) as self.model:
                beta, priors_by_term = add_coefficients(normals, given)
                beta.tag.attributes = self._mark = fingerprint.attributes(design)
                vocabulary.attach(beta, words)
                assembly.add_likelihood(design, prepared, beta)
        self._priors = report.prior_lines(design, self.model, priors_by_term)

    def __repr__(self) -> str:
        """Describe the rows, the groups, the instruments and the priors."""
        return report.describe(self._formula, self._design, self._prepared, self._priors)

    def _draws(self, idata: Results) -> xr.DataArray:
        """Return the draws of beta, if they are for this model and these data."""
        draws = display.coefficient_draws(idata, self._design.terms)
        fingerprint.require_same(draws, self._mark)
        return draws

    def _as_fitted(self, idata: Results) -> "Regression":
        """Return the model without its indicators, if it was fitted that way."""
        return self._unscreened() if flags.unscreened(idata) else self

    def _unscreened(self) -> "Regression":
        """Return the model without any indicators that doubted regressors have given it."""
        if self.log_odds is None or not self._prepared.regressors_only:
            return self
        plain = copy.copy(self)
        with warnings.catch_warnings(action="ignore", category=RBETELWarning):  # said already
            plain._build(robust=False)
        return plain

    def fit(self, draws: int = 1000, **kwargs: Any) -> Results:
        """Sample the model.

        Parameters
        ----------
        draws : int, default 1000
            Draws to keep from each chain.
        **kwargs
            The other arguments of `sample`.

        Returns
        -------
        DataTree or InferenceData
            Plain ArviZ results. `outlier_table` labels their rows by the frame's index.
        """
        if kwargs.setdefault("model", self.model) is not self.model:
            raise ValueError("A Regression fits its own model. Leave model= out.")
        sampler = kwargs.get("nuts_sampler")
        if sampler not in (None, "pymc") and (plain := self._unscreened()) is not self:
            # Such fits ran before regressors were screened, and must go on running.
            doubted = self._design.index[~kept_rows(np.asarray(self.log_odds))]
            warn(
                f"The screen doubts {arrays.listing(doubted.tolist(), 'row')} for gross errors in "
                f"the regressors, but nuts_sampler={sampler!r} cannot set rows aside. So they stay "
                "in this fit, and may spoil it. Leave nuts_sampler out, or mend them.",
                ScreenWarning,
            )
            return plain.fit(draws, **(kwargs | {"model": plain.model}))
        idata = sample(draws, **kwargs)
        if not kwargs.get("return_inferencedata", True):
            return idata
        design = self._design
        if self.log_odds is not None:
            flags.label_rows(idata, design.row_labels)
        # `overid_test` refuses a result that speaks of indicators which the model lacks.
        elif self._prepared.regressors_only and len(design.instruments) == len(design.terms):
            flags.keep_every_row(idata, design.index)
        return idata

    def summary(self, idata: Results, *, prob: float = 0.95) -> pd.DataFrame:
        """Return a table with a row for each term.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`, which may have been saved and opened again.
        prob : float, default 0.95
            The probability of the equal-tailed interval.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower``, ``upper``, ``ess_bulk``, ``ess_tail`` and ``r_hat``.
        """
        return display.summary(self._draws(idata), prob)

    def report(self, idata: Results, *, prob: float = 0.95) -> str:
        """Return the model's description, what the fit found, and the summary, as text.

        It counts the outliers, and tests any overidentifying conditions. The arguments are
        those of `summary`.
        """
        table, fitted = self.summary(idata, prob=prob), self._as_fitted(idata)
        model = self._design, fitted._prepared
        findings = report.findings(idata, fitted.model, *model)
        if fitted is not self:
            findings.insert(0, report.overlooked(self._design, self._prepared))
        head = report.describe(self._formula, *model, fitted._priors, findings)
        return f"{head}\n\n{report.as_text(table)}"

    def predict(
        self, idata: Results, new_data: Frame | None = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Return the fitted mean or quantile of the response, as the formula writes it.

        The interval is for that mean or quantile, and not for a new observation. With ``absorb``
        it is a normal one, which adds the noise of each level's own mean.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.
        new_data : DataFrame, optional
            Rows with the regressors, and any offset or absorbed columns. Transforms and
            categories keep their training values. Lags come from these rows, and a row that
            lacks one gives NaN. By default the rows that were fitted, and those of weight 0
            that can be predicted.
        prob : float, default 0.95
            The probability of the interval.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, with the rows' index.
        """
        design, draws = self._design, self._draws(idata).to_numpy()
        _, effects, _, kept, fit, _ = (self._as_fitted(idata) if design.factors else self)._prepared
        draws = draws.reshape(-1, len(design.terms))
        index, X, offset, levels = new_rows(design, new_data)
        if effects is not None:
            own, noise = effects.at(levels)
            if new_data is not None and len(levels) > 1:
                preparation.require_linked(design, effects, levels, index)
                noise = noise + effects.linking_noise(levels)
            X, offset = X - own[:, 1 : 1 + X.shape[1]], offset + own[:, 0]
        mean, size = design.options.family.mean, max(2_000_000 // len(draws), 1)
        chunks = (slice(start, start + size) for start in range(0, len(X), size))
        table = pd.concat(display.describe(mean(draws @ X[k].T + offset[k]), prob) for k in chunks)
        if effects is not None:
            spare = kept.weights @ (1 - np.minimum(effects.leverage, 1))
            variance = table["sd"].to_numpy() ** 2 + noise * (kept.weights @ fit.errors**2) / spare
            table = display.normal_table(table["mean"].to_numpy(), np.sqrt(variance), prob)
        return table.set_axis(index)

    def plot(
        self, idata: Results, terms: Sequence[str] | None = None, *, prob: float = 0.95
    ) -> "Figure":
        """Draw each coefficient's interval, beside the ordinary estimate from all rows.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.
        terms : list of str, optional
            The terms to show. By default all.
        prob : float, default 0.95
            The probability of the intervals. The ordinary one comes from sandwich errors.

        Returns
        -------
        matplotlib.figure.Figure
            With an axis for each term.
        """
        design, ours = self._design, self.summary(idata, prob=prob)
        terms = [terms] if isinstance(terms, str) else list(terms or design.terms)
        if unknown := [term for term in terms if term not in design.terms]:
            raise ValueError(f"The model has no term {unknown[0]!r}. Choose from {design.terms}.")
        rows = preparation.demeaned(design, design.rows.weights)[0]
        fit = preparation.ordinary(design, rows)
        sd = np.linalg.norm(influence(rows, fit, design.form), axis=0)
        ordinary = display.normal_table(fit.coef, sd, prob).set_axis(ours.index)
        return display.plot(ours.loc[terms], ordinary, report.ordinary_method(design), prob)
