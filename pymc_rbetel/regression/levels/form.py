"""The levels' effects, in a form whose posterior is about standard normal whatever their spread.

Centred effects make a funnel where levels are small, and non-centred ones where they are large.
Here an effect is its conditional mean plus its conditional sd times z, under the pilot's normal
likelihood. The prior of z is the one that gives the effects theirs, so the form changes no
posterior, however poor that approximation is.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel import names
from pymc_rbetel.graphs import tensors
from pymc_rbetel.regression.levels import spreads, stored
from pymc_rbetel.regression.levels.groupings import Grouping, spread_names
from pymc_rbetel.regression.levels.normal import Evidence, Normal
from pymc_rbetel.regression.levels.pilot import Pilot


def _times(matrix: TensorVariable, rows: TensorVariable, k: int) -> TensorVariable:
    """Multiply by a matrix of ``k`` columns, without BLAS if it is a number."""
    return matrix[0, 0] * rows if k == 1 else matrix @ rows


def _pull(
    evidence: Evidence, beta: TensorVariable, smaller: list[TensorVariable]
) -> TensorVariable:
    """Return h, with a row for each effect."""
    h, links = tensors.fixed(evidence.constant), evidence.links
    h = h + beta.astype("float64") @ tensors.fixed(evidence.slope.T)
    if links.nnz:
        effects = pt.concatenate([x.ravel() for x in smaller])[tensors.fixed(links.col, "int64")]
        h = pt.inc_subtensor(
            h[tensors.fixed(links.row, "int64")], tensors.fixed(-links.data) * effects
        )
    return h.reshape(evidence.precisions.shape[1::-1])


def _standard_effects(
    place: int, evidence: Evidence, pull: TensorVariable, root: TensorVariable
) -> TensorVariable:
    """Add z, and return u, whose prior is standard normal. The effects are ``root @ u``.

    With K Kᵀ = I + rootᵀ P root in each level, z = Kᵀ u − K⁻¹ rootᵀ h. Nothing is divided by the
    root, so an sd may be 0, and a correlation ±1.
    """
    count, k, _ = evidence.precisions.shape
    pairs = (root.T[:, None, :, None] * root.T[None, :, None, :]).reshape((k * k, k * k))
    seen = _times(pairs, tensors.fixed(evidence.precisions.reshape(count, -1).T), k)
    pull = _times(root.T, pull, k)
    K: dict[tuple[int, int], TensorVariable] = {}
    centre: list[TensorVariable] = []
    for j in range(k):
        for i in range(j + 1):
            left = seen[j * k + i] - sum(K[j, m] * K[i, m] for m in range(i))
            K[j, i] = pt.sqrt(1 + left) if i == j else left / K[i, i]
        centre.append((pull[j] - sum(K[j, m] * centre[m] for m in range(j))) / K[j, j])
    u: dict[int, TensorVariable] = {}
    for j in reversed(range(k)):
        mean = sum(K[i, j] * u[i] for i in u) - centre[j]
        moments = map(tensors.for_compiling, (mean, K[j, j]))
        dims = names.random_effects(place).level
        u[j] = (
            pm.Normal(stored.raw_effects(place, j), *moments, shape=count, dims=dims) - mean
        ) / K[j, j]
    return pt.stack([u[j] for j in range(k)])


def add_effects(
    groupings: Sequence[Grouping],
    pilot: Pilot,
    beta: TensorVariable,
    reach: float,
    kept: np.ndarray,
    given: Mapping[str, TensorVariable],
) -> tuple[list[TensorVariable], list[str]]:
    """Add the levels to the current model. Return each basis's effects, and the priors in words.

    ``reach`` is the priors' scale, and ``kept`` tells which of the frame's rows count.
    """
    model, priors = pm.modelcontext(None), []
    for place, own in enumerate(groupings):
        _, term, level = names.random_effects(place)
        model.add_coords({term: own.terms, level: own.levels.texts})
        priors.append(spreads.add_spread(place, own, kept, reach, given))
    model.add_coord(names.SPREAD_TERM, spread_names(groupings))
    every = pt.concatenate(list(map(spreads.reported, groupings, priors)))
    pm.Deterministic(names.SPREAD, tensors.for_compiling(every), dims=names.SPREAD_TERM)

    effects: list[TensorVariable] = []
    for basis, evidence in reversed(list(zip(pilot.bases, Normal(pilot).evidence(), strict=True))):
        prior, k, (name, *dims) = (
            priors[basis.place],
            len(basis.mix),
            names.random_effects(basis.place),
        )
        root = _times(tensors.fixed(basis.mix @ prior.mix), prior.root, k)
        u = _standard_effects(basis.place, evidence, _pull(evidence, beta, effects), root)
        effects.insert(0, _times(root, u, k))
        users = _times(tensors.fixed(np.linalg.inv(basis.mix)), effects[0], k)
        pm.Deterministic(name, tensors.for_compiling(users), dims=dims)
    return effects, [line for prior in priors for line in prior.words]
