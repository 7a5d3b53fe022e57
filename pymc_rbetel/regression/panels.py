"""Tell which rows of a summary have the same units, and so can share an axis."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.formula.syntax import KEY

# The columns of a spline or of orthogonal polynomials differ in size by less than this factor.
# Raw powers may differ by far more, and the smaller coefficients would then vanish.
_ALIKE = 10.0


class Panel(NamedTuple):
    """The ``rows`` of a summary on one axis. ``levels`` tell them apart within their ``term``."""

    term: str
    rows: list[str]
    levels: list[str]
    correlations: bool = False


def _of_terms(design: Design) -> Iterator[Panel]:
    """Yield each term of the formula, in parts if its numbers differ in size."""
    coding = design.coding
    place = {keyed: j for j, keyed in enumerate(coding.fitted.columns)}
    sizes = np.abs(design.by_label.X).max(axis=0)
    for term, columns in coding.by_term.items():
        # A column's name has each factor's key, and then its level or the number of its basis.
        fields = {x: [y.removesuffix(":") for y in KEY.split(x)[1:]] for x in columns}
        by_basis: dict[tuple, list[str]] = {}
        for name, own in fields.items():
            pairs = zip(KEY.findall(name), own, strict=True)
            basis = tuple(x for x in pairs if coding.levels(x[0]) is None)
            by_basis.setdefault(basis, []).append(name)
        largest = [max(sizes[place[x]] for x in names) for names in by_basis.values()]
        label = "Intercept" if columns == ["Intercept"] else design.syntax.label(term)
        for names in [columns] if max(largest) <= _ALIKE * min(largest) else by_basis.values():
            levels = [":".join(filter(None, fields[x])) for x in names]
            yield Panel(label, [design.terms[place[x]] for x in names], levels)


def _of_spreads(design: Design, rows: list[str]) -> Iterator[Panel]:
    """Yield each sd, which has its own column's units, and each factor's correlations."""
    correlations = [list(own.correlations) for own in design.groupings]
    for row in rows[len(design.terms) :]:
        own = next((x for x in correlations if row in x), None)
        if own is None:
            yield Panel(row, [row], [row])
        elif row == own[0]:
            yield Panel("Correlations", own, own, correlations=True)


def _spelling(term: object) -> list[str]:
    """Return what two ways to write a term have in common."""
    return sorted(re.sub(r"[\s`]", "", str(term)).replace('"', "'").split(":"))


def panels_of(design: Design, rows: list[str], terms: Sequence[str] | None) -> list[Panel]:
    """Return the panels for a summary's ``rows``, or for some ``terms`` in their order."""
    panels = [*_of_terms(design), *_of_spreads(design, rows)]
    terms = [terms] if isinstance(terms, str) else [] if terms is None else list(terms)
    whole = [x for x in panels if not x.correlations]
    chosen = []
    for term in terms:
        own = [row for x in whole if _spelling(x.term) == _spelling(term) for row in x.rows]
        if term not in rows and not own:
            known = dict.fromkeys(
                y for x in panels for y in (x.rows if x.correlations else [x.term])
            )
            raise ValueError(
                f"The model has no term {term!r}. Choose from {list(known)}, or from the rows of "
                "summary()."
            )
        chosen += [term] if term in rows else own
    homes = {row: (k, j) for k, x in enumerate(panels) for j, row in enumerate(x.rows)}
    places: dict[int, list[int]] = {}
    for k, j in (homes[row] for row in dict.fromkeys(chosen or rows)):
        places.setdefault(k, []).append(j)
    return [
        panels[k]._replace(
            rows=[panels[k].rows[j] for j in own], levels=[panels[k].levels[j] for j in own]
        )
        for k, own in places.items()
    ]
