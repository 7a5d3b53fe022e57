"""Make the samplers that cannot handle `Inclusion` variables refuse them.

SMC starts from forward draws, which do not follow the unnormalised prior on (v, s), and
never calls our step. Its posterior would be wrong without a sign. It has no hook, but it
alone feeds a discrete variable with rounded floats, and a rewrite can see that.

Steps that propose to change most rows at once are never accepted, and Slice never returns.
The function that such a step compiles raises when it is first called.
"""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Cast, RoundHalfAwayFromZero, RoundHalfToEven

from pymc_rbetel.distributions.indicators import Indicators
from pymc_rbetel.graphs import callers

_REFUSAL = CheckAndRaise(
    NotImplementedError,
    "SMC cannot sample the indicators of an RBETEL term. Use rb.sample(); SMC works for BETEL.",
)


class Guarded(ViewOp):
    """The identity, as a mark on the value of an `Inclusion` variable."""


_UNFIT = (pm.Metropolis, pm.BinaryMetropolis, pm.Slice, pm.DEMetropolis, pm.DEMetropolisZ)


class _Always(CheckAndRaise):
    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False


def cannot_move(step: object, values: Sequence[Variable], model: pm.Model) -> list[str]:
    """Return the names of the `Inclusion` variables among ``values``, if ``step`` is unfit."""
    rvs = [model.values_to_rvs[value] for value in values] if isinstance(step, _UNFIT) else []
    return [rv.name for rv in rvs if isinstance(rv, Indicators)]


def _unfit_step() -> str | None:
    """Name the step that is being built, if it holds indicators that it cannot move."""
    for frame in callers.frames_in("pymc.step_methods"):
        step, values, model = (frame.f_locals.get(name) for name in ("self", "vars", "model"))
        if frame.f_code.co_name == "__init__" and model and cannot_move(step, values or (), model):
            return type(step).__name__
    return None


def _made_by(variable: Any, kind: Any) -> bool:
    return isinstance(getattr(getattr(variable.owner, "op", None), "scalar_op", None), kind)


@node_rewriter([Guarded])
def _refuse(fgraph: Any, node: Any) -> list[Any] | dict[Any, Any]:
    (s,) = node.inputs
    if _made_by(s, Cast) and _made_by(s.owner.inputs[0], RoundHalfToEven | RoundHalfAwayFromZero):
        # A constant condition would fail while the graph is rewritten, where errors are logged.
        return [_REFUSAL(s, pt.isnan(s.owner.inputs[0]).all())]
    if step := _unfit_step():
        message = (
            f"pm.{step} cannot move the indicators of an RBETEL term. Name only the other "
            f"variables, as in pm.{step}([theta]), and leave the indicators to rb.InclusionStep."
        )
        # Nothing else may run: under the C back end Metropolis would first trip over s's type.
        output = fgraph.outputs[0]
        return {output: _Always(NotImplementedError, message)(pt.zeros((), output.dtype), False)}
    return [s]


optdb.register("guard_inclusion", in2out(_refuse), "fast_run", "fast_compile", position=0.01)
