"""Functions that can be differentiated again and again: for scores, Jeffreys' factor and NUTS."""

from typing import Any

import pytensor.scalar as ps
from pytensor.scalar.math import (
    BetaInc,
    GammaInc,
    GammaIncC,
    Psi,
    betainc,
    gammainc,
    gammaincc,
    psi,
)

# In units of the scale on which a shape acts. The first difference is then good to seven digits,
# and the third has not yet drowned in rounding.
_STEP = 1e-3


class _ByDifferences:
    """Differentiate a CDF by its shapes with differences, which can be repeated.

    PyTensor sums a series in a loop, which has no derivative and is slow unless compiled.
    """

    def pullback(self, inputs: Any, outputs: Any, output_grads: Any) -> list[Any]:
        found = []
        for k, shape in enumerate(inputs[:-1]):
            step = _STEP * shape / ps.sqrt(1 + shape)
            up, down = ([*inputs[:k], shape + h, *inputs[k + 1 :]] for h in (step, -step))
            found.append(output_grads[0] * (self(*up) - self(*down)) / (2 * step))  # type: ignore[operator]
        return [*found, output_grads[0] * self.slope(*inputs)]

    L_op = pullback  # its name in PyTensor 2

    def slope(self, *inputs: Any) -> Any:
        """Return the derivative by the last input."""
        raise NotImplementedError


class SmoothGammaInc(_ByDifferences, GammaInc):
    """The gamma distribution's CDF."""

    def slope(self, *inputs: Any) -> Any:
        """Return its density."""
        shape, x = inputs
        return ps.exp((shape - 1) * ps.log(x) - x - ps.gammaln(shape))


class SmoothGammaIncC(_ByDifferences, GammaIncC):
    """The gamma distribution's survival function."""

    def slope(self, *inputs: Any) -> Any:
        """Return minus its density."""
        return -SmoothGammaInc.slope(self, *inputs)


class SmoothBetaInc(_ByDifferences, BetaInc):
    """The beta distribution's CDF."""

    def slope(self, *inputs: Any) -> Any:
        """Return its density."""
        a, b, x = inputs
        constant = ps.gammaln(a + b) - ps.gammaln(a) - ps.gammaln(b)
        return ps.exp((a - 1) * ps.log(x) + (b - 1) * ps.log1p(-x) + constant)


class QuickPsi(Psi):
    """The digamma function. Its own derivative is not compiled, and would take most of the time."""

    def pullback(self, inputs: Any, outputs: Any, output_grads: Any) -> list[Any]:
        """Take a difference, which is good to six digits."""
        (x,) = inputs
        return [output_grads[0] * (self(x + _STEP * x) - self(x - _STEP * x)) / (2 * _STEP * x)]

    L_op = pullback  # its name in PyTensor 2


def _like(op: Any, kind: type) -> Any:
    """Return ``op`` as one of a subclass. The arguments to make one differ between versions."""
    twin: Any = object.__new__(kind)
    vars(twin).update(vars(op))
    return twin


QUICK_PSI = _like(psi, QuickPsi)
SMOOTH = {
    GammaInc: _like(gammainc, SmoothGammaInc),
    GammaIncC: _like(gammaincc, SmoothGammaIncC),
    BetaInc: _like(betainc, SmoothBetaInc),
}
