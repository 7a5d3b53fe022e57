"""The package's warnings, by cause."""

import inspect
import warnings


class RBETELWarning(UserWarning):
    """The base of the warnings below. Filter it to treat them all alike."""


class DataWarning(RBETELWarning):
    """The data are not what they seem: rows were dropped, values are tied, or a part is stale."""


class ScreenWarning(RBETELWarning):
    """The screen's verdict on the outliers needs a look."""


class ModelWarning(RBETELWarning):
    """The posterior is that of the model, but misleads. Longer chains will not help."""


class SamplingWarning(RBETELWarning):
    """The chains, or an optimiser, have not explored the posterior."""


class UsageWarning(RBETELWarning):
    """An argument has no effect, or was overruled."""


def warn(message: str, category: type[RBETELWarning]) -> None:
    """Warn from the nearest line outside this package, which is usually the user's own."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
