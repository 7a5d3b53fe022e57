"""Record what the trace does not: each row's inclusion probability."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.ndarray import NDArray
from pytensor.graph.basic import Variable

from pymc_rbetel import compat, names
from pymc_rbetel.compat import Results
from pymc_rbetel.graphs.functions import Point, PointFunction
from pymc_rbetel.results.batches import BatchMeans
from pymc_rbetel.terms.structure import Structure


class ReusableTrace(NDArray):
    """PyMC's trace, compiled once. Each chain gets an empty copy."""

    def __copy__(self) -> NDArray:
        """Share the compiled function, and nothing that is recorded."""
        return NDArray(
            model=self.model,
            vars=self.vars,
            fn=self.fn,
            var_shapes=self.var_shapes,
            var_dtypes=self.var_dtypes,
        )


class _Values:
    """A `PointFunction` with the signature that PyMC's traces call."""

    def __init__(self, names: list[str], function: PointFunction) -> None:
        self.names, self.function = names, function

    def __call__(self, *values: np.ndarray, **point: np.ndarray) -> list[np.ndarray]:
        return self.function(point or dict(zip(self.names, values, strict=True)))


class Traces:
    """The traces of one model, compiled once for each choice of variables."""

    def __init__(self, structure: Structure, options: dict[str, Any]) -> None:
        self.structure, self.options = structure, options
        self._made: dict[tuple[str, ...] | None, tuple[list[Variable], _Values]] = {}

    def empty(self, names: tuple[str, ...] | None, point: Point) -> ReusableTrace:
        """Return a trace whose shapes are those at ``point``, with the present data."""
        model = self.structure.model
        if names not in self._made:
            variables = [x for x in model.unobserved_value_vars if names is None or x.name in names]
            function = self.structure.compile(variables, **self.options)
            self._made[names] = variables, _Values(list(point), function)
        variables, values = self._made[names]
        return ReusableTrace(model=model, vars=variables, fn=values, test_point=point)


class Recorder:
    """A callback for `pm.sample`. It runs in the main process, and sees every chain's draws."""

    def __init__(
        self, indicators: Sequence[str], draws: int, callback: Callable[..., Any] | None
    ) -> None:
        self.indicators, self.draws, self.callback = indicators, draws, callback
        self.sums: dict[str, dict[int, BatchMeans]] = {name: {} for name in indicators}
        self._points: dict[int, list[Point]] = {}
        self._resting: dict[int, int] = {}
        self.longest_rest = 0  # draws in a row in which no independence proposal was accepted
        self.counts: dict[str, dict[int, list[int]]] = {name: {} for name in indicators}

    def __call__(self, trace: Any, draw: Any) -> None:
        """Add a draw."""
        if not draw.tuning:
            self._note(draw)
        for name in () if draw.tuning else self.indicators:
            s = draw.point[name]
            if draw.chain not in self.sums[name]:
                self.sums[name][draw.chain] = BatchMeans(len(s), self.draws)
                self.counts[name][draw.chain] = []
            self.sums[name][draw.chain].add(s)
            self.counts[name][draw.chain].append(int(np.count_nonzero(s)))
        if self.callback is not None:
            self.callback(trace=trace, draw=draw)

    def _note(self, draw: Any) -> None:
        moved = any(stats.get(names.THETA_ACCEPTANCE) for stats in draw.stats)
        self._resting[draw.chain] = rest = 0 if moved else self._resting.get(draw.chain, 0) + 1
        self.longest_rest = max(self.longest_rest, rest)
        if draw.draw_idx % max(self.draws // 100, 1) == 0:
            points = self._points.setdefault(draw.chain, [])
            if len(points) > 2:  # only the last few keep their indicators, which may be long
                points[-3] = points[-3] | {
                    name: draw.point[name][:0].copy() for name in self.indicators
                }
            points.append({name: np.array(value) for name, value in draw.point.items()})

    def chains(self) -> list[list[Point]]:
        """Return about 100 draws of each chain. The last three have their indicators."""
        return list(self._points.values())

    def kept(self) -> dict[str, np.ndarray]:
        """Tell which rows are no more likely outliers than not, for each vector of indicators."""
        found = {}
        for name, sums in self.sums.items():
            if seen := sum(own.seen for own in sums.values()):
                found[name] = 2 * functools.reduce(np.add, (x.total for x in sums.values())) >= seen
        return found

    def attach(self, idata: Results, model: pm.Model, idata_kwargs: dict[str, Any]) -> None:
        """Add the probabilities to ``idata``, and K where no step reported it."""
        stats = compat.get_group(idata, "sample_stats")
        if stats is None or not any(self.sums.values()):
            return
        group = xr.Dataset(coords={"chain": stats["chain"]})
        all_dims = model.named_vars_to_dims | (idata_kwargs.get("dims") or {})
        coords = model.coords | (idata_kwargs.get("coords") or {})
        for name in self.indicators:
            # After an interruption PyMC keeps the longest chains only.
            by_length = sorted(self.sums[name], key=lambda chain: -self.sums[name][chain].seen)
            chains = sorted(by_length[: stats.sizes["chain"]])
            sums = [self.sums[name][chain] for chain in chains]
            means, errors = zip(*(own.result() for own in sums), strict=True)
            (dim,) = all_dims.get(name) or (None,)
            dims = ("chain", dim or f"{name}_dim_0")
            labels = coords.get(dims[1])
            attrs = {names.BATCHES_ATTRIBUTE: min(own.batches for own in sums)}
            group[names.probability(name)] = dims, np.array(means)
            group[names.mcse(name)] = dims, np.array(errors), attrs
            group[dims[1]] = np.arange(len(means[0])) if labels is None else _as_index(labels)
            if (count := names.statistics(name).K) not in stats:
                kept = [self.counts[name][chain][: stats.sizes["draw"]] for chain in chains]
                stats[count] = ("chain", "draw"), np.array(kept)
        group.attrs[names.FORMAT_ATTRIBUTE] = names.FORMAT
        compat.set_group(idata, "sample_stats", stats)
        compat.set_group(idata, names.GROUP, group)


def keep_attributes(idata: Results, model: pm.Model) -> None:
    """Store each variable's ``tag.attributes`` with its draws, to survive saving and selecting."""
    if (posterior := compat.get_group(idata, "posterior")) is None:
        return
    marked = {
        name: posterior[name].assign_attrs(variable.tag.attributes)
        for name, variable in model.named_vars.items()
        if name in posterior and hasattr(variable.tag, "attributes")
    }
    if marked:
        compat.set_group(idata, "posterior", posterior.assign(marked))


def _as_index(labels: Sequence[Any]) -> np.ndarray:
    index = np.array(labels)
    return index if index.ndim == 1 else np.fromiter(labels, dtype=object)
