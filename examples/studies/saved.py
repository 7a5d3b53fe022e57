"""What the studies of the screen share: saved results, and Markdown tables."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any


def saved(folder: Path, name: str, compute: Callable[..., Any], *arguments: Any) -> Any:
    """Return the result stored under ``name``, and compute it first if there is none."""
    path = folder / (re.sub(r"[^\w±-]+", "_", name) + ".json")
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        # A rename is atomic, so an interruption never leaves half a result.
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(compute(*arguments)))
        partial.replace(path)
    return json.loads(path.read_text())


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, and an empty line."""
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)
