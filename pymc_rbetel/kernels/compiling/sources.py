"""Name the present sources, so that no cache of other ones is read."""

import hashlib
from collections.abc import Iterable
from pathlib import Path


def digest(paths: Iterable[Path]) -> str:
    """Return a short name for the contents of some files."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:12]


SOURCES = digest(Path(__file__).parents[1].rglob("*.py"))
