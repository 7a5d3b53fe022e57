"""Warn when ``pm.find_MAP`` gives up at the hull.

Its default, L-BFGS-B, reports success as soon as a step finds an infinite loss. Other line
searches back off about ten times. A rewrite adds the watch to the functions that
``find_MAP`` compiles, and to no others.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter

from pymc_rbetel.exceptions import SamplingWarning, warn
from pymc_rbetel.graphs import callers
from pymc_rbetel.likelihood.op import ETEL

_STOP_AT_ONCE = {"_minimize_lbfgsb", "_minimize_tnc"}
_NO_LINE_SEARCH = {"_minimize_powell", "_minimize_neldermead"}


class Watch(Op):
    """The identity, which counts the infinite values that it sees in a row."""

    def __init__(self) -> None:
        self.misses, self.warned = 0, False

    def make_node(self, log_ratio: Any) -> Apply:
        """Pass log R through."""
        return Apply(self, [log_ratio], [log_ratio.type()])

    def see(self, finite: bool) -> None:
        """Take note of one value."""
        self.misses = 0 if finite else self.misses + 1
        running = set() if finite or self.warned else callers.functions_in("scipy.optimize")
        searching = "minimize" in running and not running & _NO_LINE_SEARCH
        if searching and (self.misses >= 8 or running & _STOP_AT_ONCE):
            self.warned = True
            warn(
                "pm.find_MAP stepped outside the convex hull of g, where the likelihood is zero. "
                "Its optimiser may stop there, and return a point that is not the mode. Start "
                "from rb.find_start()[0] with method='BFGS' or 'Powell', or pass regularize=.",
                SamplingWarning,
            )

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        """Evaluate under the Python and C back ends."""
        self.see(bool(np.isfinite(inputs[0])))
        output_storage[0][0] = np.array(inputs[0])


class _AddWatch(GraphRewriter):
    def apply(self, fgraph: Any) -> None:
        values = [node.outputs[0] for node in fgraph.apply_nodes if isinstance(node.op, ETEL)]
        if values and "find_MAP" in callers.functions_in("pymc.tuning"):
            for value in values:
                watched = Watch()(value)
                for client, position in list(fgraph.clients[value]):
                    fgraph.change_node_input(client, position, watched, import_missing=True)


optdb.register("watch_etel_in_find_map", _AddWatch(), "fast_run", "fast_compile", position=0.02)
