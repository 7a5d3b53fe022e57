"""Tell the user that a wait is for the compiler."""

import contextlib
import logging
import sys
import threading
import traceback
from collections.abc import Iterator

import pytensor

from pymc_rbetel.kernels.compiling.mode import why_uncached

PATIENCE = 2.5  # seconds
_COMPILERS = ("numba.core.compiler", "pytensor.link.c.cmodule", "pytensor.graph.rewriting")

# Under PyMC's logger, so that whatever silences PyMC silences this too.
_log = logging.getLogger("pymc.rbetel")


def _message() -> str:
    if reason := why_uncached():
        return f"Compiling, as every new process will, since {reason}"
    if not pytensor.config.numba__cache:
        return "Compiling. To keep the model's code too, set pytensor.config.numba__cache = True."
    return "Compiling. The result is cached, so later fits start sooner."


@contextlib.contextmanager
def announcing_compilation(quiet: bool = False) -> Iterator[None]:
    """Log once if this thread spends more than a few seconds compiling.

    Neither Numba nor PyTensor tells beforehand whether its cache will serve. So another thread
    looks now and then at what this one is doing.
    """
    watched, done = threading.get_ident(), threading.Event()

    def watch() -> None:
        looks = 0
        while not done.wait(PATIENCE / 10):
            stack = traceback.walk_stack(sys._current_frames()[watched])
            looks += any(str(x.f_globals.get("__name__")).startswith(_COMPILERS) for x, _ in stack)
            if looks == 10:
                _log.info(_message())
                return

    watcher = threading.Thread(target=watch, daemon=True)
    if not quiet:
        watcher.start()
    try:
        yield
    finally:
        done.set()
        if not quiet:
            watcher.join()  # chains may be forked next, which no thread should outlive
