"""Time `adaptive_screen` against `mm_regression`: ``python -m examples.benchmarks.screen``."""

import argparse
import json
import resource
import subprocess
import sys
import timeit

import numpy as np

import pymc_rbetel as rb


def measure(n: int, p: int) -> dict[str, float]:
    """Return the best times on a skewed regression with 3% of y spoiled, and the peak memory."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y = X.sum(axis=1) + rng.exponential(size=n) * np.exp(X[:, 1] / 4)
    y[::33] *= 100
    repeat = 3 if n <= 100_000 else 1
    screen = min(timeit.repeat(lambda: rb.adaptive_screen(y, X), number=1, repeat=repeat))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    mm = min(timeit.repeat(lambda: rb.mm_regression(y, X), number=1, repeat=repeat))
    return {"screen": screen, "mm": mm, "GB": peak / (1e9 if sys.platform == "darwin" else 1e6)}


def table(quick: bool) -> None:
    """Print a Markdown table. Each size runs in a new process, so that its memory is its own."""
    sizes = [(1000, 4), (1000, 30), (10_000, 2), (10_000, 4), (100_000, 4), (1_000_000, 4)]
    print("| Rows | Columns | `adaptive_screen`, s | Over `mm_regression` | Peak memory, GB |")
    print("| --- | --- | --- | --- | --- |")
    for n, p in [(200, 2)] if quick else sizes:
        command = [sys.executable, "-m", "examples.benchmarks.screen", "--size", str(n), str(p)]
        cost = json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
        ratio = cost["screen"] / cost["mm"]
        print(
            f"| {n:,} | {p} | {cost['screen']:.2f} | {ratio:.1f} | {cost['GB']:.2f} |", flush=True
        )


def main() -> None:
    """Print the table, or one size's measures."""
    parser = argparse.ArgumentParser(prog="python -m examples.benchmarks.screen")
    parser.add_argument("--quick", action="store_true", help="one tiny size, to check that it runs")
    parser.add_argument("--size", type=int, nargs=2, metavar=("ROWS", "COLUMNS"))
    options = parser.parse_args()
    if options.size:
        print(json.dumps(measure(*options.size)))
    else:
        table(options.quick)


if __name__ == "__main__":
    main()
