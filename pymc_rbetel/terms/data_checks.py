"""Check a model's data again before each fit, as ``pm.set_data`` checks nothing."""

import numpy as np

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.columns import is_limit
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.inputs import arrays, labels, rank
from pymc_rbetel.likelihood.op import LENGTH_MISMATCH
from pymc_rbetel.terms.structure import Structure, Term


def check_finite(structure: Structure, point: Point) -> None:
    """Refuse missing values that reach g, v or the log odds."""
    for s in structure.indicators:
        for name, part in zip(("v", "log_odds"), structure.prior_parts(s), strict=True):
            if tensors.changeable(part, len(point[s.name])) and tensors.is_data(part):
                arrays.require_finite(arrays.to_floats(tensors.evaluate(part), name), name)
    for term in structure.terms:
        for source in tensors.changeable(term.g):
            data = source.get_value(borrow=True)
            if np.ma.is_masked(data):  # what pm.set_data makes of NaN
                arrays.require_finite(arrays.to_floats(data, "data"), f"The data {source.name!r}")
            if data.dtype.kind == "f" and not (
                np.isfinite(data).all() or is_limit(source, data, term.g)
            ):
                (g,) = structure.compile([term.g], mode=tensors.INTERPRETED)(point)
                if not np.isfinite(g).all():
                    arrays.require_finite(data, f"The data {source.name!r}")


def check_stale(structure: Structure, point: Point) -> None:
    """Warn about log odds, a regulariser or a prior that belongs to earlier data."""
    for owner, factor in structure.factors:
        if (frozen := getattr(owner.tag, "frozen_prior", None)) is not None:
            own = set(structure.inputs([factor]))
            beside = [term for term in structure.terms if own & set(structure.inputs([term.g]))]
            frozen.check(owner.name, [x for term in beside for x in structure.data_of(term)])
    for term in structure.terms:
        if (frozen := getattr(term.log_ratio.tag, "frozen", None)) is not None:
            frozen.check(term.name, structure.data_of(term))
        pairing = getattr(term.log_ratio.tag, "pairing", None)
        if pairing is not None and term.indicators is not None:
            log_odds = structure.prior_parts(term.indicators)[1]
            pairing.check(term.name, term.g, log_odds, len(point[term.indicators.name]))


def check_form(term: Term, n: int, d: int) -> None:
    """Refuse rows, groups or lags that leave a term no hull."""
    form = term.form()
    if len(form.codes) not in (0, n):
        raise ValueError(LENGTH_MISMATCH)
    labels.read_lags(form.lags, n, grouped=False)
    if not form.tau:
        rank.require_more_rows(n, d)
        labels.require_more_groups(form.sets(n), d)
