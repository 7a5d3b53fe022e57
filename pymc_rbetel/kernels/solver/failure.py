"""Tell the user that the solver gave up on a point.

Kernels only note it, in their status or their buffer. Their callers warn once they have
returned, so a warning that is turned into an error finds no work half done.
"""

import contextlib
import mmap
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_rbetel.kernels.solver.workspace import GAVE_UP

_MESSAGE = (
    "The ETEL solver reached its iteration limit, and the point was rejected as if it "
    "were infeasible. If this happens after tuning, the posterior may lack a region. "
    "Look for nearly redundant columns, or rows many orders of magnitude apart."
)


class _Relay(NamedTuple):
    owner: tuple[int, int]
    flag: mmap.mmap  # one byte, which forked processes share


_RELAYS: list[_Relay] = []
_EXPLORING: list[None] = []  # an entry for each open block


def _here() -> tuple[int, int]:
    return os.getpid(), threading.get_ident()


@contextlib.contextmanager
def exploring() -> Iterator[None]:
    """Be quiet about points that are only tried, far from where any chain goes."""
    _EXPLORING.append(None)
    try:
        # Python forgets here which warnings it has shown, so each fit can give its own.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            yield
    finally:
        _EXPLORING.pop()


@contextlib.contextmanager
def relaying() -> Iterator[None]:
    """Repeat the warning at the end of the block, if another thread or a forked chain gave it.

    A forked chain records warnings in its own copy of the caller's list, and nutpie takes any
    error for a divergence.
    """
    relay = _Relay(_here(), mmap.mmap(-1, 1))
    _RELAYS.append(relay)
    try:
        yield
    finally:
        _RELAYS.remove(relay)
    if relay.flag[0]:
        warn_failure()


def warn_failure() -> None:
    """Warn that a point was rejected without a verdict."""
    if _EXPLORING:
        return
    relays = [relay for relay in _RELAYS if relay.owner != _here()]
    for relay in relays:
        relay.flag[0] = 1
    try:
        warnings.warn(_MESSAGE, RuntimeWarning, stacklevel=1)
    except RuntimeWarning:
        if not relays and threading.current_thread() is not threading.main_thread():
            print(f"RuntimeWarning: {_MESSAGE}", file=sys.stderr)  # nutpie would drop the error
        raise


def report(buffer: np.ndarray) -> None:
    """Warn if the solver has given up in ``buffer`` since the last report."""
    if buffer[GAVE_UP]:
        buffer[GAVE_UP] = 0.0
        warn_failure()
