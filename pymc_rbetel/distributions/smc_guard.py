"""Make ``pm.sample_smc`` refuse `Inclusion` variables.

SMC starts from forward draws, which do not follow the unnormalised prior on (v, s), and
never calls our step. Its posterior would be wrong without a sign. It has no hook, but it
alone feeds a discrete variable with rounded floats, and a rewrite can see that.
"""

from typing import Any

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.compile.ops import ViewOp
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Cast, RoundHalfAwayFromZero, RoundHalfToEven

_REFUSAL = CheckAndRaise(
    NotImplementedError,
    "SMC cannot sample the indicators of an RBETEL term. Use rb.sample(); SMC works for BETEL.",
)


class NotRounded(ViewOp):
    """The identity, as a mark on the value of an `Inclusion` variable."""


def _made_by(variable: Any, kind: Any) -> bool:
    return isinstance(getattr(getattr(variable.owner, "op", None), "scalar_op", None), kind)


@node_rewriter([NotRounded])
def _refuse_rounded(fgraph: Any, node: Any) -> list[Any]:
    (s,) = node.inputs
    if _made_by(s, Cast) and _made_by(s.owner.inputs[0], RoundHalfToEven | RoundHalfAwayFromZero):
        # A constant condition would fail while the graph is rewritten, where errors are logged.
        return [_REFUSAL(s, pt.isnan(s.owner.inputs[0]).all())]
    return [s]


optdb.register(
    "refuse_rounded_inclusion", in2out(_refuse_rounded), "fast_run", "fast_compile", position=0.01
)
