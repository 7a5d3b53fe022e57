"""Turn graphs into functions of a point."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.interpreter import Interpreted, can_interpret
from pymc_rbetel.graphs.questions import live_ops

Point = dict[str, np.ndarray]

_STAGES = ("canonicalize", "stabilize")


def _on_matrices() -> list[str]:
    """Name the rewrites of linear algebra, which search the whole graph again for each solve."""
    return [
        name
        for stage in _STAGES
        for name in optdb[stage]._names
        if "linalg" in getattr(getattr(optdb[stage][name], "fn", None), "__module__", "")
    ]


def _rewritten(outputs: Sequence[Variable], **options: Any) -> list[Any]:
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
    rewrite_graph(graph, custom_rewrite=MergeOptimizer(), clone=False, **options)
    return list(graph.outputs)


def merged(outputs: Sequence[Variable]) -> list[Any]:
    """Return copies of ``outputs`` that compute equal parts once. The inputs stay."""
    return _rewritten(outputs, include=())


def simplified(outputs: Sequence[Variable], matrices: bool = False) -> list[Any]:
    """Return them in PyTensor's canonical and stable forms. That is slow with ``matrices``."""
    return _rewritten(outputs, include=_STAGES, exclude=[] if matrices else _on_matrices())


def _stabilised(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Sequence[Variable]:
    """Apply PyTensor's rewrites for log(1 + exp(x)) and the like, where they could matter."""
    ops = live_ops(inputs, outputs)
    if not any(isinstance(op, ps.Exp | ps.Sigmoid | ps.Erfc) for op in ops):
        return outputs
    stable = simplified(outputs)
    return stable if can_interpret(inputs, stable) else outputs


class PointFunction(NamedTuple):
    """A compiled function that picks its inputs from a point."""

    function: Callable[..., list[np.ndarray]]
    inputs: list[tuple[str, str]]

    def __call__(self, point: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Evaluate at ``point``."""
        return self.function(*[np.asarray(point[name], dtype) for name, dtype in self.inputs])


def point_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], **options: Any
) -> PointFunction:
    """Make ``outputs`` a function of a point: as NumPy code, unless a back end is asked for."""
    kinds = [(value.name, value.dtype) for value in inputs]
    if options.get("mode") in (None, tensors.INTERPRETED) and can_interpret(inputs, outputs):
        stable = outputs if options.get("mode") else _stabilised(inputs, outputs)
        return PointFunction(Interpreted(inputs, stable), kinds)
    borrowed = [pytensor.In(value, borrow=True) for value in inputs]
    function = compile_graph(borrowed, list(outputs), **options)
    function.trust_input = True
    return PointFunction(function, kinds)
