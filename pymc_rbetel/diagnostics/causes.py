"""What g shows of the cause of a finding, so that a message suggests only what may be."""

import numpy as np

from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.start.space import Coordinates, Space

_ROUNDING = 1e-9  # of the largest change in a row


def may_have_instruments(
    space: Space, layout: Coordinates, point: Point, spread: np.ndarray
) -> bool:
    """Tell whether the model may have instruments. ``spread`` gives the steps to try.

    Without them each row's first conditions are the gradient of a convex loss, as for a mean, a
    GLM or a quantile. Then along any step all rows change the same way.
    """
    if (known := vocabulary.current().instruments) is not None:
        return known
    x = layout.get(point)
    for step in spread.T:
        ends = (space.moments(layout.put(point, x + side * step)) for side in (1, -1))
        for after, before in zip(*ends, strict=True):
            if after.shape[1] < len(x):
                return True
            change = np.nan_to_num((after - before)[:, : len(x)] @ step)
            if min(change.max(), -change.min()) > _ROUNDING * np.abs(change).max():
                return True
    return False
