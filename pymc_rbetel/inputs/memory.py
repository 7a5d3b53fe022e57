"""The machine's memory: refuse conditions that cannot fit in it, and keep what chains reuse."""

import contextlib
import os
from pathlib import Path

import numpy as np

# Matrices that a fit holds at once: of g's size, and square ones with a row for each condition.
_COPIES, _SQUARES = 12, 12
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_LARGEST_LESSON = 32_000_000  # bytes: glibc learns from no larger block
STRUCTURE = (
    "If most of them are a factor's dummies, write those with rb.moments.by_level, or pass the "
    "factor to rb.Regression as absorb="
)


def available() -> float:
    """Return the bytes of the machine's memory or of its container's, or infinity if unknown."""
    found = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _LIMITS:
        with contextlib.suppress(ValueError, OSError):
            found.append(int(Path(path).read_text()))
    return min(x for x in found if x > 0)


def keep_freed_blocks() -> None:
    """Free one large block, which is never touched and so costs nothing.

    glibc keeps up to twice the largest block that it has seen freed. Otherwise it returns each
    gradient's arrays to the system, and on 100,000 rows mapping them again doubles the time.
    """
    np.empty(_LARGEST_LESSON, np.uint8)


def require_room(n: int, d: int, remedy: str = STRUCTURE) -> None:
    """Refuse ``d`` dense conditions on ``n`` rows if a fit would run out of memory."""
    if (needed := 8.0 * d * (_COPIES * n + _SQUARES * d)) > (room := available()):
        raise ValueError(
            f"{d:,} dense conditions on {n:,} rows need about {needed / 1e9:,.0f} GB, but this "
            f"machine has {room / 1e9:.0f}. {remedy}."
        )
