"""The ordinary estimate from any g: the root of its sums, or else iterated efficient GMM."""

import contextlib
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from pymc_rbetel.estimation.influence import Influence
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.refits.base import NOT_FINITE, UNCONVERGED, NoEstimate, Solution
from pymc_rbetel.refits.roots import Follower, Root, Weights
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.start.space import Coordinates, Space

_SHORT = 1e-3  # of an axis: a step over which a transform is straight
_FREE = 1e-2  # of an entry's own length: more movement along an undetermined axis is no error
_MOST_SOLVED = 200  # rows of high leverage whose steps take a matrix; they only rank the rows
_FAR = 500.0  # a value variable that takes any transform to its bound, and does not overflow


class ConditionsEstimator:
    """Fits of a space's terms, begun at ``point`` with steps of ``lengths``.

    ``spans`` has each term's part of all the rows. Terms with the same indicators share theirs.
    ``kept`` has the rows that the posterior keeps.
    """

    def __init__(
        self, space: Space, point: Point, lengths: np.ndarray, spans: list[slice], kept: np.ndarray
    ) -> None:
        self.space, self.point, self.lengths, self.spans = space, point, lengths, spans
        self.layout, model = Coordinates(space.parameters, point), space.structure.model
        self.follower = Follower(self._moments, [term.form() for term in space.terms], space.jumps)
        self.masks = [kept[span] for span in spans]
        rvs = [model.values_to_rvs[value] for value in space.structure.parameters]
        self.variables = [rv.name for rv in rvs]
        natural = model.replace_rvs_by_values(rvs)
        self._natural = space.structure.compile(natural, mode=tensors.INTERPRETED)

    def natural(self, x: np.ndarray) -> np.ndarray:
        """Undo the transforms."""
        parts = self._natural(self.layout.put(self.point, x))
        return np.concatenate([part.ravel() for part in parts], dtype=float)

    @np.errstate(all="ignore")
    def signed(self) -> np.ndarray:
        """Tell which entries the priors' ranges allow on both sides of 0."""
        ends = [self.natural(np.full(self.layout.size, x)) for x in (-_FAR, _FAR)]
        return ~(np.sign(ends[0]) * np.sign(ends[1]) >= 0)

    def _slopes(self, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Return each entry's change along each axis."""
        moves = [self.natural(x + _SHORT * a) - self.natural(x - _SHORT * a) for a in axes.T]
        return np.reshape(moves, (axes.shape[1], len(self.natural(x)))).T / (2 * _SHORT)

    def _moments(self, x: np.ndarray) -> list[np.ndarray]:
        return self.space.moments(self.layout.put(self.point, x))

    def _search(self, masks: Weights, x: np.ndarray) -> Root:
        """Come near the estimate from any distance, and then settle."""
        found = Estimate(self.space, self.layout.put(self.point, x), self.lengths, masks)
        axes, free = np.split(found.spread, [found.rank], axis=1)
        return self.follower.newton(masks, Root(found.x, axes, free), may_lose=False)

    @cached_property
    def _home(self) -> Root | None:
        """The root on the rows that the posterior keeps."""
        with contextlib.suppress(NoEstimate, np.linalg.LinAlgError):
            return self._search(self.masks, self.layout.get(self.point))
        return None

    def _solve(self, masks: Weights, near: Root | None) -> Root:
        pairs = list(zip(self.masks, masks, strict=True))
        if (near := near or self._home) is not None and all((a == b).all() for a, b in pairs):
            return self._home or near
        x = self.layout.get(self.point) if near is None else near.x
        if not all(np.isfinite(g).all() for g in self.follower.rows(masks, x)):
            raise NoEstimate(NOT_FINITE)
        wider = all((a <= b).all() for a, b in pairs)
        with contextlib.suppress(NoEstimate, np.linalg.LinAlgError):
            if near is not None and not wider:
                return self.follower.newton(masks, near)
            if near is not None and not near.free.size:  # more rows may determine more
                return self.follower.widen(self.masks, masks, near)
        with contextlib.suppress(np.linalg.LinAlgError):
            found = self._search(masks, x)
            if found.free.shape[1] <= (0 if self._home is None else self._home.free.shape[1]):
                return found
        raise NoEstimate(UNCONVERGED)

    def _undetermined(self, root: Root) -> np.ndarray:
        """Tell which entries move along a direction in which the conditions do not."""
        if not root.free.size:
            return np.zeros(len(self.natural(root.x)), bool)
        lengths = np.where(self.lengths > 0, self.lengths, 1)[:, None]
        free = lengths * np.linalg.qr(root.free / lengths)[0]
        moved, own = (
            np.linalg.norm(self._slopes(root.x, x), axis=1) for x in (free, np.diagflat(lengths))
        )
        return ~(moved <= _FREE * own)

    def _pulls(self, kept: np.ndarray, influence: Influence) -> Callable[[int], np.ndarray]:
        @cache
        def steps() -> tuple[np.ndarray, np.ndarray]:
            """Return the step along the axes without each row, and the entries' slopes."""
            found = np.zeros((len(kept), influence.axes.shape[1]))
            for k, (g, span) in enumerate(zip(self._moments(influence.x), self.spans, strict=True)):
                own = influence.sets(k, np.where(np.isfinite(g), g, 0), Form())
                found[span] += influence.left_out(k, own, Form(), _MOST_SOLVED).steps
            return found, self._slopes(influence.x, influence.axes)

        return lambda j: -steps()[0] @ steps()[1][j]

    @np.errstate(all="ignore")
    def __call__(self, kept: np.ndarray, near: Solution | None = None) -> Solution:
        """Fit the ``kept`` rows."""
        masks = [kept[span] for span in self.spans]
        root = self._solve(masks, None if near is None else near.state)
        if not np.isfinite(values := self.natural(root.x)).all():
            raise NoEstimate(UNCONVERGED)
        errors = np.linalg.norm(self._slopes(root.x, root.axes), axis=1)
        values[self._undetermined(root)] = np.nan
        assert root.influence is not None
        return Solution(values, errors * root.slack, self._pulls(kept, root.influence), root)
