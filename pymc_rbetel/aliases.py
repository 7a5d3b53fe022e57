"""The paths under which earlier releases showed their classes. Pickles name them too."""

import importlib
import sys

_MOVED = {
    "etel": "likelihood.solve",
    "robust": "screening",
    "screening.mm": "estimation.mm",
    "screening.verdict": "screening.mixture.verdict",
}


def install() -> None:
    """Make each old path import its module's successor."""
    for old, new in _MOVED.items():
        parent, _, name = (path := f"{__package__}.{old}").rpartition(".")
        sys.modules[path] = importlib.import_module(f"{__package__}.{new}")
        setattr(sys.modules[parent], name, sys.modules[path])
