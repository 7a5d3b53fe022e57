"""Priors on the coefficients that are weak in any units, and the user's in their place."""

import difflib
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pymc.printing import str_for_dist
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel import names
from pymc_rbetel.estimation.least_squares import least_squares
from pymc_rbetel.estimation.rows import Fit, Rows
from pymc_rbetel.estimation.scales import MAD_TO_SD, spread
from pymc_rbetel.families import Family
from pymc_rbetel.graphs import tensors

_WIDTH = 5.0
_NEGATIVE = -np.geomspace(1e-12, 1e12, 100)  # where the prior of an sd must have no density


def default_normals(rows: Rows, fit: Fit, family: Family, least: float = 0.0) -> np.ndarray:
    """Return each coefficient's mean and sd, from the rows that have weight.

    A predictor that strays from a constant by R, in root mean square, has no coefficient
    further than R √(n (XᵀX)⁻¹ⱼⱼ) from that constant's. The sd is five times that. R is at
    ``least`` what any levels' effects add.
    """
    used = rows.weights > 0
    rows, root = rows.where(used), np.sqrt(rows.weights[used] / rows.weights.sum())
    y, X = rows.y - rows.offset, rows.X * root[:, None]
    level = family.level(rows.y, rows.weights, rows.offset)
    mean = least_squares(X, level * root)
    units = np.linalg.norm(X, axis=0)
    mean[np.abs(mean) * units < 1e-7 * abs(level)] = 0
    typical = MAD_TO_SD * spread(y) if family.in_units_of_y else 1.0
    if family.linear:
        typical = max(typical, float(np.linalg.norm(root * fit.errors[used])))
    reach = max(typical, least, float(np.linalg.norm(X @ (fit.coef - mean))))
    inverse = np.linalg.inv(np.linalg.qr(X / units, mode="r"))
    return np.array([mean, _WIDTH * reach * np.linalg.norm(inverse, axis=1) / units])


def _require_positive(name: str, prior: TensorVariable) -> None:
    if not name.startswith("sd("):
        raise ValueError(
            f"priors cannot set {name!r}: a correlation's prior is always uniform. To fix it at 0, "
            "write its term with a double bar, as in (1 + x || g)."
        )
    if np.isfinite(tensors.evaluate(pm.logp(prior, _NEGATIVE))).any():
        raise ValueError(
            f"The prior for {name!r} allows values below 0. Choose one for a positive number, such "
            "as pm.HalfNormal.dist(1) or pm.Exponential.dist(1)."
        )


def read_priors(
    priors: Mapping[str, TensorVariable] | None, terms: list[str], spreads: Sequence[str] = ()
) -> tuple[dict[int, TensorVariable], dict[str, TensorVariable]]:
    """Check the user's priors. Return those of terms by position, and those of ``spreads``."""
    known = [*terms, *spreads]
    example = f"priors={{{terms[-1]!r}: pm.Normal.dist(0, 1)}}"
    if priors is not None and not isinstance(priors, Mapping):
        raise ValueError(f"priors must map terms to distributions, as in {example}.")
    for term, prior in (priors or {}).items():
        if term not in known:
            raise ValueError(
                f"priors names the term {term!r}, which the model does not have. The nearest is "
                f"{difflib.get_close_matches(str(term), known, 1, 0)[0]!r}, of {known}."
            )
        op = getattr(getattr(prior, "owner", None), "op", None)
        if (
            not isinstance(op, MeasurableOp)
            or prior.ndim
            or prior.name
            or "float" not in prior.dtype
        ):
            raise ValueError(
                f"The prior for {term!r} must be one continuous distribution from .dist(), as in "
                f"{example}. For anything else, write the model by hand."
            )
        if term not in terms:
            _require_positive(term, prior)
    given = dict(priors or {})
    return {terms.index(x): given.pop(x) for x in list(given) if x in terms}, given


def add_given(prior: TensorVariable, name: str) -> TensorVariable:
    """Add a copy to the current model, so that one distribution serves several terms and models."""
    return pm.modelcontext(None).register_rv(change_dist_size(prior, ()), name)


def in_words(prior: TensorVariable) -> str:
    """Describe a distribution. PyMC cannot show parameters that it has converted, as a rate."""
    text = str_for_dist(prior).rpartition(" ~ ")[2]
    return f"{text.partition('(')[0]}, as given" if "<" in text or "f(" in text else text


def add_coefficients(
    normals: np.ndarray, given: dict[int, TensorVariable]
) -> tuple[TensorVariable, list[str]]:
    """Add ``beta`` to the current model. Return it, and each term's prior in words."""
    normals, others = normals.copy(), {}
    for j, prior in given.items():
        if isinstance(prior.owner.op, pm.Normal) and all(
            map(tensors.is_data, parameters := prior.owner.op.dist_params(prior.owner))
        ):
            normals[:, j] = [tensors.evaluate(x).item() for x in parameters]
        else:
            others[j] = add_given(prior, f"{names.COEFFICIENTS}_{j}")
    words = [f"Normal({mean:.3g}, {sd:.3g})" for mean, sd in normals.T]
    if not others:
        return pm.Normal(names.COEFFICIENTS, *normals, dims=names.TERM), words
    rest = [j for j in range(len(words)) if j not in others]
    parts = [prior[None] for prior in others.values()]
    if rest:
        parts.append(pm.Normal(f"{names.COEFFICIENTS}_normal", *normals[:, rest], shape=len(rest)))
    for j, prior in others.items():
        words[j] = in_words(prior)
    beta = pt.concatenate(parts)[np.argsort([*others, *rest])]
    return pm.Deterministic(names.COEFFICIENTS, beta, dims=names.TERM), words
