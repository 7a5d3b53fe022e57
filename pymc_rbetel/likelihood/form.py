"""Turn ``groups``, ``lags`` and ``regularize`` into the two arrays that the solver reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.inputs import labels, tensors
from pymc_rbetel.inputs.tensors import TensorLike
from pymc_rbetel.kernels.solver.sums import Form, group_index
from pymc_rbetel.kernels.solver.workspace import NO_GROUPS
from pymc_rbetel.likelihood.regularizer import Regularizer, checked_settings, raw_settings

_RECENT: list[tuple[str, np.ndarray, np.ndarray]] = []


def prepare(dtype: str, data: np.ndarray) -> np.ndarray:
    """Return the index for some labels (int64), or checked settings (float64).

    Each gradient of a chain asks again, so the last few answers are kept.
    """
    for kind, known, result in _RECENT:
        if kind == dtype and np.array_equal(known, data):
            return result.copy()
    result = group_index(labels.group_codes(data)) if dtype == "int64" else checked_settings(data)
    _RECENT[:] = [(dtype, data.copy(), result), *_RECENT[:3]]
    return result.copy()


class Prepare(Op):
    """`prepare` as an Op, for labels and regularisers that ``pm.set_data`` can change."""

    __props__ = ("dtype",)

    def __init__(self, dtype: str) -> None:
        self.dtype = dtype

    def make_node(self, data: Any) -> Apply:
        """Take a vector."""
        return Apply(self, [pt.as_tensor_variable(data)], [pt.vector(dtype=self.dtype)])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        """Evaluate under the Python and C back ends."""
        output_storage[0][0] = prepare(self.dtype, inputs[0])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Declare that there is no derivative."""
        return [[False]]


def read_form(
    shape: tuple[int | None, int | None],
    row_labels: pd.Index | None,
    regularize: Regularizer | None,
    groups: TensorLike | None,
    lags: int | None,
) -> Form:
    """Check the arguments against the shape of g, and return their present values."""
    n, d = shape
    count, index = labels.read_lags(lags, n, groups is not None), NO_GROUPS
    if groups is not None:
        if (given := tensors.current_value(groups)) is None:
            raise ValueError("groups must be data: labels, or a pm.Data of integers.")
        codes = labels.group_codes(given, n, row_labels)
        index = group_index(codes)
        if regularize is None and d is not None:
            labels.require_more_groups(index[0], d)
        index = NO_GROUPS if index[0] == len(codes) else index
    if regularize is None:
        return Form(index, np.array([float(count)]))
    return Form(index, checked_settings(tensors.current_value(raw_settings(regularize, count, d))))


def as_tensors(
    form: Form, regularize: Regularizer | None, groups: TensorLike | None
) -> tuple[TensorVariable, TensorVariable]:
    """Return the index and the settings of ``form``, which follow any ``pm.Data`` in them."""
    index, settings = tensors.fixed(form.index, "int64"), tensors.fixed(form.settings)
    if groups is not None and tensors.is_symbolic(groups):
        index = Prepare("int64")(pt.flatten(groups))
    if regularize is not None and tensors.is_symbolic(
        raw := raw_settings(regularize, form.lags, None)
    ):
        settings = Prepare("float64")(raw)
    return tensors.for_compiling(index), tensors.for_compiling(settings)
