"""What the studies share: their options, saved results, and Markdown tables."""

import argparse
import json
import logging
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pymc_rbetel as rb

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


class Study:
    """Reads the command line, and keeps each result so that an interrupted run can go on."""

    def __init__(self, name: str, parts: Sequence[str] = ()) -> None:
        parser = argparse.ArgumentParser(prog=f"python -m examples.studies.{name}")
        parser.add_argument("--quick", action="store_true", help="tiny, to check that it runs")
        parser.add_argument("--out", type=Path, default="output", help="delete it to start anew")
        if parts:
            parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
        options = parser.parse_args()
        self.quick, self.parts = options.quick, getattr(options, "parts", ())
        self.folder = options.out / ("quick" if self.quick else "full") / name
        for logger in ("pymc", "pymc_rbetel"):
            logging.getLogger(logger).setLevel(logging.CRITICAL)

    def some(self, cases: Iterable[Any]) -> list[Any]:
        """Return all cases, or in a quick run the first."""
        return list(cases)[: 1 if self.quick else None]

    def saved(self, name: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        """Return the result stored under ``name``, and compute it first if there is none."""
        path = self.folder / (re.sub(r"[^\w±-]+", "_", name) + ".json")
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            # A rename is atomic, so an interruption never leaves half a result.
            partial = path.with_suffix(".partial")
            partial.write_text(json.dumps(compute(*arguments), default=lambda x: x.tolist()))
            partial.replace(path)
        return json.loads(path.read_text())

    def repeated(self, count: int, compute: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return ``compute(*arguments, seed)`` for ``count`` seeds, saved 50 at a time."""

        def batch(seeds: range) -> list[Any]:
            return [compute(*arguments, seed) for seed in seeds]

        count, results = 2 if self.quick else count, []
        for start in range(0, count, 50):
            name = f"{compute.__name__} {arguments} {start}"
            results += self.saved(name, batch, range(start, min(start + 50, count)))
        return results


def with_warnings(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple:
    """Return a function's result, and the messages of its warnings to the user."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, [str(x.message) for x in caught if issubclass(x.category, rb.RBETELWarning)]


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, and an empty line."""
    for cells in (header, ["---"] * len(header)):
        print("| " + " | ".join(cells) + " |")
    for cells in rows:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()
