"""Say in the user's terms why a point, or a whole model, is infeasible."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.inputs import arrays, rank, vocabulary
from pymc_rbetel.terms.data_checks import check_finite, check_form
from pymc_rbetel.terms.structure import Structure, Term, is_inclusion

_FROM_PYTENSOR = re.compile("Apply node|HINT")
_ABOUT_SHAPES = re.compile("shape|broadcast|dimension|length|align|size", re.IGNORECASE)
_MOST_LABELS = 5  # conditions that a message names in full, so that it stays readable


class plain_errors(contextlib.AbstractContextManager):
    """Replace PyTensor's report of mismatched shapes by the cause and the remedy."""

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Translate ``error``, if it is such a report."""
        if not isinstance(error, ValueError | AssertionError):
            return
        if _FROM_PYTENSOR.search(f"{error} {getattr(error, '__notes__', '')}"):
            headline = str(error).strip().splitlines()[0]
            if _ABOUT_SHAPES.search(headline):
                headline = (
                    "The lengths of the model's arrays disagree. Give y, X, log_odds and the "
                    "coords the same rows, also in pm.set_data, and each column of X a "
                    f"coefficient. ({headline})"
                )
            raise ValueError(headline) from None


def _columns(term: Term, columns: Sequence[int] | np.ndarray) -> str:
    labels = getattr(term.g.tag, "conditions", None)
    return arrays.listing(columns, "column") + (
        f" ({'; '.join(labels[j] for j in columns[:_MOST_LABELS])})" if labels else ""
    )


def check_moments(term: Term, samples: Iterable[np.ndarray]) -> None:
    """Raise if g has a fault at every one of the points where it was sampled."""
    broken = np.array(True)
    for g in samples:
        broken = broken & ~np.isfinite(g)
        if not broken.any():
            return
    fit = f"g of {term.name!r}" if vocabulary.current().hand_written else "fitted value"
    where = f"At every point tried, the {fit}"
    arrays.require_finite(np.where(broken, np.nan, 0), where)


def check_redundancy(term: Term, samples: Iterable[np.ndarray]) -> None:
    """Raise if a condition is zero or redundant at every point where g was sampled."""
    finite = [g[np.isfinite(g).all(axis=1)] for g in samples]
    dependent = [set(rank.dependent_columns(g)) for g in finite if len(g) > g.shape[1]]
    if dependent and (columns := sorted(set.intersection(*dependent))):
        if not (words := vocabulary.current()).hand_written:
            raise ValueError(
                f"The rows that are kept say nothing of the {words.columns(columns)}, apart from "
                "the others. Drop it, or merge its category with another."
            )
        raise ValueError(
            f"In {term.name!r}, the condition in {_columns(term, columns)} of g, counting from 0, "
            "is redundant: at every point tried it is zero, or a linear combination of the "
            "columns before it. Remove it. A Huber condition needs rows beyond its threshold, "
            "on both sides and in every category: lower huber_threshold, merge a small "
            "category with another, or drop that key."
        )


def no_start(terms: Sequence[Term], closest: Sequence[np.ndarray]) -> ValueError:
    """Describe conditions that could not be met, given g at the closest point found."""
    one_sided = [np.flatnonzero(~((g > 0).any(axis=0) & (g < 0).any(axis=0))) for g in closest]
    if not (words := vocabulary.current()).hand_written:
        which = f", as for the {words.columns(one_sided[0])}" if len(one_sided[0]) else ""
        return ValueError(
            "Found no feasible start: no coefficients that were tried leave enough rows on both "
            f"sides of the fit{which}. Merge rare categories, drop terms, or check that any priors "
            "and initvals of yours allow the ordinary estimate."
        )
    details = ""
    for term, columns in zip(terms, one_sided, strict=True):
        if len(columns):
            details += (
                f" In {term.name!r}, the condition in {_columns(term, columns)} of g does not take "
                "both signs, so no weights can average it to 0. If it belongs to a small "
                "category, merge that with another or drop its 'huber' key."
            )
    return ValueError(
        "Found no feasible start: at no parameter value tried can the moment conditions all be "
        f"satisfied, with 0 inside the convex hull of the rows of g.{details} Check that the "
        "conditions agree with each other and with the priors' support, drop one, or pass "
        "initvals near a solution."
    )


def _problems(structure: Structure, point: Point, terms: bool) -> Iterator[str]:
    graphs = [graph for term in structure.terms for graph in (term.log_ratio, term.g)]
    with plain_errors(), np.errstate(all="ignore"):
        check_finite(structure, point)
        values = structure.compile(graphs, mode=tensors.INTERPRETED)(point)
    for value in structure.model.value_vars:
        s = point[value.name]
        if is_inclusion(structure.model.values_to_rvs[value]) and 2 * s.sum() <= s.size:
            yield f"{value.name!r} keeps {s.sum()} of {s.size} rows, and must keep more than half."
    for term, log_ratio, g in zip(structure.terms, values[::2], values[1::2], strict=True):
        if np.isfinite(log_ratio) or not terms:
            continue
        check_form(term, *g.shape)
        if not vocabulary.of(structure.model).hand_written:
            yield "It leaves too few rows on one side of the fit."
            continue
        problem = f"In {term.name!r}, 0 is not inside the convex hull of the active rows of g."
        if len(rows := np.flatnonzero(~np.isfinite(g).all(axis=1))):
            problem += f" g is NaN or infinite in {arrays.listing(rows, 'row')}; check the data."
        elif columns := rank.dependent_columns(g):
            problem += (
                f" There, {_columns(term, columns)} of g is redundant; remove it if that is so "
                "for all parameter values."
            )
        yield problem


def explain_infeasible_start(structure: Structure, point: Point, terms: bool = True) -> None:
    """Raise if ``point`` keeps too few rows or, with ``terms``, is outside a term's hull."""
    if problems := " ".join(_problems(structure, point, terms)):
        raise ValueError(
            f"The starting point is infeasible. {problems} Let rb.sample() find the start, or "
            "pass initvals=rb.find_start() to pm.sample."
        )


def explain_hidden_terms(structure: Structure) -> None:
    """Raise if the search cannot see a term, once the initial point has proved infeasible."""
    if structure.hidden:
        raise ValueError(
            f"The initial point is infeasible, and the term in {structure.hidden} is inside "
            "pt.vectorize, scan or OpFromGraph, where the search for a start cannot see its g. "
            "Add the terms one by one in a Python loop, or pass feasible initvals."
        )
