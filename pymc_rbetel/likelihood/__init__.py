"""The likelihood: of an array, and as an Op with its back ends beside it."""

from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_rbetel.compat import if_numba_back_end
from pymc_rbetel.likelihood import map_guard  # noqa: F401
from pymc_rbetel.likelihood.op import ETEL

# Not left to a rewrite, as JAX's is: a spawned chain links its functions without rewriting them.
with if_numba_back_end():
    from pymc_rbetel.likelihood import numba_dispatch  # noqa: F401

__all__ = ["ETEL"]


@node_rewriter([ETEL])
def _load_jax_dispatch(fgraph: Any, node: Any) -> None:
    """Change nothing, but register the JAX dispatch just before it is needed.

    Doing so on import would load JAX, and alter its settings, for every user.
    """
    from pymc_rbetel.likelihood import jax_dispatch  # noqa: F401


optdb.register("load_etel_jax_dispatch", in2out(_load_jax_dispatch), "jax", position=100)
