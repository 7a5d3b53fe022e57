"""Run NumPy code on a ``pm.Data`` inside a graph, so that it follows ``pm.set_data``."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.variable import TensorVariable


class Task(NamedTuple):
    """A function from a vector to a vector, with its result's type and length."""

    function: Callable[[np.ndarray], np.ndarray]
    dtype: str
    length: Callable[[int], int]


TASKS: dict[str, Task] = {}  # by name, since compiled code can cache a name but not a function
_MOST_KEPT = 12  # answers; a term needs up to four, and a model may have several terms
_RECENT: list[tuple[str, np.ndarray, np.ndarray]] = []


def prepare(task: str, data: np.ndarray) -> np.ndarray:
    """Run a task. Each gradient of a chain asks again, so the last few answers are kept."""
    for name, known, result in _RECENT:
        if name == task and np.array_equal(known, data):
            return result.copy()
    result = TASKS[task].function(data)
    _RECENT[:] = [(task, data.copy(), result), *_RECENT[: _MOST_KEPT - 1]]
    return result.copy()


class Prepare(Op):
    """`prepare` as an Op."""

    __props__ = ("task",)

    def __init__(self, task: str) -> None:
        self.task = task

    def make_node(self, data: Any) -> Apply:
        """Take a vector."""
        return Apply(self, [pt.as_tensor_variable(data)], [pt.vector(dtype=TASKS[self.task].dtype)])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        """Evaluate under the Python and C back ends."""
        output_storage[0][0] = prepare(self.task, inputs[0])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Declare that there is no derivative."""
        return [[False]]


def register_on_matrices(task: str, function: Callable[..., np.ndarray]) -> None:
    """Make a task of a function of several matrices, whose result has fewer entries than they."""

    def run(packed: np.ndarray) -> np.ndarray:
        start = 1 + 2 * int(packed[0])
        shapes = packed[1:start].astype(int).reshape(-1, 2)
        parts = np.split(packed[start:], np.cumsum(shapes.prod(axis=1))[:-1])
        result = np.ravel(function(*map(np.reshape, parts, shapes))).astype(float)
        # JAX must know the length beforehand.
        return np.pad(result, (0, len(packed) - len(result)))

    TASKS[task] = Task(run, "float64", lambda size: size)


def on_matrices(task: str, size: int, *matrices: TensorVariable) -> TensorVariable:
    """Return the ``size`` entries that a task from `register_on_matrices` gives."""
    parts = [[len(matrices)], *(x.shape for x in matrices), *(x.ravel() for x in matrices)]
    return Prepare(task)(pt.concatenate([pt.cast(part, "float64") for part in parts]))[:size]
