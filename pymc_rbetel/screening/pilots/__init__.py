"""The first stage: robust fits, whose residuals the mixture judges.

`linear` and `given` hand the mixture a `Pilot`. Any other model needs only predictions: write a
function from a `Problem` to its `Passes`, list it here, and name it in `Family.pilot`. A family
that names none has only its regressors judged, by `regressors`.
"""

from collections.abc import Callable

from pymc_rbetel.screening.pilots import counts, panels
from pymc_rbetel.screening.pilots.base import Passes, Problem

PILOTS: dict[str, Callable[[Problem], Passes]] = {"counts": counts.passes, "panels": panels.passes}
