"""Ties in the data, which leave conditions with jumps no root."""

from collections.abc import Iterator

import numpy as np

from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.estimation import gmm
from pymc_rbetel.estimation.quantile import LARGE_JUMP, TIES_REMEDY
from pymc_rbetel.inputs import vocabulary

_REACH = np.linspace(-4, 4, 17)  # posterior sds: a pile of ties may wall the posterior in
_HALVINGS = 25  # they leave a step so short that two rows cross in it only if they are tied
_MOST_SOUNDED = 10  # parameters; a pile that matters shows along most of them
_BY_CHANCE = 2  # rows that may share a jump without any pile


def tied(fit: Finished) -> Iterator[str]:
    """Look along each parameter for a place where many rows of g jump at once."""
    space, point, layout, draws = fit.space, fit.point, fit.layout, fit.draws
    if not space.jumps:
        return
    centre = np.median(draws, axis=0)
    masks = [mask.astype(float) for mask in space.masks(point)]

    def moments(x: np.ndarray) -> list[np.ndarray]:
        return space.moments(layout.put(point, x))

    statistic = gmm.standardiser(moments(centre), masks, [term.form() for term in space.terms])
    for axis in np.diag(draws.std(axis=0))[:_MOST_SOUNDED]:
        places = [centre + t * axis for t in _REACH]
        values = [statistic(moments(x)) for x in places]
        for _ in range(_HALVINGS):
            k = np.argmax(sizes := np.linalg.norm(np.diff(values, axis=0), axis=1))
            if not sizes[k] > LARGE_JUMP:
                break
            places = [places[k], (places[k] + places[k + 1]) / 2, places[k + 1]]
            values = [values[k], statistic(moments(places[1])), values[k + 1]]
        else:
            pairs = zip(moments(places[0]), moments(places[2]), masks, strict=True)
            count = sum(mask @ ~np.isclose(a, b, rtol=1e-3).all(axis=1) for a, b, mask in pairs)
            if count > _BY_CHANCE:
                yield (
                    f"The data have ties: {count:.0f} rows jump at one value of the "
                    f"{vocabulary.current().parameter}s, so no value balances them. {TIES_REMEDY}"
                )
                return
