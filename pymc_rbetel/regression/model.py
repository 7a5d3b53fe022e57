"""`Regression`: from a formula and a frame to a model, its fit and its tables."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from formulaic.utils.context import capture_context
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel import names
from pymc_rbetel.compat import Results
from pymc_rbetel.exceptions import RBETELWarning, ScreenWarning, warn
from pymc_rbetel.inputs import arrays, vocabulary
from pymc_rbetel.regression import (
    assembly,
    coefficient_plot,
    display,
    fingerprint,
    flags,
    ordinary,
    outliers,
    prediction,
    preparation,
    remarks,
    report,
    sensitivity,
)
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.fitted import Fitted
from pymc_rbetel.regression.frame import Frame
from pymc_rbetel.regression.levels import results, stored
from pymc_rbetel.regression.levels.groupings import spread_names
from pymc_rbetel.regression.options import Options, naming_our_arguments
from pymc_rbetel.regression.pickling import Picklable
from pymc_rbetel.regression.priors import add_coefficients, default_normals, read_priors
from pymc_rbetel.regression.questions import anova, contrasts, effect_plot, effects
from pymc_rbetel.regression.vocabulary import FormulaVocabulary
from pymc_rbetel.results.table import group_of
from pymc_rbetel.sampling.sampler import sample
from pymc_rbetel.screening.models import kept_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ON_STORING = {"var_names", "store_inclusion", "trace", "idata_kwargs", "return_inferencedata"}


def _chosen(terms: Sequence[str] | None, known: list[str]) -> list[str]:
    """Return the terms that a plot was asked for."""
    terms = [terms] if isinstance(terms, str) else list(terms or known)
    if unknown := [term for term in terms if term not in known]:
        raise ValueError(f"The model has no term {unknown[0]!r}. Choose from {known}.")
    return terms


class Regression(Picklable):
    """A regression from a formula, with outliers found and a PyMC model underneath.

    It screens the rows with `adaptive_screen`, looks for patterns among the doubted ones, and
    regularises for small samples: by ``regularize="auto"``, or with instruments beside
    `instrument_prior`. Printing it shows what it chose. It pickles, with its model.

    Parameters
    ----------
    formula : str
        In formulaic's syntax, with instruments in brackets: ``"np.log(wage) ~ exper +
        C(region) + [educ ~ near_college]"``. Effects that vary by level are written as in lme4:
        ``"y ~ x + (1 + x | school)"``. A formula can run any code, so never take one from a
        source that you do not trust.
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
        get normal priors that are weak on the data's own scale. An sd of the levels goes by its
        name in `summary`, such as ``"sd(1 | school)"``.
    dropna : bool, default False
        Whether to leave out rows with missing or infinite values. A warning counts them.

    Attributes
    ----------
    model : pymc.Model
        Its coefficients are ``beta``, with the dimension ``term``. A model with log odds also
        has the share ``v`` and the indicators ``s``, with the dimension ``row``. One with levels
        has their sds and correlations in ``spread``, and each factor's effects in
        ``random_effects_0`` and so on.
    log_odds : ndarray or None
        The screen's result for the rows that are used, or None if the model has no indicators.
    """

    # For the pickles of earlier releases.
    _given_sds: Mapping[str, TensorVariable] = MappingProxyType({})
    _suspects: pd.DataFrame | None = None

    @naming_our_arguments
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
        scope = capture_context(2) or {}  # the caller's, beyond the decorator
        self._design = Design(formula, data, options, dropna, scope)
        spreads = spread_names(self._design.groupings)
        self._given, self._given_sds = read_priors(priors, self._design.terms, spreads)
        self._build(robust)
        self._suspects = outliers.suspects(data, self._design, self._prepared)

    @property
    def _own_priors(self) -> bool:
        return bool(self._given or self._given_sds)

    def _build(self, robust: bool) -> None:
        design, given = self._design, self._given
        words = FormulaVocabulary(design, self._own_priors, robust)
        with vocabulary.speaking(words):
            self._prepared = prepared = preparation.prepare(design, robust)
            spread = 0.0 if prepared.pilot is None else np.sqrt(prepared.pilot.variance)
            normals = default_normals(prepared.kept, prepared.fit, design.options.family, spread)
            self.log_odds = preparation.log_odds_by_label(design, prepared)
            with pm.Model(coords={names.TERM: design.terms}, model=None) as self.model:
                beta, priors_by_term = add_coefficients(normals, given)
                beta.tag.attributes = self._mark = fingerprint.attributes(design)
                beta.tag.ordinary = ordinary.compare(design, prepared, self._own_priors)
                vocabulary.attach(beta, words)
                varying, of_levels = assembly.add_levels(design, prepared, beta, self._given_sds)
                assembly.add_likelihood(design, prepared, beta, varying)
        self._priors = report.prior_lines(design, self.model, priors_by_term, of_levels)

    def __repr__(self) -> str:
        """Describe the rows, the groups, the instruments and the priors."""
        return report.describe(self._formula, self._design, self._prepared, self._priors)

    def _repr_html_(self) -> str:
        return report.as_html(self._formula, self._design, self._prepared, self._priors)

    def _draws(self, idata: Results) -> xr.DataArray:
        """Return the draws of beta, if they are for this model and these data."""
        draws = display.coefficient_draws(idata, self._design.terms)
        fingerprint.require_same(draws, self._mark)
        return draws

    def _as_fitted(self, idata: Results) -> "Regression":
        """Return the model without its indicators, if it was fitted that way."""
        return self._unscreened() if flags.unscreened(idata) else self

    def _fitted(self, idata: Results) -> Fitted:
        """Check that the results are this model's, and put the two together."""
        draws, own = self._draws(idata).to_numpy(), self._as_fitted(idata)
        return Fitted(self._design, own._prepared, own.model, idata, draws)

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
            The other arguments of `sample`. A very large model with levels leaves the draws of s
            and of its raw effects out, unless you pass ``store_inclusion`` or ``var_names``.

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
        unasked = sampler in (None, "pymc") and _ON_STORING.isdisjoint(kwargs)
        if unasked and (kept := stored.worth_keeping(self.model, self._design.groupings)):
            kwargs["var_names"] = kept
        idata = sample(draws, **kwargs)
        if not kwargs.get("return_inferencedata", True):
            return idata
        design = self._design
        if self.log_odds is not None:
            flags.label_rows(idata, design.row_labels)
        # `overid_test` refuses a result that speaks of indicators which the model lacks.
        elif self._prepared.regressors_only and len(design.instruments) == len(design.terms):
            flags.keep_every_row(idata, design.index)
        if not kwargs.get("quiet") and names.COEFFICIENTS in group_of(idata, "posterior"):
            remarks.announce(self._fitted(idata), self._own_priors)
        return idata

    def summary(
        self, idata: Results, *, prob: float = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return a table with a row for each term, and for each sd and correlation of the levels.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`, which may have been saved and opened again.
        prob : float, default 0.95
            The probability of the equal-tailed interval.
        exponentiate : bool, default False
            Whether to summarise the exponentials of the draws: odds ratios under a logit, rate
            ratios under the log link, or ratios of a response that the formula logs. The levels'
            sds and correlations stay as they are.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower``, ``upper``, ``ess_bulk``, ``ess_tail`` and ``r_hat``.
        """
        return contrasts.summary(self._fitted(idata), prob, exponentiate)

    def contrast(
        self,
        idata: Results,
        expressions: str | Sequence[str],
        *,
        prob: float = 0.95,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Summarise linear expressions in the coefficients.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.
        expressions : str or list of str
            Such as ``"a - 2 * b"`` or ``"g[T.b] = g[T.c], x = 1"``, with the names that `summary`
            prints. The right of an = is subtracted from its left.
        prob : float, default 0.95
            The probability of the equal-tailed interval.
        exponentiate : bool, default False
            Whether to give each expression as a ratio, as `summary` does.

        Returns
        -------
        DataFrame
            The columns of `summary`, with a row for each expression.
        """
        return contrasts.contrast(self._fitted(idata), expressions, prob, exponentiate)

    def anova(self, idata: Results) -> pd.DataFrame:
        """Test for each term of the formula that all of its coefficients are 0.

        The other terms stay in the model. So beside ``x:g`` the row of ``x`` tests its slope at
        the reference level, and that of ``g`` the levels at x = 0. `effects` gives their averages.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.

        Returns
        -------
        DataFrame
            ``df``, Wald's ``statistic`` from the draws, and ``p_value``: the posterior mass beyond
            the contour through zero. Its least value is 1 / (draws + 1), which means "at most
            about this".
        """
        return anova.anova(self._fitted(idata))

    def effects(
        self, idata: Results, variables: str | Sequence[str] | None = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Return each variable's effect on what `predict` gives, averaged over the kept rows.

        A number has its slope, a column of 0 and 1 its difference, and each level its difference
        from the reference. If the formula logs y, the effects are on log y. The rows count by
        their weights and trials, and keep their own offsets and their levels' effects.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.
        variables : str or list of str, optional
            Columns that the regressors are made from. By default all.
        prob : float, default 0.95
            The probability of the equal-tailed interval.

        Returns
        -------
        DataFrame
            The columns of `summary`. A lag, or a step such as ``I(x > 3)``, has rows of its own.
        """
        return effects.effects(self._fitted(idata), variables, prob)

    def plot_effect(
        self, idata: Results, variable: str, by: str | None = None, *, prob: float = 0.95
    ) -> "Figure":
        """Draw the fitted value along one variable over the data, with the outliers marked.

        The curve is the average over the kept rows, with that variable set and the others as they
        are. Trials are drawn as shares, and counts with an offset as rates.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.
        variable : str
            A column that the regressors are made from.
        by : str, optional
            Another, or a column that groups the rows. Each level gets the curve of its own rows.
            A number with over six values is cut into thirds.
        prob : float, default 0.95
            The probability of the band, which is for the curve and not for a new observation.

        Returns
        -------
        matplotlib.figure.Figure
            With one axis. Far rows are arrows on its edge.
        """
        return effect_plot.plot_effect(self._fitted(idata), variable, by, prob)

    def outliers(self, idata: Results) -> pd.DataFrame:
        """Return the rows that were set aside, the most suspect first.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.

        Returns
        -------
        DataFrame
            The rows with an ``outlier_probability`` above 1/2, by the frame's index. ``reason``
            is the screen's. ``observed`` and ``fitted`` are on the scale of `predict`. The frame's
            own columns follow; one that has such a name ends in " (data)".
        """
        return outliers.table(self._fitted(idata), self._suspects)

    def random_effects(self, idata: Results, *, prob: float = 0.95) -> pd.DataFrame:
        """Return each level's effects: how far it lies from the coefficients that all share.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.
        prob : float, default 0.95
            The probability of the equal-tailed interval.

        Returns
        -------
        DataFrame
            The columns of `summary`. With one effect, such as ``(1 | g)``, the index holds the
            levels' labels. With several it has the term first, so ``.loc["x | g"]`` gives the
            same table for one of them.
        """
        self._draws(idata)
        return results.joined(results.tables(idata, self._design.groupings, prob))

    def plot_random_effects(
        self, idata: Results, terms: Sequence[str] | None = None, *, prob: float = 0.95
    ) -> "Figure":
        """Draw a caterpillar plot: each level's interval, in the order of their means.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.
        terms : list of str, optional
            The effects to show, such as ``["1 | g"]``. By default all.
        prob : float, default 0.95
            The probability of the intervals.

        Returns
        -------
        matplotlib.figure.Figure
            With an axis for each effect. Up to 40 levels are labelled.
        """
        self._draws(idata)
        tables = results.tables(idata, self._design.groupings, prob)
        return results.caterpillars({x: tables[x] for x in _chosen(terms, list(tables))}, prob)

    def report(self, idata: Results, *, prob: float = 0.95, exponentiate: bool = False) -> str:
        """Return the model's description, what the fit found, and the summary, as text.

        It says what setting rows aside did, and tests any overidentifying conditions. The
        arguments are those of `summary`.
        """
        self._draws(idata)
        fitted = self._as_fitted(idata)  # it may build a model, so once only
        table = fitted.summary(idata, prob=prob, exponentiate=exponentiate)
        model = self._design, fitted._prepared
        findings = report.findings(fitted._fitted(idata), self._own_priors)
        if fitted is not self:
            findings.insert(0, report.overlooked(self._design, self._prepared))
        if exponentiate:
            findings.append(("Table", "ratios: the exponentials of the coefficients"))
        head = report.describe(self._formula, *model, fitted._priors, findings)
        return f"{head}\n\n{report.as_text(table)}"

    def sensitivity(self, idata: Results) -> pd.DataFrame:
        """Tell how far each term rests on the rows that were set aside, and on a few kept ones.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.

        Returns
        -------
        DataFrame
            The columns of `pymc_rbetel.sensitivity`, with a row for each term. The ordinary
            estimate is that of other software: OLS, 2SLS, a GLM, a quantile regression or an
            approximate mixed model. ``rows`` holds labels of the frame's index.
        """
        return sensitivity.table(self._fitted(idata))

    def predict(
        self, idata: Results, new_data: Frame | None = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Return the fitted mean or quantile of the response, as the formula writes it.

        The interval is for that mean or quantile, and not for a new observation. With ``absorb``
        it is a normal one, which adds the noise of each level's own mean. Under a term such as
        ``(1 | g)`` a known level has its own effects, and a new one adds the levels' spread.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.
        new_data : DataFrame, optional
            Rows with the regressors, and any offset, absorbed or grouping columns. Transforms
            and categories keep their training values. Lags come from these rows, and a row that
            lacks one gives NaN. By default the rows that were fitted, and those of weight 0
            that can be predicted.
        prob : float, default 0.95
            The probability of the interval.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, with the rows' index.
        """
        return prediction.predict(self._fitted(idata), new_data, prob)

    def plot(
        self, idata: Results, terms: Sequence[str] | None = None, *, prob: float = 0.95
    ) -> "Figure":
        """Draw each coefficient's interval, beside the ordinary estimate from all rows.

        Parameters
        ----------
        idata : DataTree or InferenceData
            The result of `fit`.
        terms : list of str, optional
            The rows of `summary` to show, or whole terms of the formula, such as ``"C(g)"``.
            By default all.
        prob : float, default 0.95
            The probability of the intervals. The ordinary one comes from sandwich errors,
            or with levels from a normal approximation, which has none for their spreads.

        Returns
        -------
        matplotlib.figure.Figure
            With an axis for each term, which a factor's levels share. Zero is in view.
        """
        return coefficient_plot.plot(self._design, self.summary(idata, prob=prob), prob, terms)
