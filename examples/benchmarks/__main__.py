"""Print the benchmark tables: ``python -m examples.benchmarks``, from the repository's root."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from typing import Any

from examples.benchmarks import solver


def measure(function: str, *arguments: Any, **environment: str) -> dict[str, float]:
    """Run a function of `fits` in a new process."""
    command = [sys.executable, "-m", "examples.benchmarks.fits", function, json.dumps(arguments)]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return json.loads(output.splitlines()[-1])


def row(*cells: Any) -> None:
    """Print one line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def solver_table(quick: bool) -> None:
    """Compare the solver with its peer."""
    peer, seconds = solver.has_gmm(), 0.01 if quick else 0.3
    if not peer:
        print("R with the gmm package was not found, so its columns are empty.\n")
    row("n", "d", "`solve_etel`, µs", "ns per row", "gmm, µs", "Times faster")
    row(*["---"] * 6)
    for n, d in solver.SIZES[: 2 if quick else None]:
        g = solver.moments(n, d)
        ours, theirs = solver.ours(g, seconds), solver.gmm(g, seconds) if peer else None
        compared = (f"{1e6 * theirs:,.0f}", f"{theirs / ours:.0f}") if theirs else ("", "")
        row(f"{n:,}", d, f"{1e6 * ours:,.1f}", f"{1e9 * ours / n:.1f}", *compared)


def sampler_table(quick: bool) -> None:
    """Measure whole fits. The quick form only shows that each measure runs."""
    small, large, huge = (200, 400, 800) if quick else (10_000, 100_000, 1_000_000)
    draws = 50 if quick else 500
    row("Measure", "Result")
    row("---", "---")

    def worst_rate(moves: str | None, draws: int) -> float:
        fit = measure("location", 1000, draws, draws // 10, moves, True)
        return min(fit["mu"], fit["K"], fit["outliers"]) / fit["seconds"]

    # The slow move needs a long chain before its effective sample size can be estimated.
    default, paper = worst_rate(None, 20 * draws), worst_rate("k_then_s", 100 * draws)
    row(
        "n = 1,000: worst ESS per second of θ, K and the outliers kept",
        f"default moves {default:.0f}, K-then-s alone {paper:.1f}: {default / paper:.0f} times",
    )
    lower, upper = (measure("location", n, draws, draws, None, True) for n in (small, large))
    ratio = upper["seconds"] / large / (lower["seconds"] / small)
    row(f"Sampling time per row, n = {large:,} over n = {small:,}", f"{ratio:.2f}")
    row(
        f"n = {large:,}, 2 chains of {draws} + {draws} draws, s stored",
        f"{upper['seconds']:.0f} s, {upper['gigabytes']:.2f} GB; "
        f"ESS of θ {upper['mu']:.0f}, of v {upper['v']:.0f}",
    )
    fit = measure("location", huge, 30, 30, None, False)
    row(
        f"n = {huge:,}, 2 chains of 30 + 30 draws, s not stored",
        f"{fit['seconds']:.0f} s, {fit['gigabytes']:.2f} GB",
    )
    rates = measure("regression", 8 * draws)
    for name, label in [("rbetel", "the paper's form"), ("screened", "screened")]:
        row(
            f"Regression, n = 1,000, {label}: ESS of the slope per second",
            f"{rates[name]:.0f} against Student-t's {rates['student']:.0f}: "
            f"{rates['student'] / rates[name]:.1f} times the cost",
        )
    fit = measure("wide", draws // 2)
    row(
        f"Screened regression, d = 30, n = 10,000, 2 chains of {draws // 2} + {draws // 2} draws",
        f"{fit['seconds']:.0f} s; least ESS of a coefficient {fit['beta']:.0f}",
    )
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        for cache in ["warm"] if quick else ["cold", "warm"]:
            fit = measure("first_draw", **({} if quick else caches))
            row(
                f"From building the model to the first draw, {cache} cache",
                f"{fit['seconds']:.1f} s",
            )


def main() -> None:
    """Run everything on one core."""
    parser = argparse.ArgumentParser(prog="python -m examples.benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    quick = parser.parse_args().quick
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    solver_table(quick)
    print()
    sampler_table(quick)


if __name__ == "__main__":
    main()
