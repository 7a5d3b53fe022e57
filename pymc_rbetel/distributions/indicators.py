"""Indicators that are stored in one byte each, and computed with as 64-bit integers.

PyMC stores a variable in the type that it has in the graph, and sums of int8 overflow. So
the variable stays int8, and is widened whenever an expression is built from it.
"""

from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.tensor import _as_tensor_variable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.type import TensorType
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import callers
from pymc_rbetel.inputs import arrays
from pymc_rbetel.likelihood.op import as_indicators

_WIDEN = Elemwise(ps.convert_to_int64)


class IndicatorType(TensorType):
    """An int8 tensor type, and equal to the plain one, that takes 0 and 1 of any type."""

    def clone(self, *arguments: Any, **options: Any) -> TensorType:
        """Return a plain type."""
        return TensorType(self.dtype, self.shape).clone(*arguments, **options)

    def filter(self, data: Any, strict: bool = False, allow_downcast: Any = None) -> np.ndarray:
        """Narrow an array that loses nothing by it."""
        if isinstance(data, np.ndarray) and data.dtype != np.int8 and not strict:
            narrow = data.astype(np.int8)
            data = narrow if np.array_equal(narrow, data) else data
        return super().filter(data, strict, allow_downcast)

    def filter_variable(self, other: Any, allow_convert: bool = True) -> TensorVariable:
        """Convert what ``pm.do`` or ``pm.observe`` puts in the indicators' place."""
        if not isinstance(other, TensorVariable):
            other = arrays.as_mask(other) if np.ndim(other) == 1 else self.filter(other)
        elif other.dtype != "int8":
            other = as_indicators(other)
        return self.clone().filter_variable(other, allow_convert)

    def is_super(self, other: Any) -> bool:
        """Judge as the plain type would."""
        return self.clone().is_super(other)

    def __eq__(self, other: object) -> bool:
        """Equal the plain type."""
        return isinstance(other, TensorType) and (other.dtype, other.shape) == ("int8", self.shape)

    def __hash__(self) -> int:
        """Hash as the plain type."""
        return hash(self.clone())


class Indicators(TensorVariable):
    """The variable that `Inclusion` returns."""


@_as_tensor_variable.register(Indicators)
def _widen(s: Indicators, name: str | None, ndim: int | None, **options: Any) -> TensorVariable:
    # Rewrites rebuild the cast itself, and would add another without end.
    if not callers.functions_in("pytensor.graph.rewriting"):
        s = Apply(_WIDEN, [s], [s.type.clone(dtype="int64")()]).outputs[0]
    return _as_tensor_variable.dispatch(TensorVariable)(s, name, ndim, **options)
