"""Turn ``groups``, ``lags`` and ``regularize`` into the two arrays that the solver reads."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import labels
from pymc_rbetel.kernels.solver.sums import Form, count_index, group_index
from pymc_rbetel.kernels.solver.workspace import NO_GROUPS
from pymc_rbetel.likelihood.prepare import TASKS, Prepare, Task
from pymc_rbetel.likelihood.regularizer import Regularizer, checked_settings, raw_settings

TASKS["index"] = Task(lambda x: group_index(labels.group_codes(x)), "int64", lambda n: 2 * n + 2)
TASKS["settings"] = Task(checked_settings, "float64", lambda size: size)


def read_form(
    shape: tuple[int | None, int | None],
    row_labels: pd.Index | None,
    regularize: Regularizer | None,
    groups: TensorLike | None,
    lags: int | None,
    counts: np.ndarray | None = None,
) -> Form:
    """Check the arguments against the shape of g, and return their present values.

    ``counts`` tells how many identical trials each row totals. Groups and lags see only sums, so
    they ignore it, even where each row is a group of its own.
    """
    n, d = shape
    count, index = labels.read_lags(lags, n, groups is not None), NO_GROUPS
    if count:
        labels.require_time_order(row_labels, f"lags={count}")
    if groups is not None:
        if (given := tensors.current_value(groups)) is None:
            raise ValueError("groups must be data: labels, or a pm.Data of integers.")
        codes = labels.group_codes(given, n, row_labels)
        index = group_index(codes)
        if regularize is None and d is not None:
            labels.require_more_groups(index[0], d)
        index = NO_GROUPS if index[0] == len(codes) else index
    elif counts is not None and not count:
        index = count_index(counts)
    if regularize is None:
        return Form(index, np.array([float(count)]))
    return Form(index, checked_settings(tensors.current_value(raw_settings(regularize, count, d))))


def as_tensors(
    form: Form, regularize: Regularizer | None, groups: TensorLike | None
) -> tuple[TensorVariable, TensorVariable]:
    """Return the index and the settings of ``form``, which follow any ``pm.Data`` in them."""
    index, settings = tensors.fixed(form.index, "int64"), tensors.fixed(form.settings)
    if groups is not None and tensors.is_symbolic(groups):
        index = Prepare("index")(pt.flatten(groups))
    if regularize is not None and tensors.is_symbolic(
        raw := raw_settings(regularize, form.lags, None)
    ):
        settings = Prepare("settings")(raw)
    return tensors.for_compiling(index), tensors.for_compiling(settings)
