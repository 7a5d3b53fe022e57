"""A graph in a model as a function of one vector of its parameters, on their own scales."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import point_function


class Parameters:
    """The free variables of ``model`` that ``graph`` is computed from directly.

    A front end that has fitted its coefficients puts their values in ``tag.estimate``. Such
    tensors are then the parameters, whatever priors lie behind them, and begin at those values.
    """

    def __init__(self, graph: TensorVariable, model: pm.Model) -> None:
        sources = list(ancestors([graph], blockers=model.basic_RVs))
        self.model, self.variables = model, [x for x in sources if hasattr(x.tag, "estimate")]
        self._values = [x.tag.estimate for x in self.variables]
        if not self.variables:
            self.variables = [rv for rv in model.free_RVs if rv in set(sources)]
            start = make_initial_point_fn(model=model, return_transformed=False)(0)
            self._values = [np.asarray(start[rv.name]) for rv in self.variables]
        self.initial = np.concatenate([np.empty(0), *map(np.ravel, self._values)])

    def function(self, output: TensorVariable) -> Callable[[np.ndarray], np.ndarray]:
        """Make ``output`` a function of the vector."""
        inputs = [rv.type(name=rv.name) for rv in self.variables]
        given = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        given |= dict(zip(self.variables, inputs, strict=True))
        free = graph_replace(output, given, strict=False)
        function = point_function(inputs, [free], mode=tensors.INTERPRETED)
        ends = np.cumsum([value.size for value in self._values])[:-1]

        def at(x: np.ndarray) -> np.ndarray:
            parts = zip(self.variables, np.split(x, ends), self._values, strict=True)
            return function({rv.name: part.reshape(like.shape) for rv, part, like in parts})[0]

        return at

    def jacobian(self, entries: Sequence[TensorVariable]) -> TensorVariable:
        """Return the derivatives of some scalars, with a column for each entry of the vector."""
        # Without stand-ins the gradient would run on through a prior, into its own parameters.
        stand_ins = {rv: rv.type() for rv in self.variables}
        rows = [
            pt.concatenate(
                [
                    x.ravel()
                    for x in pt.grad(entry, [*stand_ins.values()], disconnected_inputs="ignore")
                ]
            )
            for entry in graph_replace(list(entries), stand_ins)
        ]
        back = {x: rv for rv, x in stand_ins.items()}
        return graph_replace(pt.stack(rows), back, strict=False)
