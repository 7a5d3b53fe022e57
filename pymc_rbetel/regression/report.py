"""Describe a `Regression` and its fit in words."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pymc as pm

from pymc_rbetel import names, notebook
from pymc_rbetel.estimation.sandwich import first_stage
from pymc_rbetel.inputs import rank
from pymc_rbetel.notebook import Line
from pymc_rbetel.regression import remarks, sensitivity, trials
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.fitted import Fitted
from pymc_rbetel.regression.preparation import Prepared, log_odds_by_label
from pymc_rbetel.results.overid import overid_test
from pymc_rbetel.screening.models import kept_rows


def ordinary_method(design: Design) -> str:
    """Name the estimator that other software would use."""
    if design.groupings:
        return "Approximate mixed model"
    return design.options.family.method if design.parts.instruments is None else "2SLS"


def _rows(chosen: np.ndarray) -> str:
    return f"{chosen.sum()} row{'s' * int(chosen.sum() != 1)}"


def _trials(design: Design, prepared: Prepared) -> Iterator[Line]:
    options, rows = design.options, design.by_label
    if design.totals is None:
        if options.weights is not None and trials.look_like_totals(rows, options.family):
            remedy = f"count the successes in the response, and pass trials={options.weights!r}"
            yield "Trials", f"none; if the weights are the shares' totals, {remedy}"
        return
    log_odds = log_odds_by_label(design, prepared)
    kept = np.ones(len(rows.y), bool) if log_odds is None else kept_rows(log_odds)
    total = f"{design.totals.sum()}, from {options.trials}"
    if design.groupings:
        yield "Trials", f"{total}, taken as independent given their levels"
        return
    yield "Trials", total + ", taken as independent" * (design.counts is not None)
    if design.counts is not None and (
        ratio := trials.overdispersion(
            rows.where(kept), design.totals[kept], prepared.fit.coef, options.family
        )
    ):
        yield "Dispersion", f"{ratio:.1f} times the binomial's; groups= allows for that"


def _screen(design: Design, prepared: Prepared) -> str:
    scope = "regressors only; " * prepared.regressors_only
    if (log_odds := log_odds_by_label(design, prepared)) is None:
        return f"{scope}no row is flagged" if scope else "none, so no row is flagged"
    return f"{scope}{_rows(~kept_rows(log_odds))} flagged as doubtful"


def _lines(design: Design, prepared: Prepared) -> Iterator[Line]:
    options, n = design.options, len(design.index)
    yield "Fits", options.family.target
    rows_that = {
        "used": n,
        "dropped as missing": design.dropped,
        "with weight 0": design.weightless,
        "with 0 trials": design.untried,
    }
    yield "Rows", ", ".join(f"{count} {what}" for what, count in rows_that.items() if count)
    yield from _trials(design, prepared)
    yield "Screen", _screen(design, prepared)
    if tail := remarks.kept_tail(prepared):
        yield "", tail
    for role in ("weights", "offset"):
        if (name := getattr(options, role)) is not None:
            yield role.capitalize(), str(name)
    if design.factors:
        each = (f"{name} ({len(levels)} levels)" for name, (_, levels) in design.factors.items())
        yield "Absorbed", ", ".join(each)
    for k, own in enumerate(design.groupings):
        sizes = dict.fromkeys(map(int, np.quantile(np.bincount(own.codes), (0, 1))))
        rows_each = f"{' to '.join(map(str, sizes))} row{'s' * (max(sizes) > 1)}"
        yield "" if k else "Pooled", f"{own.name} ({own.size} levels of {rows_each})"
    if design.groups is not None:
        yield "Groups", f"{design.groups.max() + 1}, by {options.groups}"
    if design.unit is not None:
        yield "Lagged terms", f"within {design.unit}"
    if design.lags:
        yield "Lags", str(design.lags)
    if design.parts.instruments is not None:
        rows = prepared.kept
        exogenous = rank.spanned_columns(rows.X, rows.Z)
        for j in np.flatnonzero(~exogenous):
            strength = first_stage(rows, int(j), exogenous, design.form)
            yield (
                "First-stage F",
                f"{strength:.1f} for {design.terms[j]}" + " (weak)" * (strength < 10),
            )


def findings(fitted: Fitted, own_priors: bool) -> list[Line]:
    """Return what only a fit can tell."""
    design, prepared, model, idata, _ = fitted
    lines = []
    if prepared.log_odds is not None:
        flagged = _rows(fitted.flagged())
        lines.append(("Outliers", f"{flagged} flagged, with a probability above 1/2"))
        lines += [("", text) for text in [sensitivity.set_aside(fitted)] if text]
    lines += [("Note", text) for text in [remarks.departure(fitted, own_priors)] if text]
    if len(design.terms) < len(design.instruments) < design.form.sets(len(design.index)):
        test = overid_test(idata, model)
        result = f"{test.statistic:.2f} on {test.df} df, p = {test.p_value:.3f}"
        lines.append(("Overidentification", result))
    return lines


def overlooked(design: Design, screened: Prepared) -> Line:
    """Say what a result that was fitted without the screen has kept."""
    log_odds = log_odds_by_label(design, screened)
    assert log_odds is not None
    count = _rows(~kept_rows(log_odds))
    return "Outliers", f"these results keep {count} that the screen doubts; fit again"


def prior_lines(
    design: Design, model: pm.Model, by_term: list[str], of_levels: list[str]
) -> list[str]:
    """Return each part of the prior in words."""
    lines = [f"{term} ~ {prior}" for term, prior in zip(design.terms, by_term, strict=True)]
    lines += of_levels
    lines += ["times Jeffreys' prior for instruments"] * (design.parts.instruments is not None)
    lines += ["times Jeffreys' factor" for x in model.named_vars if x.endswith(names.JEFFREYS)]
    return lines + ["share of good rows v ~ TruncatedBeta(2, 1)"] * ("v" in model.named_vars)


def _description(
    formula: str, design: Design, prepared: Prepared, priors: list[str], more: Sequence[Line] = ()
) -> list[Line]:
    lines = [("Formula", formula), *_lines(design, prepared), *more]
    return lines + [("" if k else "Priors", prior) for k, prior in enumerate(priors)]


def as_html(formula: str, design: Design, prepared: Prepared, priors: list[str]) -> str:
    """Return the model and the priors as a table for a notebook."""
    return notebook.table("Regression", _description(formula, design, prepared, priors))


def describe(
    formula: str, design: Design, prepared: Prepared, priors: list[str], more: Sequence[Line] = ()
) -> str:
    """Return the model, any ``more`` lines, and the priors."""
    lines = _description(formula, design, prepared, priors, more)
    width = max(len(label) for label, _ in lines) + 2
    return "\n".join(f"{label:<{width}}{text}" for label, text in lines)


def as_text(table: pd.DataFrame) -> str:
    """Round a summary for reading."""
    formats = dict.fromkeys(table, "{:.4g}") | {
        "ess_bulk": "{:.0f}",
        "ess_tail": "{:.0f}",
        "r_hat": "{:.2f}",
    }
    return table.rename_axis(None).to_string(formatters={k: v.format for k, v in formats.items()})
