"""A graph in a model as a function of one vector of its parameters, on their own scales."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression, make_initial_point_fn
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.scalar import ScalarOp
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point, point_function
from pymc_rbetel.graphs.lags import with_data_sliced
from pymc_rbetel.graphs.questions import live_ops

# What a linear predictor and a link need. PyTensor 2.38 batches some others wrongly, as indexing.
_BATCHED = (ScalarOp, DimShuffle, Dot)


def _gradient(
    cost: TensorVariable | None, inputs: list[TensorVariable], known: dict | None = None
) -> TensorVariable:
    parts = pt.grad(cost, inputs, known_grads=known, disconnected_inputs="ignore")
    return pt.concatenate([x.ravel() for x in parts])


def initial_values(variables: list[TensorVariable], model: pm.Model) -> list[np.ndarray]:
    """Return where ``pm.sample`` would start. Compiling for that would take longer than a pilot."""
    if not variables:
        return []
    above = set(ancestors(variables))
    needed = [rv for rv in model.free_RVs if rv in above]
    graphs = make_initial_point_expression(
        free_rvs=needed,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=False,
    )
    if all(map(tensors.is_data, graphs)):
        return [tensors.evaluate(graphs[needed.index(rv)]) for rv in variables]
    drawn = make_initial_point_fn(model=model, return_transformed=False)(0)
    return [np.asarray(drawn[rv.name]) for rv in variables]


class Parameters:
    """The free variables of ``model`` that ``graph`` is computed from directly.

    A front end that has fitted its coefficients puts their values in ``tag.estimate``. Such
    tensors are then the parameters, whatever priors lie behind them, and begin at those values.
    """

    def __init__(self, graph: TensorVariable, model: pm.Model, order: Sequence[str] = ()) -> None:
        """Put the free variables in the ``order`` of some names, as a clone may shuffle them."""
        fitted = [x for x in ancestors([graph], model.basic_RVs) if hasattr(x.tag, "estimate")]
        sources = set(ancestors([graph], [*model.basic_RVs, *fitted])).difference(fitted)
        free = [rv for rv in model.free_RVs if rv in sources]
        free.sort(key=lambda rv: order.index(rv.name) if rv.name in order else len(order))
        self.model, self.variables, self.fitted = model, fitted + free, not free
        values = [x.tag.estimate for x in fitted] + initial_values(free, model)
        self.initial = np.concatenate([np.empty(0), *map(np.ravel, values)])
        ends = np.cumsum([0, *(value.size for value in values)]).tolist()
        self._layout = [
            (rv.name, slice(*ends[k : k + 2]), values[k].shape)
            for k, rv in enumerate(self.variables)
        ]

    def observing(self, graphs: list[TensorVariable]) -> list[TensorVariable]:
        """Put their data in place of any observed variables."""
        data = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        return tensors.replaced(graphs, self.model.free_RVs, data)

    def by_row(self, graphs: list[TensorVariable]) -> list[TensorVariable]:
        """Rewrite some graphs so that the data which each of their rows reads are in plain view."""
        return with_data_sliced(self.observing(graphs), [*self.model.free_RVs, *self.variables])

    def function(
        self, output: TensorVariable, others: Sequence[TensorVariable] = ()
    ) -> Callable[..., np.ndarray]:
        """Make ``output`` a function of the vector, and then of any named ``others``."""
        inputs = [rv.type(name=rv.name) for rv in self.variables]
        given = dict(zip(self.variables, inputs, strict=True))
        (free,) = tensors.replaced(self.observing([output]), self.model.basic_RVs, given)
        function = point_function([*inputs, *others], [free], mode=tensors.INTERPRETED)
        keys = [x.name for x in others]
        return lambda x, *more: function(self.named(x) | dict(zip(keys, more, strict=True)))[0]

    def named(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable's part of the vector."""
        return {name: x[where].reshape(shape) for name, where, shape in self._layout}

    def _transformed(self, rv: TensorVariable, known: set[Variable]) -> TensorVariable | None:
        """Return ``rv`` as the samplers have it, if that needs only ``known`` variables."""
        way = self.model.rvs_to_transforms.get(rv)
        free = rv if way is None else way.forward(rv, *rv.owner.inputs)
        needed = set(ancestors([free], self.model.basic_RVs)).intersection(self.model.basic_RVs)
        return free if needed <= known else None

    def point(self, x: np.ndarray) -> Point:
        """Return the value variables that the vector settles."""
        found, known = {}, set(self.variables)
        for rv in (rv for rv in self.variables if rv in self.model.free_RVs):
            if (free := self._transformed(rv, known)) is not None:
                found[self.model.rvs_to_values[rv].name] = np.array(self.function(free)(x))
        return found

    @cached_property
    def allowed(self) -> Callable[[np.ndarray], bool]:
        """A test of whether a vector lies within the bounds that the priors have fixed."""
        bounded = [rv for rv in self.variables if self.model.rvs_to_transforms.get(rv) is not None]
        inside = [x.ravel() for rv in bounded if (x := self._transformed(rv, {rv})) is not None]
        if not inside:
            return lambda x: True
        at = self.function(pt.concatenate(inside))
        return lambda x: bool(np.isfinite(at(x)).all())

    def _derived(self, graph: TensorVariable, derive: Callable) -> TensorVariable:
        # Without stand-ins a gradient would run on through a prior, into its own parameters.
        stand_ins = {rv: rv.type() for rv in self.variables}
        derived = derive(graph_replace(graph, stand_ins), [*stand_ins.values()])
        return graph_replace(derived, {x: rv for rv, x in stand_ins.items()}, strict=False)

    def jacobian(self, vector: TensorVariable, length: int) -> TensorVariable:
        """Return the derivatives of a short vector, with a column for each parameter."""

        def derive(y: TensorVariable, inputs: list[TensorVariable]) -> TensorVariable:
            return pt.stack([_gradient(y[k], inputs) for k in range(length)])

        return self._derived(vector, derive)

    def pull_back(
        self, vector: TensorVariable, matrix: TensorVariable, length: int
    ) -> TensorVariable:
        """Return the derivatives of ``matrix @ vector`` for a fixed matrix of ``length`` rows."""

        def derive(y: TensorVariable, inputs: list[TensorVariable]) -> TensorVariable:
            row, rows = pt.vector(dtype=y.dtype), matrix.astype(y.dtype)
            one = _gradient(None, inputs, {y: row})
            if all(isinstance(getattr(x, "core_op", x), _BATCHED) for x in live_ops([row], [one])):
                return vectorize_graph(one, {row: rows})
            return pt.stack([_gradient(None, inputs, {y: rows[k]}) for k in range(length)])

        return self._derived(vector, derive)
