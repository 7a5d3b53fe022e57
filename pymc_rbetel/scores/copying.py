"""Copy a model, and take one observed variable out of the copy.

PyMC's own `clone_model` refuses initial values, and drops the model's name and ``check_bounds``.
"""

import copy
from typing import Any

import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.tensor.variable import TensorVariable


def _graphs(model: pm.Model) -> list[Variable]:
    initvals = [x for x in model.rvs_to_initial_values.values() if isinstance(x, Variable)]
    return [*model.named_vars.values(), *model.rvs_to_values.values(), *initvals]


def copy_of(model: pm.Model) -> pm.Model:
    """Return an equal model that shares no variable and no ``pm.Data`` with this one."""
    graphs, twin = _graphs(model), object.__new__(type(model))
    nodes, variables = io_toposort([], graphs), list(ancestors(graphs))
    lasting = [*(node.op for node in nodes), *(x.type for x in variables)]
    lasting += [x.data for x in variables if isinstance(x, Constant)]
    memo: dict[int, Any] = {id(x): x for x in lasting} | {id(model): twin}
    copy.deepcopy(nodes, memo)  # in this order no graph is too deep for Python's stack
    vars(twin).update(copy.deepcopy(vars(model), memo))
    return twin


def remove_observed(model: pm.Model, rv: TensorVariable) -> None:
    """Take ``rv`` out of a model that nobody else holds. What used it gets its data."""
    data = model.rvs_to_values.pop(rv)
    model.observed_RVs.remove(rv)
    del model.named_vars[rv.name]
    model.named_vars_to_dims.pop(rv.name, None)
    model.rvs_to_transforms.pop(rv, None)
    if others := [x for x, value in model.rvs_to_values.items() if value is data]:
        model.values_to_rvs[data] = others[0]
    else:
        del model.values_to_rvs[data]
    for node in io_toposort([], _graphs(model)):
        node.inputs = [rv.type.filter_variable(data) if x is rv else x for x in node.inputs]
