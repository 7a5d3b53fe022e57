"""Tell the user, from compiled code, that the solver gave up on a point."""

import contextlib
import ctypes
import warnings
from collections.abc import Iterator

import numpy as np
from llvmlite import binding
from numba import types


@contextlib.contextmanager
def exploring() -> Iterator[None]:
    """Be quiet about points that are only tried, far from where any chain goes."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The ETEL solver reached", RuntimeWarning)
        yield


def warn_failure() -> None:
    """Warn that a point was rejected without a verdict."""
    warnings.warn(
        "The ETEL solver reached its iteration limit, and the point was rejected as if it "
        "were infeasible. If this happens after tuning, the posterior may lack a region. "
        "Look for nearly redundant conditions, or rows many orders of magnitude apart.",
        RuntimeWarning,
        stacklevel=1,
    )


# A named symbol, unlike an address or object mode, lets the calling code be cached.
_CALLBACK = ctypes.CFUNCTYPE(None)(warn_failure)
binding.add_symbol("pymc_rbetel_warn_failure", ctypes.cast(_CALLBACK, ctypes.c_void_p).value)
report_failure = types.ExternalFunction("pymc_rbetel_warn_failure", types.void())
