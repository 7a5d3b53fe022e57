"""The logger for what a fit tells without warning. It shows by default, as PyMC's does."""

import logging

log = logging.getLogger("pymc_rbetel")


class _Default(logging.StreamHandler):
    """It gives way to any handler that the root logger gains later, so nothing is said twice."""

    def emit(self, record: logging.LogRecord) -> None:
        if not (log.propagate and logging.root.handlers):
            super().emit(record)


if not logging.root.handlers:
    if log.level == logging.NOTSET:
        log.setLevel(logging.INFO)
    if not log.handlers:
        log.addHandler(_Default())
