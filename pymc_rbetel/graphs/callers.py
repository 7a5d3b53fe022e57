"""Tell which part of PyMC or PyTensor is asking, where they offer no hook.

This only reads the call stack, and changes nothing in it.
"""

import inspect
from collections.abc import Iterator
from types import FrameType


def frames_in(module: str) -> Iterator[FrameType]:
    """Yield the running frames, innermost first, of modules whose name begins with ``module``."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(module):
            yield frame
        frame = frame.f_back


def functions_in(module: str) -> set[str]:
    """Return the names of the running functions of those modules."""
    return {frame.f_code.co_name for frame in frames_in(module)}
